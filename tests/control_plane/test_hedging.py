"""Plans that are hedged against outcomes, and what a plan comes to at the actual rates."""

import math
from dataclasses import replace
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from control_plane.planning.actual import actual_peak, least_actual_peak
from control_plane.planning.joint import tuning
from control_plane.planning.model.outcomes import multiples
from control_plane.planning.model.plan import SHARE_STEPS, Decision, Options
from control_plane.planning.planner import options_for, plan_slot, unused_options
from p4steer_base.errors import InputError
from tests.builders import flow, network, slot_of
from tests.control_plane.strategies import problems
from topologies.paper import italynet
from traffic.flows.workloads import at_load, draw_slots

DIAMOND = network("abd acd")
TWINS = slot_of(flow("ad", rate=40), flow("ad", rate=40))
EITHER_SURGES = [{"f0": 70, "f1": 10}, {"f0": 10, "f1": 70}]


def mean_peak(topology, plan, outcomes):
    return fmean(actual_peak(topology, plan.slot.flows, plan.decisions, each) for each in outcomes)


def test_flows_that_surge_in_turn_are_each_shared():
    plain, hedged = (plan_slot(DIAMOND, TWINS, "headroom", outcomes=o) for o in ((), EITHER_SURGES))
    assert mean_peak(DIAMOND, plain, EITHER_SURGES) == pytest.approx(0.7)
    assert mean_peak(DIAMOND, hedged, EITHER_SURGES) == pytest.approx(0.4, rel=0.01)


def test_with_one_route_each_flows_that_surge_together_are_kept_apart():
    slot = slot_of(*[flow("ad", rate=20)] * 4)
    for a, b, c, d in (
        ("f0", "f1", "f2", "f3"),
        ("f0", "f2", "f1", "f3"),
        ("f0", "f3", "f1", "f2"),
    ):
        outcomes = [{a: 35, b: 35, c: 5, d: 5}, {a: 5, b: 5, c: 35, d: 35}]
        plan = plan_slot(DIAMOND, slot, "joint", outcomes=outcomes)
        assert mean_peak(DIAMOND, plan, outcomes) == pytest.approx(0.4)


def test_a_hedged_plan_keeps_to_the_limit_on_moves():
    before = plan_slot(DIAMOND, TWINS, "headroom")
    after = plan_slot(DIAMOND, TWINS, "headroom", Options(max_moved=0.25), before, EITHER_SURGES)
    assert after.metrics.moved <= 0.25
    assert mean_peak(DIAMOND, after, EITHER_SURGES) == pytest.approx(0.55, rel=0.01)


def test_a_hedged_plan_fits_at_the_forecast_whatever_the_outcomes():
    slot = slot_of(flow("ad", rate=140), flow("ab", rate=10))
    plan = plan_slot(DIAMOND, slot, "headroom", outcomes=[{"f0": 10, "f1": 90}])
    assert plan.metrics.accepted == 2


