"""Choosing a new plan for measured rates: one that is clearly better, and moves little."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from control_plane.planning.model.ledger import Ledger
from control_plane.planning.model.metrics import peak_of
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.model.validator import fits
from control_plane.planning.resharing import reshare
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

Plan = tuple[Decision, ...]

NEAR_CAPACITY = 0.9
# What a change must gain: near capacity, a share of the peak; elsewhere, more, and so much in all.
_SMALL_GAIN, _CLEAR_GAIN, _LEAST_GAIN = 0.02, 0.15, 0.05
# To move less, a plan gives up this much of what the best one gains below capacity.
_GIVEN_UP = 0.25


def better_plan(
    topology: Topology,
    flows: Sequence[Macroflow],
    old: Plan,
    fresh: Plan | None,
    options: Options,
    noise: float,
) -> Plan | None:
    """New shares on the `old` routes, or as little of the `fresh` plan as gains about as much.

    Both accept every flow. It is None if neither is worth a change, given that the peak is only
    known to within the share `noise`.
    """
    options = replace(options, allow_overload=True)
    peak, shared = peak_of(topology, flows, old), reshare(topology, flows, old, options)
    best, least = shared, peak_of(topology, flows, shared)
    if fresh and (lowest := peak_of(topology, flows, fresh)) < least:
        enough = max(lowest * (1 + _SMALL_GAIN), lowest + _GIVEN_UP * (min(peak, 1) - lowest))
        if least > enough:
            best = _keeping(topology, flows, old, fresh, enough, options)
            least = peak_of(topology, flows, best)
    gain = _SMALL_GAIN * peak if peak >= NEAR_CAPACITY else max(_CLEAR_GAIN * peak, _LEAST_GAIN)
    return best if least < peak - gain - noise * min(peak, 1) else None


def _keeping(
    topology: Topology,
    flows: Sequence[Macroflow],
    old: Plan,
    fresh: Plan,
    most_peak: float,
    options: Options,
) -> Plan:
    """The fresh plan, but each flow, the largest first, keeps its old routes if there is room."""
    plan = list(fresh)
    ledger = Ledger(network_of(topology)).with_plan(zip(flows, fresh, strict=True))
    for kind in ("link", "middlebox"):
        ledger.capacity[kind] = [most_peak * mbps for mbps in ledger.capacity[kind]]
    for at, flow in sorted(enumerate(flows), key=lambda each: -each[1].rate_mbps):
        change = Counter(ledger.whole_demand(flow, old[at]))
        change.subtract(Counter(ledger.whole_demand(flow, fresh[at])))
        if not ledger.shortage({resource: more for resource, more in change.items() if more > 0}):
            ledger.add(dict(change))
            plan[at] = old[at]
    return tuple(plan) if fits(topology, flows, plan, options) else fresh
