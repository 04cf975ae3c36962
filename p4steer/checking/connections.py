"""Counting the connections that changed middlebox, and telling whether they had to."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import networkx as nx

from p4steer.experiment.connections import Move
from p4steer.experiment.measurement import Measurement
from p4steer_base.phrases import counted
from topologies.model import Topology
from topologies.outage import degraded

FAILED, CUT_OFF, INTERRUPTED, NEW_PLAN = "failed", "cut off", "interrupted", "new plan"


@dataclass(frozen=True)
class Breakage:
    """So many connections of a flow left the switch `at`, which ran a stateful function for them.

    The `cause` is that a middlebox of theirs had FAILED or was CUT_OFF, that the flow was
    INTERRUPTED, or else only a NEW_PLAN.
    """

    flow: str
    function: str
    at: str
    cause: str
    connections: int


def moved_connections(moves: Sequence[Move]) -> Counter[str]:
    """By flow."""
    return Counter(flow[0] for flow, _ in dict.fromkeys((e.flow, e.connection) for e in moves))


def breakages(topology: Topology, seen: Measurement) -> tuple[Breakage, ...]:
    """Each connection counts once, by its first move: after that it is broken already."""

    @cache
    def cause_of(ends: tuple[str, ...], boxes: tuple[str, ...], states: tuple[int, ...]) -> str:
        for left in (degraded(topology, seen.outages[each].parts) for each in states):
            if not all(left.switch[each].middlebox for each in boxes):
                return FAILED
            if not nx.node_connected_component(left.graph, boxes[0]).issuperset((*ends, *boxes)):
                return CUT_OFF
        return NEW_PLAN

    first: dict[tuple[object, int], tuple[str, str, str, str]] = {}
    for move in (each for each in seen.moves if topology.function[each.function].keeps_state):
        boxes = tuple(at for name, at in move.left if topology.function[name].keeps_state)
        # The root acts on a failure some time after it, perhaps when it is over.
        since = min(seen.began_at, move.at - move.idle_s)
        states = (n for n, e in enumerate(seen.outages) if e.since <= move.at and e.until >= since)
        cause = cause_of(move.flow[1:], boxes, tuple(states))
        cause = INTERRUPTED if cause == NEW_PLAN and move.was_interrupted else cause
        at = dict(move.left)[move.function]
        first.setdefault((move.flow, move.connection), (move.flow[0], move.function, at, cause))
    return tuple(Breakage(*kind, count) for kind, count in Counter(first.values()).most_common())


def needless(broken: Sequence[Breakage]) -> Iterator[str]:
    for each in broken:
        if each.cause == NEW_PLAN:
            yield (
                f"flow {each.flow}: {counted(each.connections, 'connection')} left the stateful "
                f"{each.function} at {each.at}, which could still be reached"
            )
