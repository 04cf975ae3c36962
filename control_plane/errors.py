"""The control plane's errors."""


class InvalidPlan(Exception):
    """A plan breaks the rules of the problem; the message lists each breach."""


class AlgorithmFailed(Exception):
    """A user's algorithm raised an exception, or answered with something that is no plan."""


class ControlError(Exception):
    """A controller or a switch could not do what it was asked."""


class SwitchGone(ControlError):
    """A switch no longer answers."""


class Unavailable(ControlError):
    """A controller is dead, frozen or no longer in charge. Its successor may do what was asked."""


class NotPrimary(Unavailable):
    """Another client of a switch has a higher election id."""
