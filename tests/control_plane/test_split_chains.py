"""Planning with --split-chains: the route search, `opt`, the bounds and the reasons."""

from dataclasses import replace

import pytest
from hypothesis import assume, given, settings

from control_plane.planning.exact.opt import Prover, eta2_bounds
from control_plane.planning.model.ledger import Ledger, at_source
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Decision, Options, Solution
from control_plane.planning.model.rejection import explained
from control_plane.planning.model.routing import Router
from control_plane.planning.model.validator import fits
from control_plane.planning.planner import checked_plan, plan_slot
from tests.builders import FUNCTIONS, flow, network, slot_of
from tests.control_plane.brute_force import best_plan, choices
from tests.control_plane.strategies import problems
from topologies.model import Function
from traffic.flows.chain import ratios_along

SPLIT = Options(split_chains=True, time_limit_s=600)


@given(problems(most_switches=4, most_flows=2, split_chains=True))
def test_the_search_finds_a_shortest_route_whenever_there_is_one(problem):
    topology, slot, options = problem
    for each in (replace(each, requests=1) for each in slot.flows):
        unredirected = (d for d in choices(topology, each, True) if not d.report_hop)
        ordered = sorted(unredirected, key=lambda decision: len(decision.route))
        best = next((d for d in ordered if fits(topology, [each], [d], options)), None)
        ledger = Ledger(network_of(topology), None, options.simple_paths, split_chains=True)
        request = at_source(ledger.network, each)
        route = Router(ledger, request).cheapest()
        assert (route and len(route.switches)) == (best and len(best.route))
        assert not route or fits(topology, [each], [ledger.take(request, route)], options)


@settings(max_examples=40)
@given(problems(most_switches=4, most_flows=3, split_chains=True))
def test_the_integer_program_equals_brute_force_and_no_bound_passes_it(problem):
    topology, slot, options = problem
    assume(sum(len(choices(topology, each, True)) for each in slot.flows) < 1000)
    assume((best := best_plan(topology, slot, options, 1000)) and best.metrics.accepted)
    nothing = Solution(tuple(Decision(each.id, reason="not tried") for each in slot.flows))
    solution = Prover(topology, slot.flows, replace(options, time_limit_s=600), nothing).solve()
    planned = checked_plan(topology, slot, solution, options)
    assert planned.metrics.rank[:3] == pytest.approx(best.metrics.rank[:3], abs=1e-7)
    assert planned.proven
    placed = [
        f for f, decision in zip(slot.flows, best.decisions, strict=True) if decision.accepted
    ]
    assert max(eta2_bounds(network_of(topology), placed, True)) <= best.metrics.eta2 + 1e-7


@settings(max_examples=10)
@given(problems(most_switches=3, most_flows=3, split_chains=True))
def test_opt_equals_brute_force(problem):
    topology, slot, options = problem
    assume((best := best_plan(topology, slot, options, 500)) and best.metrics.accepted)
    planned = plan_slot(topology, slot, "opt", replace(options, time_limit_s=600))
    assert planned.metrics.rank == pytest.approx(best.metrics.rank, abs=1e-7)


def test_opt_compresses_early_and_expands_late():
    topology, slot = network("abcd", {"a": "AD", "d": "AD"}), slot_of(flow("ad", "AD", 50))
    whole, split = (plan_slot(topology, slot, "opt", each) for each in (Options(), SPLIT))
    assert (whole.metrics.eta2, split.metrics.eta2) == pytest.approx((0.5, 0.3))
    assert (split.decisions[0].function_hops, split.proven) == ((0, 3), True)
    assert eta2_bounds(network_of(topology), slot.flows, True) == pytest.approx((0.3,) * 3)


def test_a_chain_that_no_middlebox_has_whole_may_come_back_to_one():
    topology, slot = network("abc", {"a": "B", "b": "A"}), slot_of(flow("ac", "ABA"))
    [decision] = plan_slot(topology, slot, "opt", SPLIT).decisions
    assert ("".join(decision.route), decision.function_hops) == ("ababc", (1, 2, 3))


@pytest.mark.parametrize("algorithm", ["rl_rfrd", "rdmar", "mat", "shortest"])
def test_the_papers_algorithms_keep_chains_whole(algorithm):
    topology = network("abcd", {"a": "AD", "d": "ABD"})
    slot = slot_of(flow("ad", "AD"), flow("ad", "AB"))
    plans = [plan_slot(topology, slot, algorithm, each) for each in (Options(), SPLIT)]
    assert plans[0].decisions == plans[1].decisions


def test_a_rate_blind_planner_sees_no_change_between_functions():
    topology, slot = network("abc", {"a": "A", "c": "D"}), slot_of(*[flow("ac", "AD", 40)] * 2)
    narrow = network("abc", {"a": "A", "c": "D"}, mbps=60)
    blind = replace(SPLIT, rate_blind=True)
    assert plan_slot(topology, slot, "opt", blind).metrics.eta2 == pytest.approx(0.48)
    assert [plan_slot(narrow, slot, "opt", each).metrics.accepted for each in (SPLIT, blind)] == [
        2,
        1,
    ]


@pytest.mark.parametrize(
    ("topology", "reason"),
    [
        (network("abc", {"a": "D"}), "no middlebox has A"),
        (network("abc xy", {"a": "D", "x": "A"}), "no path from a to a middlebox with A"),
        (
            network("abc", {"a": "D", "b": "A"}, box_mbps=50),
            "no middlebox with A has 60 Mbit/s left",
        ),
        (
            network("abc", {"a": "D", "b": "A"}, mbps=50),
            "link a to b has 50 Mbit/s left, not 60, and no other route fits",
        ),
    ],
)
def test_the_reason_names_the_function_or_the_rate_that_stops_it(topology, reason):
    [decision] = explained(topology, [flow("ac", "DA", 30)], [], SPLIT)
    assert decision.reason == reason


@pytest.mark.parametrize(
    ("each", "ratios"),
    [
        (flow("ab", "ADC"), (1, 0.6, 1.2, 0.96)),
        (flow("ab", "AT", frame_bytes=760), (1, 0.6, 0.7)),
        (flow("ab", "AD", ratio=0.6), (1, 0.3, 0.6)),
        (flow("ab", "AD", ratio=1.8), (1, 0.6, 1.8)),
        (flow("ab", "II", ratio=4), (1, 2, 4)),
        (replace(flow("ab", ratio=0.4), chain=("zip", "D")), (1, 0.2, 0.4)),
        (flow("ab", "AD", partial_ratios=(0.9,)), (1, 0.9, 1.2)),
        (flow("ab"), (1,)),
    ],
)
def test_the_ratio_after_each_function(each, ratios):
    functions = (*FUNCTIONS, Function("zip", "compress", 0.5, codec="deflate"))
    assert ratios_along(replace(network("ab"), functions=functions), each) == pytest.approx(ratios)
