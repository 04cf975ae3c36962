"""Planning as pure functions: no I/O, and the same plan for the same input."""
