"""Which column is what: codes for no reading, labels, and what each sensor measures."""
