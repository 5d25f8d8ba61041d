"""What `dmpjfrft-adaptive` learns of damage that is not white noise, and how it removes that."""
