"""Degradations, and the table that finds them by name. Users import `dmpjnet.degradations`."""
