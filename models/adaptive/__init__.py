"""`dmpjfrft-adaptive`, our own model, for series and for video."""
