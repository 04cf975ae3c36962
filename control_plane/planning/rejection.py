"""Naming what stops a flow."""

import math

from control_plane.planning.ledger import Kind, Ledger, Request
from control_plane.planning.network import Network
from control_plane.planning.routing import Router
from traffic.macroflow import Macroflow


def unreachable(network: Network, flow: Macroflow) -> str | None:
    """Why no amount of room would serve the flow, if that is so."""
    source, destination = network.ends(flow)
    hops = network.hops(source)
    if math.isinf(hops[destination]):
        return f"no path from {flow.source} to {flow.destination}"
    if flow.chain and not network.capable(flow.chain):
        return f"no middlebox has {flow.chain_text}"
    if flow.chain and all(math.isinf(hops[switch]) for switch in network.capable(flow.chain)):
        return f"no path from {flow.source} to a middlebox with {flow.chain_text}"
    return None


def why_rejected(ledger: Ledger, request: Request) -> str:
    """The resource that stops a request which does not fit.

    The limits are put back one kind at a time, and the first that leaves no route is the cause.
    """
    network, flow = ledger.network, request.flow
    if reason := unreachable(network, flow):
        return reason
    master = network.master[request.prefix.switches[-1]]
    if (room := ledger.room("controller", master)) < flow.requests:
        name = network.topology.controllers[master].id
        return f"controller {name} has room for {room:g} more requests, not {flow.requests}"
    route = Router(_unlimited(ledger, "link", "rules"), request).cheapest()
    if route is None:
        return f"no middlebox with {flow.chain_text} has {flow.rate_mbps:g} Mbit/s left"
    route = Router(_unlimited(ledger, "link"), request).cheapest() or route
    demand = ledger.rest_demand(request, route)
    short = [each for each in demand if demand[each] > ledger.room(*each)]
    if not short:
        return "the search gave up before it found a route with room on every link and switch"
    kind, number = next((each for each in short if each[0] == "rules"), short[0])
    left = max(0.0, ledger.capacity[kind][number] - ledger.loads[kind][number])
    if kind == "rules":
        cause = f"switch {network.names[number]} has room for {left:g} more rules"
    else:
        tail, head = (network.names[end] for end in network.arcs[number])
        cause = f"link {tail} to {head} has {left:g} Mbit/s left"
    return f"{cause}, not {demand[kind, number]:g}, and no other route fits"


def _unlimited(ledger: Ledger, *kinds: Kind) -> Ledger:
    relaxed = Ledger(ledger.network, ledger.loads)
    for kind in kinds:
        relaxed.capacity[kind] = [math.inf] * len(ledger.capacity[kind])
    return relaxed
