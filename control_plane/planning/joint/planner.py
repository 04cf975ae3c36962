"""`joint` and `headroom`: one or two attempts at a slot, and what the better one proves."""

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

from control_plane.planning.joint.attempt import Attempt, Result
from control_plane.planning.joint.decisions import Decider
from control_plane.planning.joint.search import Search
from control_plane.planning.model.moves import PreviousSlot, moved_share
from control_plane.planning.model.network import network_of
from control_plane.planning.model.outcomes import Rates, multiples
from control_plane.planning.model.plan import (
    PROOF_TOLERANCE,
    TOLERANCE,
    Bottlenecks,
    Decision,
    Options,
    Solution,
)
from control_plane.planning.model.rejection import explained, servable
from control_plane.planning.planner import options_for
from p4steer_base.phrases import percent
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow


@contextmanager
def _interruptible() -> Iterator[None]:
    """Numba turns a Ctrl-C into a SystemError if it comes while a function returns arrays."""
    try:
        yield
    except SystemError as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        if isinstance(cause, Exception):
            raise
        raise cause from None


@_interruptible()
def joint(
    topology: Topology,
    flows: Sequence[Macroflow],
    options: Options,
    previous: PreviousSlot | None = None,
    outcomes: Sequence[Rates] = (),
) -> Solution:
    """Accept the most flows, then lower the objective (13) or the peak, then shorten the routes.

    Without a time limit it does a fixed amount of work, so a seed gives the same plan anywhere.
    With split chains it also makes the plan that it would without them, and keeps the better.
    It keeps to `max_moved` of the `previous` slot's routes, unless that would cost an acceptance.
    With `outcomes` or `options.hedge`, the utilisation that it lowers is the mean over outcomes.
    """
    previous = None if options.max_moved is None else previous
    started, network = time.perf_counter(), network_of(topology)
    if not (routable := servable(network, flows, options.split_chains)):
        decisions = explained(topology, flows, [], options)
        nothing = Bottlenecks(most_accepted=0, least_peak=0.0 if options.lowers_peak else None)
        return Solution(decisions, 0.0, proven=True, bottlenecks=nothing)
    times = multiples(routable, options, outcomes)
    column = {f.id: n for n, f in enumerate(routable)}

    def attempt(some: Sequence[Macroflow], options: Options) -> Attempt:
        own = None if times is None else times[:, [column[flow.id] for flow in some]]
        return Attempt(Search(network, some, options, len(flows), started, own), previous)

    attempts = [attempt(routable, options)]
    if options.split_chains and any(len(flow.chain) > 1 for flow in routable):
        whole = replace(options, split_chains=False)
        if unsplit := servable(network, flows):
            attempts.append(attempt(unsplit, whole))
    results = _side_by_side(attempts)
    best = min(results, key=lambda result: result.rank)
    decider = Decider(best.attempt.search, best.plan, options)
    # Only the first attempt's bounds hold for split chains. They hold for plans that accept more.
    bound, bottlenecks = results[0].bound, results[0].bottlenecks
    proven = best.rank.rejected == len(flows) - len(routable)
    proven &= times is None and best.rank.objective <= bound + PROOF_TOLERANCE
    decisions = decider.decisions(flows)
    notes = _notes(best.attempt, flows, decisions, previous)
    return Solution(decisions, bound, proven, bottlenecks=bottlenecks, notes=notes)


def headroom(
    topology: Topology,
    flows: Sequence[Macroflow],
    options: Options,
    previous: PreviousSlot | None = None,
    outcomes: Sequence[Rates] = (),
) -> Solution:
    """`joint` with the peak as its objective, and four routes a flow unless told otherwise."""
    return joint(topology, flows, options_for("headroom", options), previous, outcomes)


def _notes(
    attempt: Attempt,
    flows: Sequence[Macroflow],
    decisions: Sequence[Decision],
    previous: PreviousSlot | None,
) -> tuple[str, ...]:
    """Why more traffic has moved than is allowed, if it has."""
    old, own = attempt.old, attempt.search.macroflows
    if (
        not (old and previous)
        or (moved := moved_share(flows, decisions, previous)) <= old.most_moved + TOLERANCE
    ):
        return ()
    accepted = {decision.id for decision in decisions if decision.accepted}
    going_on = [number for number in old.shares if own[number].id in accepted]
    lost = math.fsum(map(old.lost_mbps, going_on)) / math.fsum(own[n].rate_mbps for n in going_on)
    causes = (
        (lost, "had a route that no longer exists"),
        (moved - lost, "made room so that flows could be accepted"),
    )
    said = " and ".join(f"{percent(share)} {cause}" for share, cause in causes if share > TOLERANCE)
    return (f"{percent(moved)} of the traffic moved, over --max-moved {old.most_moved:g}: {said}",)


def _side_by_side(attempts: Sequence[Attempt]) -> list[Result]:
    """At once, so that each has the whole of a time limit. Small ones gain nothing else by that."""
    first, *others = attempts
    if first.search.is_small and not first.search.is_timed:
        return [attempt.run() for attempt in attempts]
    with ThreadPoolExecutor() as pool:
        try:
            running = [pool.submit(attempt.run) for attempt in others]
            return [first.run(), *(each.result() for each in running)]
        finally:  # Or Ctrl-C would wait for them.
            for attempt in others:
                attempt.search.abandoned.set()
