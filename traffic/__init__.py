"""Macroflows, workloads, and the packets that carry them."""
