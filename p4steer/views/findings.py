"""What a person came for, in sentences: was anything lost or slow, where, and why?

The terminal, the report and a notebook all show these. They are kept apart from the `verdict`,
which says only whether the packets agreed with the plan.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import fmean

from control_plane.planning.model.plan import TOLERANCE
from p4steer.results.tables import Row, SlotResult
from p4steer.views.events import (
    broken_connections,
    event_text,
    failures,
    incidents,
    part_name,
    recovery,
    replanning,
)
from p4steer.views.program_findings import program_findings
from p4steer.views.queues import (
    dropping,
    fullest,
    lossy,
    name_of,
    names_of,
    overfull,
    queues,
    switches_of,
    wait_ms,
    why_it_dropped,
)
from p4steer.views.transfer_times import (
    completion_of,
    count_of,
    is_all_sent_again,
    slowdowns,
    span,
    times_clause,
)
from p4steer_base.phrases import (
    capitalised,
    counted,
    duration,
    figure,
    listed,
    milliseconds,
    percent,
)

_MOST_QUEUES, _MOST_FLOWS, _MOST_NOTES, _MOST_SLOTS = 3, 3, 5, 6
# A queue is worth naming if it causes this share of the mean delay.
_NOTABLE_WAIT = 0.1


def summary(slots: Sequence[SlotResult]) -> list[str]:
    """Summarise a run. With several slots: an overview, then the worst slot."""
    if not slots:
        return []
    slot = worst(slots)
    if len(slots) == 1:
        return [headline(slot), *details(slot)]
    return [overview(slots), f"Slot {slot.number}: {headline(slot)}", *details(slot)]


def verdict(slots: Sequence[SlotResult]) -> str:
    if not all(each.has_plan for each in slots):
        return "Nothing was planned, so there is no verdict."
    if not any(each.is_measured for each in slots):
        return "Planned only: no packets were sent."
    if failed := [each for each in slots if not each.row["passed"]]:
        where = f" in {_slots(failed, slots)}" if len(slots) > 1 else ""
        return f"FAIL: the packets contradicted the plan{where}."
    if lost := sum(each.row["lost"] for each in slots):
        if not all(is_all_sent_again(each) for each in slots if each.row["lost"]):
            were = "was" if lost == 1 else "were"
            return f"PASS: no packet contradicted the plan, though {lost:,} {were} lost."
        return "PASS: no packet contradicted the plan, and TCP made up for those that were lost."
    return "PASS: the packets did what the plan said."


def overview(slots: Sequence[SlotResult]) -> str:
    """What happened in which slots, and which to look at."""
    clauses = []
    if broken := [each for each in slots if failures(each)]:
        parts = dict.fromkeys(part_name(e["what"]) for each in broken for e in failures(each))
        clauses.append(f"{listed(parts)} failed in {_slots(broken, slots)}")
    if broke := [each for each in slots if each.row.get("connections_broken")]:
        count = counted(sum(each.row["connections_broken"] for each in broke), "connection")
        clauses.append(f"{_slots(broke, slots)} broke {count}{' in all' * bool(broke[1:])}")
    if stuck := [each for each in slots if completion_of(each).get("unfinished")]:
        clauses.append(f"{_slots(stuck, slots)} left TCP transfers unfinished")
    elif tails := [whole["completion_p99_ms"] for e in slots if (whole := completion_of(e))]:
        clauses.append(f"99% of each slot's TCP transfers took at most {milliseconds(max(tails))}")
    if losers := [each for each in slots if each.row.get("lost")]:
        sent, lost = (sum(each.row[key] for each in slots) for key in ("sent", "lost"))
        share = (
            f"in all ({percent(lost / sent)})" if losers[1:] else f"({percent(lost / sent)} of all)"
        )
        packets = f"{counted(lost, 'packet')} {share}{_where(losers)}"
        verb = "dropped and resent" if all(map(is_all_sent_again, losers)) else "lost"
        clauses.append(f"{_slots(losers, slots)} {verb} {packets}")
    elif slots[0].is_measured and clauses:
        clauses.append("lost no packet")
    if short := [each for each in slots if rejections(each)]:
        clauses.append(f"{_slots(short, slots)} rejected flows")
    slot, count = worst(slots), counted(len(slots), "slot")
    if clauses or slot.row.get("mismatches"):
        return (
            f"{count}: {'; '.join(clauses) or 'lost no packet'}. The worst is slot {slot.number}."
        )
    facts = ["lost no packet"] * slot.is_measured + ["accepted every flow"] * slot.has_plan
    well = f"{count}: {listed(facts)}."
    if not (top := fullest(slot)):
        return well
    share = percent(top["utilisation"])
    return f"{well} The fullest was {name_of(top)} in slot {slot.number}, at {share}."


def worst(slots: Sequence[SlotResult]) -> SlotResult:
    return max(slots, key=severity)


def severity(slot: SlotResult) -> tuple[bool, float, bool, float, float]:
    """A failed check is the worst; then come the share that never arrived, slowdown, and load."""
    row, top, tcp = slot.row, fullest(slot), completion_of(slot)
    missing = len(rejections(slot)) / max(1, len(slot.flows))
    missing += 0 if is_all_sent_again(slot) else row.get("loss") or 0
    missing += tcp["unfinished"] / count_of(tcp) if tcp else 0
    missing += (row.get("connections_broken") or 0) / max(1, row.get("accepted_requests") or 0)
    slowdown = (tcp and tcp["slowdown_p99"]) or 0
    peak = (not slot.is_measured and row.get("actual_peak")) or (top["utilisation"] if top else 0)
    return row.get("passed") is False, missing, bool(failures(slot)), slowdown, peak


def moves(slots: Sequence[SlotResult], max_moved: float | None) -> Iterator[str]:
    """How much traffic the plans moved, and where that was more than was allowed."""
    moved = {n: share for n, e in enumerate(slots) if (share := e.row["moved"]) is not None}
    if any(moved.values()):
        top = max(moved, key=moved.__getitem__)
        yield (
            f"A slot moved {percent(fmean(moved.values()))} of the traffic on average, and at most "
            f"{percent(moved[top])}, in slot {slots[top].number}."
        )
    limit = math.inf if max_moved is None else max_moved + TOLERANCE
    if over := [slots[n] for n, share in moved.items() if share > limit]:
        yield f"More than --max-moved {max_moved:g} moved in {_slots(over, slots)}."


def price_of_forecasts(slots: Sequence[SlotResult]) -> Iterator[str]:
    rows = [each.row for each in slots if each.row.get("least_actual_peak")]
    if rows:
        mean = fmean(each["actual_peak"] / each["least_actual_peak"] for each in rows)
        yield (
            f"At the actual rates, a slot's peak was on average {figure(mean, 4)} times the bound "
            "for a planner that knew them."
        )


def has_trouble(slot: SlotResult) -> bool:
    is_missing = slot.row.get("lost") or completion_of(slot).get("unfinished")
    is_missing = is_missing or (not slot.is_measured and (slot.row.get("actual_peak") or 0) > 1)
    is_missing = is_missing or slot.row.get("connections_broken")
    is_missing = is_missing or any(e["dropped"] or e["unsent"] for e in slot.switches)
    return bool(is_missing or rejections(slot) or failures(slot) or overfull(slot))


def headline(slot: SlotResult) -> str:
    """One line that says what happened and where."""
    row, parts = slot.row, []
    if not slot.has_plan:
        return next(program_findings(slot), "Nothing was sent.")
    if caused := [each for each in slot.events if each["kind"] != "plan"]:
        parts.append(listed(map(event_text, caused)))
    if broken := row.get("connections_broken"):
        parts.append(f"broke {counted(broken, 'connection')}")
    if tcp := completion_of(slot):
        parts.append(times_clause(tcp))
    if slot.is_measured and (row["lost"] or not tcp):
        parts.append(_loss(slot))
    rejected, flows = len(rejections(slot)), counted(row["flows"], "flow")
    if not row["flows"]:
        parts.append("there are no flows")
    elif row["flows"] == 1:
        parts.append(f"{'rejected' if rejected else 'accepted'} the one flow")
    else:
        every = "both flows" if row["flows"] == 2 else f"all {flows}"
        parts.append(f"rejected {rejected:,} of {flows}" if rejected else f"accepted {every}")
    if (top := fullest(slot)) and not (dropping(slot) or lossy(slot) or incidents(slot)):
        parts.append(f"{name_of(top)} is the fullest, at {percent(top['utilisation'])}")
    text = f"{'; '.join(parts)}."
    return text if caused and caused[0]["kind"] == "surge" else capitalised(text)


def details(slot: SlotResult) -> list[str]:
    """The explanations, and the first few notes."""
    return [*explanations(slot), *_some(notes(slot), _MOST_NOTES, "more note", "in result.json")]


def explanations(slot: SlotResult) -> list[str]:
    """Why it went as the headline says, and how long it took."""
    if not slot.has_plan:
        return list(program_findings(slot))[1:]
    down = [part_name(each) for each in slot.row.get("failed_parts", ())]
    return [
        *broken_connections(slot),
        *([f"Planned without {listed(down)}."] if down else []),
        *_departure(slot),
        *recovery(slot),
        *replanning(slot),
        *_some(list(rejections(slot).values()), _MOST_FLOWS, "more flow", "rejected"),
        *slowdowns(slot),
        *_drops(slot),
        *_delays(slot),
        *span(slot),
    ]


def notes(slot: SlotResult) -> list[str]:
    """What the planner and the run want a reader of the figures to know."""
    found = (*slot.row.get("plan_notes", ()), *slot.row.get("notes", ()))
    return [f"Note: {each.removesuffix('.')}." for each in found]


def plan_quality(slot: SlotResult) -> Iterator[str]:
    """The plan's own figures, and what no plan can do."""
    if not slot.has_plan:
        return
    row, claim = slot.row, ""
    if row.get("proven"):
        claim = ", proven optimal"
    elif row.get("gap"):
        claim = f", at most {percent(row['gap'])} from the best possible"
    elif row.get("gap") == 0:
        claim = ", the best possible for so many flows"
    moved = f", {percent(row['moved'])} of traffic moved" if row.get("moved") else ""
    yield (
        f"Plan: peak {percent(row['peak'])}, controller imbalance {percent(row['eta1'])}, "
        f"{counted(row['redirected'], 'flow')} redirected{moved}; "
        f"objective {row['objective']:.4f}{claim}."
    )
    if (most := row.get("most_accepted", row["flows"])) < row["flows"]:
        bound = f"accepts more than {most:,} of the {counted(row['flows'], 'flow')}"
        bound, limits = bound if most else "accepts a flow", row["acceptance_limits"]
    elif limits := row.get("peak_limits"):
        bound = f"has a peak below {percent(row['least_peak'])}"
    elif limits := row.get("eta2_limits"):
        bound = f"has its fullest link below {percent(row['least_eta2'])}"
    else:
        return
    words = {"middlebox": "the middlebox at", "rules": "the rule budget of"}
    names = [f"{words.get(e['kind'], e['kind'])} {' to '.join(e['at'])}" for e in limits]
    yield f"No plan {bound}" + (f", because of {listed(names)}." if names else ".")


