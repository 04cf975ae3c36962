"""Proven lower bounds on η1 and η2, each for a problem that ignores the other."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from control_plane.planning.model.ledger import Ledger, at_source
from control_plane.planning.model.network import IndexedTopology
from control_plane.planning.model.plan import Options
from control_plane.planning.model.relaxation import relax
from control_plane.planning.model.routing import Router
from traffic.flows.macroflow import Macroflow

Floats = NDArray[np.float64]

_MOST_SUBSETS_OF = 8
_MOST_ENUMERATED = 60_000


def report_detours(
    network: IndexedTopology, flows: Sequence[Macroflow], options: Options
) -> Floats:
    """For each flow and controller, the fewest extra hops to report there, or infinity."""
    source, destination = np.array([network.ends(flow) for flow in flows]).T
    hops, master = network.all_hops, np.array(network.master)
    direct = hops[source, destination]
    detours = np.full((len(flows), len(network.requests)), np.inf)
    for controller in set(network.master):
        domain = hops[:, master == controller]
        through = (domain[source] + domain[destination]).min(axis=1)
        allowed = through <= (1 + options.stretch) * direct + 1e-9
        detours[allowed, controller] = (through - direct)[allowed]
    return detours


def least_eta1(
    network: IndexedTopology, flows: Sequence[Macroflow], options: Options, slot_flows: int
) -> float:
    """For any plan that accepts exactly `flows`, out of a slot of `slot_flows`."""
    if not flows:
        return 0.0
    requests = np.array([flow.requests for flow in flows])
    home = np.array([network.master[network.number[flow.source]] for flow in flows])
    allowed = np.isfinite(report_detours(network, flows, options))
    moves = options.most_redirected(slot_flows)
    spread = _spread_by_enumeration(requests, home, allowed, moves)
    if spread is None:
        spread = _spread_by_counting(requests, home, allowed, moves)
    return len(network.requests) * spread / int(requests.sum())


def _spread_by_enumeration(
    requests: NDArray[np.int64], home: NDArray[np.int64], allowed: NDArray[np.bool_], moves: int
) -> int | None:
    """The least max θ − min θ of all assignments, if they are few enough to list."""
    controllers = allowed.shape[1]
    rows = np.zeros((1, controllers + 1), np.int64)  # Each θ, and the flows redirected.
    for count, own, choices in zip(requests, home, allowed, strict=True):
        steps = np.eye(controllers + 1, dtype=np.int64)[:-1] * count
        steps[:, -1] = np.arange(controllers) != own
        rows = (rows[:, None, :] + steps[choices]).reshape(-1, controllers + 1)
        if len(rows := rows[rows[:, -1] <= moves]) * controllers > 4 * _MOST_ENUMERATED:
            return None
    return int(np.ptp(rows[:, :-1], axis=1).min())


def _spread_by_counting(
    requests: NDArray[np.int64], home: NDArray[np.int64], allowed: NDArray[np.bool_], moves: int
) -> int:
    """A group of controllers must share what cannot leave it, and gets at most what can come in."""
    controllers, total = len(allowed[0]), int(requests.sum())
    sizes = range(1, controllers) if controllers <= _MOST_SUBSETS_OF else (1, controllers - 1)
    highest, lowest = max(-(-total // controllers), int(requests.max())), total // controllers
    for size in sizes:
        for group in map(list, combinations(range(controllers), size)):
            inside = np.isin(home, group)
            coming = np.sort(requests[~inside & allowed[:, group].any(axis=1)])[::-1][:moves]
            most = int(requests[inside].sum() + coming.sum())
            lowest = min(lowest, most // size)
            highest = max(highest, -(-(total - most) // (controllers - size)))
    if controllers > 1:
        lowest = min(lowest, (total - highest) // (controllers - 1))
    return highest - lowest


def least_eta2(network: IndexedTopology, flows: Sequence[Macroflow]) -> float:
    """What the hardest flow needs alone, or what must pass the links of one switch."""
    if not flows:
        return 0.0
    leaving: dict[int, float] = defaultdict(float)
    entering: dict[int, float] = defaultdict(float)
    for flow in filter(lambda flow: flow.source != flow.destination, flows):
        source, destination = network.ends(flow)
        capable, after = network.capable(flow.chain), flow.rate_mbps * flow.ratio
        leaving[source] += min(flow.rate_mbps, after if source in capable else math.inf)
        entering[destination] += min(after, flow.rate_mbps if destination in capable else math.inf)
    cuts = [
        load / math.fsum(network.link_mbps[arc] for _, arc in network.leaving[switch])
        for loads in (leaving, entering)
        for switch, load in loads.items()
    ]
    return max(*needs_alone(network, flows), *cuts, 0.0)


def needs_alone(network: IndexedTopology, flows: Sequence[Macroflow]) -> list[float]:
    """The least link utilisation that each flow causes in an empty network."""
    width, needs = network.widths, []
    for flow in flows:
        source, destination = network.ends(flow)
        turns = network.capable(flow.chain) or [source]
        narrowest = np.minimum(width[source, turns], width[destination, turns] / flow.ratio).max()
        needs.append(flow.rate_mbps / float(narrowest))
    return needs


def by_duality(network: IndexedTopology, flows: Sequence[Macroflow]) -> float:
    """A bound on η2 from the LP's prices, which are the best but take long on a large problem.

    Any prices give a true bound: the flows must pay at least for their cheapest routes, and the
    links can be paid at most η2 times their capacity.
    """
    link_prices, middlebox_prices = np.zeros(len(network.arcs)), np.zeros(len(network.names))
    ledger = Ledger(network)
    routers = [Router(ledger, at_source(network, flow)) for flow in flows]
    for (kind, number), price in relax(ledger, routers).prices.items():
        if kind in ("link", "middlebox"):
            (link_prices if kind == "link" else middlebox_prices)[number] = price
    return _priced(network, flows, link_prices, middlebox_prices)


def _priced(
    network: IndexedTopology, flows: Sequence[Macroflow], links: Floats, middleboxes: Floats
) -> float:
    if not links.any():
        return 0.0
    distance, paid = network.distances(links), -float(middleboxes @ network.middlebox_mbps)
    for flow in flows:
        source, destination = network.ends(flow)
        turns = network.capable(flow.chain) or [source]
        fares = distance[source, turns] + flow.ratio * distance[turns, destination]
        paid += flow.rate_mbps * float((fares + middleboxes[turns] * bool(flow.chain)).min())
    return paid / float(links @ network.link_mbps)
