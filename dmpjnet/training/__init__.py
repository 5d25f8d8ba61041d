"""One run: fit a model, test it, and keep its folder."""
