"""Comparing what was seen with the plan."""
