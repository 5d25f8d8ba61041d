"""How `dmpjfrft-adaptive` learns and removes a degradation that is not white noise."""
