"""Plans and verdicts for the terminal."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.table import Table

from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import SlotPlan

if TYPE_CHECKING:
    from p4steer.checking.verdict import Verdict
    from p4steer.experiment.played import Simulated
    from traffic.packets.distribution import Distribution

_MOST_LINES, _MOST_QUEUES, _MOST_LIMITS = 20, 3, 3


def plain_console(*, stderr: bool = False) -> Console:
    """A console that reads no markup or emoji codes in the user's names."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = 1000  # A file has no edge to wrap at.
    return console


def print_rows(rows: Sequence[Mapping[str, object]], when_empty: str = "") -> None:
    """Aligned columns, one row a line however long, so that grep works on them."""
    if not rows:
        print(when_empty)
        return
    lines = [list(rows[0]), *(["-" if c is None else str(c) for c in row.values()] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(set_cell_size, line, widths)).rstrip())


def print_plan(console: Console, plan: SlotPlan) -> None:
    console.print(_headline(plan), style="bold")
    if line := _bottlenecks(plan):
        console.print(f"  {line}")
    table = _table("flow", "Mbit/s", "requests", "chain", "route: [middlebox], report switch*")
    for flow, decision in zip(plan.slot.flows, plan.decisions, strict=True):
        cells = (f"{flow.rate_mbps:g}", str(flow.requests), flow.chain_text, route_text(decision))
        table.add_row(flow.id, *cells)
    console.print(table)


def print_verdict(console: Console, plan: SlotPlan, verdict: "Verdict") -> None:
    console.print(_headline(plan), style="bold")
    rejected = [decision for decision in plan.decisions if not decision.accepted]
    _print_some(console, [f"{each.id} rejected: {each.reason}" for each in rejected])
    packets = verdict.packets
    table = _table("", "planned", "measured")
    table.add_row("packets delivered intact", str(packets.sent), str(packets.delivered))
    if packets.filtered:
        table.add_row("packets that programs filtered out", "", str(packets.filtered))
    table.add_row("packets off their route or chain", "0", str(packets.misrouted))
    for each in verdict.controllers:
        table.add_row(f"flow requests at {each.id}", str(each.planned_requests), str(each.requests))
    if verdict.links:
        for title, link in (
            ("busiest link", max(verdict.links, key=lambda link: link.measured_mbps)),
            ("link furthest from plan", max(verdict.links, key=lambda link: link.error)),
        ):
            name = f"{title}, {link.ends[0]} to {link.ends[1]} (Mbit/s)"
            table.add_row(name, f"{link.planned_mbps:.6g}", f"{link.measured_mbps:.6g}")
    console.print(table)
    if verdict.seen.simulated:
        _print_some(console, list(_queueing(verdict, verdict.seen.simulated)))
    _print_some(console, [*_dynamics(plan, verdict), *verdict.notes])
    _print_some(console, [f"MISMATCH {each}" for each in verdict.mismatches], "red")


def _queueing(verdict: "Verdict", simulated: "Simulated") -> Iterator[str]:
    seen, settings, packets = verdict.seen, simulated.simulation, verdict.packets
    pace = "true rates" if settings.load == 1 else f"{settings.load:g} times the planned rates"
    yield f"{settings.duration_s:g} s at {pace}, {simulated.packet_hops:,} packet-hops"
    goodput = sum(seen.goodput_mbps(each.id) for each in verdict.flows)
    yield (
        f"loss: full queues dropped {verdict.dropped:,} packets "
        f"({verdict.dropped / max(1, packets.sent):.3%}); goodput {goodput:.6g} Mbit/s"
    )
    if simulated.delay_ms:
        yield f"delay, host to host: {_times(simulated.delay_ms)}"
    queues = {f"link {a} to {b}": queue for (a, b), queue in simulated.links.items()}
    queues |= {f"middlebox {name}": queue for name, queue in simulated.middleboxes.items()}
    worst = sorted(queues.items(), key=lambda each: (-each[1].dropped, -each[1].most_bytes))
    for place, (name, queue) in enumerate(worst[:_MOST_QUEUES]):
        if queue.dropped or (place == 0 and queue.most_bytes):
            yield (
                f"{'full' if queue.dropped else 'longest'} queue, {name}: mean "
                f"{queue.mean_bytes:,.0f} bytes, at most {queue.most_bytes:,}; "
                f"{queue.dropped:,} dropped"
            )
    for each in verdict.controllers:
        if each.response_ms:
            yield f"response time at {each.id}: {_times(each.response_ms)}"


