"""Macroflows, their files, and drawn workloads."""
