"""The data that the `universal` networks are trained on."""
