"""One module for each backend, and their catalogue."""
