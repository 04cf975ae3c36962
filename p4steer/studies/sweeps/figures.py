"""The paper's figures, one of the objective, and those of packets."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from p4steer.results.completion import size_class
from p4steer.studies.sweeps.design import FLOWS, LOAD, REDIRECT_RATIO, SIZE
from p4steer.studies.sweeps.summary import Series, Summary

FORMATS = ("png", "pdf", "svg")
_AXES = {
    REDIRECT_RATIO: "Redirect ratio",
    FLOWS: "Flows a slot",
    LOAD: "Traffic, in times the planned rates",
    SIZE: "Transfer size",
}
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#000000", "#56b4e9")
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
    title: str
    sweep: str
    quantity: Quantity
    beside: Quantity | None = None

    @property
    def quantities(self) -> list[Quantity]:
        return [self.quantity, self.beside] if self.beside else [self.quantity]

    def means(self, summary: Summary) -> dict[Series, float]:
        """What it would plot."""
        wanted = {(self.sweep, each.metric) for each in self.quantities}
        return {s: e.mean for s, e in summary.estimates.items() if (s.sweep, s.metric) in wanted}

    def says_something(self, summary: Summary) -> bool:
        """Not if it has a single point, or if all its lines are one and flat."""
        means = self.means(summary)
        values = {(series.metric, f"{mean:.4g}") for series, mean in means.items()}
        metrics = {series.metric for series in means}
        return len({series.x for series in means}) > 1 and len(values) > len(metrics)


class _PlainLogFormatter(LogFormatter):
    """Labels the ticks that Matplotlib would, but as 200 and not as 2 x 10²."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:,g}"


_LOSS = Quantity("loss", "Packets lost (%)", 100)
_DELAY = Quantity("delay_p99_ms", "99th-percentile delay (ms)")
_MODELLED = Quantity("response_time_s", "Modelled response time (ms)", 1e3, True)
_MEASURED = Quantity("response_ms", "Measured response time (ms)", 1, True)
_FAIRNESS = Quantity("fairness", "Controller fairness index")
_ACCEPTED = Quantity("accept_ratio", "Accept ratio")
_HOPS = Quantity("mean_hops", "Mean path length (hops)")
_LINKS = Quantity("eta2", "Highest link utilisation")
_RULES = Quantity("rule_utilisation", "Highest rule utilisation")
_MIDDLEBOXES = Quantity("middlebox_utilisation", "Highest middlebox utilisation")
CHARTS = (
    Chart("fig05_fairness", "How evenly controllers share requests", REDIRECT_RATIO, _FAIRNESS),
    Chart("fig06_response_time", "Controllers' response, modelled", REDIRECT_RATIO, _MODELLED),
    Chart("fig07_accept_ratio", "How many flows are accepted", FLOWS, _ACCEPTED),
    Chart("fig08_path_length", "How long the routes are", FLOWS, _HOPS),
    Chart("fig09_link_utilisation", "The fullest link", FLOWS, _LINKS),
    Chart("fig10_rule_utilisation", "The fullest rule table", FLOWS, _RULES),
    Chart("fig11_middlebox_utilisation", "The fullest middlebox", FLOWS, _MIDDLEBOXES),
    Chart("objective", "The paper's objective", FLOWS, Quantity("paper_objective", "Objective")),
    Chart("peak", "The fullest link or middlebox", FLOWS, Quantity("peak", "Peak (%)", 100)),
    Chart(
        "actual_peak",
        "The fullest link or middlebox at the actual rates",
        FLOWS,
        Quantity("actual_peak", "Peak (%)", 100),
    ),
    Chart(
        "fig06_measured_response_time", "Controllers' response, measured", REDIRECT_RATIO, _MEASURED
    ),
    Chart("loss", "Loss at the planned rates", FLOWS, _LOSS),
    Chart("delay", "Delay at the planned rates", FLOWS, _DELAY),
    Chart("load", "Loss and delay as traffic grows", LOAD, _LOSS, _DELAY),
    Chart(
        "completion",
        "How long TCP transfers take",
        SIZE,
        Quantity("completion_p50_ms", "Median completion (ms)", logarithmic=True),
        Quantity("completion_p99_ms", "99th-percentile completion (ms)", logarithmic=True),
    ),
    Chart(
        "slowdown",
        "TCP transfers' times against those on an idle network",
        SIZE,
        Quantity("slowdown_p50", "Median slowdown"),
        Quantity("slowdown_p99", "99th-percentile slowdown"),
    ),
)


def draw_figures(charts: Sequence[Chart], summary: Summary) -> dict[str, bytes]:
    """A file for each chart and format, by its name."""
    files: dict[str, bytes] = {}
    topologies = list(dict.fromkeys(series.topology for series in summary.estimates))
    algorithms = list(dict.fromkeys(series.algorithm for series in summary.estimates))
    for chart in charts:
        rows, columns = (len(topologies), 2) if chart.beside else (1, len(topologies))
        figure = Figure(figsize=(1.5 + 4.5 * columns, 0.3 + 3.4 * rows), layout="constrained")
        figure.suptitle(chart.title, weight="bold")
        handles: dict[str | None, Any] = {}
        for axes, (topology, quantity) in zip(
            figure.subplots(rows, columns, squeeze=False).flat,
            product(topologies, chart.quantities),
            strict=True,
        ):
            _draw_panel(axes, chart.sweep, quantity, topology, algorithms, summary)
            handles |= {container.get_label(): container for container in axes.containers}
        # Matplotlib hides a label that begins with "_", and reads "$" as mathematics.
        labels = [algorithms[int(str(number))] for number in handles]
        legend = figure.legend(
            handles.values(), [" "] * len(labels), loc="outside right center", frameon=False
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
    axes.set_title(topology, size=10, parse_math=False)
    axes.set(xlabel=_AXES[sweep], ylabel=quantity.label)
    axes.grid(alpha=0.3)
    if quantity.logarithmic and axes.containers:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(2, 0.5)))
    if sweep == SIZE:
        sizes = sorted({series.x for series in summary.estimates if series.sweep == SIZE})
        axes.set_xscale("log")
        axes.set_xticks(sizes, [size_class(each).replace(" to ", " to\n") for each in sizes])
        axes.set_xticks([], minor=True)
    if sweep == FLOWS:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
