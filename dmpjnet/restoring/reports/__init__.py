"""What `restore` found, as text and as a page."""
