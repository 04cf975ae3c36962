"""The commands. Each imports what it needs when it runs, so that --help stays quick."""

from p4steer.cli.app import main

__all__ = ["main"]
