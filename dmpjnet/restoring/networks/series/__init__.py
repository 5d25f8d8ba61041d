"""The learned parts of `universal` for series, and what they read."""
