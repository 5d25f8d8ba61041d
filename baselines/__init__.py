"""Graph neural networks and classical references, one file each, in plain torch."""
