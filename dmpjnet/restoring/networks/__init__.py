"""The `universal` networks, and the classical estimators that they refine."""
