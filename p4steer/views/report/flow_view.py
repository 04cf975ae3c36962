"""What the page shows of each flow: its line of the table, its routes, and their story."""

from collections.abc import Iterator, Sequence

from control_plane.planning.model.plan import Decision, Route
from p4steer.results.documents import Document, decision_of
from p4steer.results.tables import SlotResult
from p4steer.views import findings
from p4steer.views.transfer_times import count_of, time_text
from p4steer_base.phrases import figure, percent
from topologies.model import Topology
from topologies.outage import degraded
from traffic.flows.chain import ratios_along
from traffic.flows.macroflow import Macroflow


def flows_of(slot: SlotResult) -> list[tuple[Document, dict[str, str]]]:
    """For each flow, what the map and the plots need, and its cells by their columns."""
    topology, planned = degraded(slot.topology, slot.outage), slot.planned
    at_end = slot.measured.get("failure", {}).get("flows")
    later = list(map(decision_of, at_end)) if at_end else [decision for _, decision in planned]
    seen, rejections = slot.measured.get("flows") or [{}] * len(planned), findings.rejections(slot)
    cause = "the failure" if findings.failures(slot) else "the repair"
    found = []
    for (flow, first), last, counts in zip(planned, later, seen, strict=True):
        routes = list(_routes(topology, flow, first, counts.get("routes", ())))
        story, state = [each.pop("story") for each in routes], _state(first, last, cause)
        if first.all_routes != last.all_routes:
            new = list(_routes(topology, flow, last))
            story += (f"After {cause}: {each.pop('story')}" for each in new)
            routes = [each | {"is_old": True} for each in routes] + new
        if flow.id in rejections:
            story.append(rejections[flow.id])
        view = {
            "id": flow.id,
            "ends": (flow.source, flow.destination),
            "routes": routes,
            "story": story,
            "harm": (flow.id in rejections) + (_loss(counts) if first.accepted else 0),
            "delay_ms": (counts.get("delay_ms") or {}).get("percentiles"),
        }
        found.append((view, _cells(flow, first, state, counts)))
    return found


def _state(first: Decision, last: Decision, cause: str) -> str:
    if not last.accepted:
        return f"rejected{f' after {cause}' * first.accepted}: {last.reason}"
    if first.all_routes != last.all_routes:
        return f"{'rerouted' if first.accepted else 'accepted'} after {cause}"
    return f"shared among {len(first.all_routes)} routes" if first.all_routes[1:] else "accepted"


def _loss(counts: Document) -> float:
    if not counts.get("sent"):
        return 0
    return float(counts.get("lost", counts["sent"] - counts["delivered"]) / counts["sent"])


def _cells(flow: Macroflow, decision: Decision, state: str, counts: Document) -> dict[str, str]:
    ways = decision.all_routes
    boxes = dict.fromkeys(way.route[hop] for way in ways for hop in way.middlebox_hops)
    cells = {
        "Flow": flow.id,
        "From": flow.source,
        "To": flow.destination,
        "Chain": flow.chain_text,
        "State": state,
        "Middlebox": ", ".join(boxes),
        "Reports at": ", ".join(dict.fromkeys(way.route[way.report_hop] for way in ways)),
        "Planned, Mbit/s": figure(flow.rate_mbps, 4),
        "Requests": f"{int(flow.requests):,}",
    }
    if counts and decision.accepted:
        cells["Lost"] = percent(_loss(counts)) if _loss(counts) else "0"
        if "goodput_mbps" in counts:
            cells["Goodput, Mbit/s"] = figure(counts["goodput_mbps"], 4)
        if delay := counts.get("delay_ms"):
            cells["Delay p99, ms"] = figure(delay["p99"])
        if counts.get("finished") or counts.get("unfinished"):
            cells["Transfers"] = f"{count_of(counts):,}"
            cells["Median"], cells["99%"] = time_text(counts, "p50"), time_text(counts, "p99")
    return cells


def _routes(
    topology: Topology, flow: Macroflow, decision: Decision, seen: Sequence[Document] = ()
) -> Iterator[Document]:
    """`seen` is what each route of a shared flow carried."""
    ways = decision.all_routes
    for number, way in enumerate(ways):
        report, visits = way.route[way.report_hop], list(_visits(topology, flow, way))
        controller = topology.switch[report].controller
        label = percent(way.share)
        shares = f"{label} planned" if ways[1:] else ""
        if shares and seen and (measured := seen[number]["measured_share"]) is not None:
            shares += f", {percent(measured)} measured"
            label = f"{percent(measured)} (plan {label})"
        asks = f"redirected to {report}, where it asks" if way.report_hop else f"{report} asks"
        story = [
            f"{shares}{': ' * bool(shares)}{' → '.join(way.route)}",
            f"{asks} controller {controller}",
            *(f"{e['chain']} at {way.route[e['hop']]}: {e['change']}" for e in visits),
        ]
        yield {
            "route": way.route,
            "share": way.share,
            "label": label,
            "report_hop": way.report_hop,
            "controller": controller,
            "visits": visits,
            "story": f"{'; '.join(story)}.",
        }


def _visits(topology: Topology, flow: Macroflow, way: Route) -> Iterator[Document]:
    """Each stay at a middlebox, with the flow's ratio after it."""
    ratios = ratios_along(topology, flow)
    for hop in way.middlebox_hops:
        first, last = (way.functions_done(len(flow.chain), each) for each in (hop - 1, hop))
        before, after = (figure(way.share * flow.rate_mbps * ratios[n], 4) for n in (first, last))
        chain, change = ">".join(flow.chain[first:last]), f"{before} → {after} Mbit/s"
        yield {"hop": hop, "chain": chain, "change": change, "ratio": ratios[last]}
