"""`universal` for video: a denoiser and a deblurrer that estimate the damage themselves."""
