"""Restoration networks in plain torch."""
