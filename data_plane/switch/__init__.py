"""The embedded switch: it runs BMv2's JSON and serves P4Runtime."""
