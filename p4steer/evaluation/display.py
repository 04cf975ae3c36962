"""A sweep on the terminal."""

from collections.abc import Sequence

from p4steer.evaluation.claims import VERDICTS
from p4steer.evaluation.design import Experiment
from p4steer.evaluation.reporting import summary_tables
from p4steer.evaluation.summary import Summary
from p4steer.evaluation.verdict_grid import Grid
from p4steer.views.terminal import plain_console, print_rows


def print_summary(experiments: Sequence[Experiment], summary: Summary) -> None:
    tables = (each for e in experiments for each in summary_tables(e, summary).items())
    for title, (header, *rows) in tables:
        plain_console().print(title, style="bold")
        print_rows([dict(zip(header, row, strict=True)) for row in rows])


def print_grids(grids: Sequence[Grid]) -> None:
    for grid in grids:
        plain_console().print(
            f"{grid.title}: the number of settings with each verdict", style="bold"
        )
        rows = []
        for claim, found in grid.rows.items():
            verdicts = [finding.verdict for finding in found if finding]
            counts: dict[str, int] = {verdict: verdicts.count(verdict) for verdict in VERDICTS}
            rows.append({"figure": claim.figure, "claim": claim.text, **counts})
        print_rows(rows)
