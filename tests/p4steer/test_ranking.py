"""The answer that `compare` begins with, and the figures that it draws."""

import pytest

from control_plane.planning.model.plan import Options
from p4steer.studies.sweeps.comparison import which_is_better
from p4steer.studies.sweeps.design import FLOWS, LIMIT, LOAD, Experiment, Point
from p4steer.studies.sweeps.figures import CHARTS
from p4steer.studies.sweeps.summary import Summary
from tests.builders import network


def conclusion(**algorithms):
    """For each algorithm, a row of figures for each run. Each point of each axis gets the same."""
    runs = len(next(iter(algorithms.values())))
    experiment = Experiment(
        network("ab"), [()] * runs, {e: e for e in algorithms}, Options(), [1, 2], 2
    )
    summary = Summary(
        (Point(experiment.topology.name, sweep, x, name, run), [{"accept_ratio": 1} | row])
        for name, rows in algorithms.items()
        for run, row in enumerate(rows)
        for sweep in (FLOWS, LOAD, LIMIT)
        for x in (1, 2)
    )
    return which_is_better(experiment, summary)


def runs(*peaks, **more):
    return [{"peak": peak, **more} for peak in peaks]


def test_a_lead_is_judged_run_by_run():
    """The two means' own intervals overlap widely."""
    assert conclusion(a=runs(0.3, 0.6, 0.9), b=runs(0.2, 0.5, 0.79)).sentences == [
        "b has the lowest peak: 49.7%, against 60.0% for a.",
        "That lead is clear: over 3 runs on the same flows, no gap's 95% interval includes 0.",
    ]


def test_a_lead_that_may_be_chance_names_no_winner():
    first, second = conclusion(
        a=runs(0.5, 0.5, 0.5), b=runs(0.2, 0.6, 0.4), c=runs(0.9, 1.3, 1.1)
    ).sentences
    assert first.startswith("None is clearly best. On average, b has the lowest peak: 40.0%")
    assert second.startswith("The gap to a may be chance")


@pytest.mark.parametrize(
    ("algorithms", "sentences"),
    [
        ({"a": runs(0.5, 0.7)}, ["With a, the peak is 60.0%."]),
        ({"a": runs(0.5, 0.7), "b": runs(0.5, 0.7)}, ["None is best: a and b are level"]),
        (
            {"a": runs(0.5), "b": runs(0.4)},
            ["b has the lowest", "That is one run, with no interval"],
        ),
        (
            {"a": runs(0.5), "b": runs(0.6), "c": runs(0.1, accept_ratio=0.75)},
            [
                "a has the lowest peak of those that accept the most flows: 50.0%, against 60.0%",
                "That is",
                "Flows are rejected by c (25.0%)",
            ],
        ),
        (
            {"a": runs(0.1, accept_ratio=0.5), "b": runs(0.9, accept_ratio=0.75)},
            [
                "b has the highest share of flows",
                "That is",
                "Flows are rejected by b (25.0%) and a",
            ],
        ),
        (
            {"a": runs(0.1, carried_mbps=50), "b": runs(0.9, carried_mbps=80)},
            ["b has the highest goodput before 0.1% is lost: 80 Mbit/s, against 50", "That is"],
        ),
        (
            {"a": runs(0.1, carried_mbps=79.5), "b": runs(0.9, carried_mbps=80)},
            ["None is best", "That is"],
        ),
        (
            {
                "a": runs(0.1, completion_p50_ms=9),
                "b": runs(0.9, completion_p50_ms=7, unfinished=1),
            },
            [
                "b has the lowest median time of a TCP transfer: 7 ms",
                "That is",
                "Some transfers did",
            ],
        ),
    ],
)
def test_the_answer_says_what_it_rests_on(algorithms, sentences):
    found = conclusion(**algorithms).sentences
    assert [each[: len(start)] for each, start in zip(found, sentences, strict=True)] == sentences


def test_the_figure_that_answers_comes_first_and_a_flat_one_not_at_all():
    def stems(a, b):
        found = conclusion(
            a=runs(0.5, eta2=0.1, mean_hops=2, **a), b=runs(0.4, eta2=0.2, mean_hops=2, **b)
        )
        return [chart.stem for chart in found.charts]

    assert stems({}, {}) == ["peak", "fig09_link_utilisation"]
    assert stems({}, {"accept_ratio": 0.5})[:2] == ["fig07_accept_ratio", "peak"]
    assert stems({"loss": 0.1}, {"loss": 0.2})[:2] == ["load", "peak"]


def test_each_figure_has_its_own_title():
    assert len({chart.title for chart in CHARTS}) == len(CHARTS)
