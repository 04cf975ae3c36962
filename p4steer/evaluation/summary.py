"""Means with 95% intervals."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

from scipy.special import stdtrit

from p4steer.evaluation.design import Point
from p4steer.evaluation.tasks import Row

# (topology, sweep, x, algorithm, metric)
Series = tuple[str, str, float, str, str]


@dataclass(frozen=True)
class Estimate:
    """The mean of the runs' means, and the half-width of its interval: Student's t over the runs.

    `slots` counts those that have the figure. With one run there is no interval.
    """

    mean: float
    ci95: float | None
    runs: int
    slots: int


def estimate(samples: Sequence[float], slots: int) -> Estimate:
    count = len(samples)
    half = (
        float(stdtrit(count - 1, 0.975)) * stdev(samples) / math.sqrt(count) if count > 1 else None
    )
    return Estimate(fmean(samples), half, count, slots)


class Summary:
    def __init__(self, results: Iterable[tuple[Point, list[Row]]]) -> None:
        self._values: dict[Series, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
        for point, rows in results:
            for row in rows:
                for metric, value in row.items():
                    if value is not None:
                        series = (point.topology, point.sweep, point.x, point.algorithm, metric)
                        self._values[series][point.run].append(value)
        self.estimates = {
            series: estimate([fmean(run) for run in runs.values()], sum(map(len, runs.values())))
            for series, runs in self._values.items()
        }

    def change(self, series: Series, baseline: Series) -> Estimate | None:
        """`series` over `baseline`, less 1, run by run: the pairing narrows the interval."""
        ours, theirs = self._values.get(series, {}), self._values.get(baseline, {})
        runs = [run for run in ours if run in theirs and fmean(theirs[run])]
        changes = [fmean(ours[run]) / fmean(theirs[run]) - 1 for run in runs]
        return estimate(changes, sum(len(ours[run]) for run in runs)) if runs else None
