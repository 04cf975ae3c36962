"""Warnings for the options that have nothing to act on, given the other inputs."""

from collections.abc import Collection, Iterable

from control_plane.planning.model.plan import Algorithm, Options
from control_plane.planning.planner import ALGORITHMS, redirects
from p4steer.inputs.settings import Dynamics
from p4steer_base.errors import warn


def warn_if_none_redirects(options: Options, algorithms: Collection[str | Algorithm]) -> None:
    """`mat` redirects nothing either, but the stretch also bounds its paths."""
    if any(map(redirects, algorithms)):
        return
    if options.redirect_ratio not in (0, Options.redirect_ratio):
        warn("--redirect-ratio has no effect on an algorithm that redirects no flow")
    if options.stretch != Options.stretch and "mat" not in algorithms:
        warn("--stretch has no effect on an algorithm that redirects no flow")


def warn_if_none_draws(
    options: Options, planners: Iterable[tuple[str | Algorithm, Options]]
) -> None:
    """For input of which nothing was drawn."""
    if options.seed != Options.seed and not any(_draws(*each) for each in planners):
        warn("--seed has no effect: nothing is drawn at random, for the input or by the algorithm")


def warn_if_planned_once(options: Options, slots: int, plans_again: object = False) -> None:
    """A slot `plans_again` after a failure, or for measured rates."""
    if options.max_moved is not None and slots == 1 and not plans_again:
        warn("--max-moved has no effect: there is one slot, so no earlier plan to move from")


def warn_if_no_slot_follows(dynamics: Dynamics, slots: int) -> None:
    for flag, is_given in (
        ("--continuous", dynamics.continuous),
        ("--feedback", dynamics.feedback),
    ):
        if is_given and slots == 1:
            warn(f"{flag} has no effect on the plan: it acts between slots, and there is only one")


def _draws(algorithm: str | Algorithm, options: Options) -> bool:
    """One that takes a time limit searches at random, and so may a user's own."""
    if not isinstance(algorithm, str):
        return True
    uses = ALGORITHMS[algorithm].uses
    return "time_limit_s" in uses or ("randomised_rounding" in uses and options.randomised_rounding)
