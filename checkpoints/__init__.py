"""Published weights. `python -m benchmarks.publish` writes them and their manifest."""
