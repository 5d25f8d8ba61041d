"""A series from a file or from memory: open it, run `pipeline.series`, and write the results."""
