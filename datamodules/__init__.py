"""LightningDataModules: sources, windows, splits and degradations."""