def measurements(slot: SlotResult) -> Iterator[str]:
    """What was sent, how the control plane did, and what the verdict could not check."""
    row = slot.row
    if slot.is_simulated:
        rates = "true rates" if row["load"] == 1 else f"{figure(row['load'])} times the rates"
        goodput = sum(each["goodput_mbps"] for each in slot.flows)
        rates += f", after {duration(row['warm_up_s'])} of warm-up" if row.get("warm_up_s") else ""
        tcp = completion_of(slot)
        again = f"{counted(tcp['retransmitted'], 'segment')} retransmitted, " if tcp else ""
        yield (
            f"{duration(row['duration_s'])} at {rates}: goodput {figure(goodput, 4)} Mbit/s, "
            f"{again}{counted(row['packet_hops'], 'packet-hop')}."
        )
    if timed := timed_controllers(slot):
        each = max(timed, key=lambda each: each["response_mean_ms"])
        who = f"The slowest controller, {each['id']}," if timed[1:] else f"Controller {each['id']}"
        yield (
            f"{who} answered in {milliseconds(each['response_mean_ms'])} on average, "
            f"and 99% within {milliseconds(each['response_p99_ms'])}."
        )
    if "handover_sent" in row:
        yield _handover(row)
    if "setup_time_mean_s" in row:
        modelled = row["response_time_s"]
        yield (
            f"Set-up time: mean {duration(row['setup_time_mean_s'])}, "
            f"99th percentile {duration(row['setup_time_p99_s'])}"
            + (f"; modelled mean {duration(modelled)}." if modelled else ".")
        )
    if row.get("counters_exact") is False:
        yield (
            "With a new plan, a failure or no pause, requests and functions' counts are not "
            "checked. Links were checked against the packets' trails."
        )


