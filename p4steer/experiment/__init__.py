"""Starting a network, sending its packets and collecting what was seen."""
