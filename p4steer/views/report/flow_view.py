"""What the page shows of each flow: its line of the table, its routes, and their story."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

from control_plane.planning.model.plan import Decision, Route
from p4steer.results.documents import Document
from p4steer.results.tables import Row, SlotResult
from p4steer.views import findings
from p4steer.views.events import failures, incidents
from p4steer.views.queues import load_of
from p4steer.views.transfer_times import count_of, time_text
from p4steer_base.phrases import figure, percent
from topologies.model import Topology
from topologies.outage import degraded
from traffic.flows.chain import ratios_along
from traffic.flows.macroflow import Macroflow

Periods = Sequence[Sequence[Row]]
"""A flow's rows of `routes`, under each of its plans in turn."""

# With more routes than this, the map has room for only one figure in each label.
_MOST_LONG_LABELS = 3


def flows_of(slot: SlotResult) -> list[tuple[Document, dict[str, str]]]:
    """For each flow, what the map and the plots need, and its cells by their columns."""
    topology, rejections = degraded(slot.topology, slot.outage), findings.rejections(slot)
    routes, planned = defaultdict(list), {flow.id: (flow, e) for flow, e in slot.planned}
    for route in (each for each in slot.routes if each["way"].route):
        routes[route["flow"]].append(route)
    last, found = {each.id: each for each in slot.last}, []
    cause = "the failure" if failures(slot) else "the repair" if incidents(slot) else "a new plan"
    for row in slot.flows:
        name = row["id"]
        cells = {"Flow": row["id"], "From": row["source"], "To": row["destination"]}
        periods = [list(some) for _, some in groupby(routes[name], lambda each: each["from_s"])]
        view = {
            "id": name,
            "ends": (row["source"], row["destination"]),
            "periods": [],
            "rejection": rejections.get(name),
            "severity": (name in rejections) + _loss(row),
            "delay_ms": row.get("delay_percentiles_ms"),
        }
        if name in planned:
            flow, first = planned[name]
            mbps = (first.accepted and _sent_mbps(row)) or load_of(slot) * flow.rate_mbps
            has_changed = len(periods) > 1 or name in rejections
            view["periods"] = [_period(topology, flow, mbps, e, has_changed) for e in periods]
            state = _state(first, last.get(name, first), periods, cause)
            cells |= _plan_cells(row, state, periods)
        found.append((view, cells | _measured_cells(row)))
    return found


def _state(first: Decision, last: Decision, periods: Periods, cause: str) -> str:
    if not last.accepted:
        return f"rejected{f' after {cause}' * first.accepted}: {last.reason}"
    if periods[1:] or not first.accepted:
        back = ", and back" * (first.all_routes == last.all_routes and len(periods) > 2)
        return f"{'rerouted' if first.accepted else 'accepted'} after {cause}{back}"
    return f"shared among {len(first.all_routes)} routes" if first.all_routes[1:] else "accepted"


def _sent_mbps(row: Row) -> float | None:
    """TCP goes on sending after its slot, so its rate is what arrived within that."""
    return row.get("goodput_mbps" if "finished" in row else "sent_mbps")


def _loss(row: Row) -> float:
    return float(row["lost"] / row["sent"]) if row.get("sent") and row.get("accepted", True) else 0


def _plan_cells(row: Row, state: str, periods: Periods) -> dict[str, str]:
    def over_time(hops_of: Callable[[Route], Sequence[int]]) -> str:
        ways = ([each["way"] for each in some] for some in periods)
        places = (dict.fromkeys(e.route[hop] for e in some for hop in hops_of(e)) for some in ways)
        return ", then ".join(text for text, _ in groupby(map(", ".join, places)))

    return {
        "Chain": row["chain"],
        "State": state,
        "Middlebox": over_time(lambda way: way.middlebox_hops),
        "Reports at": over_time(lambda way: [way.report_hop]),
        "Planned, Mbit/s": figure(row["planned_mbps"], 4),
        "Requests": f"{row['requests']:,}",
    }


def _measured_cells(row: Row) -> dict[str, str]:
    cells = {}
    if "sent" in row and row.get("accepted", True):
        if "sent_mbps" in row and "finished" not in row:
            cells["Sent, Mbit/s"] = figure(row["sent_mbps"], 4)
        cells["Lost"] = percent(_loss(row)) if _loss(row) else "0"
        if "goodput_mbps" in row:
            cells["Goodput, Mbit/s"] = figure(row["goodput_mbps"], 4)
        if row.get("delay_p99_ms") is not None:
            cells["Delay p99, ms"] = figure(round(row["delay_p99_ms"], 6))
        if count_of(row):
            cells["Transfers"] = f"{count_of(row):,}"
            cells["Median"], cells["99%"] = time_text(row, "p50"), time_text(row, "p99")
        if row.get("connections_broken"):
            cells["Broken connections"] = f"{row['connections_broken']:,}"
    return cells


def _period(
    topology: Topology, flow: Macroflow, mbps: float, rows: Sequence[Row], is_timed: bool
) -> Document:
    """The routes that a flow had at one time, when it sent so many Mbit/s."""
    from_s, until_s = rows[0]["from_s"], rows[0]["until_s"]
    when = f"From {figure(from_s)} s" + (f" to {figure(until_s)} s" if until_s else "")
    routes = [_route(topology, flow, mbps, each, len(rows)) for each in rows]
    return {"when": when * is_timed, "routes": routes}


def _route(topology: Topology, flow: Macroflow, mbps: float, row: Row, among: int) -> Document:
    way, share = row["way"], row.get("measured_share") if among > 1 else None
    visits = list(_visits(topology, flow, way, mbps * (way.share if share is None else share)))
    report, label = row["report_switch"], percent(way.share)
    shares, controller = f"{label} planned" * (among > 1), topology.switch[report].controller
    shares = shares if way.share else "draining, for old connections"
    if share is not None:
        shares += f", {percent(share)} measured"
        label = percent(share) + f" (plan {label})" * (among <= _MOST_LONG_LABELS)
    asks = f"redirected to {report}, where it asks" if way.report_hop else f"{report} asks"
    story = [
        f"{shares}{': ' * bool(shares)}{' → '.join(way.route)}",
        f"{asks} controller {controller}",
        *(f"{e['chain']} at {way.route[e['hop']]}: {e['change']}" for e in visits),
    ]
    return {
        "route": way.route,
        "share": way.share,
        "label": label,
        "report_hop": way.report_hop,
        "controller": controller,
        "visits": visits,
        "story": f"{'; '.join(story)}.",
    }


def _visits(topology: Topology, flow: Macroflow, way: Route, mbps: float) -> Iterator[Document]:
    """Each stay at a middlebox, with the flow's ratio after it."""
    ratios = ratios_along(topology, flow)
    for hop in way.middlebox_hops:
        first, last = (way.functions_done(len(flow.chain), each) for each in (hop - 1, hop))
        before, after = (figure(mbps * ratios[n], 4) for n in (first, last))
        chain, change = ">".join(flow.chain[first:last]), f"{before} → {after} Mbit/s"
        yield {"hop": hop, "chain": chain, "change": change, "ratio": ratios[last]}
