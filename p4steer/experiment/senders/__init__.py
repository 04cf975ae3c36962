"""Flows on the simulator's hosts: what they send, and what is seen of it."""
