"""From a plan to table entries."""
