"""The networks that only restore graph signals."""
