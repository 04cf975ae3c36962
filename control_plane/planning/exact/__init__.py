"""The exact integer program."""
