"""`ecmp`: equal-cost multipath, which is how an operator shares flows without planning."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import groupby, islice, tee, zip_longest

import numpy as np
from numpy.typing import NDArray

from control_plane.planning.model.ledger import Ledger, at_source
from control_plane.planning.model.network import (
    IndexedTopology,
    Walk,
    allowed_delay_ms,
    network_of,
)
from control_plane.planning.model.plan import SHARE_STEPS, Decision, Options, Route
from control_plane.planning.model.rejection import unreachable, why_rejected
from control_plane.planning.model.routing import Router
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

# Through one middlebox, this many of the equally short routes are looked at.
_MOST_TIED = 64


def ecmp(topology: Topology, flows: Sequence[Macroflow], options: Options) -> list[Decision]:
    """Equal shares over the shortest routes through a capable middlebox, with no redirecting.

    Every flow gets one route before any gets a second, and so on, because each takes rules. Of
    more routes than it may have, a flow takes those that have least in common. A route that has no
    room is left out. If no shortest route is left, the next longer ones are tried.
    """
    ledger = Ledger(network_of(topology), simple_paths=options.simple_paths)
    empty = ledger.without_limits("link", "middlebox", "rules", "controller")
    ties = {f.id: _ties(empty, f) for f in flows if not unreachable(ledger.network, f)}
    placed: dict[str, Decision] = {}
    for most in range(1, options.most_routes + 1):
        for flow in sorted((f for f in flows if f.id in ties), key=lambda f: f.id in placed):
            if before := placed.get(flow.id):
                ledger.remove(ledger.whole_demand(flow, before))
            ties[flow.id], again = tee(ties[flow.id])
            fitting = (_equal_shares(ledger, flow, tied, most) for tied in again)
            if found := [each for each in (before, next(filter(None, fitting), None)) if each]:
                best = placed[flow.id] = min(found, key=lambda d: (len(d.route), -len(d.routes)))
                ledger.add(ledger.whole_demand(flow, best))
                if len(best.all_routes) < most:  # It has all that there are, or that fit.
                    del ties[flow.id]
    otherwise = "no shortest path has room on every link and switch"
    return [
        placed.get(flow.id)
        or Decision(
            flow.id, reason=why_rejected(ledger, at_source(ledger.network, flow), otherwise)
        )
        for flow in flows
    ]


def _ties(empty: Ledger, flow: Macroflow) -> Iterator[list[Walk]]:
    """The shortest routes through each middlebox, with those of one length together."""
    network, (source, destination) = empty.network, empty.network.ends(flow)
    detour = network.hops(source) + network.hops(destination)
    boxes = sorted(network.capable(flow.chain), key=detour.__getitem__) or [source]
    detoured: list[Walk] = []
    for length, tied in groupby(boxes, key=detour.__getitem__):
        walks: list[Walk] = []
        for box in tied if length < float("inf") else ():
            allowed = [w for w in _through(network, flow, box) if _is_allowed(empty, flow, w)]
            walks += allowed
            # The delay limit or simple paths may leave only a longer way through this middlebox.
            if not allowed and (walk := Router(empty, at_source(network, flow), box).cheapest()):
                detoured.append(walk)
        detoured.sort(key=_length)
        yield from (list(w) for n, w in groupby(detoured, key=_length) if n < length)
        yield walks + [walk for walk in detoured if _length(walk) == length]
        detoured = [walk for walk in detoured if _length(walk) > length]
    yield from (list(walks) for _, walks in groupby(detoured, key=_length))


def _length(walk: Walk) -> int:
    return len(walk.switches) - 1


def _through(network: IndexedTopology, flow: Macroflow, box: int) -> Iterator[Walk]:
    source, destination = network.ends(flow)
    firsts, lasts = (
        list(islice(_shortest_paths(network, *ends), _MOST_TIED))
        for ends in ((source, box), (box, destination))
    )
    # Each first part and each last part comes once before any comes again.
    pairs = (
        (first, lasts[(number + turn) % len(lasts)])
        for turn in range(len(lasts))
        for number, first in enumerate(firsts)
    )
    for first, last in islice(pairs, _MOST_TIED):
        yield Walk(first + last[1:], len(first) - 1 if flow.chain else None)


def _shortest_paths(network: IndexedTopology, start: int, end: int) -> Iterator[tuple[int, ...]]:
    """Taken from each next hop in turn, so that the first few differ early."""
    if start == end:
        yield (end,)
        return
    hops = network.hops(end)
    nearer = (other for other, _ in network.leaving[start] if hops[other] < hops[start])
    for paths in zip_longest(*(_shortest_paths(network, other, end) for other in nearer)):
        yield from ((start, *path) for path in paths if path)


def _is_allowed(ledger: Ledger, flow: Macroflow, walk: Walk) -> bool:
    if ledger.simple_paths and len(set(walk.switches)) < len(walk.switches):
        return False
    return ledger.network.delay_ms(walk.switches) <= allowed_delay_ms(flow)


def _equal_shares(ledger: Ledger, flow: Macroflow, tied: list[Walk], most: int) -> Decision | None:
    """Over as many of the routes as fit together. One on what is too full makes way for another."""
    request, walks = at_source(ledger.network, flow), list(dict.fromkeys(tied))
    uses = [set(ledger.rest_demand(request, walk)) for walk in walks]

    @cache
    def in_common(number: int) -> NDArray[np.int_]:
        return np.array([len(uses[number] & each) for each in uses])

    dropped = np.zeros(len(walks))  # Infinite for a route that has made way.
    for left in range(len(walks), 0, -1):
        chosen, overlap = [], dropped.copy()
        for _ in range(min(most, left)):
            chosen.append(number := int(overlap.argmin()))
            overlap += in_common(number)
            overlap[number] = np.inf
        decision = _decision(ledger.network, flow, [walks[each] for each in chosen])
        if (short := ledger.shortage(ledger.whole_demand(flow, decision))) is None:
            return decision
        dropped[next(each for each in reversed(chosen) if short in uses[each])] = np.inf
    return None


def _decision(network: IndexedTopology, flow: Macroflow, walks: list[Walk]) -> Decision:
    steps, spare = divmod(SHARE_STEPS, len(walks))
    routes = [
        Route(
            (steps + (number < spare)) / SHARE_STEPS,
            tuple(network.names[switch] for switch in walk.switches),
            walk.middlebox_hop,
        )
        for number, walk in enumerate(walks)
    ]
    return Decision.over(flow.id, routes)
