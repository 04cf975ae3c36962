"""What was counted in a slot, as rows of its tables."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict

from data_plane.simulator.history import QueueHistory
from p4steer.checking.connections import moved_connections
from p4steer.checking.verdict import Verdict
from p4steer.experiment.observations import Observations
from p4steer.experiment.timeline import NewPlan
from p4steer.results.columns import QUEUE_COUNTERS
from p4steer.results.completion import completion, size_rows, transfer_rows
from p4steer.results.documents import Row
from p4steer_base.phrases import listed
from traffic.flows.macroflow import Macroflow
from traffic.packets.distribution import PERCENTILES, Distribution, rounded

Counts = dict[str, list[Row]]


def observed_rows(seen: Observations) -> Counts:
    """What the hosts and the simulator saw, under any program."""
    row: Row = {}
    flows = {
        name: {
            "id": name,
            **{key: getattr(tally, key) for key in ("sent", "delivered", "lost", "filtered")},
            "sent_mbps": rounded(tally.sent_bytes / seen.bytes_per_mbps),
            **tally.counters,
        }
        for name, tally in seen.tallies.items()
    }
    counts = {"slots": [row], "flows": list(flows.values())}
    if not (simulated := seen.simulated):
        return counts
    row |= asdict(simulated.simulation) | _ranks("delay", simulated.delay_ms)
    row |= {"packet_hops": simulated.packet_hops, "percentiles": list(PERCENTILES)}
    for name, cells in flows.items():
        cells |= _ranks("delay", simulated.flow_delays_ms[name])
        cells["goodput_mbps"] = seen.goodput_mbps(name)
    row |= {e.name: sum(cells[e.name] for cells in flows.values()) for e in QUEUE_COUNTERS}
    if transfers := {name: each.transfers for name, each in seen.transfers.items()}:
        everything = [each for some in transfers.values() for each in some]
        row |= completion(everything)
        counts |= {"sizes": size_rows(everything), "transfers": transfer_rows(transfers)}
        for name, some in transfers.items():
            flows[name] |= completion(some)
    counts["timeline"] = [
        {
            "time_s": round(step.time_s, 12),
            **{key: getattr(step, key) for key in ("sent", "delivered", "filtered", "dropped")},
            "goodput_mbps": rounded(8e-6 * step.arrived_bytes / step.seconds),
            "step_s": step.seconds,
        }
        for step in simulated.steps
    ]
    return counts


def queue_cells(queue: QueueHistory, bytes_per_mbps: float) -> Row:
    steps = {"peak_bytes_by_step": list(queue.peak_bytes), "dropped_by_step": list(queue.drops)}
    return {
        **queue.counters,
        "queue_mean_bytes": rounded(queue.mean_bytes),
        "queue_max_bytes": queue.most_bytes,
        "offered_mbps": rounded(queue.offered_bytes / bytes_per_mbps),
        **(steps if queue.peak_bytes else {}),
    }


def verdict_rows(flows: Sequence[Macroflow], verdict: Verdict, slot_s: float) -> Counts:
    """All that was counted under a plan for these flows, in a slot of this length."""
    seen, counts = verdict.seen, observed_rows(verdict.seen)
    counts["slots"][0] |= _verdict_cells(verdict)
    statistics = {e.flow.id: {"rate_mbps": e.rate_mbps, "ratio": e.ratio} for e in seen.statistics}
    moved = moved_connections(seen.moves)
    for cells in counts["flows"]:
        broken = sum(each.connections for each in verdict.broken if each.flow == cells["id"])
        cells |= {"connections_moved": moved[cells["id"]], "connections_broken": broken}
    for name in ("connections_moved", "connections_broken"):
        counts["slots"][0][name] = sum(cells[name] for cells in counts["flows"])
    for cells, flow, result in zip(counts["flows"], flows, verdict.flows, strict=True):
        cells |= vars(result) | {"planned_ratio": flow.ratio} | statistics.get(flow.id, {})
    counts["links"] = [
        {"from": each.ends[0], "to": each.ends[1]} | _fields(each, but="ends")
        for each in verdict.links
    ]
    counts["middleboxes"] = [_fields(each) for each in verdict.middleboxes]
    counts["controllers"] = [_fields(each, but="response_ms") for each in verdict.controllers]
    if simulated := seen.simulated:
        for link in counts["links"]:
            link |= queue_cells(simulated.links[link["from"], link["to"]], seen.bytes_per_mbps)
        for box in counts["middleboxes"]:
            box |= queue_cells(simulated.middleboxes[box["switch"]], seen.bytes_per_mbps)
        for cells, controller in zip(counts["controllers"], verdict.controllers, strict=True):
            cells |= _ranks("response", controller.response_ms)
    counts["events"] = sorted(_events(verdict), key=lambda each: each["time_s"])
    counts["routes"] = list(_routes(verdict, slot_s))
    return counts


def _verdict_cells(verdict: Verdict) -> Row:
    seen, packets = verdict.seen, verdict.packets
    row = {
        "passed": verdict.passed,
        "counters_exact": seen.is_exact,
        "mismatches": list(verdict.mismatches),
        "notes": list(verdict.notes),
        "bytes_per_mbps": seen.bytes_per_mbps,
        "run_seconds": round(seen.seconds, 3),
        "rule_entries": len(seen.readings),
        "admitted_microflows": seen.admitted,
        **vars(packets),
    }
    for prefix, part in (("handover", verdict.handover), ("setup_time", seen.setup_time)):
        row |= {f"{prefix}_{key}": value for key, value in vars(part).items()} if part else {}
    if seen.disruption:
        row["failure_packets_lost"] = max(0, packets.sent - packets.delivered - packets.filtered)
        for key in ("last_loss_seconds", "delivered_again_seconds", "planning_seconds", "root"):
            row[f"failure_{key}"] = getattr(seen.disruption, key)
    if seen.rule_writes is not None:
        plans = [each.change for each in seen.new_plans if not each.is_handover]
        row |= {"replanning_plans": len(plans), "replanning_rule_writes": seen.rule_writes}
        row["replanning_moved"] = rounded(sum(each.moved for each in plans))
    if verdict.broken:
        row["breakages"] = [vars(each) for each in verdict.broken]
    if seen.capture:
        row["skipped"] = seen.capture.skipped
    if seen.failed_middleboxes:
        row["failed_middleboxes"] = [
            {"switch": switch, "function": name, "cause": cause}
            for (switch, name), cause in seen.failed_middleboxes.items()
        ]
    return row


def _events(verdict: Verdict) -> Iterator[Row]:
    for each in verdict.seen.disruption.recoveries if verdict.seen.disruption else ():
        yield {
            "time_s": each.at_s,
            "kind": "repair" if each.is_repair else "failure",
            "what": each.what,
            "settled_s": each.recovery_seconds,
            "undone": each.is_undone,
        }
    for surge in verdict.seen.surges:
        what = f"{surge.flow}={surge.factor:g}"
        yield {"time_s": surge.at_s, "kind": "surge", "what": what, "settled_s": None}
    yield from map(_new_plan, verdict.seen.new_plans)


def _new_plan(plan: NewPlan) -> Row:
    change = plan.change
    return {
        "time_s": round(plan.slot_s, 9),
        "kind": "plan",
        "what": listed((each.flow.id for each in change.flows), 4) or "no flow",
        "settled_s": change.settled_at and round(change.settled_at - change.at, 9),
        "moved": rounded(change.moved),
    }


def _routes(verdict: Verdict, slot_s: float) -> Iterator[Row]:
    """A later slot's plan has a row here only if some of this slot's packets took it."""
    steps = verdict.seen.simulated.steps if verdict.seen.simulated else ()
    end_s = max([slot_s, *(round(each.time_s + each.seconds, 9) for each in steps if each.sent)])
    own_s = max([0.0, *(each.slot_s for each in verdict.seen.new_plans)])
    for each in verdict.routes:
        was_in_force = each.from_s <= own_s and (each.until_s is None or each.until_s > 0)
        if each.sent or each.delivered or was_in_force:
            until_s = max(end_s, each.from_s) if each.until_s is None else each.until_s
            times = {"from_s": round(each.from_s, 9), "until_s": round(until_s, 9)}
            yield _fields(each, but="number") | times


def _fields(figures: object, but: str = "") -> Row:
    return {key: value for key, value in vars(figures).items() if key != but}


def _ranks(stem: str, times_ms: Distribution | None) -> Row:
    ranks = ("mean", "p50", "p99", "max")
    cells = {f"{stem}_{rank}_ms": getattr(times_ms, rank, None) for rank in ranks}
    return cells | {f"{stem}_percentiles_ms": times_ms and list(times_ms.percentiles)}
