"""The peak as the objective, shared flows, delay limits and limits on moves."""

import signal
import time
from dataclasses import replace

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from control_plane.planning.exact.opt import Prover
from control_plane.planning.joint import tuning
from control_plane.planning.joint.relaxation.peak import relax_peak
from control_plane.planning.model.plan import SHARE_STEPS, Decision, Options, Solution
from control_plane.planning.planner import ALGORITHMS, checked_plan, plan_slot
from tests.builders import flow, network, routes, slot_of
from tests.control_plane.brute_force import best_plan
from tests.control_plane.strategies import problems
from topologies.paper import fattree, italynet
from traffic.flows.workloads import draw_slots

DIAMOND = network("abd acd")


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    monkeypatch.setattr(tuning, "FIXED_WORK", 300_000)
    monkeypatch.setattr(tuning, "PROGRAM_WORK", 3_000_000)


def plan(topology, *flows, algorithm="headroom", previous=None, **options):
    return plan_slot(topology, slot_of(*flows), algorithm, Options(**options), previous)


def shares(decision):
    return {"".join(each.route): each.share for each in decision.all_routes}


def delayed(topology, **delays_ms):
    links = (replace(e, delay_ms=delays_ms.get(e.a + e.b, 1)) for e in topology.links)
    return replace(topology, links=tuple(links))


def unplanned(topology, slot, options):
    """opt's plan, from no plan at all."""
    nothing = Solution(tuple(Decision(each.id, reason="not tried") for each in slot.flows))
    solution = Prover(topology, slot.flows, replace(options, time_limit_s=60), nothing).solve()
    return checked_plan(topology, slot, solution, options)


@st.composite
def delayed_problems(draw, *sizes, split_chains=False):
    topology, slot, options = draw(problems(*sizes, split_chains=split_chains))
    links = (replace(e, delay_ms=draw(st.sampled_from([0, 0.1, 1, 5]))) for e in topology.links)
    limits = st.sampled_from([None, None, 0, 1.2, 6])
    flows = [replace(each, max_delay_ms=draw(limits)) for each in slot.flows]
    return replace(topology, links=tuple(links)), slot_of(*flows), options


@pytest.mark.parametrize("objective", ["paper", "peak"])
def test_a_flow_too_large_for_one_path_is_shared(objective):
    planned = plan(
        DIAMOND, flow("ad", rate=140), algorithm="joint", objective=objective, max_routes=2
    )
    assert (shares(planned.decisions[0]), planned.proven) == ({"abd": 0.5, "acd": 0.5}, True)


def test_the_peak_counts_middleboxes_and_names_them():
    topology = network("abcd", {"b": "I", "c": "I"}, box_mbps=20)
    planned = plan(topology, flow("ad", "I", 16))
    assert (planned.metrics.peak, planned.bottlenecks.least_peak) == pytest.approx((0.4, 0.4))
    assert {limit.at for limit in planned.bottlenecks.peak_limits} == {("b",), ("c",)}
    assert relax_peak(topology, planned.slot.flows).least_peak == pytest.approx(0.4, rel=0.01)


def test_no_flow_is_shared_where_that_gains_nothing():
    planned = plan(network("abd acd pq"), flow("pq", rate=90), flow("ad", rate=60))
    assert not any(decision.routes for decision in planned.decisions)


def test_a_rule_budget_limits_the_routes():
    [decision] = plan(network("abe ace ade", rules=2), flow("ae", rate=60)).decisions
    assert list(shares(decision).values()) == [0.5, 0.5]


@pytest.mark.parametrize("number", [1, 10])
def test_tight_rule_budgets_leave_the_flows_that_need_it_shared(monkeypatch, number):
    monkeypatch.undo()
    planned = plan_slot(italynet(), draw_slots(italynet(), 5, 11, flows=20)[number], "headroom")
    assert (planned.metrics.accepted, planned.gap < 0.03) == (20, True)


@pytest.mark.parametrize("algorithm", ["joint", "opt"])
def test_at_the_lowest_peak_the_fullest_controller_is_spared_and_then_delay_cut(algorithm):
    topology = delayed(network("abd acxd pq", domains="abcx d pq"), ab=9)
    flows = [flow("pq", rate=90), flow("ad"), flow("ad")]
    planned = plan(topology, *flows, algorithm=algorithm, objective="peak")
    assert routes(planned) == ["pq", "acxd", "acxd"]
    assert planned.loads.requests == {"c0": 4, "c1": 4, "c2": 4}


def test_headroom_repeats_itself_and_is_near_its_bound(monkeypatch):
    monkeypatch.undo()
    topology, [slot] = italynet(), draw_slots(italynet(), 0, flows=8)
    planned = plan_slot(topology, slot, "headroom")
    assert planned.decisions == plan_slot(topology, slot, "headroom").decisions
    assert planned.gap < 0.03


