"""Results on Matplotlib axes. Users' names are never read as mathematics."""

import io
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from p4steer.results.documents import queues_with_steps
from p4steer.results.tables import Row, SlotResult
from p4steer.views.events import step_edges_s
from p4steer.views.queues import bottleneck, name_of, queues
from p4steer.views.report.layout import layout
from p4steer_base.errors import InputError

_SCALE = ScalarMappable(Normalize(0, 100, clip=True), colormaps["YlOrRd"])
_IDLE, _INK, _ROUTE = "#d5dae0", "#1d232a", "#0b57d0"
_MOST_LABELS, _MOST_BARS, _MOST_QUEUES = 60, 15, 4


def as_png(draw: Callable[[Axes], object]) -> bytes:
    """The picture that `draw` makes, with no window and none of pyplot's state."""
    figure, picture = Figure((8, 5), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()


def draw_network(slot: SlotResult, flow: str | None, axes: Axes) -> None:
    topology, places = slot.topology, layout(slot.topology)[0]
    full: dict[frozenset[str], float] = {}
    for row in sorted(slot.links, key=lambda row: row["utilisation"]):
        full[frozenset((row["from"], row["to"]))] = 100 * row["utilisation"]
    links = sorted(topology.links, key=lambda e: full.get(frozenset((e.a, e.b)), 0))
    shares = [full.get(frozenset((link.a, link.b)), 0) for link in links]
    lines = [(places[link.a], places[link.b]) for link in links]
    colours = [_colour(each) for each in shares]
    widths = [1.5 + min(each, 100) / 40 if each else 0.8 for each in shares]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=widths, zorder=1))
    for decision in (d for each, d in slot.planned if each.id == flow):
        for route in decision.all_routes:
            xs, ys = zip(*(places[name] for name in route.route), strict=True)
            # Beneath the links and wider, so that their colours still show.
            axes.plot(xs, ys, color=_ROUTE, linewidth=6 + 6 * route.share, alpha=0.3, zorder=0)
    boxes = {row["switch"]: 100 * row["utilisation"] for row in slot.middleboxes}
    size = min(90, 3000 / len(places))
    for marker, has_box in (("o", False), ("s", True)):
        if names := [e.id for e in topology.switches if bool(e.middlebox) == has_box]:
            xs, ys = zip(*map(places.__getitem__, names), strict=True)
            fill = [_colour(boxes.get(name, 0)) for name in names]
            axes.scatter(xs, ys, size, fill, marker=marker, edgecolors=_INK, lw=0.7, zorder=3)
    for name in places if len(places) <= _MOST_LABELS else ():
        look: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": 8, "parse_math": False}
        axes.annotate(name, places[name], (0, -7), textcoords="offset points", **look)
    for part in slot.broken:
        if part.kind != "controller":
            x, y = (sum(places[each][n] for each in part.ids) / len(part.ids) for n in (0, 1))
            axes.scatter(x, y, 200, "black", marker="x", zorder=4)
    if top := bottleneck(slot):
        title = f"Slot {slot.number}: {name_of(top)} is {top['utilisation']:.0%} full"
        axes.set_title(title, parse_math=False)
    kind = "Measured" if slot.is_measured else "Planned"
    key = "; ■ is a middlebox" if any(each.middlebox for each in topology.switches) else ""
    axes.figure.colorbar(_SCALE, ax=axes, shrink=0.7, label=f"{kind} load (%){key}")
    axes.set_axis_off()
    axes.margins(0.06)
    axes.yaxis.set_inverted(True)


def plot_loads(slot: SlotResult, axes: Axes) -> None:
    rows = sorted(queues(slot), key=lambda row: row["utilisation"])[-_MOST_BARS:]
    shares = [100 * row["utilisation"] for row in rows]
    axes.barh(range(len(rows)), shares, color=[_colour(each) for each in shares])
    axes.set_yticks(range(len(rows)), [name_of(row) for row in rows], parse_math=False)
    axes.axvline(100, color=_INK, linewidth=0.8)
    axes.set_xlabel(f"{'Measured' if slot.is_measured else 'Planned'} load (% of capacity)")


def plot_delays(slot: SlotResult, axes: Axes) -> None:
    _need_simulator(slot, "delays")
    timed = (row for row in slot.flows if row["delay_p99_ms"] is not None)
    rows = sorted(timed, key=lambda row: row["delay_p99_ms"])[-2 * _MOST_BARS :]
    for key, label, colour in (("p99", "99th percentile", "#9ecae1"), ("p50", "median", "#0072b2")):
        delays = [row[f"delay_{key}_ms"] for row in rows]
        axes.barh(range(len(rows)), delays, label=label, color=colour)
    axes.set_yticks(range(len(rows)), [row["id"] for row in rows], parse_math=False)
    axes.set_xlabel("Delay, host to host (ms)")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)


def plot_queues(slot: SlotResult, axes: Axes) -> None:
    _need_simulator(slot, "queues")
    worst = queues_with_steps(queues(slot))[:_MOST_QUEUES]
    for queue in worst:
        kilobytes = [each / 1e3 for each in queue["peak_bytes_by_step"]]
        edges = step_edges_s(slot)
        axes.stairs(kilobytes[: len(edges) - 1], edges, baseline=None, label=" ")
    names = list(map(name_of, worst))
    _mark_events(slot, axes)
    for text, name in zip(axes.legend().get_texts() if names else (), names, strict=False):
        text.set(text=name, parse_math=False)
    axes.set(xlabel="Seconds into the slot", ylabel="Longest queue (kB)", ylim=(0, None))


def plot_slots(rows: Sequence[Row], axes: Axes) -> None:
    series = {
        "peak, as planned": [row["peak"] for row in rows],
        "peak, at the actual rates": [row.get("actual_peak") for row in rows],
        "flows rejected": [
            1 - row["accepted"] / row["flows"] if row["flows"] else 0 for row in rows
        ],
        "traffic moved": [row.get("moved") for row in rows],
        "packets lost": [row.get("loss") for row in rows],
    }
    for label, shares in series.items():
        if points := [
            (r["slot"], 100 * e) for r, e in zip(rows, shares, strict=True) if e is not None
        ]:
            xs, ys = zip(*points, strict=True)
            width, marker = 2.5 if label.startswith("peak") else 1, "." if len(rows) < 60 else ""
            axes.plot(xs, ys, marker=marker, label=label, linewidth=width, zorder=2 + width)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Slot", ylabel="%")
    axes.legend()


def _mark_events(slot: SlotResult, axes: Axes) -> None:
    for event in (each for each in slot.events if (each["time_s"] or 0) > 0):
        axes.axvline(event["time_s"], color=_INK, linewidth=0.8, linestyle=":")
        look: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "top", "fontsize": 8}
        axes.text(
            event["time_s"], 0.98, event["kind"], transform=axes.get_xaxis_transform(), **look
        )


def _colour(percent: float) -> Any:
    return _SCALE.to_rgba(percent) if percent else _IDLE  # type: ignore[arg-type]


def _need_simulator(slot: SlotResult, what: str) -> None:
    if not slot.is_simulated:
        raise InputError(f"only the simulator measures {what}; use p4steer.simulate")
