"""The bounds from prices: never past a proven optimum, and close to one that is known."""

import time
from collections import Counter
from dataclasses import replace
from itertools import combinations
from unittest.mock import patch

import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st

from control_plane.planning.exact.opt import Prover, eta2_bounds
from control_plane.planning.joint.core.arrays import empty_state
from control_plane.planning.joint.core.paths import HARD
from control_plane.planning.joint.local_search.operators import insert
from control_plane.planning.joint.relaxation.bottlenecks import find_bottlenecks
from control_plane.planning.joint.relaxation.certificates import bound_by_switch, bound_utilisation
from control_plane.planning.joint.relaxation.pricing import CheapestRoutes
from control_plane.planning.joint.rounding.whole_routes import rounded
from control_plane.planning.joint.search import Search
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Decision, Options, Solution
from control_plane.planning.model.rejection import unreachable
from control_plane.planning.planner import checked_plan, plan_slot
from tests.builders import flow, network, slot_of
from tests.control_plane.strategies import problems
from topologies.paper import italynet
from traffic.flows.workloads import draw_slots

either_kind = pytest.mark.parametrize("split_chains", [False, True], ids=["whole", "split"])


def servable_of(topology, flows, options):
    indexed = network_of(topology)
    return [each for each in flows if not unreachable(indexed, each, options.split_chains)]


def search_of(topology, flows, options):
    indexed, servable = network_of(topology), servable_of(topology, flows, options)
    if not servable:
        reject()
    return Search(indexed, servable, options, len(flows), time.perf_counter())


def provable(split_chains):
    return problems(5, 5, split_chains=True) if split_chains else problems(6, 7)


def optimum(topology, slot, options):
    """opt's, from no plan at all and with no bound on η2, so that it owes nothing to joint."""
    nothing = Solution(tuple(Decision(each.id, reason="not tried") for each in slot.flows))
    with patch.object(Prover, "_least_eta2", return_value=0.0):
        solution = Prover(topology, slot.flows, replace(options, time_limit_s=600), nothing).solve()
    assume(solution.proven)
    return checked_plan(topology, slot, solution, options).metrics


@either_kind
@given(st.data(), st.integers(0, 1000))
def test_cheapest_routes_cost_what_networkx_finds_and_what_their_loads_pay(
    split_chains, data, seed
):
    topology, slot, options = data.draw(problems(split_chains=split_chains))
    arrays = search_of(topology, slot.flows, options).problem
    arcs, switches = len(arrays.head), len(arrays.master)
    prices = np.random.default_rng(seed).choice([0, 0.1, 1, 7], arcs + switches)
    tails = np.repeat(range(switches), np.diff(arrays.first_arc))
    routes = CheapestRoutes(arrays)
    for number, cost in enumerate(routes.costs(prices)):
        stages, ratios = arrays.stages[number], arrays.ratios[number]
        source, end = (0, arrays.source[number]), (stages, arrays.destination[number])
        graph = nx.DiGraph()
        graph.add_node(source)
        for layer in range(stages + 1):
            for tail, head, price in zip(tails, arrays.head, prices[:arcs], strict=True):
                graph.add_edge((layer, tail), (layer, head), weight=ratios[layer] * price)
        for layer, later in combinations(range(stages + 1), 2):
            for at in np.flatnonzero(arrays.capable[arrays.chain[number], layer:later].all(axis=0)):
                graph.add_edge((layer, at), (later, at), weight=ratios[layer] * prices[arcs + at])
        least = nx.dijkstra_path_length(graph, source, end)
        assert cost == pytest.approx(arrays.rate[number] * least)
        assert cost == pytest.approx(
            (routes.loads(np.arange(len(arrays.rate), dtype=np.int32)) @ prices)[number]
        )


def need_alone(indexed, flow, split_chains):
    """The least utilisation at which NetworkX finds the flow a way through its layers."""
    layers, (source, destination) = indexed.layers(flow, split_chains), indexed.ends(flow)
    start, end = (0 if flow.chain else 1, source), (layers.last, destination)
    steps = [
        (flow.rate_mbps * ratio / mbps, (layer, a), (layer, b))
        for layer, ratio in enumerate(layers.ratios)
        for (a, b), mbps in zip(indexed.arcs, indexed.link_mbps, strict=True)
    ]
    steps += [(0, (i, at), (j, at)) for (i, j), boxes in layers.turns.items() for at in boxes]
    graph = nx.DiGraph()
    graph.add_nodes_from([start, end])
    for need, tail, head in [(0, start, start), *sorted(steps)]:
        graph.add_edge(tail, head)
        if nx.has_path(graph, start, end):
            return need


def need_of_switches(indexed, flows, split_chains):
    """The most that must leave or enter one switch, over the capacity of its links."""
    loads = Counter()
    for each in (each for each in flows if each.source != each.destination):
        (source, destination), layers = indexed.ends(each), indexed.layers(each, split_chains)
        ratios, turns = layers.ratios, layers.turns.items()
        first = [ratios[j] for (i, j), at in turns if i == 0 and source in at]
        last = [ratios[i] for (i, j), at in turns if j == layers.last and destination in at]
        loads[source, "out"] += each.rate_mbps * min([1.0, *first])
        loads[destination, "in"] += each.rate_mbps * min([each.ratio, *last])
    room = [sum(indexed.link_mbps[arc] for _, arc in each) for each in indexed.leaving]
    return max((load / room[switch] for (switch, _), load in loads.items()), default=0)