def test_flows_outside_the_program_count_at_each_outcome_s_rates(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_PROGRAM_FLOWS", 1)
    slot = slot_of(flow("ad", rate=40), flow("ab", rate=1))
    plan = plan_slot(DIAMOND, slot, "headroom", outcomes=[{"f1": 40}])
    assert mean_peak(DIAMOND, plan, [{"f1": 40}]) == pytest.approx(0.4, rel=0.02)


def test_a_stated_error_lowers_the_mean_peak_of_fresh_draws_and_repeats_itself():
    topology, [slot] = italynet(), draw_slots(italynet(), 0, flows=12)
    draws = np.random.default_rng(1).lognormal(-0.125, 0.5, (200, 12)).tolist()
    fresh = [{f.id: f.rate_mbps * x for f, x in zip(slot.flows, xs, strict=True)} for xs in draws]
    plain, hedged, again = (
        plan_slot(topology, slot, "headroom", Options(hedge=sigma)) for sigma in (None, 0.5, 0.5)
    )
    assert mean_peak(topology, hedged, fresh) < 0.95 * mean_peak(topology, plain, fresh)
    assert hedged.decisions == again.decisions


def test_hedging_an_overloaded_network_accepts_what_sharing_can():
    slot = at_load(draw_slots(italynet(), 3, flows=20)[0], 4)
    whole, hedged = (
        plan_slot(italynet(), slot, "headroom", options).metrics.accepted
        for options in (Options(max_routes=1), Options(hedge=0.5))
    )
    assert whole < hedged < 20


def test_drawn_errors_are_lognormals_of_mean_1_round_each_outcome():
    times = multiples(TWINS.flows, Options(hedge=0.5), [{"f0": 80}])
    assert times.mean(axis=0) == pytest.approx([2, 1])
    assert np.log(times).std(axis=0) == pytest.approx([0.5, 0.5])
    assert abs(np.corrcoef(times.T)[0, 1]) < 0.3
    assert (times != multiples(TWINS.flows, Options(hedge=0.5, seed=1), [{"f0": 80}])).any()


@pytest.mark.parametrize("wrong", [-0.1, math.inf, math.nan])
def test_an_error_or_a_rate_that_is_negative_or_not_finite_is_refused(wrong):
    with pytest.raises(InputError, match="--hedge takes a finite number from 0 up"):
        Options(hedge=wrong)
    with pytest.raises(InputError, match="an outcome's rates must be finite numbers from 0 up"):
        plan_slot(DIAMOND, TWINS, "headroom", outcomes=[{"f0": wrong}])


@pytest.mark.parametrize("algorithm", ["rl_rfrd", "opt", "greedy"])
def test_other_algorithms_say_that_they_do_not_hedge(algorithm):
    [sentence] = unused_options(algorithm, Options(hedge=0.5))
    assert sentence == f"--hedge has no effect on {algorithm}; it is for joint and headroom"
    given = plan_slot(DIAMOND, TWINS, algorithm, Options(hedge=0.5), outcomes=EITHER_SURGES)
    assert given.metrics == plan_slot(DIAMOND, TWINS, algorithm).metrics


def test_hedging_makes_the_peak_joint_s_objective_unless_another_is_given():
    assert options_for("joint", Options(hedge=0.5)).objective == "peak"
    assert options_for("joint", Options(hedge=0.5, objective="paper")).objective == "paper"


@settings(max_examples=30)
@given(st.booleans().flatmap(lambda s: problems(split_chains=s)), st.data())
def test_hedged_plans_are_valid_with_any_options_and_cost_no_acceptance(problem, data):
    topology, slot, options = problem
    options = replace(
        options,
        objective=data.draw(st.sampled_from(["peak", "paper"])),
        max_routes=data.draw(st.sampled_from([1, 3])),
        max_moved=data.draw(st.sampled_from([None, 0, 0.3])),
    )
    whole = plan_slot(topology, slot, "joint", replace(options, max_routes=1))
    options = replace(options, hedge=data.draw(st.sampled_from([0.5, 3])))
    hedged = plan_slot(topology, slot, "joint", options, whole)
    assert hedged.metrics.accepted == len(slot.flows) or whole.metrics.accept_ratio < 1
    assert not any(r.share * SHARE_STEPS % 1 for d in hedged.decisions for r in d.routes)
    if options.max_moved is not None and whole.metrics.accept_ratio == 1:
        assert hedged.metrics.moved <= options.max_moved + 1e-9


def test_the_actual_peak_and_its_bound_count_accepted_flows_and_may_pass_1():
    topology = network("abd acd", {"b": "D", "c": "D"}, box_mbps=1000)
    flows = slot_of(flow("ad", "D"), flow("ad"), flow("ad", rate=500)).flows
    decisions = [
        Decision("f0", tuple("abd"), 1),
        Decision("f1", tuple("acd")),
        Decision("f2", reason="too large"),
    ]
    rates = {"f0": 150, "f1": 0}
    assert actual_peak(topology, flows, decisions, rates) == 3
    assert least_actual_peak(topology, flows, decisions, rates) == pytest.approx(1.5, rel=0.01)
    assert least_actual_peak(topology, flows, decisions, {"f0": 0, "f1": 0}) == 0
