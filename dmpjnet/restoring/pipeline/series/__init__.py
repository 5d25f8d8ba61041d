"""Restore a (time, node) series. `stages.py` lists the stages, and runs them."""
