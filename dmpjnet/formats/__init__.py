"""Read the files that users have, and write them back in the same form."""
