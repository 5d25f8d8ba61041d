"""Restoring sensor readings."""
