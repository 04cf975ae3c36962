"""Naming what stops a flow."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from control_plane.planning.model.ledger import Kind, Ledger, Request, at_source
from control_plane.planning.model.network import IndexedTopology, Walk, allowed_delay_ms, network_of
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.model.routing import Router
from p4steer_base.phrases import figure
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow


def unreachable(
    network: IndexedTopology, flow: Macroflow, split_chains: bool = False
) -> str | None:
    """Why no amount of room would serve the flow, if that is so."""
    return _why_no_way(network, flow, split_chains) or _why_too_slow(network, flow, split_chains)


def servable(
    network: IndexedTopology, flows: Sequence[Macroflow], split_chains: bool = False
) -> list[Macroflow]:
    """Asks once for each chain between two connected parts of the network, and for each limit."""
    part = dict(
        zip(network.names, np.isfinite(network.all_hops).argmax(axis=1).tolist(), strict=True)
    )
    known: dict[object, bool] = {}

    def is_servable(flow: Macroflow) -> bool:
        if flow.max_delay_ms is not None:
            return not unreachable(network, flow, split_chains)
        if (kind := (part[flow.source], part[flow.destination], flow.chain)) not in known:
            known[kind] = not unreachable(network, flow, split_chains)
        return known[kind]

    return list(filter(is_servable, flows))


def _why_too_slow(network: IndexedTopology, flow: Macroflow, split_chains: bool) -> str | None:
    if flow.max_delay_ms is None:
        return None
    if (least := network.least_delay_ms(flow, split_chains)) <= allowed_delay_ms(flow):
        return None
    return (
        f"no route meets its max_delay_ms of {figure(flow.max_delay_ms, 6)}: "
        f"the quickest takes {figure(least, 6)} ms"
    )


def _why_no_way(network: IndexedTopology, flow: Macroflow, split_chains: bool) -> str | None:
    source, destination = network.ends(flow)
    hops = network.hops(source)
    if math.isinf(hops[destination]):
        return f"no path from {flow.source} to {flow.destination}"

    def missing(functions: tuple[str, ...]) -> str | None:
        switches = network.capable(functions)
        if not switches:
            return f"no middlebox has {'>'.join(functions)}"
        if all(math.isinf(hops[switch]) for switch in switches):
            return f"no path from {flow.source} to a middlebox with {'>'.join(functions)}"
        return None

    if not flow.chain or not (whole := missing(flow.chain)):
        return None
    part = next(filter(None, (missing((name,)) for name in flow.chain)), None)
    if split_chains:
        return part
    return whole if part else f"{whole}; joint and opt can use several, with --split-chains"


def why_rejected(
    ledger: Ledger,
    request: Request,
    otherwise: str = "the search found no route with room",
    find: Callable[[tuple[Kind, ...]], Walk | None] | None = None,
) -> str:
    """The resource that stops a request which does not fit.

    The limits are put back one kind at a time, and the first that leaves no route is the cause.
    `otherwise` is for a request that does have a route, which its algorithm did not consider.
    `find` is a quicker way than a Router to a route that ignores the limits of some kinds.
    """
    find = find or (lambda kinds: Router(ledger.without_limits(*kinds), request).cheapest())
    network, flow = ledger.network, request.flow
    if reason := unreachable(network, flow, ledger.split_chains):
        return reason
    master = network.master[request.prefix.switches[-1]]
    if (room := ledger.room("controller", master)) < flow.requests:
        name = network.topology.controllers[master].id
        return (
            f"controller {name} has room for {figure(room, 6)} more requests, not {flow.requests}"
        )
    if find(()):
        return otherwise
    if flow.max_delay_ms is not None:
        unlimited = replace(request, flow=replace(flow, max_delay_ms=None))
        if Router(ledger, unlimited).cheapest():
            least = network.least_delay_ms(flow, ledger.split_chains)
            return (
                f"no route with room meets its max_delay_ms of {figure(flow.max_delay_ms, 6)}; "
                f"in an empty network the quickest takes {figure(least, 6)} ms"
            )
    route = find(("link", "rules"))
    if route is None and ledger.split_chains and len(flow.chain) > 1:
        return _why_no_middleboxes(ledger, flow)
    if route is None and ledger.simple_paths:
        return f"the search found no loop-free path through a free middlebox with {flow.chain_text}"
    if route is None:
        return f"no middlebox with {flow.chain_text} has {figure(flow.rate_mbps, 6)} Mbit/s left"
    route = find(("link",)) or route
    demand = ledger.rest_demand(request, route)
    short = [each for each in demand if demand[each] > ledger.room(*each)]
    if not short:
        return otherwise
    kind, number = next((each for each in short if each[0] == "rules"), short[0])
    left = max(0.0, ledger.capacity[kind][number] - ledger.loads[kind][number])
    if kind == "rules":
        cause = f"switch {network.names[number]} has room for {figure(left, 6)} more rules"
    else:
        tail, head = (network.names[end] for end in network.arcs[number])
        cause = f"link {tail} to {head} has {figure(left, 6)} Mbit/s left"
    return f"{cause}, not {figure(demand[kind, number], 6)}, and no other route fits"


def _why_no_middleboxes(ledger: Ledger, flow: Macroflow) -> str:
    """For a split chain: the first function that it cannot get to the end of."""
    layers, reached = ledger.network.layers(flow, split_chains=True), {0}
    for (layer, later), switches in layers.turns.items():
        rate_mbps = flow.rate_mbps * layers.ratios[layer]
        if layer in reached and any(ledger.room("middlebox", at) >= rate_mbps for at in switches):
            reached.add(later)
    if (done := max(reached)) < layers.last:
        rate_mbps = flow.rate_mbps * layers.ratios[done]
        return f"no middlebox with {flow.chain[done]} has {figure(rate_mbps, 6)} Mbit/s left"
    path = "loop-free path" if ledger.simple_paths else "path"
    return f"the search found no {path} through free middleboxes with {flow.chain_text}"


def explained(
    topology: Topology, flows: Sequence[Macroflow], placed: Iterable[Decision], options: Options
) -> tuple[Decision, ...]:
    """A decision for every flow: those in `placed` that fit, and for the rest what stops them."""
    ledger = Ledger(network_of(topology), None, options.simple_paths, options.split_chains)
    flow_of, decisions = {flow.id: flow for flow in flows}, {}
    for decision in placed:
        demand = ledger.whole_demand(flow_of[decision.id], decision)
        if not ledger.shortage(demand):
            ledger.add(demand)
            decisions[decision.id] = decision
    return tuple(
        decisions.get(flow.id)
        or Decision(flow.id, reason=why_rejected(ledger, at_source(ledger.network, flow)))
        for flow in flows
    )
