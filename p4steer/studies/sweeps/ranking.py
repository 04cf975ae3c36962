"""Which algorithm of a comparison is better, in sentences."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from p4steer.studies.sweeps.design import FLOWS, LIMIT, LOAD_PRECISION, Experiment
from p4steer.studies.sweeps.summary import Series, Summary
from p4steer_base.phrases import counted, figure, listed, milliseconds, percent

_MOST_NAMED = 10


@dataclass(frozen=True)
class Criterion:
    """A metric to rank by, and the `chart` that shows it. Means within `tie` times are level."""

    metric: str
    noun: str
    in_words: Callable[[float], str]
    chart: str
    sweep: str = FLOWS
    is_higher_better: bool = False
    tie: float = 1.005


_ACCEPTED = Criterion(
    "accept_ratio", "share of flows accepted", percent, "fig07_accept_ratio", FLOWS, True, 1 + 1e-9
)
# The first that a sweep has measured decides, so packets count for more than plans.
_CRITERIA = (
    Criterion("completion_p50_ms", "median time of a TCP transfer", milliseconds, "completion"),
    Criterion(
        "carried_mbps",
        "goodput before 0.1% is lost",
        lambda mbps: f"{figure(mbps)} Mbit/s",
        "load",
        LIMIT,
        is_higher_better=True,
        tie=LOAD_PRECISION,
    ),
    Criterion("loss", "loss at the planned rates", percent, "load"),
    Criterion("actual_peak", "peak at the actual rates", percent, "actual_peak"),
    Criterion("peak", "peak", percent, "peak"),
)


class Ranking:
    """The algorithms of an experiment, at its most flows.

    Rejecting flows improves most figures, so only those that accept the most are ranked by one. If
    a single one accepts the most, that is the `criterion`.
    """

    def __init__(self, experiment: Experiment, summary: Summary) -> None:
        self._experiment, self._summary = experiment, summary
        names = list(experiment.algorithms)
        self._accepted = self._means(_ACCEPTED, names)
        self._ranked = _level_with_best(_ACCEPTED, self._accepted) or names
        if len(self._ranked) == 1 < len(self._accepted):
            self.criterion, self._ranked = _ACCEPTED, list(self._accepted)
        else:
            self.criterion = next(
                each
                for each in _CRITERIA
                if len(self._means(each, self._ranked)) == len(self._ranked)
            )

    def sentences(self) -> list[str]:
        """The answer, how sure it is, and what its figures leave out."""
        lines = self._answer()
        if rejecting := {name: 1 - share for name, share in self._accepted.items() if share < 1}:
            who = listed((f"{e} ({percent(share)})" for e, share in rejecting.items()), _MOST_NAMED)
            lines.append(
                f"Flows are rejected by {who}, whose figures are therefore of less traffic."
            )
        unfinished = (self._summary.estimates.get(self._at(e, "unfinished")) for e in self._ranked)
        if any(each and each.mean for each in unfinished):
            lines.append(
                "Some transfers did not finish. They count as the slowest, "
                "and a run is left out of any mean that would depend on their times."
            )
        return lines

    def _answer(self) -> list[str]:
        criterion, runs = self.criterion, len(self._experiment.runs)
        means = self._means(criterion, self._ranked)
        (best, value), *others = ((name, criterion.in_words(mean)) for name, mean in means.items())
        if not others:
            return [f"With {best}, the {criterion.noun} is {value}."]
        top = f"the {'highest' if criterion.is_higher_better else 'lowest'} {criterion.noun}"
        if len(means) < len(self._accepted):
            top += " of those that accept the most flows"
        if len(level := _level_with_best(criterion, means)) > 1:
            answer = f"None is best: {listed(level, _MOST_NAMED)} are level, with {top}, {value}."
        else:
            answer = f"{best} has {top}: {value}, against {others[0][1]} for {others[0][0]}."
        if runs == 1:
            return [
                answer,
                "That is one run, with no interval. Other flows may rank them otherwise.",
            ]
        close = [name for name in means if name not in level and not self._is_clear(best, name)]
        evidence = f"over {counted(runs, 'run')} on the same flows"
        if close:
            return [
                answer if len(level) > 1 else f"None is clearly best. On average, {answer}",
                f"The gap to {listed(close, _MOST_NAMED)} may be chance: {evidence}, "
                "its 95% interval includes 0.",
            ]
        if len(level) == len(means):
            return [answer]
        return [answer, f"That lead is clear: {evidence}, no gap's 95% interval includes 0."]

    def _is_clear(self, best: str, other: str) -> bool:
        metric, sweep = self.criterion.metric, self.criterion.sweep
        gap = self._summary.gap(self._at(best, metric, sweep), self._at(other, metric, sweep))
        return gap is not None and gap.ci95 is not None and abs(gap.mean) > gap.ci95

    def _means(self, criterion: Criterion, names: list[str]) -> dict[str, float]:
        """Of the algorithms that have the figure, the best first."""
        series = (self._at(name, criterion.metric, criterion.sweep) for name in names)
        known = self._summary.estimates
        means = [(each.algorithm, known[each].mean) for each in series if each in known]
        return dict(sorted(means, key=lambda each: each[1], reverse=criterion.is_higher_better))

    def _at(self, algorithm: str, metric: str, sweep: str = FLOWS) -> Series:
        flows = max(self._experiment.flow_counts)
        return Series(self._experiment.topology.name, sweep, flows, algorithm, metric)


def _level_with_best(criterion: Criterion, means: dict[str, float]) -> list[str]:
    best = next(iter(means.values()), 0.0)
    return [e for e, mean in means.items() if math.isclose(mean, best, rel_tol=criterion.tie - 1)]
