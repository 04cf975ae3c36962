"""Routes for connections that must stay on their middleboxes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

from control_plane.planning.model.ledger import Ledger, Loads, at_source
from control_plane.planning.model.network import IndexedTopology
from control_plane.planning.model.plan import Decision, Options, Route
from control_plane.planning.model.routing import Router
from control_plane.planning.model.validator import loads_of
from topologies.model import Switch, Topology
from traffic.flows.macroflow import Macroflow

Site = tuple[tuple[str, str], ...]
"""Each stateful function of a chain, with the switch whose middlebox runs it."""
Taken = tuple[tuple[Macroflow, Route], ...]
"""Routes that no plan controls, each with a flow of the rate that it carries."""

# What is left of a capacity that old connections fill. A planner cannot divide by none.
_LEAST_SHARE = 0.05


def site_of(topology: Topology, flow: Macroflow, route: Route) -> Site:
    placed = zip(flow.chain, route.hops_of_functions(len(flow.chain)), strict=True)
    return tuple((n, route.route[hop]) for n, hop in placed if topology.function[n].keeps_state)


def is_intact(topology: Topology, route: Route) -> bool:
    """Whether the topology, from which failed parts are left out, has all that the route uses."""
    return all(ends in topology.capacity_mbps for ends in pairwise(route.route)) and all(
        topology.switch[route.route[hop]].middlebox for hop in route.middlebox_hops
    )


def route_through(
    topology: Topology, flow: Macroflow, site: Site, options: Options, loads: Loads | None = None
) -> Route | None:
    """The shortest route by which a flow's stateful functions run at this site, if there is one.

    A connection's life matters more than the limits of a plan. So it keeps to the room that the
    `loads` leave, and to the flow's delay limit, only as far as some route does.
    """
    network = _only_at(topology, site)
    is_split = options.split_chains or len({switch for _, switch in site}) > 1

    def attempts() -> Iterator[tuple[Ledger, Macroflow]]:
        ledger = Ledger(network, loads, options.simple_paths, is_split)
        yield ledger, flow
        yield ledger.without_limits("link", "middlebox", "controller"), flow
        ledger = Ledger(network, split_chains=True)
        yield ledger.without_limits(*ledger.capacity), replace(flow, max_delay_ms=None)

    for ledger, asking in attempts():
        request = at_source(network, asking)
        if walk := Router(ledger, request).cheapest():
            [route] = ledger.take(request, walk).all_routes
            if site_of(topology, flow, route) == site:
                return route
    return None


@lru_cache(maxsize=16)
def _only_at(topology: Topology, site: Site) -> IndexedTopology:
    """The network in which no other middlebox has the site's functions."""
    pinned = {name for name, _ in site}

    def limited(switch: Switch) -> Switch:
        if not (box := switch.middlebox):
            return switch
        functions = tuple(n for n in box.functions if n not in pinned or (n, switch.id) in site)
        return replace(switch, middlebox=replace(box, functions=functions))

    return IndexedTopology(replace(topology, switches=tuple(map(limited, topology.switches))))


def without(topology: Topology, taken: Taken) -> Topology:
    """What a plan can still use. A link loses, in both directions, what its fuller one carries."""
    if not taken:
        return topology
    flows = [replace(flow, id=str(number)) for number, (flow, _) in enumerate(taken)]
    decisions = [Decision.over(str(number), [route]) for number, (_, route) in enumerate(taken)]
    loads = loads_of(topology, flows, decisions)

    def rest(capacity_mbps: float, loads_mbps: Sequence[float]) -> float:
        return max(capacity_mbps - max(loads_mbps), _LEAST_SHARE * capacity_mbps)

    def reduced(switch: Switch) -> Switch:
        box, mbps = switch.middlebox, loads.middlebox_mbps.get(switch.id, 0.0)
        return replace(
            switch,
            rules=max(0, switch.rules - loads.rules.get(switch.id, 0)),
            middlebox=box and replace(box, capacity_mbps=rest(box.capacity_mbps, [mbps])),
        )

    links = tuple(
        replace(each, capacity_mbps=rest(each.capacity_mbps, both))
        for each in topology.links
        for both in [[loads.link_mbps.get(e, 0.0) for e in ((each.a, each.b), (each.b, each.a))]]
    )
    return replace(topology, switches=tuple(map(reduced, topology.switches)), links=links)
