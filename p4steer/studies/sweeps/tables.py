"""The tables of a sweep that a person reads."""

from collections.abc import Sequence
from itertools import product

from p4steer.results.completion import size_class
from p4steer.results.tables import Row
from p4steer.studies.sweeps.design import FLOWS, LIMIT, LOAD, SIZE, Experiment
from p4steer.studies.sweeps.summary import Estimate, Series, Summary
from p4steer_base.phrases import counted, figure

# Each metric's heading, and the factor that it is shown with.
Columns = dict[str, tuple[str, float]]
_PLANNED: Columns = {
    "accept_ratio": ("accepted, %", 100),
    "peak": ("peak, %", 100),
    "actual_peak": ("actual peak, %", 100),
    "eta2": ("fullest link, %", 100),
    "eta1": ("imbalance, %", 100),
    "paper_objective": ("paper's objective", 1),
    "mean_hops": ("hops", 1),
    "rules": ("rules", 1),
    "moved": ("moved, %", 100),
    "seconds": ("seconds", 1),
}
_TRANSFERS: Columns = {
    "completion_p50_ms": ("median completion, ms", 1),
    "completion_p99_ms": ("p99 completion, ms", 1),
    "slowdown_p50": ("median slowdown", 1),
    "slowdown_p99": ("p99 slowdown", 1),
    "unfinished": ("unfinished", 1),
}
_REPLANNING: Columns = {
    "replanning_plans": ("new plans", 1),
    "replanning_rule_writes": ("rule writes", 1),
    "replanning_moved": ("moved, %", 100),
}
_MEASURED: Columns = {
    "loss": ("lost, %", 100),
    "delay_mean_ms": ("mean delay, ms", 1),
    "delay_p99_ms": ("p99 delay, ms", 1),
    "response_ms": ("response, ms", 1),
    "recovery_s": ("recovery, ms", 1e3),
    "accepted_after": ("flows served after", 1),
    **_REPLANNING,
}
_LIMITS: Columns = {"load_limit": ("load", 1), "carried_mbps": ("goodput, Mbit/s", 1)}
_LIMITS |= _REPLANNING


def summary_tables(experiment: Experiment, summary: Summary) -> dict[str, list[Row]]:
    """By title, for the most flows that the experiment has. No column or table is empty."""
    name, flows = experiment.topology.name, max(experiment.flow_counts)

    def table(sweep: str, xs: Sequence[float], columns: Columns) -> list[Row]:
        points = [(name, sweep, *each) for each in product(xs, experiment.algorithms)]
        known = [m for m in columns if any((*each, m) in summary.estimates for each in points)]
        return [row(Series(*each, ""), {m: columns[m] for m in known}) for each in points if known]

    def row(point: Series, columns: Columns) -> Row:
        first = {"load": figure(point.x)} if point.sweep == LOAD else {}
        first |= {"size": size_class(point.x)} if point.sweep == SIZE else {}
        return {**first, "algorithm": point.algorithm} | {
            heading: _cell(summary.estimates.get(point._replace(metric=metric)), scale)
            for metric, (heading, scale) in columns.items()
        }

    runs = len(experiment.runs)
    means = f"means of {runs} runs, with 95% intervals" if runs > 1 else "one run"
    sizes = sorted({e.x for e in summary.estimates if (e.topology, e.sweep) == (name, SIZE)})
    axis, xs = (LOAD, experiment.loads) if experiment.loads else (FLOWS, [flows])
    # An algorithm that rejects flows is timed on less traffic.
    transfers = _TRANSFERS | ({"accept_ratio": _PLANNED["accept_ratio"]} if sizes else {})
    tables = {
        f"{name}: TCP transfers": table(axis, xs, transfers),
        f"{name}: TCP transfers by size, at the planned rates": table(SIZE, sizes, _TRANSFERS),
        f"{name}: the highest load that loses under 0.1%": table(LIMIT, [flows], _LIMITS),
        f"{name}: as traffic grows": table(LOAD, experiment.loads, _MEASURED),
        f"{name}: packets at the planned rates": table(FLOWS, [flows], _MEASURED),
        f"{name}: plans for up to {counted(flows, 'flow')}": table(FLOWS, [flows], _PLANNED),
    }
    if 1 in experiment.loads:
        del tables[f"{name}: packets at the planned rates"]
    return {f"{title} ({means})": rows for title, rows in tables.items() if rows}


def _cell(estimate: Estimate | None, scale: float) -> str:
    if estimate is None:
        return "-"
    interval = "" if estimate.ci95 is None else f" ± {figure(scale * estimate.ci95, 2)}"
    return figure(scale * estimate.mean) + interval
