"""The data plane's errors."""


class SwitchFailed(Exception):
    """A switch, or the network around it, could not start or has stopped."""
