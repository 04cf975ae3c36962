"""Commands that take many plans: `compare`, `reproduce`, `whatif` and `place`."""
