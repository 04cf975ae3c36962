"""Traffic that departs from its forecast: actual rates, surges, bursts and series."""

import random
from statistics import fmean, pvariance

import pytest

import p4steer
from p4steer import InputError
from p4steer.inputs.forecasts import actual_slots
from p4steer.inputs.settings import Forecasting
from tests.builders import flow, slot_of
from tests.commands import p4steer as command
from tests.runs import on_square, square


def series(rates):
    """A slot for each pair of rates, of two flows across the square."""
    return [
        {"slot": slot, "id": source, "source": source, "destination": end, "requests": 50}
        | {"rate_mbps": mbps}
        for slot, pair in enumerate(rates)
        for source, end, mbps in zip("ab", "cd", pair, strict=True)
    ]


def test_a_plan_is_made_for_the_forecast_and_weighed_at_the_actual_rates(tmp_path):
    flows = [series([(4, 1)])[0] | {"actual_mbps": 15}]
    p4steer.plan(square(), flows, algorithm="shortest", out=tmp_path)
    results = p4steer.read_results(tmp_path)
    row = results.slots.iloc[0]
    assert (row.peak, row.actual_peak, row.least_actual_peak) == pytest.approx(
        (0.4, 1.5, 0.75), rel=0.002
    )
    assert results.flows.actual_mbps[0] == 15
    again = p4steer.plan(tmp_path / "topology.json", tmp_path / "flows.csv", algorithm="shortest")
    assert again.slots.actual_peak[0] == 1.5


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_flow_sends_its_actual_rate_times_the_load(transport):
    flows = [{"actual_mbps": 3, "rate_mbps": 1, "requests": 80}]
    results = on_square(flows=flows, load=2, duration=3, transport=transport)
    assert results.passed and results.flows.goodput_mbps[0] == pytest.approx(6, rel=0.1)


def test_an_emulated_flow_sends_its_actual_rate_and_surges():
    flows = [{"id": "f"}, {"id": "more", "actual_mbps": 6}, {"id": "surging"}]
    results = on_square(flows=flows, backend="embedded", surges=["surging=3@0:0.5"])
    sent = results.flows.set_index("id").sent_mbps
    assert results.passed
    assert (sent.more / sent.f, sent.surging / sent.f) == pytest.approx((3, 2), rel=0.1)


def test_the_forecast_error_is_a_lognormal_of_mean_1_that_only_the_seed_decides():
    slot = slot_of(*(flow("ab", rate=1 + each / 1e6) for each in range(4000)))
    [drawn], [other] = (actual_slots([slot], Forecasting(forecast_error=0.6), e) for e in (0, 1))
    rates = [each.rate_mbps for each in drawn.flows]
    assert (fmean(rates), pvariance(rates)) == pytest.approx((1, 0.433), abs=0.05)
    assert drawn != other
    found = [
        p4steer.plan("italynet", algorithm=each, forecast_error=0.6).flows.actual_mbps.tolist()
        for each in ("shortest", "greedy")
    ]
    assert found[0] == found[1]


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_surge_holds_from_its_time_on_and_in_later_slots(transport):
    results = on_square(
        flows=[{"requests": 250}], slots=3, surges=["f=3@1:0.5"], transport=transport
    )
    assert results.passed
    assert results.flows.goodput_mbps.tolist() == pytest.approx([2, 4, 6], rel=0.15)
    assert results.events[["slot", "time_s", "kind"]].values.tolist() == [[1, 0.5, "surge"]]


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_bursts_keep_the_mean_rate_and_vary_more(transport):
    def sent(arrivals):
        flows = [{"rate_mbps": 20, "requests": 100}]
        settings = {"arrivals": arrivals, "duration": 10, "transport": transport}
        results = on_square(square(mbps=1000), flows, **settings)
        assert results.passed and results.flows.goodput_mbps[0] == pytest.approx(20, rel=0.15)
        return results.timeline[results.timeline.time_s.between(1, 9)].sent.std()

    assert sent("bursts") > 1.3 * sent("poisson")


@pytest.mark.parametrize("mode", ["last", "history"])
@pytest.mark.parametrize("algorithm", ["headroom", "joint", "rl_rfrd"])
def test_no_plan_depends_on_its_own_slot_s_rates(mode, algorithm):
    draw = random.Random(1)
    past = [(draw.uniform(1, 4), draw.uniform(1, 4)) for _ in range(4)]
    one, other = (
        p4steer.plan(square(), series([*past, last]), algorithm=algorithm, forecast=mode)
        for last in ((0.1, 9), (9, 0.1))
    )
    assert one.routes.equals(other.routes)
    assert one.slots.peak.tolist() == other.slots.peak.tolist()
    assert one.flows.actual_mbps.tolist()[-2:] == [0.1, 9]
    assert one.slots.actual_peak[0] == pytest.approx(one.slots.peak[0])


def test_a_series_sends_each_slot_s_own_rates(tmp_path):
    flows = series([(1, 2), (4, 1)])
    p4steer.simulate(square(), flows, algorithm="headroom", forecast="last", out=tmp_path)
    results = p4steer.read_results(tmp_path)
    assert results.passed
    assert results.flows.goodput_mbps.tolist() == pytest.approx([1, 2, 4, 1], rel=0.1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"surges": ["g=3@0:0.5"]}, r"--surge g=3@0:0.5: .*flow.*'g'"),
        ({"surges": ["f@0:0.5"]}, "write FLOW=X@SLOT:SECONDS"),
        ({"surges": ["f=nan@0:0.5"]}, "X takes above 0"),
        ({"surges": ["f=3@2:0.5"]}, "slot"),
        ({"surges": ["f=3@0:0.5", "f=2@0:0.5"]}, "another surge at that time"),
        ({"forecast_error": -0.1}, "--forecast-error takes a sigma from 0"),
        ({"hedge": -0.1}, "--hedge"),
        ({"forecast": "history"}, "earlier slots, and there is only one"),
        ({"flows": [{"actual_mbps": -1}]}, "actual_mbps"),
    ],
)
def test_bad_input_is_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        on_square(**settings)


def test_compare_ranks_by_the_actual_peak(tmp_path):
    flags = ["--topology", "italynet", "--algorithm", "shortest,greedy", "--quick", "--runs", "2"]
    done = command("compare", *flags, "--forecast-error", "0.6", "--out", "o", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "actual peak, %" in done.stdout and "means of 2 runs" in done.stdout
    assert (tmp_path / "o/actual_peak.png").exists()