def _times(times_ms: "Distribution") -> str:
    return (
        f"mean {times_ms.mean:.3g} ms, median {times_ms.p50:.3g}, "
        f"99th percentile {times_ms.p99:.3g}, longest {times_ms.max:.3g}"
    )


def _dynamics(plan: SlotPlan, verdict: "Verdict") -> Iterator[str]:
    if change := verdict.handover:
        yield (
            f"change of plan: {change.changed_flows} flows moved with {change.rule_writes} writes; "
            f"{change.lost} of {change.sent} packets lost"
            + (f", {change.dropped} of them to full queues" if change.dropped else "")
        )
    if setup := verdict.seen.setup_time:
        modelled = plan.metrics.response_time_s
        yield (
            f"set-up time: mean {1e3 * setup.mean_s:.3f} ms, "
            f"99th percentile {1e3 * setup.p99_s:.3f} ms"
            + (f"; modelled mean {1e3 * modelled:.3f} ms" if modelled else "")
        )
    if disruption := verdict.seen.disruption:
        for each in disruption.recoveries:
            if each.recovery_seconds is not None:
                what = f"{each.what} {'was repaired' if each.is_repair else 'failed'}"
                yield f"{what}; controllers reacted in {each.recovery_seconds:.3f} s"
        if seconds := disruption.delivered_again_seconds:
            yield f"every flow that is still served was delivered again after {seconds:.3f} s"
        lost = verdict.packets.sent - verdict.packets.delivered
        yield f"{lost} packets lost; loads are not judged in this slot"
        for before, after in zip(plan.decisions, disruption.decisions, strict=True):
            if before.accepted and not after.accepted:
                yield f"{after.id} is now rejected: {after.reason}"
            elif after.accepted and not before.accepted:
                yield f"{after.id} is now accepted"


def _headline(plan: SlotPlan) -> str:
    metrics = plan.metrics
    return (
        f"slot {plan.slot.number}: {metrics.accepted} of {metrics.flows} flows accepted, "
        f"{metrics.redirected} redirected; busiest link {metrics.eta2:.1%} full, "
        f"controller imbalance {metrics.eta1:.1%}, objective {metrics.objective:.4f}{_claims(plan)}"
    )


def _claims(plan: SlotPlan) -> str:
    if plan.proven:
        return "; proven optimal"
    if plan.lower_bound is not None:
        return f"; not proven optimal: lower bound {plan.lower_bound:.4f}, gap {plan.gap:.1%}"
    return ""


def _bottlenecks(plan: SlotPlan) -> str:
    """What limits the accepted flows if they cannot all fit, and else what limits η2."""
    if not (found := plan.bottlenecks):
        return ""
    if found.most_accepted < plan.metrics.flows:
        claim = f"no plan accepts more than {found.most_accepted} of the {plan.metrics.flows} flows"
        limits = found.acceptance_limits
    elif limits := found.eta2_limits:
        claim = f"busiest link {plan.metrics.eta2:.1%}, and no plan is below {found.least_eta2:.1%}"
    else:
        return ""
    words = {"middlebox": "the middlebox at", "rules": "the rule budget of"}
    names = [f"{words.get(each.kind, each.kind)} {' to '.join(each.at)}" for each in limits]
    more = f" and {len(names) - _MOST_LIMITS} more" if len(names) > _MOST_LIMITS else ""
    return f"{claim}; limited by {', '.join(names[:_MOST_LIMITS])}{more}" if names else claim


def route_text(decision: Decision) -> str:
    if not decision.accepted:
        return f"rejected: {decision.reason}"
    return " ".join(
        (f"[{switch}]" if hop in decision.middlebox_hops else switch)
        + ("*" if hop == decision.report_hop else "")
        for hop, switch in enumerate(decision.route)
    )


def _table(*headers: str) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    for header in headers:
        is_number = header in ("Mbit/s", "requests", "planned", "measured")
        table.add_column(header, justify="right" if is_number else "left", overflow="fold")
    return table


def _print_some(console: Console, lines: list[str], style: str | None = None) -> None:
    for line in lines[:_MOST_LINES]:
        console.print(f"  {line}", style=style)
    if len(lines) > _MOST_LINES:
        console.print(f"  and {len(lines) - _MOST_LINES} more, in result.json", style=style)
