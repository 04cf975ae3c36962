"""Flows shared among routes: what the validator allows, the options, and `ecmp`."""

from dataclasses import replace

import pytest

from control_plane.errors import InvalidPlan
from control_plane.planning.model.plan import Decision, Options, Route
from control_plane.planning.model.rejection import explained
from control_plane.planning.planner import (
    ALGORITHMS,
    checked_plan,
    options_for,
    plan_slot,
    unused_options,
)
from p4steer_base.errors import InputError
from tests.builders import flow, network, slot_of

DIAMOND = network("abd acd", {"b": "D", "c": "D"}, "abd c", box_mbps=50)
TWO = Options(max_routes=2)


def shared(*routes):
    return Decision(
        "f0", routes=tuple(Route(share, tuple(way), *hops) for share, way, *hops in routes)
    )


def shares(decision):
    return {"".join(each.route): each.share for each in decision.all_routes}


def test_each_route_takes_its_share_of_the_rate_and_requests_but_all_the_rules():
    slot = slot_of(flow("ad", "D", 40, requests=10, rules=3))
    plan = checked_plan(DIAMOND, slot, [shared((0.25, "acd", 1, 1), (0.75, "abd", 1))], TWO)
    assert plan.loads.link_mbps == {("a", "b"): 30, ("b", "d"): 60, ("a", "c"): 10, ("c", "d"): 20}
    assert plan.loads.middlebox_mbps == {"b": 30, "c": 10}
    assert plan.loads.rules == {"a": 6, "b": 3, "c": 3, "d": 6}
    assert plan.loads.requests == {"c0": 7.5, "c1": 2.5}
    assert (plan.metrics.peak, plan.metrics.redirected, plan.metrics.mean_hops) == (0.6, 1, 2)


def test_requests_stay_whole_numbers_when_nothing_is_shared():
    plan = plan_slot(DIAMOND, slot_of(flow("ad")), "shortest")
    assert repr((plan.loads.requests, plan.metrics.accepted_requests)) == "({'c0': 4}, 4)"


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        (shared((0.5, "abd"), (0.4, "acd")), "its shares add up to 0.9, not 1"),
        (shared((1.5, "abd"), (-0.5, "acd")), "the share -0.5, and each must be above 0"),
        (shared((1, "abd"), (float("nan"), "acd")), "the share nan"),
        (shared((0.5, "abd"), (0.5, "abd")), "the same route twice"),
        (shared((0.5, "abd"), (0.3, "acd"), (0.2, "acd", None, 1)), "--max-routes allows 2"),
        (shared((0.6, "abd"), (0.4, "ad")), "f0, route 2: there is no link from a to d"),
        (shared((0.6, "abd"), (0.4, "")), "route 2: the route does not lead from a to d"),
        (replace(shared((0.6, "abd"), (0.4, "acd")), route=tuple("acd")), "its own route"),
    ],
)
def test_bad_shares_are_named(decision, message):
    with pytest.raises(InvalidPlan, match=message):
        checked_plan(DIAMOND, slot_of(flow("ad")), [decision], TWO)


def test_a_shared_flow_fits_where_it_would_not_whole():
    halves, flows = shared((0.5, "abd"), (0.5, "acd")), slot_of(flow("ad", rate=140)).flows
    assert explained(DIAMOND, flows, [halves], TWO) == (halves,)
    assert not explained(network("abd acd", rules=1), flows, [halves], TWO)[0].accepted


@pytest.mark.parametrize("algorithm", [*ALGORITHMS, lambda *_: []])
def test_filling_in_options_twice_changes_nothing(algorithm):
    filled = options_for(algorithm, Options())
    wanted = {"headroom": ("peak", 4), "ecmp": ("paper", 8)}.get(algorithm, ("paper", 1))
    assert (filled.objective, filled.max_routes) == wanted
    assert options_for(algorithm, filled) == filled


@pytest.mark.parametrize(
    ("algorithm", "given", "message"),
    [
        ("rl_rfrd", {"objective": "peak"}, "rl_rfrd does not take --objective peak"),
        ("rl_rfrd", {"max_routes": 3}, "rl_rfrd does not take --max-routes 3, which is for ecmp"),
        ("ecmp", {"max_moved": 0.2}, "ecmp does not take --max-moved"),
        ("joint", {"max_routes": 9}, "--max-routes takes 1 to 8, not 9"),
        ("joint", {"max_moved": 20}, "--max-moved takes a share from 0 to 1, not 20"),
    ],
)
def test_an_option_with_no_meaning_is_refused(algorithm, given, message):
    with pytest.raises(InputError, match=message):
        options_for(algorithm, Options(**given))


def test_an_option_with_no_effect_is_named():
    options = Options(split_chains=True, randomised_rounding=True)
    [sentence] = unused_options("rl_rfrd", options)
    assert sentence.startswith("--split-chains has no effect on rl_rfrd; it is for opt")
    assert unused_options("joint", Options(split_chains=True, time_limit_s=1)) == []


def test_ecmp_shares_equally_over_the_shortest_routes_only():
    [decision] = plan_slot(network("abe ace ade axye"), slot_of(flow("ae")), "ecmp").decisions
    assert shares(decision) == {"abe": 86 / 256, "ace": 85 / 256, "ade": 85 / 256}


def test_ecmp_leaves_out_a_route_with_no_room_and_then_takes_a_further_middlebox():
    topology = network("abd acd axyd", {"b": "I", "c": "I", "x": "I"}, mbps={"ac": 10})
    plan = plan_slot(topology, slot_of(*[flow("ad", "I", 60)] * 3), "ecmp")
    assert [shares(each) for each in plan.decisions] == [{"abd": 1}, {"axyd": 1}, {}]


@pytest.mark.parametrize(("flows", "counts"), [(2, [3, 3]), (4, [2, 2, 1, 1]), (6, [1] * 6)])
def test_ecmp_gives_every_flow_one_route_before_any_gets_another(flows, counts):
    plan = plan_slot(network("abe ace ade", rules=6), slot_of(*[flow("ae")] * flows), "ecmp")
    assert [len(each.all_routes) for each in plan.decisions] == counts


def test_ecmp_shares_a_flow_that_fits_on_no_one_route():
    [decision] = plan_slot(network("abd acd"), slot_of(flow("ad", rate=140)), "ecmp").decisions
    assert shares(decision) == {"abd": 0.5, "acd": 0.5}


def test_ecmp_takes_the_routes_that_have_least_in_common():
    topology = network("abdf bef acgf")
    [decision] = plan_slot(topology, slot_of(flow("af")), "ecmp", TWO).decisions
    assert shares(decision) == {"abdf": 0.5, "acgf": 0.5}
