"""The embedded switch's P4Runtime server."""
