"""Footage from a file or from memory: open it, run `pipeline.video`, resume, and write it."""
