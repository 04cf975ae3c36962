"""The paper's figures, one of the objective, and those of packets."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from p4steer.evaluation.design import FLOWS, LOAD, REDIRECT_RATIO, SIZE
from p4steer.evaluation.summary import Summary
from p4steer.results.completion import size_class

FORMATS = ("png", "pdf", "svg")
_AXES = {
    REDIRECT_RATIO: "Redirect ratio",
    FLOWS: "Flows a slot",
    LOAD: "Traffic, in times the planned rates",
    SIZE: "Transfer size",
}
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#000000", "#56b4e9")
_MEASURED = ("response_ms", "loss", "delay_p99_ms")
_MARKERS = "os^vDxP*"


@dataclass(frozen=True)
class Quantity:
    """What a y axis shows."""

    metric: str
    label: str
    scale: float = 1.0
    logarithmic: bool = False


@dataclass(frozen=True)
class Chart:
    """One picture, with a panel for each topology and quantity."""

    stem: str
    sweep: str
    quantity: Quantity
    beside: Quantity | None = None

    @property
    def label(self) -> str:
        if self.beside:
            return f"{self.quantity.label}; {self.beside.label}"
        return self.quantity.label


class _PlainLogFormatter(LogFormatter):
    """Labels the ticks that Matplotlib would, but as 200 and not as 2 x 10²."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:,g}"


_LOSS = Quantity("loss", "Packets lost (%)", 100)
_DELAY = Quantity("delay_p99_ms", "99th-percentile delay (ms)")
_MODELLED_RESPONSE = Quantity("response_time_s", "Modelled response time (ms)", 1e3, True)
_MEASURED_RESPONSE = Quantity("response_ms", "Measured response time (ms)", 1, True)
_RULES = Quantity("rule_utilisation", "Highest rule utilisation")
_MIDDLEBOXES = Quantity("middlebox_utilisation", "Highest middlebox utilisation")
CHARTS = (
    Chart("fig05_fairness", REDIRECT_RATIO, Quantity("fairness", "Controller fairness index")),
    Chart("fig06_response_time", REDIRECT_RATIO, _MODELLED_RESPONSE),
    Chart("fig07_accept_ratio", FLOWS, Quantity("accept_ratio", "Accept ratio")),
    Chart("fig08_path_length", FLOWS, Quantity("mean_hops", "Mean path length (hops)")),
    Chart("fig09_link_utilisation", FLOWS, Quantity("eta2", "Highest link utilisation")),
    Chart("fig10_rule_utilisation", FLOWS, _RULES),
    Chart("fig11_middlebox_utilisation", FLOWS, _MIDDLEBOXES),
    Chart("objective", FLOWS, Quantity("paper_objective", "The paper's objective")),
    Chart("peak", FLOWS, Quantity("peak", "Peak: the fullest link or middlebox")),
    Chart("fig06_measured_response_time", REDIRECT_RATIO, _MEASURED_RESPONSE),
    Chart("loss", FLOWS, _LOSS),
    Chart("delay", FLOWS, _DELAY),
    Chart("load", LOAD, _LOSS, _DELAY),
    Chart(
        "completion",
        SIZE,
        Quantity("completion_p50_ms", "Median completion (ms)", logarithmic=True),
        Quantity("completion_p99_ms", "99th-percentile completion (ms)", logarithmic=True),
    ),
    Chart(
        "slowdown",
        SIZE,
        Quantity("slowdown_p50", "Median slowdown"),
        Quantity("slowdown_p99", "99th-percentile slowdown"),
    ),
)


def charts_of(summary: Summary) -> list[Chart]:
    """Those of its sweeps, and only if it sent packets, those that need them."""
    sweeps = {series[1] for series in summary.estimates}
    has_packets = any(series[4] == "goodput_mbps" for series in summary.estimates)
    return [
        chart
        for chart in CHARTS
        if chart.sweep in sweeps and (has_packets or chart.quantity.metric not in _MEASURED)
    ]


def draw_figures(summary: Summary) -> dict[str, bytes]:
    """A file for each chart and format, by its name."""
    files: dict[str, bytes] = {}
    topologies = list(dict.fromkeys(series[0] for series in summary.estimates))
    algorithms = list(dict.fromkeys(series[3] for series in summary.estimates))
    for chart in charts_of(summary):
        quantities = [chart.quantity, chart.beside] if chart.beside else [chart.quantity]
        rows, columns = (len(topologies), 2) if chart.beside else (1, len(topologies))
        figure = Figure(figsize=(1.5 + 4.5 * columns, 3.4 * rows), layout="constrained")
        handles: dict[str | None, Any] = {}
        for axes, (topology, quantity) in zip(
            figure.subplots(rows, columns, squeeze=False).flat,
            product(topologies, quantities),
            strict=True,
        ):
            _draw_panel(axes, chart.sweep, quantity, topology, algorithms, summary)
            handles |= {container.get_label(): container for container in axes.containers}
        # Matplotlib hides a label that begins with "_", and reads "$" as mathematics.
        labels = [algorithms[int(str(number))] for number in handles]
        legend = figure.legend(
            handles.values(), [" "] * len(labels), loc="outside right upper", frameon=False
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)
        files |= in_each_format(figure, chart.stem)
    return files


def in_each_format(figure: Figure, stem: str) -> dict[str, bytes]:
    files = {}
    for suffix in FORMATS:
        figure.savefig(picture := io.BytesIO(), format=suffix, dpi=150)
        files[f"{stem}.{suffix}"] = picture.getvalue()
        figure.set_layout_engine("none")  # Laying it out again would cost more than saving it.
    return files


def _draw_panel(
    axes: Axes,
    sweep: str,
    quantity: Quantity,
    topology: str,
    algorithms: Sequence[str],
    summary: Summary,
) -> None:
    for number, algorithm in enumerate(algorithms):
        points = sorted(
            (x, each.mean * quantity.scale, (each.ci95 or 0.0) * quantity.scale)
            for (name, along, x, by, metric), each in summary.estimates.items()
            if (name, along, by, metric) == (topology, sweep, algorithm, quantity.metric)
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
    axes.set(xlabel=_AXES[sweep], ylabel=quantity.label)
    axes.grid(alpha=0.3)
    if quantity.logarithmic and axes.containers:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(2, 0.5)))
    if sweep == SIZE:
        sizes = sorted({series[2] for series in summary.estimates if series[1] == SIZE})
        axes.set_xscale("log")
        axes.set_xticks(sizes, [size_class(each).replace(" to ", " to\n") for each in sizes])
        axes.set_xticks([], minor=True)
    if sweep == FLOWS:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
