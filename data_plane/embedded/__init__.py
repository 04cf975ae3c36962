"""A v1model switch in Python: it runs BMv2's JSON and serves P4Runtime."""
