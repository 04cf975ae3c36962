"""The frames that a run makes up for a macroflow."""
