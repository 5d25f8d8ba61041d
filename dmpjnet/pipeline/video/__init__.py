"""The video pipeline. `stages.py` names its stages, and `thresholds.py` holds its numbers."""
