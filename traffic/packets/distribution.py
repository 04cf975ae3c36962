"""Summaries of measured times, in memory that does not grow with their number."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate

PERCENTILES = (0, 1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 99, 99.5, 99.9, 99.99, 100)
_DIGITS = 6


@dataclass(frozen=True)
class Distribution:
    """`percentiles` has the value at each of PERCENTILES.

    The mean, the lowest and the highest are exact, and the others within 1%.
    """

    mean: float
    p50: float
    p99: float
    max: float
    percentiles: tuple[float, ...]


@dataclass
class Histogram:
    """`counts` says how many samples lay near each value."""

    counts: Counter[float] = field(default_factory=Counter)
    total: float = 0.0
    lowest: float = math.inf
    highest: float = 0.0

    @staticmethod
    def of_all(parts: Iterable["Histogram"]) -> "Histogram":
        whole = Histogram()
        for part in parts:
            whole.counts.update(part.counts)
            whole._widen(part.total, part.lowest, part.highest)
        return whole

    def add(self, sample: float) -> None:
        self.counts[float(f"{sample:.3g}")] += 1
        self._widen(sample, sample, sample)

    def summary(self) -> Distribution | None:
        """A percentile is the smallest sample that so many in a hundred do not exceed."""
        if not self.counts:
            return None
        values = sorted(self.counts)
        so_far = list(accumulate(self.counts[value] for value in values))
        inner = (values[bisect_left(so_far, each * so_far[-1] / 100)] for each in PERCENTILES[1:-1])
        found = [
            self.lowest,
            *(min(max(v, self.lowest), self.highest) for v in inner),
            self.highest,
        ]
        at = dict(zip(PERCENTILES, map(rounded, found), strict=True))
        return Distribution(
            rounded(self.total / so_far[-1]), at[50], at[99], at[100], (*at.values(),)
        )

    def _widen(self, total: float, lowest: float, highest: float) -> None:
        self.total += total
        self.lowest, self.highest = min(self.lowest, lowest), max(self.highest, highest)


def rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
