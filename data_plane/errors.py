"""The data plane's errors."""


class SwitchFailed(Exception):
    """A switch, or the network around it, could not start or has stopped."""


class Runaway(SwitchFailed):
    """A frame looped or flooded beyond a limit, so the network was stopped."""


class CallbackFailed(SwitchFailed):
    """A function of the user's controller raised an exception, so the network was stopped."""
