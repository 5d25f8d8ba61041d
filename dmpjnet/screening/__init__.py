"""What each sensor measures, and which of its readings are not true. It changes no value."""
