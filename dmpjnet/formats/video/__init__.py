"""Footage in files and folders, read and written back."""
