"""Restoring footage."""
