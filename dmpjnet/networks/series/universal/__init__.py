"""`universal` for series: a detector, the blind fit, and a refiner. Arrays are (node, time)."""
