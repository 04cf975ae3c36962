"""A sweep from start to end."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from control_plane.planning.planner import checked_plan, options_for, topology_for
from p4steer.results.folder import REPORT, ResultsFolder
from p4steer.results.tables import SlotResult, as_csv, slot_result
from p4steer.studies.display import Tables
from p4steer.studies.settings import Workers
from p4steer.studies.sweeps.design import FLOWS, OF_SIZE, SIZE, Experiment, Point
from p4steer.studies.sweeps.figures import CHARTS, FORMATS, Chart, draw_figures
from p4steer.studies.sweeps.journal import JOURNAL, outcomes_of
from p4steer.studies.sweeps.summary import Summary
from p4steer.studies.sweeps.tables import summary_tables
from p4steer.studies.sweeps.tasks import Outcome, Row, Task
from p4steer.views.report.page import Comparison, render

_FIGURES = [f"{chart.stem}.{suffix}" for chart in CHARTS for suffix in FORMATS]
_TABLES = "slots summary table3_running_time claims assumptions assumptions_slots"
# Any sweep takes a folder with a journal for its own, so each must check the files of all kinds.
_FILES = [
    REPORT,
    *_FIGURES,
    *(f"assumptions.{suffix}" for suffix in FORMATS),
    *(f"{name}.csv" for name in _TABLES.split()),
]


@dataclass(frozen=True)
class Conclusion:
    """What a sweep found: its answer, the charts to draw in their order, and any more files."""

    sentences: list[str]
    charts: list[Chart]
    files: dict[str, str] = field(default_factory=dict)


def sweep_folder(out: Path, inputs: Sequence[Path] = ()) -> ResultsFolder:
    return ResultsFolder(out, None, JOURNAL, _FILES, inputs=inputs)


def sweep(
    experiments: Sequence[Experiment],
    folder: ResultsFolder,
    workers: Workers,
    conclude: Callable[[Summary], Conclusion],
) -> tuple[list[str], Tables]:
    """Do the tasks that the folder's journal lacks, then save the tables and figures there.

    Gives the answer's sentences, and the tables.
    """
    points, tasks = zip(*(item for each in experiments for item in each.tasks()), strict=True)
    with folder.locked():
        done = list(zip(points, tasks, outcomes_of(tasks, folder.path, workers), strict=True))
        results = [(point, outcome.rows) for point, _, outcome in done]
        summary = Summary([*results, *_by_size(results)])
        found = conclude(summary)
        figures = draw_figures(found.charts, summary)
        tables = dict(item for e in experiments for item in summary_tables(e, summary).items())
        pictures = {chart.title: figures[f"{chart.stem}.png"] for chart in found.charts}
        plans = dict(_plan_view(task, outcome) for _, task, outcome in done if task.shown)
        title = "Comparison on " + " and ".join(each.topology.name for each in experiments)
        files = {
            "slots.csv": as_csv([row for each in done for row in slot_rows(*each)]),
            "summary.csv": as_csv(summary.rows()),
            "table3_running_time.csv": as_csv(_running_times(summary)),
            REPORT: render(title, plans, Comparison(tables, pictures, found.sentences)),
        }
        folder.save({**figures, **found.files, **files}, stale=_FIGURES)
    return found.sentences, tables


def slot_rows(point: Point, task: Task, outcome: Outcome) -> Iterator[dict[str, object]]:
    for slot, row in zip(task.slots, outcome.rows, strict=True):
        yield asdict(point) | {"slot": slot.number} | row


def _plan_view(task: Task, outcome: Outcome) -> tuple[str, SlotResult]:
    """The plan of a task's first slot, and its name in the report."""
    topology = topology_for(task.topology, task.algorithm)
    options = options_for(task.algorithm, task.options)
    plan = checked_plan(topology, task.slots[0], outcome.decisions, options)
    return f"{task.name} on {topology.name}", slot_result(topology, plan)


def _by_size(results: Sequence[tuple[Point, list[Row]]]) -> Iterator[tuple[Point, list[Row]]]:
    """TCP's figures for each class of transfer size, with the most flows at the planned rates."""
    planned = [(point, rows) for point, rows in results if point.sweep == FLOWS]
    most = {point.topology: point.x for point, _ in sorted(planned, key=lambda each: each[0].x)}
    for point, rows in (each for each in planned if each[0].x == most[each[0].topology]):
        for key, value in (item for row in rows for item in row.items() if OF_SIZE in item[0]):
            metric, _, size = key.partition(OF_SIZE)
            yield replace(point, sweep=SIZE, x=int(size)), [{metric: value}]


def _running_times(summary: Summary) -> list[dict[str, object]]:
    """The paper's Table III."""
    return [
        {"topology": topology, "algorithm": algorithm, "flows": x, "clock": metric}
        | {"mean_s": each.mean, "ci95_s": each.ci95}
        for (topology, sweep, x, algorithm, metric), each in summary.estimates.items()
        if sweep == FLOWS and metric in ("seconds", "cpu_seconds")
    ]
