"""`joint` with split chains."""

from dataclasses import replace

import pytest
from hypothesis import given, settings

from control_plane.planning.model.plan import Options
from control_plane.planning.planner import plan_slot
from tests.builders import flow, network, routes, slot_of
from tests.control_plane.strategies import problems
from topologies.paper import italynet
from traffic.flows.workloads import draw_slots


def split_plan(topology, *flows, **options):
    return plan_slot(topology, slot_of(*flows), "joint", Options(split_chains=True, **options))


def test_a_flow_is_compressed_first_and_expanded_last():
    planned = split_plan(network("abcd", {"a": "AD", "d": "AD"}), flow("ad", "AD", 50))
    assert planned.decisions[0].function_hops == (0, 3)
    assert planned.metrics.eta2 == pytest.approx(0.3)
    assert planned.loads.middlebox_mbps == pytest.approx({"a": 50, "d": 30})
    assert planned.proven


def test_a_chain_that_no_middlebox_has_whole_is_served():
    topology, flows = network("abc", {"a": "B", "c": "A"}), [flow("ac", "AB"), flow("ac", "A")]
    assert plan_slot(topology, slot_of(*flows), "joint").metrics.accepted == 1
    planned = split_plan(topology, *flows)
    assert routes(planned) == ["abcbabc", "abc"]
    assert planned.decisions[0].function_hops == (2, 4)


def test_functions_in_a_row_load_their_middlebox_once():
    topology = network("abc", {"b": "AB", "c": "D"}, box_mbps=10)
    planned = split_plan(topology, flow("ac", "ABD", 10))
    assert planned.decisions[0].function_hops == (1, 1, 2)
    assert planned.loads.middlebox_mbps == pytest.approx({"b": 10, "c": 9})


@pytest.mark.parametrize(
    ("enough", "too_little"),
    [
        ({"box_mbps": 19}, {"box_mbps": 18}),
        ({"mbps": 11.4}, {"mbps": 11}),
        ({"rules": 2}, {"rules": 1}),
    ],
)
def test_a_flow_that_comes_back_counts_against_itself(enough, too_little):
    """It has 10, 6, 9 and 5.4 Mbit/s in turn, and goes from a to b twice."""
    for limits, accepted in ((enough, 1), (too_little, 0)):
        topology = network("ab", {"a": "A", "b": "B"}, **limits)
        assert split_plan(topology, flow("ab", "ABA")).metrics.accepted == accepted


@settings(max_examples=10)
@given(problems(split_chains=True))
def test_splitting_is_never_worse(problem):
    topology, slot, options = problem
    split = plan_slot(topology, slot, "joint", options)
    whole = plan_slot(topology, slot, "joint", replace(options, split_chains=False))
    assert split.metrics.rank <= whole.metrics.rank


@given(problems(split_chains=True))
def test_plans_are_valid_under_a_time_limit(problem):
    topology, slot, options = problem
    planned = plan_slot(topology, slot, "joint", replace(options, time_limit_s=0.01))
    assert planned.metrics.accepted <= planned.bottlenecks.most_accepted


def test_a_large_split_plan_passes_what_no_whole_one_can():
    topology = italynet()
    topology = replace(topology, switches=tuple(replace(s, rules=9999) for s in topology.switches))
    drawn = draw_slots(topology, 0, flows=1500)[0].flows
    flows = [replace(each, rate_mbps=each.rate_mbps / 100, requests=4, rules=1) for each in drawn]
    whole, split = plan_slot(topology, slot_of(*flows), "joint"), split_plan(topology, *flows)
    assert split.metrics.objective < whole.lower_bound
    assert split.gap < 0.05
