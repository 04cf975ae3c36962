"""New shares for the routes that are installed."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from control_plane.planning.actual import actual_peak
from control_plane.planning.model.moves import moved_share
from control_plane.planning.model.plan import SHARE_STEPS, Decision, Options, Route
from control_plane.planning.model.validator import validate
from control_plane.planning.planner import plan_slot
from control_plane.planning.resharing import reshare
from tests.builders import flow, network, slot_of
from tests.control_plane.strategies import problems

DIAMOND = network("abd acd pq")
HALVES = Decision("f0", routes=(Route(0.5, tuple("abd")), Route(0.5, tuple("acd"))))
DECISIONS = (HALVES, Decision("f1", tuple("ab")), Decision("f2", tuple("pq")))


def steps_through_b(rates, topology=DIAMOND, decisions=DECISIONS, **options):
    flows = slot_of(*map(flow, ("ad", "ab", "pq"), [""] * 3, rates)).flows
    first, *others = reshare(topology, flows, decisions, Options(**options))
    assert tuple(others) == decisions[1:]
    return next(each.share for each in first.routes if "b" in each.route) * SHARE_STEPS


@pytest.mark.parametrize(
    ("rates", "steps"),
    [
        ((64, 32, 0), 64),
        ((256, 128, 0), 64),  # Overloaded.
        ((64, 200, 0), 1),  # The route stays installed.
        ((64, 0, 0), 128),
        ((0, 32, 0), 128),
        ((64, 32, 80), 128),  # The peak is elsewhere, and nothing is nearly full.
        ((64, 74, 300), 64),  # The peak is elsewhere, but this link can still be relieved.
    ],
)
def test_shares_move_just_as_far_as_helps(rates, steps):
    assert steps_through_b(rates) == steps


def test_no_more_moves_than_is_allowed():
    assert steps_through_b((64, 32, 32), max_moved=1 / 16) == 96


def test_no_controller_is_overfilled():
    topology = network("abd acd pq", domains="abdpq c")
    small = replace(topology.controllers[1], capacity=2.5)
    topology = replace(topology, controllers=(topology.controllers[0], small))
    first = Decision("f0", routes=(HALVES.routes[0], replace(HALVES.routes[1], report_hop=1)))
    assert 96 <= steps_through_b((64, 32, 0), topology, (first, *DECISIONS[1:])) <= 98


@settings(max_examples=60)
@given(problems(), st.data())
def test_new_shares_keep_every_route_and_never_raise_the_peak(problem, data):
    topology, slot, options = problem
    plan = plan_slot(topology, slot, "ecmp", options)
    factors, most = st.sampled_from([1, 0, 0.3, 7]), data.draw(st.sampled_from([1, 0, 0.1]))
    flows = [replace(f, rate_mbps=f.rate_mbps * data.draw(factors)) for f in slot.flows]
    after = reshare(topology, flows, plan.decisions, replace(options, max_moved=most))
    validate(topology, flows, after, replace(options, allow_overload=True, max_routes=8))
    for old, new in zip(plan.decisions, after, strict=True):
        assert len({replace(r, share=1) for r in old.routes + new.routes}) == len(new.routes)
        assert not any(route.share * SHARE_STEPS % 1 for route in new.routes)
    peaks = [actual_peak(topology, flows, each, {}) for each in (plan.decisions, after)]
    assert peaks[1] <= peaks[0] * (1 + 1e-8)
    assert moved_share(flows, after, plan.as_previous) <= most + 1e-9
