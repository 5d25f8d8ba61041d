"""The video pipeline. `stages.py` names its stages, and `thresholds/video.py` holds its numbers."""
