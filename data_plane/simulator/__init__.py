"""The simulator: embedded switches, links with queues, and hosts, in virtual time."""
