"""From BMv2's JSON to code that runs."""
