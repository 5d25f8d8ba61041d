"""Time-varying graph signals in files, read and written back."""
