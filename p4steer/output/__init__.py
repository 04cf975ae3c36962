"""Results for the terminal, for files and for the browser."""
