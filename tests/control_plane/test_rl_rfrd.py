"""The paper's planner, on cases worked out by hand and on random ones."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from ortools.linear_solver import pywraplp

from control_plane.planning.model.ledger import Ledger, at_source
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Options
from control_plane.planning.model.relaxation import relax
from control_plane.planning.model.routing import Router
from control_plane.planning.paper.candidates import candidate_paths
from control_plane.planning.planner import plan_slot
from tests.builders import flow, network, routes, slot_of
from tests.control_plane.strategies import problems
from topologies.paper import fattree, italynet
from traffic.flows.workloads import draw_slots


def plan(topology, *flows, **options):
    return plan_slot(topology, slot_of(*flows), "rl_rfrd", Options(**options))


@pytest.mark.parametrize(
    ("chain", "hop", "loads"), [("A", 1, [10, 6, 6, 6]), ("D", 3, [10, 10, 10, 20])]
)
def test_compression_is_placed_early_and_expansion_late(chain, hop, loads):
    planned = plan(network("abcde", dict.fromkeys("bcd", "AD")), flow("ae", chain))
    assert planned.decisions[0].middlebox_hop == hop
    assert list(planned.loads.link_mbps.values()) == pytest.approx(loads)


def test_a_compressor_is_worth_a_detour_before_a_thin_link():
    # Through m the thin link carries 6 of 20; compressing at c would leave 10 on it.
    topology = network("abc bm", {"m": "A", "c": "A"}, mbps={"bc": 20})
    planned = plan(topology, flow("ac", "A"))
    assert routes(planned) == ["abmbc"]
    assert planned.metrics.eta2 == pytest.approx(0.3)


def test_a_redirect_relieves_a_hot_controller():
    topology, flows = network("abcd", domains="ab cd"), [flow("ad", requests=100)] * 2
    static, redirected = plan(topology, *flows, redirect_ratio=0), plan(topology, *flows)
    assert (static.loads.requests, static.metrics.eta1) == ({"c0": 200}, 2)
    assert (redirected.loads.requests, redirected.metrics.eta1) == ({"c0": 100, "c1": 100}, 0)
    assert sorted(decision.report_hop for decision in redirected.decisions) == [0, 2]


def test_a_redirect_saves_a_flow_from_a_full_controller():
    topology, flows = network("abcd", domains="ab cd", requests=150), [flow("ad", requests=100)] * 2
    assert plan(topology, *flows, redirect_ratio=0).metrics.accepted == 1
    assert plan(topology, *flows).metrics.accepted == 2


def test_a_redirect_that_would_not_narrow_the_spread_is_not_made():
    assert plan(network("abcd", domains="ab cd"), flow("ad")).metrics.redirected == 0


@pytest.mark.parametrize(("ratio", "redirected"), [(0.09, 0), (0.1, 1), (0.3, 3), (1, 5)])
def test_the_redirect_ratio_is_a_ceiling(ratio, redirected):
    flows = [flow("ad", rate=1)] * 10
    planned = plan(network("abcd", domains="ab cd"), *flows, redirect_ratio=ratio)
    assert planned.metrics.redirected == redirected


@pytest.mark.parametrize(("stretch", "redirected"), [(0.4, 0), (0.5, 1)])
def test_the_report_switch_lies_within_the_stretch(stretch, redirected):
    topology = network("abc axyc", domains="abc xy")
    assert plan(topology, *[flow("ac")] * 2, stretch=stretch).metrics.redirected == redirected


def test_a_redirect_uses_a_middlebox_on_its_way():
    topology = network("abcd", {"b": "A", "d": "A"}, "ab cd")
    moved = [d for d in plan(topology, *[flow("ad", "A")] * 2).decisions if d.report_hop]
    assert [(decision.middlebox_hop, decision.report_hop) for decision in moved] == [(1, 2)]


def test_a_redirect_enters_over_the_least_loaded_link():
    planned = plan(network("axc ayc", domains="ac xy"), *[flow("ac")] * 4)
    assert sorted(d.route[1] for d in planned.decisions if d.report_hop) == ["x", "y"]


def test_candidate_paths_of_a_fat_tree_pass_every_domains_cores():
    numbered = network_of(fattree())
    paths = candidate_paths(numbered, flow(["s20", "s79"]), 0.5)
    assert (len(set(paths)), {len(path) for path in paths}) == (10, {5})
    assert {numbered.master[path[2]] for path in paths} == {0, 1, 2, 3}


def test_flows_spread_over_equal_paths():
    planned = plan(network("abd acd"), *[flow("ad", rate=40)] * 4)
    assert sorted(routes(planned)) == ["abd", "abd", "acd", "acd"]


def test_a_flow_that_the_lp_splits_is_rounded_to_one_path():
    planned = plan(network("abd acd"), flow("ad", rate=60))
    assert planned.metrics.eta2 == pytest.approx(0.6)


def test_a_full_middlebox_sends_the_next_flow_to_another():
    planned = plan(network("abc", {"a": "A", "c": "A"}, box_mbps=15), *[flow("ac", "A")] * 2)
    assert planned.loads.middlebox_mbps == {"a": 10, "c": 10}


def test_an_exact_fit_is_accepted():
    assert plan(network("ab", mbps=0.3), *[flow("ab", rate=0.1)] * 3).metrics.accepted == 3


def test_a_second_visit_needs_rules_of_its_own():
    topology = network("abc bm", {"m": "A"}, rules=15)
    assert plan(topology, flow("ac", "A", rules=10)).decisions[0].reason == (
        "switch b has room for 15 more rules, not 20, and no other route fits"
    )
    detour = network("abc bm mxyc", {"m": "A"}, rules=15)
    assert routes(plan(detour, flow("ac", "A", rules=10))) == ["abmxyc"]


@pytest.mark.parametrize(
    ("topology", "bad", "reason"),
    [
        (network("ab cd"), flow("ac"), "no path from a to c"),
        (
            network("ab", {"a": "A", "b": "B"}),
            flow("ab", "AB"),
            "no middlebox has A>B; joint and opt can use several, with --split-chains",
        ),
        (network("ab", {"a": "A"}), flow("ab", "AB"), "no middlebox has A>B"),
        (network("ab cd", {"c": "A"}), flow("ab", "A"), "no path from a to a middlebox with A"),
        (
            network("ab", {"a": "AB"}, box_mbps=20),
            flow("ab", "AB", rate=30),
            "no middlebox with A>B has 30 Mbit/s left",
        ),
        (
            network("ab", {"a": "D"}),
            flow("ab", "D", rate=60),
            "link a to b has 100 Mbit/s left, not 120, and no other route fits",
        ),
        (
            network("ab"),
            flow("ab", requests=2000),
            "controller c0 has room for 996 more requests, not 2000",
        ),
    ],
)
def test_a_flow_that_cannot_be_served_is_rejected_alone(topology, bad, reason):
    planned = plan(topology, bad, flow("ab"))
    assert [decision.reason for decision in planned.decisions] == [reason, ""]


def test_overload_rejects_only_what_does_not_fit():
    planned = plan(network("ab"), flow("ab", rate=90), *[flow("ab", rate=30)] * 3)
    assert [decision.accepted for decision in planned.decisions] == [False, True, True, True]


@settings(max_examples=300)
@given(problems())
def test_plans_are_valid_and_redirecting_costs_no_acceptance(problem):
    topology, slot, options = problem
    planned = plan_slot(topology, slot, "rl_rfrd", options)  # This validates it.
    static = plan_slot(topology, slot, "rl_rfrd", replace(options, redirect_ratio=0))
    assert planned.metrics.accepted >= static.metrics.accepted
    assert plan_slot(topology, slot, "rl_rfrd", options).decisions == planned.decisions


def test_randomised_rounding_follows_the_lp_and_the_seed():
    topology = network("abd acd", mbps={"ab": 300, "bd": 300})

    def drawn(seed):
        return routes(plan(topology, flow("ad", rate=60), randomised_rounding=True, seed=seed))[0]

    draws = [drawn(seed) for seed in range(200)]
    assert draws.count("abd") == pytest.approx(150, abs=20)
    assert draws[:20] == [drawn(seed) for seed in range(20)]


def test_the_lp_and_theorem_4_are_reported_beside_the_rounded_utilisation():
    planned = plan(network("abd acd"), flow("ad", rate=50))
    # log2 of 4 switches is 2, and α0 is 100 / 50.
    assert planned.figures == pytest.approx(
        {"lp_eta2": 0.25, "theorem4_eta2": 0.25 * (4 * 2 / 2 + 3)}
    )


def arc_lp(topology, flows):
    """The lowest η2 of the LP with a variable for each arc of the two copies."""
    solver = pywraplp.Solver.CreateSolver("GLOP")
    eta, arcs = solver.NumVar(0, 1, ""), list(topology.capacity_mbps)
    links, boxes = dict.fromkeys(arcs, 0), dict.fromkeys(topology.switch, 0)
    for each in flows:
        y = {(copy, arc): solver.NumVar(0, 1, "") for copy in (0, 1) for arc in arcs}
        for name, switch in topology.switch.items():
            x = solver.NumVar(
                0, int(bool(switch.middlebox and switch.middlebox.serves(each.chain))), ""
            )
            boxes[name] += each.rate_mbps * x
            out = [
                sum(
                    y[copy, (name, other)] - y[copy, (other, name)]
                    for other in topology.graph[name]
                )
                for copy in (0, 1)
            ]
            solver.Add(out[0] + x == (name == each.source))
            solver.Add(x - out[1] == (name == each.destination))
        for arc in arcs:
            links[arc] += each.rate_mbps * (y[0, arc] + each.ratio * y[1, arc])
    for arc, capacity in topology.capacity_mbps.items():
        solver.Add(links[arc] <= capacity * eta)
    for switch in filter(lambda switch: switch.middlebox, topology.switches):
        solver.Add(boxes[switch.id] <= switch.middlebox.capacity_mbps)
    solver.Minimize(eta)
    assert solver.Solve() == solver.OPTIMAL
    return eta.solution_value()


@pytest.mark.parametrize("topology", [italynet(), fattree(4)], ids=["italynet", "fattree"])
@pytest.mark.parametrize("seed", range(3))
def test_column_generation_reaches_the_optimum_of_the_full_lp(topology, seed):
    flows = [replace(each, rules=1) for each in draw_slots(topology, seed, flows=8)[0].flows]
    ledger = Ledger(network_of(topology))
    relaxation = relax(ledger, [Router(ledger, at_source(ledger.network, each)) for each in flows])
    assert relaxation.link_utilisation == pytest.approx(arc_lp(topology, flows), rel=0.002)