@either_kind
@given(st.data())
def test_the_bounds_from_one_flow_or_switch_are_those_of_a_plain_search(split_chains, data):
    topology, slot, options = data.draw(problems(split_chains=split_chains))
    search = search_of(topology, slot.flows, options)
    indexed, flows = search.network, search.macroflows
    assert search.needs_alone() == pytest.approx(
        [need_alone(indexed, f, split_chains) for f in flows]
    )
    least = need_of_switches(indexed, flows, split_chains)
    assert bound_by_switch(search, search.everyone) == pytest.approx(least)


@either_kind
@settings(max_examples=15)
@given(st.data())
def test_no_bound_passes_the_proven_optimum(split_chains, data):
    topology, slot, options = data.draw(provable(split_chains))
    best, ours = optimum(topology, slot, options), plan_slot(topology, slot, "joint", options)
    if ours.metrics.rank[:2] == best.rank[:2]:
        assert ours.lower_bound <= best.objective + 1e-6
        assert ours.bottlenecks.least_eta2 <= best.eta2 + 1e-9
    assert ours.bottlenecks.most_accepted >= best.accepted
    assert not ours.proven or ours.metrics.rank[:3] == pytest.approx(best.rank[:3], abs=2e-6)


@either_kind
@given(st.data())
def test_prices_never_pass_the_least_eta2_or_the_most_flows(split_chains, data):
    topology, slot, options = data.draw(provable(split_chains))
    options = replace(options, omega=0)
    search, best = search_of(topology, slot.flows, options), optimum(topology, slot, options)
    assert bound_utilisation(search, best.accepted, 0.0).bound <= best.eta2 + 1e-9
    found, _ = find_bottlenecks(search, best.accepted)
    assert found.least_eta2 <= best.eta2 + 1e-9
    assert found.most_accepted >= best.accepted
    search.is_small = False  # Then rule budgets and controllers are priced too.
    found, _ = find_bottlenecks(search, best.accepted)
    assert found.least_eta2 <= best.eta2 + 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_prices_come_close_to_those_of_the_lp(seed):
    topology = italynet()
    drawn = draw_slots(topology, seed, flows=150)[0].flows
    flows = [replace(each, rate_mbps=each.rate_mbps / 5, requests=1, rules=1) for each in drawn]
    exact = eta2_bounds(network_of(topology), flows)[-1]
    found = bound_utilisation(search_of(topology, flows, Options()), len(flows), 0.0).bound
    assert found == pytest.approx(exact, rel=0.02)


def test_the_bound_counts_middlebox_capacity():
    """b takes only half of the 80 Mbit/s, so the rest crosses the thin link to c."""
    mbps = {"ab": 1000, "bd": 1000, "bc": 50}
    topology = network("abd bc", {"b": "I", "c": "I"}, mbps=mbps, box_mbps=40)
    flows = [flow("ad", "I", rate=1)] * 80
    found = bound_utilisation(search_of(topology, flows, Options()), len(flows), 0.0).bound
    assert 0.79 < found <= 0.8


def test_joint_finds_a_cut_in_the_middle_of_a_network_too_large_for_the_lp():
    topology = network("abca defd ad be")
    flows = [flow(a + b, rate=0.25, requests=1) for a in "abc" for b in "def"] * 50
    planned = plan_slot(topology, slot_of(*flows), "joint", Options(omega=0))
    assert planned.metrics.eta2 == pytest.approx(0.5625)
    assert planned.gap < 0.01


@either_kind
@given(st.data())
def test_a_rounded_fractional_plan_has_true_routes(split_chains, data):
    topology, slot, options = data.draw(problems(split_chains=split_chains))
    search = search_of(topology, slot.flows, options)
    arrays, state = search.problem, empty_state(search.problem)
    insert(arrays, state, search.space, search.waiting(state), HARD, 1.0, 0.0)
    assume(search.arcs and not len(search.waiting(state)))
    moved = rounded(arrays, state, bound_utilisation(search, search.flows, 0.0).plan)
    for number, length in enumerate(moved.length):
        arcs, chain = moved.arcs[number, :length], arrays.chain[number]
        route = [arrays.source[number], *arrays.head[arcs]]
        assert list(np.searchsorted(arrays.first_arc, arcs, "right") - 1) == route[:-1]
        assert route[-1] == arrays.destination[number]
        hops = list(moved.stage_hops[number, : arrays.stages[number]])
        assert hops == sorted(hops)
        assert all(arrays.capable[chain, stage, route[hop]] for stage, hop in enumerate(hops))
        assert not options.simple_paths or len(set(route)) == len(route)


@pytest.mark.parametrize(
    "options",
    [Options(), Options(omega=0), Options(simple_paths=True), Options(redirect_ratio=0.1)],
)
def test_a_large_plan_with_scarce_middleboxes_and_controllers_is_near_its_bound(options):
    topology = italynet()
    topology = replace(topology, switches=tuple(replace(s, rules=9999) for s in topology.switches))
    drawn = draw_slots(topology, 0, flows=1500)[0].flows
    flows = [replace(each, rate_mbps=each.rate_mbps / 50, requests=4, rules=1) for each in drawn]
    planned = plan_slot(topology, slot_of(*flows), "joint", options)
    assert planned.metrics.accepted == len(flows)
    assert planned.gap < 0.05


def test_the_bound_counts_only_the_cheapest_flows_under_overload():
    flows = [flow("ab", rate=rate) for rate in (20, 20, 20, 90)]
    planned = plan_slot(network("ab"), slot_of(*flows), "joint", Options(omega=0))
    assert (planned.metrics.accepted, planned.proven) == (3, False)
    assert planned.lower_bound == pytest.approx(0.6, rel=0.01)
