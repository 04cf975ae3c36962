"""Planning, and the controllers that put a plan on the switches."""
