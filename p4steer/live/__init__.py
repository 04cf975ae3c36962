"""A network that stays up, and the ways to look inside it."""
