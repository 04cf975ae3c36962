"""The network model, its file format and the built-in networks."""
