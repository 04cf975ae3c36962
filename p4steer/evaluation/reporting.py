"""A sweep's report.html."""

from collections.abc import Sequence
from pathlib import Path

from control_plane.planning.planner import checked_plan, topology_for
from p4steer.evaluation.design import FLOWS, Experiment
from p4steer.evaluation.figures import charts_of
from p4steer.evaluation.summary import Estimate, Summary
from p4steer.evaluation.tasks import Outcome, Task
from p4steer.output.report.page import Comparison, View, render

_COLUMNS = {
    "accept_ratio": "accepted",
    "objective": "objective",
    "eta1": "imbalance",
    "eta2": "busiest link",
    "mean_hops": "hops",
    "seconds": "seconds",
}
_MEASURED_COLUMNS = {"loss": "loss", "delay_p99_ms": "p99 delay, ms", "response_ms": "response, ms"}


def summary_table(experiment: Experiment, summary: Summary) -> tuple[str, list[list[str]]]:
    """A title, and a header and rows for the most flows that the experiment has."""
    name, flows = experiment.topology.name, max(experiment.flow_counts)
    columns = _COLUMNS | (_MEASURED_COLUMNS if experiment.simulation else {})
    rows = [
        [
            algorithm,
            *(_cell(summary.estimates.get((name, FLOWS, flows, algorithm, m))) for m in columns),
        ]
        for algorithm in experiment.algorithms
    ]
    title = f"{name}, up to {flows} flows a slot: "
    title += f"means of {len(experiment.runs)} runs, with 95% intervals"
    return title, [["algorithm", *columns.values()], *rows]


def write_report(
    experiments: Sequence[Experiment],
    summary: Summary,
    plans: Sequence[tuple[Task, Outcome]],
    folder: Path,
) -> None:
    """`folder` already holds the figures."""
    views = []
    for task, outcome in plans:
        topology = topology_for(task.topology, task.algorithm)
        plan = checked_plan(topology, task.slots[0], outcome.decisions, task.options)
        views.append(View(f"{task.name} on {topology.name}", topology, plan))
    comparison = Comparison(
        dict(summary_table(experiment, summary) for experiment in experiments),
        {chart.label: (folder / f"{chart.stem}.png").read_bytes() for chart in charts_of(summary)},
    )
    title = "Comparison on " + " and ".join(each.topology.name for each in experiments)
    (folder / "report.html").write_text(render(title, views, comparison), encoding="utf-8")


def _cell(estimate: Estimate | None) -> str:
    if estimate is None:
        return "-"
    return f"{estimate.mean:.3f}" + ("" if estimate.ci95 is None else f" ± {estimate.ci95:.3f}")
