"""Means with 95% intervals."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from statistics import fmean, stdev
from typing import NamedTuple

from scipy.special import stdtrit

from p4steer.studies.sweeps.design import Point
from p4steer.studies.sweeps.tasks import Row


class Series(NamedTuple):
    """One metric of one algorithm, at the point `x` of the axis `sweep`."""

    topology: str
    sweep: str
    x: float
    algorithm: str
    metric: str


@dataclass(frozen=True)
class Estimate:
    """The mean of the runs' means, and the half-width of its interval: Student's t over the runs.

    `slots` counts those that have the figure. With one run there is no interval.
    """

    mean: float
    ci95: float | None
    runs: int
    slots: int


@dataclass(frozen=True)
class Change:
    """The geometric mean of the runs' ratios, less 1, and the ends of its 95% interval.

    The interval is Student's, on the ratios' logarithms. A plain mean of ratios would lie above 1
    even for two algorithms that are equally good.
    """

    mean: float
    low: float | None
    high: float | None
    runs: int

    @property
    def ci95(self) -> float | None:
        return None if self.low is None or self.high is None else (self.high - self.low) / 2


def estimate(samples: Sequence[float], slots: int) -> Estimate:
    count = len(samples)
    half = (
        float(stdtrit(count - 1, 0.975)) * stdev(samples) / math.sqrt(count) if count > 1 else None
    )
    return Estimate(fmean(samples), half, count, slots)


class Summary:
    """An estimate for each series of a sweep."""

    def __init__(self, results: Iterable[tuple[Point, list[Row]]]) -> None:
        self._values: dict[Series, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
        for point, rows in results:
            for row in rows:
                for metric, value in row.items():
                    if value is not None:
                        series = Series(
                            point.topology, point.sweep, point.x, point.algorithm, metric
                        )
                        self._values[series][point.run].append(value)
        self.estimates = {
            series: estimate([fmean(run) for run in runs.values()], sum(map(len, runs.values())))
            for series, runs in self._values.items()
        }

    def rows(self) -> list[dict[str, object]]:
        return [series._asdict() | asdict(each) for series, each in self.estimates.items()]

    def gap(self, series: Series, baseline: Series) -> Estimate | None:
        """`series` less `baseline`, run by run, so that the luck of the flows cancels out."""
        gaps = [a - b for a, b in self._pairs(series, baseline)]
        return estimate(gaps, len(gaps)) if gaps else None

    def change(self, series: Series, baseline: Series) -> Change | None:
        """`series` against `baseline`, over the runs in which both have a figure above 0."""
        pairs = self._pairs(series, baseline)
        # Rounding keeps the last digit of a sum from passing for a difference.
        logs = [round(math.log(a / b), 12) for a, b in pairs if a > 0 and b > 0]
        if not logs:
            return None
        found = estimate(logs, len(logs))
        if found.ci95 is None:
            return Change(math.expm1(found.mean), None, None, found.runs)
        ends = (math.expm1(found.mean + sign * found.ci95) for sign in (-1, 1))
        return Change(math.expm1(found.mean), next(ends), next(ends), found.runs)

    def _pairs(self, series: Series, baseline: Series) -> list[tuple[float, float]]:
        ours, theirs = self._values.get(series, {}), self._values.get(baseline, {})
        return [(fmean(ours[run]), fmean(theirs[run])) for run in ours if run in theirs]
