"""The paper's figures, one of the objective, and those of packets."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from p4steer.evaluation.design import FLOWS, LOAD, REDIRECT_RATIO
from p4steer.evaluation.summary import Summary

FORMATS = ("png", "pdf", "svg")
_AXES = {
    REDIRECT_RATIO: "Redirect ratio",
    FLOWS: "Flows a slot",
    LOAD: "Traffic, in times the planned rates",
}
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#000000", "#56b4e9")
_MEASURED = ("response_ms", "loss", "delay_p99_ms")
_MARKERS = "os^vDxP*"


@dataclass(frozen=True)
class Chart:
    stem: str
    sweep: str
    metric: str
    label: str
    scale: float = 1.0
    logarithmic: bool = False


CHARTS = (
    Chart("fig05_fairness", REDIRECT_RATIO, "fairness", "Controller fairness index"),
    Chart(
        "fig06_response_time",
        REDIRECT_RATIO,
        "response_time_s",
        "Modelled response time (ms)",
        1e3,
        True,
    ),
    Chart("fig07_accept_ratio", FLOWS, "accept_ratio", "Accept ratio"),
    Chart("fig08_path_length", FLOWS, "mean_hops", "Mean path length (hops)"),
    Chart("fig09_link_utilisation", FLOWS, "eta2", "Highest link utilisation"),
    Chart("fig10_rule_utilisation", FLOWS, "rule_utilisation", "Highest rule utilisation"),
    Chart(
        "fig11_middlebox_utilisation",
        FLOWS,
        "middlebox_utilisation",
        "Highest middlebox utilisation",
    ),
    Chart("objective", FLOWS, "objective", "Objective (13)"),
    Chart(
        "fig06_measured_response_time",
        REDIRECT_RATIO,
        "response_ms",
        "Measured response time (ms)",
        1,
        True,
    ),
    Chart("loss", FLOWS, "loss", "Packets lost (%)", 100),
    Chart("delay", FLOWS, "delay_p99_ms", "99th-percentile delay (ms)"),
    Chart("load_loss", LOAD, "loss", "Packets lost as traffic grows (%)", 100),
    Chart("load_delay", LOAD, "delay_p99_ms", "99th-percentile delay as traffic grows (ms)"),
)


def charts_of(summary: Summary) -> list[Chart]:
    """Those of its sweeps, and only if it sent packets, those that need them."""
    sweeps = {series[1] for series in summary.estimates}
    has_packets = any(series[4] == "goodput_mbps" for series in summary.estimates)
    return [c for c in CHARTS if c.sweep in sweeps and (has_packets or c.metric not in _MEASURED)]


def draw_figures(summary: Summary, folder: Path) -> None:
    """One file for each chart and format, with a panel for each topology."""
    topologies = list(dict.fromkeys(series[0] for series in summary.estimates))
    algorithms = list(dict.fromkeys(series[3] for series in summary.estimates))
    for chart in charts_of(summary):
        figure = Figure(figsize=(1.5 + 4.5 * len(topologies), 3.4), layout="constrained")
        handles: dict[str | None, Any] = {}
        for axes, topology in zip(
            figure.subplots(1, len(topologies), squeeze=False)[0], topologies, strict=True
        ):
            _draw_panel(axes, chart, topology, algorithms, summary)
            handles |= {container.get_label(): container for container in axes.containers}
        # Matplotlib hides a label that begins with "_", and reads "$" as mathematics.
        labels = [algorithms[int(str(number))] for number in handles]
        legend = figure.legend(
            handles.values(), [" "] * len(labels), loc="outside right upper", frameon=False
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)
        for suffix in FORMATS:
            figure.savefig(folder / f"{chart.stem}.{suffix}", dpi=150)


def _draw_panel(
    axes: Axes, chart: Chart, topology: str, algorithms: Sequence[str], summary: Summary
) -> None:
    for number, algorithm in enumerate(algorithms):
        points = sorted(
            (x, each.mean * chart.scale, (each.ci95 or 0.0) * chart.scale)
            for (name, sweep, x, by, metric), each in summary.estimates.items()
            if (name, sweep, by, metric) == (topology, chart.sweep, algorithm, chart.metric)
        )
        if points:
            xs, means, intervals = zip(*points, strict=True)
            axes.errorbar(
                xs,
                means,
                intervals,
                label=str(number),
                color=_COLOURS[number % len(_COLOURS)],
                marker=_MARKERS[number % len(_MARKERS)],
                markerfacecolor="none",
                linewidth=1.2,
                capsize=3,
            )
    axes.set_title(topology, parse_math=False)
    axes.set(xlabel=_AXES[chart.sweep], ylabel=chart.label)
    axes.grid(alpha=0.3)
    if chart.logarithmic and axes.containers:
        axes.set_yscale("log")
    if chart.sweep == FLOWS:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
