"""The baselines. Each makes the best of what its definition allows."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from control_plane.planning.model.ledger import Demand, Ledger, Loads, Request, at_source
from control_plane.planning.model.network import Walk, allowed_delay_ms, network_of
from control_plane.planning.model.plan import Decision, Options, Solution
from control_plane.planning.model.rejection import unreachable, why_rejected
from control_plane.planning.model.routing import Router
from control_plane.planning.paper.candidates import MOST_PATHS, candidate_paths
from control_plane.planning.paper.rl_rfrd import Delegate, rl_rfrd
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow


def rdmar(
    topology: Topology,
    flows: Sequence[Macroflow],
    options: Options,
    delegate: Delegate | None = None,
    held: Loads | None = None,
) -> Solution:
    """No redirecting: each flow's source controller routes it by L_RD's LP rounding."""
    return rl_rfrd(topology, flows, replace(options, redirect_ratio=0), delegate, held)


def shortest(topology: Topology, flows: Sequence[Macroflow], options: Options) -> list[Decision]:
    """The capable middlebox nearest to the source, and shortest paths to it and from it.

    If those are full, another path of the same length is tried, and then the next middlebox.
    """

    def choose(ledger: Ledger, request: Request, empty: Ledger) -> Walk | None:
        for middlebox in _middleboxes(ledger, request.flow, nearest_to_source=True):
            route = Router(ledger, request, middlebox).cheapest()
            ideal = route and Router(empty, request, middlebox).cheapest()
            if route and ideal and len(route.switches) == len(ideal.switches):
                return route
        return None

    return _one_by_one(topology, flows, options, choose, "shortest path")


def mat(
    topology: Topology, flows: Sequence[Macroflow], options: Options, holding: int | None = None
) -> list[Decision]:
    """Place the flows one by one, each on the candidate path whose busiest link ends up least busy.

    It is built from the description in Liu et al., and runs on a topology with one controller.
    With `holding`, only that many of the flows accepted last keep their resources while the next is
    placed. The flows need then not fit together.
    """

    def choose(ledger: Ledger, request: Request, empty: Ledger) -> Walk | None:
        fitting = []
        for route in _candidates(empty, request, options.stretch):
            demand = ledger.rest_demand(request, route)
            if not ledger.shortage(demand):
                links = {arc: mbps for (kind, arc), mbps in demand.items() if kind == "link"}
                shares = (ledger.utilisation(arc, mbps) for arc, mbps in links.items())
                fitting.append((round(max(shares, default=0), 9), sum(links.values()), route))
        return min(fitting, key=lambda each: each[:2])[2] if fitting else None

    return _one_by_one(topology, flows, options, choose, "candidate path", holding)


def _one_by_one(
    topology: Topology,
    flows: Sequence[Macroflow],
    options: Options,
    choose: Callable[[Ledger, Request, Ledger], Walk | None],
    kind_of_path: str,
    holding: int | None = None,
) -> list[Decision]:
    """`choose` gets the loads so far, a request, and a ledger in which everything fits."""
    ledger = Ledger(network_of(topology), simple_paths=options.simple_paths)
    empty, decisions = ledger.without_limits("link", "middlebox", "rules", "controller"), []
    held = deque[Demand]()
    for flow in flows:
        request = at_source(ledger.network, flow)
        if not unreachable(ledger.network, flow) and (route := choose(ledger, request, empty)):
            decisions.append(ledger.take(request, route))
            if holding is not None:
                held.append(ledger.rest_demand(request, route))
                if len(held) > holding:
                    ledger.remove(held.popleft())
        else:
            reason = why_rejected(
                ledger, request, f"no {kind_of_path} has room on every link and switch"
            )
            decisions.append(Decision(flow.id, reason=reason))
    return decisions


def _middleboxes(ledger: Ledger, flow: Macroflow, nearest_to_source: bool) -> Sequence[int | None]:
    """The capable switches, by their distance from the source or by the detour through them."""
    source, destination = map(ledger.network.hops, ledger.network.ends(flow))

    def distance(switch: int) -> tuple[float, float]:
        detour = source[switch] + destination[switch]
        return (source[switch], detour) if nearest_to_source else (detour, source[switch])

    return sorted(ledger.network.capable(flow.chain), key=distance) or [None]


def _candidates(empty: Ledger, request: Request, stretch: float) -> Iterator[Walk]:
    """The ten shortest candidate paths that pass a capable middlebox, with each such middlebox."""
    network, flow = empty.network, request.flow
    paths = candidate_paths(network, flow, stretch)
    paths = [path for path in paths if network.delay_ms(path) <= allowed_delay_ms(flow)]
    if not flow.chain:
        yield from map(Walk, paths) if paths else filter(None, [Router(empty, request).cheapest()])
        return
    capable = network.capable(flow.chain)
    routes = {
        path: [Walk(path, hop) for hop, switch in enumerate(path) if switch in capable]
        for path in paths
    }
    for middlebox in _middleboxes(empty, flow, nearest_to_source=False)[:MOST_PATHS]:
        if route := Router(empty, request, middlebox).cheapest():
            routes.setdefault(route.switches, []).append(route)
    if flow.max_delay_ms is not None and not any(routes.values()):
        yield from filter(None, [Router(empty, request).cheapest()])
    for path in sorted(filter(routes.get, routes), key=len)[:MOST_PATHS]:
        yield from routes[path]
