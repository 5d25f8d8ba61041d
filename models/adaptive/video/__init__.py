"""The networks that only restore video."""
