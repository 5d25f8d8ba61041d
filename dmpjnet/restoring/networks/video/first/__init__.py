"""The denoiser's first design, kept so that checkpoints of format 3 give what they gave."""
