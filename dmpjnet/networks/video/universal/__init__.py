"""`universal` for video: a denoiser and a deblurrer that find the damage for themselves."""
