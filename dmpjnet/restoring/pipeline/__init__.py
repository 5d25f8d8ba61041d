"""The restoring pipelines, on arrays. They know nothing of files or of Lightning."""
