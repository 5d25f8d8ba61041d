"""Cleaning a user's data. Nothing here knows how a model was trained."""
