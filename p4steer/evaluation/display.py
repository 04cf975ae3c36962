"""A sweep on the terminal."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress as Bar

from p4steer.evaluation.claims import VERDICTS
from p4steer.evaluation.design import Experiment
from p4steer.evaluation.reporting import summary_tables
from p4steer.evaluation.summary import Summary
from p4steer.evaluation.sweep import Progress
from p4steer.evaluation.verdict_grid import Grid
from p4steer.views.terminal import print_rows

_LINES_A_SWEEP = 20


@contextmanager
def sweep_progress(console: Console) -> Iterator[Progress]:
    """A bar on a terminal; elsewhere, a line for every 5%."""
    with Bar(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("planning")

        def show(done: int, earlier: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if done == earlier:
                console.print(f"{total} tasks, {earlier} of them already finished")
            elif not console.is_terminal and done * _LINES_A_SWEEP % total < _LINES_A_SWEEP:
                console.print(f"{done} of {total} tasks finished")

        yield show


def print_summary(console: Console, experiment: Experiment, summary: Summary) -> None:
    for title, (header, *rows) in summary_tables(experiment, summary).items():
        console.print(title, style="bold")
        print_rows([dict(zip(header, row, strict=True)) for row in rows])


def print_grids(console: Console, grids: Sequence[Grid]) -> None:
    for grid in grids:
        console.print(f"{grid.title}: the number of settings with each verdict", style="bold")
        rows = []
        for claim, found in grid.rows.items():
            verdicts = [finding.verdict for finding in found if finding]
            counts: dict[str, int] = {verdict: verdicts.count(verdict) for verdict in VERDICTS}
            rows.append({"figure": claim.figure, "claim": claim.text, **counts})
        print_rows(rows)
