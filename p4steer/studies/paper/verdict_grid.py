"""Each claim's verdict in each setting, as a picture and as counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from p4steer.results.tables import Row
from p4steer.studies.paper.claims import VERDICTS, Claim, Finding

# Blue and orange stay apart for colour-blind readers.
_COLOURS = {"holds": "#8ec7ee", "fails": "#f5b461", "tie": "#d4d4d4", "undecided": "#ffffff"}
_EDGE = "#999999"


@dataclass(frozen=True)
class Column:
    """A setting: the assumption that it changes, its level, and `rl_rfrd`'s accept ratio there."""

    assumption: str
    level: str
    accepted: float


@dataclass(frozen=True)
class Grid:
    """For each claim, its finding in each column that has one."""

    title: str
    columns: Sequence[Column]
    rows: Mapping[Claim, Sequence[Finding | None]]

    def counts(self) -> list[Row]:
        """For each claim, the number of settings with each verdict."""
        return [
            {"figure": claim.figure, "claim": claim.text}
            | {verdict: sum(e.verdict == verdict for e in found if e) for verdict in VERDICTS}
            for claim, found in self.rows.items()
        ]


def draw_grids(grids: Sequence[Grid]) -> Figure:
    width = 4 + max(4, 0.45 * max(len(grid.columns) for grid in grids))
    height = 0.4 + sum(1.2 + 0.21 * len(grid.rows) for grid in grids)
    figure = Figure(figsize=(width, height), layout="constrained")
    for axes, grid in zip(figure.subplots(len(grids), squeeze=False).flat, grids, strict=True):
        _draw_grid(axes, grid)
    keys = [Patch(facecolor=c, edgecolor=_EDGE, label=name) for name, c in _COLOURS.items()]
    title = "Numbers: the first algorithm's figure against the second's, in % or as a multiple"
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False, title=title)
    return figure


def _draw_grid(axes: Axes, grid: Grid) -> None:
    def write(column: float, row: float, text: str, size: int = 8) -> None:
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", size=size)

    places: list[float] = []
    for number, (name, group) in enumerate(groupby(grid.columns, lambda each: each.assumption)):
        first = len(places) + 0.3 * number
        for offset, column in enumerate(group):
            places.append(first + offset)
            write(places[-1], -1, column.level)
            write(places[-1], len(grid.rows), f"{100 * column.accepted:.0f}")
        write((first + places[-1]) / 2, -2.4, name, 9)
    for row, found in enumerate(grid.rows.values()):
        for place, finding in zip(places, found, strict=True):
            if finding:
                colour = _COLOURS[finding.verdict]
                axes.add_patch(Rectangle((place, row), 1, 1, fc=colour, ec=_EDGE, linewidth=0.5))
                write(place, row, _per_cent(finding.change.mean))
    labels = [f"Fig. {claim.figure}: {claim.text}" for claim in grid.rows]
    labels.append("Flows that rl_rfrd accepts, in %")
    axes.set_yticks([row + 0.5 for row in range(len(labels))], labels, size=9)
    axes.set(xlim=(-0.1, places[-1] + 1.1), ylim=(len(labels), -2.8), xticks=[], frame_on=False)
    axes.tick_params(length=0)
    axes.set_title(grid.title, weight="bold")


def _per_cent(change: float) -> str:
    if not change:
        return "0"
    if change >= 9:
        return f"×{1 + change:.0f}"
    return f"{100 * change:+.{int(abs(change) < 0.0995)}f}".replace("-", "−")