@settings(max_examples=30)
@given(st.booleans().flatmap(lambda s: delayed_problems(split_chains=s)), st.data())
def test_shared_plans_are_valid_no_worse_and_within_their_bounds(problem, data):
    topology, slot, options = problem
    options = replace(options, objective=data.draw(st.sampled_from(["peak", "paper"])))
    whole = plan_slot(topology, slot, "joint", options)
    options = replace(options, max_routes=data.draw(st.sampled_from([2, 4])))
    shared = plan_slot(topology, slot, "joint", options)
    equal = plan_slot(topology, slot, "ecmp", replace(options, objective=None))
    equal = checked_plan(topology, slot, equal.decisions, options)
    assert shared.metrics.rank[:2] <= whole.metrics.rank[:2]
    for other in (whole, shared, equal):
        assert other.metrics.accepted <= shared.bottlenecks.most_accepted
        if other.metrics.rank[:2] <= shared.metrics.rank[:2]:
            assert shared.lower_bound <= other.metrics.objective + 1e-9
    assert not any(r.share * SHARE_STEPS % 1 for d in shared.decisions for r in d.routes)


@settings(max_examples=15)
@given(delayed_problems(5, 3))
def test_the_integer_program_finds_the_lowest_peak_within_the_delay_limits(problem):
    topology, slot, options = problem
    options = replace(options, objective="peak")
    assume(best := best_plan(topology, slot, options))
    exact = unplanned(topology, slot, options)
    assert exact.metrics.rank[:3] == pytest.approx(best.metrics.rank[:3], abs=1e-7)
    searched = plan_slot(topology, slot, "joint", options)
    if searched.metrics.rank[:2] == best.metrics.rank[:2]:
        assert searched.bottlenecks.least_peak <= best.metrics.peak + 1e-9


def test_opt_fills_a_capacity_exactly_with_loads_that_are_no_simple_fractions():
    rates = [100 / 3.14159, 100 / 2.71828]
    slot = slot_of(*(flow("ab", rate=rate) for rate in (*rates, 100 - sum(rates))))
    assert unplanned(network("ab"), slot, Options()).metrics.accepted == 3


def test_ctrl_c_stops_opt_inside_the_solver():
    [slot] = draw_slots(fattree(), 0, flows=20)
    options = Options(time_limit_s=600)
    nothing = Solution(tuple(Decision(each.id, reason="not tried") for each in slot.flows))
    prover = Prover(fattree(), slot.flows, options, nothing)
    handler, started = signal.signal(signal.SIGVTALRM, signal.default_int_handler), time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 1.5)
            prover.solve()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert time.monotonic() - started < 60


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("chain", ["", "I"])
def test_every_algorithm_keeps_a_delay_limit_or_says_why_not(algorithm, chain):
    topology = delayed(network("abd acxd", {"b": "I", "x": "I"}, box_mbps=500), ab=9)
    flows = [flow("ad", chain, 60, max_delay_ms=limit) for limit in (3, 3, 2.5)]
    planned = plan(topology, *flows, algorithm=algorithm)
    assert sorted(routes(planned)) == ["", "", "acxd"]
    assert "no route with room meets its max_delay_ms of 3" in "".join(
        decision.reason for decision in planned.decisions[:2]
    )
    reason = "no route meets its max_delay_ms of 2.5: the quickest takes 3 ms"
    assert planned.decisions[2].reason == reason


@pytest.mark.parametrize(("most", "peak"), [(0, 0.8), (0.25, 0.6), (1, 0.4)])
def test_no_more_traffic_moves_than_is_allowed(most, peak):
    before = plan(network("abd"), flow("ad", rate=80))
    assert before.metrics.moved is None
    after = plan(DIAMOND, flow("ad", rate=80), previous=before, max_moved=most)
    assert (after.metrics.peak, after.metrics.moved) == pytest.approx((peak, min(most, 0.5)))
    assert after.notes == ()


def test_the_limit_gives_way_for_a_failure_and_says_so():
    before = plan(DIAMOND, flow("ad", rate=80))
    after = plan(network("abd ac"), flow("ad", rate=80), previous=before, max_moved=0.1)
    assert after.notes == (
        "50.0% of the traffic moved, over --max-moved 0.1: 50.0% had a route that no longer exists",
    )


@pytest.mark.parametrize("algorithm", ["joint", "headroom"])
def test_the_limit_gives_way_to_accept_a_flow_and_says_so(algorithm):
    before = plan(network("abd"), *[flow("ad", rate=25)] * 4)
    after = plan(
        DIAMOND, *[flow("ad", rate=30)] * 4, algorithm=algorithm, previous=before, max_moved=0
    )
    assert after.metrics.accepted == 4
    assert after.metrics.moved <= 0.25
    assert after.notes[0].endswith("made room so that flows could be accepted")


@settings(max_examples=30)
@given(st.booleans().flatmap(lambda s: delayed_problems(split_chains=s)), st.data())
def test_smaller_flows_on_the_same_network_never_move_too_much(problem, data):
    topology, slot, options = problem
    options = replace(
        options,
        objective=data.draw(st.sampled_from(["peak", "paper"])),
        max_routes=data.draw(st.sampled_from([1, 3])),
        max_moved=data.draw(st.sampled_from([0, 0.3])),
    )
    before = plan_slot(topology, slot, "joint", options)
    factors = st.sampled_from([1, 0.5, 0.1])
    flows = [replace(f, rate_mbps=f.rate_mbps * data.draw(factors)) for f in slot.flows]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "MOST_PROGRAM_FLOWS", data.draw(st.sampled_from([100, 2])))
        after = plan_slot(topology, slot_of(*flows), "joint", options, before)
    assert bool(after.notes) == (after.metrics.moved > options.max_moved + 1e-9)
    assert not (after.notes and before.metrics.accept_ratio == 1)