def timed_controllers(slot: SlotResult) -> list[Row]:
    """One with no limit answers within a microsecond, which is not worth a line or a plot."""
    return [each for each in slot.controllers if (each.get("response_mean_ms") or 0) > 1e-3]


def rejections(slot: SlotResult) -> dict[str, str]:
    """By flow, why it was rejected at the slot's start or by its end."""
    first, found = [decision for _, decision in slot.planned], {}
    for before, after in zip(first, slot.last or first, strict=True):
        if not before.accepted:
            later = ", but is now accepted" if after.accepted else ""
            found[before.id] = f"{before.id} rejected: {before.reason}{later}."
        elif not after.accepted:
            found[after.id] = f"{after.id} is now rejected: {after.reason}."
    return found


def _departure(slot: SlotResult) -> Iterator[str]:
    if (peak := slot.row.get("actual_peak")) is not None:
        least = slot.row.get("least_actual_peak")
        bound = f"; even one that knew them has {percent(least)} or more" if least else ""
        yield f"At the actual rates the plan's peak is {percent(peak)}{bound}."


def _handover(row: Row) -> str:
    text = (
        f"The change of plan moved {counted(row['handover_changed_flows'], 'flow')} with "
        f"{counted(row['handover_rule_writes'], 'write')}, and lost {row['handover_lost']:,} of "
        f"{counted(row['handover_sent'], 'packet')}"
    )
    if dropped := row.get("handover_dropped"):
        text += f", {dropped:,} of them to full queues or lossy links"
    if filtered := row.get("handover_filtered"):
        text += f"; programs filtered out {filtered:,}"
    return f"{text}."


