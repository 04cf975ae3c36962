"""Forecasting a slot of a series from the slots before it."""

from dataclasses import replace

import pytest

from control_plane.planning.model.forecasts import forecast
from control_plane.planning.planner import plan_slot
from tests.builders import flow, network, routes, slot_of
from traffic.flows.macroflow import Slot


def series(*rates):
    """A slot for each dictionary from a flow's ends to its rate. Requests follow the rates."""
    return [
        Slot(number, tuple(flow(ends, "", rate, rate, ends) for ends, rate in each.items()))
        for number, each in enumerate(rates)
    ]


@pytest.mark.parametrize("mode", ["last", "history"])
def test_the_first_slot_is_known_and_so_is_any_that_is_asked_to_be(mode):
    first, second = series({"ab": 10}, {"ab": 20})
    assert forecast(mode, first.flows, []) == (first.flows, ())
    assert forecast("known", second.flows, [first]) == (second.flows, ())


def test_last_gives_each_flow_its_latest_rate_and_a_new_one_the_middle_rate():
    *earlier, now = series(
        {"ab": 7, "ac": 1}, {"ac": 2, "ad": 4, "bc": 9}, {}, {"ab": 50, "ac": 50, "cd": 50}
    )
    flows, outcomes = forecast("last", now.flows, earlier)
    assert [(each.rate_mbps, each.requests) for each in flows] == [(7, 7), (2, 2), (4, 4)]
    assert outcomes == ({"ab": 7, "ac": 2, "cd": 4},)


def test_history_follows_a_flow_that_drifts_and_keeps_the_range_of_one_that_jumps():
    past = [{"ab": 10 + number, "cd": 10 + 20 * (number % 2)} for number in range(40)]
    *earlier, now = series(*past, {"ab": 1, "cd": 1})
    (drifting, jumping), outcomes = forecast("history", now.flows, earlier)
    assert (drifting.rate_mbps, jumping.rate_mbps) == pytest.approx((50, 20), rel=0.03)
    assert [each["cd"] for each in outcomes] == [each["cd"] for each in past[1:]]


@pytest.mark.parametrize("mode", ["last", "history"])
@pytest.mark.parametrize("algorithm", ["headroom", "greedy"])
def test_no_plan_depends_on_its_own_slot_s_rates(mode, algorithm):
    topology, earlier = network("abd acd bc"), series({"ad": 30, "bc": 5}, {"ad": 50, "ab": 20})
    plans = []
    for now in series(
        {"ad": 1, "ab": 90, "bc": 3, "cd": 70}, {"ad": 90, "ab": 1, "bc": 60, "cd": 2}
    ):
        flows, outcomes = forecast(mode, now.flows, earlier)
        plan = plan_slot(topology, Slot(2, flows), algorithm, outcomes=outcomes)
        plans.append(replace(plan, seconds=0))
    assert plans[0] == plans[1]


@pytest.mark.parametrize("mode", ["last", "history"])
def test_a_flow_with_no_past_takes_a_short_wide_path(mode):
    topology = network("ad abd axyd pq", mbps={"ad": 5})
    *earlier, now = series({"pq": 90, "qp": 1}, {"pq": 90, "ad": 50})
    flows, outcomes = forecast(mode, now.flows, earlier)
    assert routes(plan_slot(topology, slot_of(*flows), "headroom")) == ["pq", "ad"]
    plan = plan_slot(topology, Slot(1, flows), "headroom", outcomes=outcomes)
    assert (routes(plan), plan.decisions[1].routes) == (["pq", "abd"], ())
