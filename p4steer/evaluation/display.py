"""A sweep on the terminal."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress as Bar
from rich.table import Table

from p4steer.evaluation.design import FLOWS, Experiment
from p4steer.evaluation.summary import Summary
from p4steer.evaluation.sweep import Progress

_COLUMNS = {
    "accept_ratio": "accepted",
    "objective": "objective",
    "eta1": "eta1",
    "eta2": "eta2",
    "mean_hops": "hops",
    "seconds": "seconds",
}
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
    name, flows = experiment.topology.name, max(experiment.flow_counts)
    console.print(
        f"{name}, up to {flows} flows a slot: means of {len(experiment.runs)} runs", style="bold"
    )
    table = Table("algorithm", *_COLUMNS.values(), box=None, padding=(0, 0, 0, 2))
    for algorithm in experiment.algorithms:
        found = (
            summary.estimates.get((name, FLOWS, flows, algorithm, metric)) for metric in _COLUMNS
        )
        table.add_row(algorithm, *(f"{each.mean:.3f}" if each else "-" for each in found))
    console.print(table)
