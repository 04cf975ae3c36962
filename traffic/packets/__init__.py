"""Making, sending and checking packets."""
