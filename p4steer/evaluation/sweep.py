"""A sweep from start to end."""

import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, astuple, fields, replace
from functools import partial
from pathlib import Path

from p4steer.evaluation.design import FLOWS, OF_SIZE, SIZE, Experiment, Point
from p4steer.evaluation.figures import CHARTS, FORMATS, draw_figures
from p4steer.evaluation.journal import open_journal
from p4steer.evaluation.reporting import write_report
from p4steer.evaluation.summary import Estimate, Summary
from p4steer.evaluation.tasks import Outcome, Row, Task, perform
from p4steer.evaluation.workers import on_dask, on_this_machine
from p4steer.results.tables import as_csv
from p4steer.views.bar import progress_bar
from p4steer.views.terminal import plain_console

_LINES = 20  # of progress, where there is no terminal to show a bar
# Writes more files into a folder.
Extra = Callable[[Summary, Path], None]


def sweep(
    experiments: Sequence[Experiment],
    out: Path,
    jobs: int | None = None,
    scheduler: str | None = None,
    extras: Sequence[Extra] = (),
) -> Summary:
    """Do the tasks that `out`'s journal lacks, then write the tables and figures there."""
    planned = [(point, task, task.key()) for each in experiments for point, task in each.tasks()]
    tasks = {key: task for _, task, key in planned}
    with completed(tasks, out, jobs, scheduler) as (outcomes, folder):
        results = [(point, outcomes[key].rows) for point, _, key in planned]
        summary = Summary([*results, *_by_size(results)])
        slots = [
            row for point, task, key in planned for row in slot_rows(point, task, outcomes[key])
        ]
        write_rows(folder / "slots.csv", slots)
        for write in (_write_summary, _write_times, draw_figures, *extras):
            write(summary, folder)
        plans = [(task, outcomes[key]) for key, task in tasks.items() if task.shown]
        write_report(experiments, summary, plans, folder)
        for chart, suffix in itertools.product(CHARTS, FORMATS):
            (out / f"{chart.stem}.{suffix}").unlink(missing_ok=True)  # It may not be redrawn.
    return summary


@contextmanager
def completed(
    tasks: Mapping[str, Task],
    out: Path,
    jobs: int | None,
    scheduler: str | None,
) -> Iterator[tuple[Mapping[str, Outcome], Path]]:
    """Do the tasks that `out`'s journal lacks, and give each task's outcome by its key.

    With them comes an empty folder. Once it is filled, its files replace the last sweep's in `out`.
    """
    console = plain_console()
    with open_journal(out) as journal, progress_bar(console) as show:
        left = {
            key: partial(perform, task)
            for key, task in tasks.items()
            if key not in journal.finished
        }
        earlier = len(tasks) - len(left)
        console.print(f"{len(tasks)} tasks, {earlier} of them already finished")
        show("planning", earlier, len(tasks))
        if left:
            finished = on_dask(left, scheduler) if scheduler else on_this_machine(left, jobs)
            with closing(finished):
                for count, (key, outcome) in enumerate(finished, earlier + 1):
                    journal.record(key, outcome)
                    show("planning", count, len(tasks))
                    if not console.is_terminal and count * _LINES % len(tasks) < _LINES:
                        console.print(f"{count} of {len(tasks)} tasks finished")
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=out) as name:
            yield journal.finished, Path(name)
            for file in Path(name).iterdir():
                file.replace(out / file.name)


def slot_rows(point: Point, task: Task, outcome: Outcome) -> Iterator[dict[str, object]]:
    for slot, row in zip(task.slots, outcome.rows, strict=True):
        yield asdict(point) | {"slot": slot.number} | row


def write_rows(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    path.write_text(as_csv(rows), encoding="utf-8")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    records = [dict(zip(header, row, strict=True)) for row in rows]
    path.write_text(as_csv(records, header), encoding="utf-8")


def _by_size(results: Sequence[tuple[Point, list[Row]]]) -> Iterator[tuple[Point, list[Row]]]:
    """TCP's figures for each class of transfer size, with the most flows at the planned rates."""
    planned = [(point, rows) for point, rows in results if point.sweep == FLOWS]
    most = {point.topology: point.x for point, _ in sorted(planned, key=lambda each: each[0].x)}
    for point, rows in (each for each in planned if each[0].x == most[each[0].topology]):
        for key, value in (item for row in rows for item in row.items() if OF_SIZE in item[0]):
            metric, _, size = key.partition(OF_SIZE)
            yield replace(point, sweep=SIZE, x=int(size)), [{metric: value}]


def _write_summary(summary: Summary, folder: Path) -> None:
    header = [*(f.name for f in fields(Point)[:-1]), "metric", *(f.name for f in fields(Estimate))]
    rows = ((*series, *astuple(each)) for series, each in summary.estimates.items())
    write_csv(folder / "summary.csv", header, rows)


def _write_times(summary: Summary, folder: Path) -> None:
    """Table III."""
    rows = (
        (topology, algorithm, x, metric, each.mean, each.ci95)
        for (topology, sweep, x, algorithm, metric), each in summary.estimates.items()
        if sweep == FLOWS and metric in ("seconds", "cpu_seconds")
    )
    header = ("topology", "algorithm", "flows", "clock", "mean_s", "ci95_s")
    write_csv(folder / "table3_running_time.csv", header, rows)
