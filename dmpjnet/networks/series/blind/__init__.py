"""Restoring a series from itself alone. Arrays here are (node, time), with NaN for gaps."""
