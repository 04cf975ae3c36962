"""Sweeps of the planners over many slots, with their figures and tables."""
