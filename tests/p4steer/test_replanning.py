"""Planning again from the switches' counters: when it does, when it does not, and what it gains."""

import random

import pytest

import p4steer
from control_plane.controllers.root.rates import RateEstimate
from p4steer import Decision, InputError
from tests.runs import on_square, square

PERIOD_S, PLANNING_S = 0.1, 0.05
FLOW = {"destination": "c", "rate_mbps": 8, "requests": 300}
# `other` has the way by d to itself, so a plan sends the rest by b.
FLOWS = [
    FLOW | {"id": "one"},
    FLOW | {"id": "two"},
    FLOW | {"id": "other", "source": "d", "rate_mbps": 16},
]


def ring(flows=FLOWS, **settings):
    """Two ways of 40 Mbit/s lead from a to c. With `one` and `two` tripled, both are 80% full."""
    usual = {"algorithm": "headroom", "replan_every": PERIOD_S}
    return on_square(square(mbps=40, queue_bytes=30_000), flows, **usual | settings)


def tripled(at_s):
    return [f"one=3@0:{at_s}", f"two=3@0:{at_s}"]


def plans(results):
    return results.events[results.events.kind == "plan"].time_s.tolist()


def lossy(results):
    return results.timeline[results.timeline.lost > 0].time_s


@pytest.mark.parametrize("at_s", [0.301, 0.35, 0.399])
def test_loss_after_a_surge_ends_within_three_periods_and_the_planning_time(at_s):
    results = ring(surges=tripled(at_s), duration=1.2)
    assert results.passed and len(plans(results)) == 1
    assert at_s < lossy(results).min() and lossy(results).max() < at_s + 3 * PERIOD_S + PLANNING_S
    row = results.slots.iloc[0]
    assert row.replanning_plans == 1 and row.replanning_rule_writes > 0
    assert 0.1 < row.replanning_moved < 0.5


def test_without_planning_again_that_loss_never_ends():
    results = ring(surges=tripled(0.3), replan_every=None)
    assert results.passed and not plans(results) and lossy(results).max() > 0.95


def test_a_plan_takes_its_time():
    at = [plans(ring(surges=tripled(0.35), planning_ms=ms))[0] for ms in (0, 200)]
    assert at[1] - at[0] == pytest.approx(0.2, abs=0.005)


def test_the_root_of_an_emulated_network_follows_a_surge():
    flows = [each | {"requests": 200} for each in FLOWS]
    results = ring(flows, backend="embedded", surges=tripled(0.2), replan_every=0.15)
    assert results.passed and plans(results) and plans(results)[0] > 0.2
    assert results.routes[results.routes.flow != "other"].route.nunique() == 2


@pytest.mark.parametrize("algorithm", ["joint", "greedy", "rl_rfrd"])
def test_an_algorithm_of_single_routes_moves_a_whole_flow(algorithm):
    flows = [FLOW | {"id": name, "rate_mbps": 10} for name in ("one", "two", "three")]
    routes = p4steer.plan(
        square(mbps=40), [e | {"source": "a"} for e in flows], algorithm=algorithm
    ).flows.set_index("id")["route"]
    crowded = routes[routes.duplicated(keep=False)].index[0]
    results = ring(flows, algorithm=algorithm, surges=[f"{crowded}=3.4@0:0.25"])
    assert results.passed and len(plans(results)) == 1
    assert lossy(results).max() < 0.25 + 3 * PERIOD_S + PLANNING_S


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("more", [{"forecast_error": 0.5}, {"transport": "tcp"}])
def test_steady_traffic_keeps_its_plan_after_the_first_second(seed, more):
    results = ring(duration=4, seed=seed, load=1.5, **more)
    assert results.passed and all(at_s < 1 for at_s in plans(results))


@pytest.mark.parametrize("algorithm", ["headroom", "greedy"])
def test_traffic_that_no_plan_carries_does_not_flap_and_is_not_rejected(algorithm):
    results = ring(algorithm=algorithm, surges=["one=12@0:0.25"], duration=3)
    assert results.passed and len(plans(results)) <= 1
    assert results.routes[results.routes.until_s == 3].flow.nunique() == 3
    assert lossy(results).max() > 2.9


def test_a_surge_that_ends_is_followed_too():
    surges = [*tripled(0.25), "one=1@0:1", "two=1@0:1", "other=2.2@0:1"]
    results = ring(surges=surges, duration=2)
    assert results.passed and len(plans(results)) == 2 and lossy(results).max() < 1.35


def test_planning_again_works_beside_a_failure_and_over_slots():
    results = ring(
        slots=2,
        continuous=True,
        surges=["one=2@0:0.2"],
        failures=["link:a,b@0:0.45"],
        repairs=["link:a,b@1:0.2"],
        duration=0.8,
    )
    assert results.passed
    assert {"surge", "failure", "repair", "plan"} <= set(results.events.kind)


def test_a_function_with_the_keyword_state_is_the_controller():
    seen = []

    def turn(topology, flows, options, state):
        state.memory["calls"] = state.memory.get("calls", 0) + 1
        seen.append((state, flows[0].rate_mbps, state.memory["calls"]))
        if state.link_mbps.get(("a", "b"), 0) > 15:
            state.memory["way"] = "adc"
        way = state.memory.get("way", "abc")
        return [Decision(flow.id, tuple(way)) for flow in flows]

    results = ring(FLOWS[:1], algorithm=turn, surges=["one=3@0:0.3"], duration=0.8)
    assert results.passed and plans(results) == [pytest.approx(0.45, abs=0.01)]
    assert [calls for *_, calls in seen] == list(range(1, len(seen) + 1))
    (first, forecast, _), (last, measured, _) = seen[0], seen[-1]
    assert (first.time_s, first.plan, forecast) == (0, (), 8)
    assert last.plan[0].route == tuple("adc") and measured == pytest.approx(24, rel=0.05)


def test_an_algorithm_that_fails_later_leaves_the_plan_and_fails_the_verdict():
    def once(topology, flows, options, state):
        return [Decision(flow.id, tuple("abc")) for flow in flows] if not state.time_s else 1 / 0

    results = ring(FLOWS[:1], algorithm=once, duration=0.3)
    assert not results.passed and results.slots.lost[0] == 0
    assert "could not plan again" in results.slot().row["mismatches"][0]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"replan_every": 1e-4}, "shorter than the counters can serve"),
        ({"replan_every": -1}, "--replan-every"),
        ({"planning_ms": -1}, "--planning-ms"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        ring(**settings)


def test_an_estimate_averages_noise_and_follows_a_step():
    draw, estimate = random.Random(1), RateEstimate()

    def feed(packets, periods):
        for _ in range(periods):
            counted = round(draw.gauss(packets, packets**0.5))
            estimate.add(counted / 100, counted)

    feed(1000, 200)
    assert estimate.mbps == pytest.approx(10, rel=0.02) and not estimate.differs_from(10, 0)
    feed(3000, 2)
    assert estimate.mbps == pytest.approx(30, rel=0.05) and estimate.differs_from(10, 0)


def test_an_estimate_leaves_out_the_samples_before_a_change_that_noise_hid():
    estimate = RateEstimate(0.5, forecast_mbps=8)
    for mbps in (6, 10, 7, 9, 8, 20, 28, 22, 26, 24):
        estimate.add(mbps, 1000)
    assert estimate.mbps == 16
    estimate.forget_before_change()
    assert estimate.mbps == 24