def _slots(some: Sequence[SlotResult], of: Sequence[SlotResult]) -> str:
    if len(some) == len(of):
        return "every slot"
    return f"slot{'s' * (len(some) > 1)} {listed((str(e.number) for e in some), _MOST_SLOTS)}"


def _some(lines: list[str], most: int, noun: str, rest: str) -> list[str]:
    if len(lines) <= most + 1:
        return lines
    return [*lines[:most], f"{counted(len(lines) - most, noun)} {rest}."]


def _loss(slot: SlotResult) -> str:
    row = slot.row
    sent = counted(row["sent"], "packet")
    if not row["lost"]:
        filtered = f", but for {row['filtered']:,} that programs filtered out" * bool(
            row["filtered"]
        )
        return f"lost none of {sent}{filtered}" if row["sent"] else "carried no packet"
    if is_all_sent_again(slot):
        return f"resent the {percent(row['loss'])} of packets that were dropped{_where([slot])}"
    return f"lost {row['lost']:,} of {sent} ({percent(row['loss'])}){_where([slot])}"


def _where(slots: Sequence[SlotResult]) -> str:
    """The places that lost the packets, unless most were lost otherwise, as in a failure."""
    lost, places = sum(each.row["lost"] for each in slots), Counter[tuple[str, ...]]()
    for queue in (queue for each in slots for queue in dropping(each)):
        places[switches_of(queue)] += queue["dropped"]
    for link in (link for each in slots for link in lossy(each)):
        places[switches_of(link)] += link["randomly_lost"]
    if places.total() <= lost / 2:
        return ""
    named: list[tuple[str, ...]] = []
    most = max(lost, places.total()) / 2
    for at, _ in places.most_common(_MOST_QUEUES):
        named.append(at)
        # Places also count TCP's acknowledgements, which `lost` does not.
        if (count := sum(map(places.__getitem__, named))) == lost or count > most:
            is_all = count == lost or (count > lost and len(named) == len(places))
            return f", {'all' if is_all else 'most'} at {names_of(named)}"
    return f", at {counted(len(places), 'place')} led by {names_of(named[:1])}"


def _drops(slot: SlotResult) -> Iterator[str]:
    if full := dropping(slot):
        first, dropped = full[0], counted(full[0]["dropped"], "packet")
        yield f"{capitalised(name_of(first))} dropped {dropped}: {why_it_dropped(slot, first)}."
    if rest := full[1:]:
        dropped = counted(sum(each["dropped"] for each in rest), "more packet")
        yield f"{capitalised(names_of(map(switches_of, rest)))} dropped {dropped}."
    if links := lossy(slot):
        names = capitalised(names_of(map(switches_of, links)))
        frames = counted(sum(each["randomly_lost"] for each in links), "packet")
        yield f"{names} lost {frames} at random."
    if over := overfull(slot):
        names = capitalised(names_of(map(switches_of, over)))
        if slot.is_simulated:
            yield f"{names} ran over capacity, and only queueing hid the excess."
        else:
            yield f"{names} would be over capacity at true rates, and lose packets."


def _delays(slot: SlotResult) -> Iterator[str]:
    if (mean_ms := slot.row.get("delay_mean_ms")) is None:
        return
    tail = milliseconds(slot.row["delay_p99_ms"])
    text = f"Packets took {milliseconds(mean_ms)} on average, and 99% at most {tail}"
    timed = {e["id"]: e["delay_p99_ms"] for e in slot.flows if e["delay_p99_ms"] is not None}
    if len(timed) > 1 and not completion_of(slot):
        slowest = max(timed, key=timed.__getitem__)
        text += f"; for the slowest flow, {slowest}, that is {milliseconds(timed[slowest])}"
    yield f"{text}."
    longest = max(queues(slot), key=lambda each: wait_ms(each, "mean"), default=None)
    if longest and wait_ms(longest, "mean") > _NOTABLE_WAIT * mean_ms:
        mean, most = (milliseconds(wait_ms(longest, which)) for which in ("mean", "max"))
        yield f"They waited longest at {name_of(longest)}: {mean} on average, and up to {most}."
