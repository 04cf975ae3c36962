"""Middleboxes that are attached to a switch port, and work on ordinary frames."""
