"""What a person came for, in sentences: was anything lost or slow, where, and why?

The terminal, the report and a notebook all show these. They are kept apart from the `verdict`,
which says only whether the packets agreed with the plan.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import fmean

from control_plane.planning.model.plan import TOLERANCE
from p4steer.results.documents import Document
from p4steer.results.tables import Row, SlotResult
from p4steer.views.queues import bottleneck as bottleneck
from p4steer.views.queues import (
    dropping,
    fullest,
    lossy,
    names_of,
    queues,
    switches_of,
    wait_ms,
    why_it_dropped,
)
from p4steer.views.queues import name_of as name_of
from p4steer.views.transfer_times import (
    completion_of,
    count_of,
    is_all_sent_again,
    slowdowns,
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
# Counting whole packets can put a queue that is just full a little over its capacity.
_OVERFULL = 1.005


def summary(slots: Sequence[SlotResult]) -> list[str]:
    """Of one slot; or of all, and then of the worst."""
    if not slots:
        return []
    slot = worst(slots)
    if len(slots) == 1:
        return [headline(slot), *details(slot)]
    return [overview(slots), f"Slot {slot.number}: {headline(slot)}", *details(slot)]


def verdict(slots: Sequence[SlotResult]) -> str:
    if not any(each.measured for each in slots):
        return "Planned only: no packets were sent."
    if failed := [each for each in slots if not each.measured["passed"]]:
        where = f" in {_slots(failed, slots)}" if len(slots) > 1 else ""
        return f"FAIL: the packets contradicted the plan{where}."
    if lost := sum(each.slots[0]["lost"] for each in slots):
        if not all(is_all_sent_again(each) for each in slots if each.slots[0]["lost"]):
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
    if stuck := [each for each in slots if completion_of(each).get("unfinished")]:
        clauses.append(f"{_slots(stuck, slots)} left TCP transfers unfinished")
    elif tails := [whole["completion_ms"]["p99"] for e in slots if (whole := completion_of(e))]:
        clauses.append(f"99% of each slot's TCP transfers took at most {milliseconds(max(tails))}")
    if losers := [each for each in slots if each.slots[0].get("lost")]:
        sent, lost = (sum(each.slots[0][key] for each in slots) for key in ("sent", "lost"))
        packets = f"{counted(lost, 'packet')} ({percent(lost / sent)} of all){_where(losers)}"
        verb = "dropped and resent" if all(map(is_all_sent_again, losers)) else "lost"
        clauses.append(f"{_slots(losers, slots)} {verb} {packets}")
    elif slots[0].measured and clauses:
        clauses.append("lost no packet")
    if short := [each for each in slots if rejections(each)]:
        clauses.append(f"{_slots(short, slots)} rejected flows")
    slot, count = worst(slots), counted(len(slots), "slot")
    if clauses or slot.measured.get("mismatches"):
        return (
            f"{count}: {'; '.join(clauses) or 'lost no packet'}. The worst is slot {slot.number}."
        )
    well = f"{count}: {'lost no packet and ' if slot.measured else ''}accepted every flow."
    if not (top := fullest(slot)):
        return well
    share = percent(top["utilisation"])
    return f"{well} The fullest was {name_of(top)} in slot {slot.number}, at {share}."


def worst(slots: Sequence[SlotResult]) -> SlotResult:
    return max(slots, key=harm)


def harm(slot: SlotResult) -> tuple[bool, float, bool, float, float]:
    """A failed check is the worst; then come the share that never arrived, slowdown, and load."""
    row, top, tcp = slot.slots[0], fullest(slot), completion_of(slot)
    missing = len(rejections(slot)) / max(1, row["flows"])
    missing += 0 if is_all_sent_again(slot) else row.get("loss") or 0
    missing += tcp["unfinished"] / count_of(tcp) if tcp else 0
    slowdown = (tcp and tcp["slowdown"]["p99"]) or 0
    peak = top["utilisation"] if top else 0
    return row.get("passed") is False, missing, bool(failures(slot)), slowdown, peak


def moves(slots: Sequence[SlotResult], max_moved: float | None) -> Iterator[str]:
    """How much traffic the plans moved, and where that was more than was allowed."""
    moved = {n: share for n, e in enumerate(slots) if (share := e.slots[0]["moved"]) is not None}
    if any(moved.values()):
        top = max(moved, key=moved.__getitem__)
        yield (
            f"A slot moved {percent(fmean(moved.values()))} of the traffic on average, and at most "
            f"{percent(moved[top])}, in slot {slots[top].number}."
        )
    limit = math.inf if max_moved is None else max_moved + TOLERANCE
    if over := [slots[n] for n, share in moved.items() if share > limit]:
        yield f"More than --max-moved {max_moved:g} moved in {_slots(over, slots)}."


def has_trouble(slot: SlotResult) -> bool:
    is_missing = slot.slots[0].get("lost") or completion_of(slot).get("unfinished")
    return bool(is_missing or rejections(slot) or failures(slot) or _overfull(slot))


def headline(slot: SlotResult) -> str:
    """One line that says what happened and where."""
    row, parts = slot.slots[0], []
    if events(slot):
        parts.append(listed(f"{part_name(e['what'])} {what_befell(e)}" for e in events(slot)))
    if tcp := completion_of(slot):
        parts.append(times_clause(tcp))
    if slot.measured and (row["lost"] or not tcp):
        parts.append(_loss(slot))
    rejected, flows = len(rejections(slot)), counted(row["flows"], "flow")
    if not row["flows"]:
        parts.append("there are no flows")
    elif row["flows"] == 1:
        parts.append(f"{'rejected' if rejected else 'accepted'} the one flow")
    else:
        parts.append(f"rejected {rejected:,} of {flows}" if rejected else f"accepted all {flows}")
    if (top := fullest(slot)) and not (dropping(slot) or lossy(slot) or events(slot)):
        parts.append(f"{name_of(top)} is the fullest, at {percent(top['utilisation'])}")
    return f"{capitalised('; '.join(parts))}."


def details(slot: SlotResult) -> list[str]:
    """The explanations, and the first few notes."""
    return [*explanations(slot), *_some(notes(slot), _MOST_NOTES, "more note", "in result.json")]


def explanations(slot: SlotResult) -> list[str]:
    """Why it went as the headline says, and how long it took."""
    down = [part_name(each) for each in slot.document.get("failed", ())]
    return [
        *([f"Planned without {listed(down)}."] if down else []),
        *_recovery(slot),
        *_some(list(rejections(slot).values()), _MOST_FLOWS, "more flow", "rejected"),
        *slowdowns(slot),
        *_drops(slot),
        *_delays(slot),
    ]


def notes(slot: SlotResult) -> list[str]:
    """What the planner and the run want a reader of the figures to know."""
    found = (*slot.document.get("notes", ()), *slot.measured.get("notes", ()))
    return [f"Note: {each.removesuffix('.')}." for each in found]


def plan_quality(slot: SlotResult) -> Iterator[str]:
    """The plan's own figures, and what no plan can do."""
    document, metrics, claim = slot.document, slot.document["metrics"], ""
    if document.get("proven"):
        claim = ", proven optimal"
    elif document.get("gap"):
        claim = f", at most {percent(document['gap'])} from the best possible"
    elif document.get("gap") == 0:
        claim = ", the best possible for so many flows"
    peak = max(metrics["eta2"], metrics["middlebox_utilisation"])
    moved = f", {percent(metrics['moved'])} of traffic moved" if metrics.get("moved") else ""
    yield (
        f"Plan: peak {percent(peak)}, controller imbalance {percent(metrics['eta1'])}, "
        f"{counted(metrics['redirected'], 'flow')} redirected{moved}; "
        f"objective {metrics['objective']:.4f}{claim}."
    )
    if (most := document.get("most_accepted", metrics["flows"])) < metrics["flows"]:
        bound = f"accepts more than {most:,} of the {counted(metrics['flows'], 'flow')}"
        bound, limits = bound if most else "accepts a flow", document["acceptance_limits"]
    elif limits := document.get("peak_limits"):
        bound = f"has a peak below {percent(document['least_peak'])}"
    elif limits := document.get("eta2_limits"):
        bound = f"has its fullest link below {percent(document['least_eta2'])}"
    else:
        return
    words = {"middlebox": "the middlebox at", "rules": "the rule budget of"}
    names = [f"{words.get(e['kind'], e['kind'])} {' to '.join(e['at'])}" for e in limits]
    yield f"No plan {bound}" + (f", because of {listed(names)}." if names else ".")


def measurements(slot: SlotResult) -> Iterator[str]:
    """What was sent, and how the control plane did."""
    measured = slot.measured
    if pace := measured.get("simulation"):
        rates = "true rates" if pace["load"] == 1 else f"{figure(pace['load'])} times the rates"
        goodput = sum(each["goodput_mbps"] for each in measured["flows"])
        rates += (
            f", after {duration(pace['warm_up_s'])} of warm-up" if pace.get("warm_up_s") else ""
        )
        tcp = completion_of(slot)
        again = f"{counted(tcp['retransmitted'], 'segment')} retransmitted, " if tcp else ""
        yield (
            f"{duration(pace['duration_s'])} at {rates}: goodput {figure(goodput, 4)} Mbit/s, "
            f"{again}{counted(measured['packet_hops'], 'packet-hop')}."
        )
    # A controller with no limit answers within a microsecond, which is not worth a line.
    if timed := [each for each in slot.controllers if (each.get("response_mean_ms") or 0) > 1e-3]:
        each = max(timed, key=lambda each: each["response_mean_ms"])
        who = f"The slowest controller, {each['id']}," if timed[1:] else f"Controller {each['id']}"
        yield (
            f"{who} answered in {milliseconds(each['response_mean_ms'])} on average, "
            f"and 99% within {milliseconds(each['response_p99_ms'])}."
        )
    if change := measured.get("handover"):
        yield (
            f"The change of plan moved {counted(change['changed_flows'], 'flow')} with "
            f"{counted(change['rule_writes'], 'write')}, and lost {change['lost']:,} of "
            f"{counted(change['sent'], 'packet')}"
            + (f", {change['dropped']:,} of them to full queues." if change.get("dropped") else ".")
        )
    if setup := measured.get("setup_time"):
        modelled = slot.document["metrics"]["response_time_s"]
        yield (
            f"Set-up time: mean {duration(setup['mean_s'])}, "
            f"99th percentile {duration(setup['p99_s'])}"
            + (f"; modelled mean {duration(modelled)}." if modelled else ".")
        )
    if "failure" in measured:
        yield "Loads are not held to the plan in a slot with a failure or a repair."


def rejections(slot: SlotResult) -> dict[str, str]:
    """By flow, why it was rejected at the slot's start or by its end."""
    first, last = slot.document["flows"], slot.measured.get("failure", {}).get("flows")
    found = {}
    for before, after in zip(first, last or first, strict=True):
        if not before["accepted"]:
            later = ", but is now accepted" if after["accepted"] else ""
            found[before["id"]] = f"{before['id']} rejected: {before['reason']}{later}."
        elif not after["accepted"]:
            found[after["id"]] = f"{after['id']} is now rejected: {after['reason']}."
    return found


def events(slot: SlotResult) -> Sequence[Document]:
    """The failures and repairs within the slot."""
    found: Sequence[Document] = slot.measured.get("failure", {}).get("parts", ())
    return found


def failures(slot: SlotResult) -> list[Document]:
    return [each for each in events(slot) if not each.get("is_repair")]


def part_name(text: str) -> str:
    """From KIND:WHAT, as `--fail` takes it."""
    kind, _, name = text.partition(":")
    if kind in ("controller", "freeze"):
        return "the root controller" if name == "root" else f"controller {name}"
    return f"{'the middlebox at' if kind == 'middlebox' else kind} {name}"


def what_befell(event: Document) -> str:
    is_frozen = event["what"].startswith("freeze:")
    verb = "was repaired" if event.get("is_repair") else "froze" if is_frozen else "failed"
    return verb + (f" at {figure(event['at_s'])} s" if "at_s" in event else "")


def _slots(some: Sequence[SlotResult], of: Sequence[SlotResult]) -> str:
    if len(some) == len(of):
        return "every slot"
    return f"slot{'s' * (len(some) > 1)} {listed((str(e.number) for e in some), _MOST_SLOTS)}"


def _some(lines: list[str], most: int, noun: str, rest: str) -> list[str]:
    if len(lines) <= most + 1:
        return lines
    return [*lines[:most], f"{counted(len(lines) - most, noun)} {rest}."]


def _loss(slot: SlotResult) -> str:
    row = slot.slots[0]
    sent = counted(row["sent"], "packet")
    if not row["lost"]:
        return f"lost none of {sent}" if row["sent"] else "carried no packet"
    if is_all_sent_again(slot):
        return f"resent the {percent(row['loss'])} of packets that were dropped{_where([slot])}"
    return f"lost {row['lost']:,} of {sent} ({percent(row['loss'])}){_where([slot])}"


def _where(slots: Sequence[SlotResult]) -> str:
    """The places that lost the packets, unless most were lost otherwise, as in a failure."""
    lost, places = sum(each.slots[0]["lost"] for each in slots), Counter[tuple[str, ...]]()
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


def _recovery(slot: SlotResult) -> Iterator[str]:
    if not (failure := slot.measured.get("failure")):
        return
    hit = sorted((e for e in slot.flows if e["accepted"] and e["lost"]), key=lambda e: -e["lost"])
    if hit:
        losses = (f"{each['id']} ({percent(each['lost'] / each['sent'])})" for each in hit)
        yield f"Packets were lost by {listed(losses)}."
    times = []
    for each in failure["parts"]:
        what = f"the {'repair' if each.get('is_repair') else 'failure'}"
        what += f" of {part_name(each['what'])}" * (len(failure["parts"]) > 1)
        if each["recovery_seconds"] is not None:
            times.append(f"{what} in {duration(each['recovery_seconds'])}")
        elif each.get("is_undone"):
            yield f"The controllers had not reacted to {what} before it was over."
    if times:
        yield f"The controllers dealt with {listed(times)}."
    if seconds := failure.get("delivered_again_seconds"):
        since = f"{duration(seconds)} after the {'first ' * (len(failure['parts']) > 1)}failure"
        slot_s = slot.measured.get("simulation", {}).get("duration_s", math.inf)
        if failure["parts"][0].get("at_s", 0) + seconds > slot_s:
            yield "Some flows that are still served arrived again only after the slot had ended."
        else:
            yield f"Every flow that is still served arrived again {since}."


def _overfull(slot: SlotResult) -> list[Row]:
    def offered(queue: Row) -> float:
        if "offered_bytes" not in queue:
            return float(queue["utilisation"])
        return float(
            queue["offered_bytes"] / slot.measured["bytes_per_mbps"] / queue["capacity_mbps"]
        )

    return [e for e in queues(slot) if offered(e) > _OVERFULL and not e.get("dropped")]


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
    if over := _overfull(slot):
        names = capitalised(names_of(map(switches_of, over)))
        if "simulation" in slot.measured:
            yield f"{names} ran over capacity, and only queueing hid the excess."
        else:
            yield f"{names} would be over capacity at true rates, and lose packets."


def _delays(slot: SlotResult) -> Iterator[str]:
    if not (delay := slot.measured.get("delay_ms")):
        return
    mean, tail = milliseconds(delay["mean"]), milliseconds(delay["p99"])
    text = f"Packets took {mean} on average, and 99% at most {tail}"
    timed = {e["id"]: e["delay_ms"]["p99"] for e in slot.measured["flows"] if e["delay_ms"]}
    if len(timed) > 1 and not completion_of(slot):
        slowest = max(timed, key=timed.__getitem__)
        text += f"; for the slowest flow, {slowest}, that is {milliseconds(timed[slowest])}"
    yield f"{text}."
    longest = max(queues(slot), key=lambda each: wait_ms(each, "mean"), default=None)
    if longest and wait_ms(longest, "mean") > _NOTABLE_WAIT * delay["mean"]:
        mean, most = (milliseconds(wait_ms(longest, which)) for which in ("mean", "max"))
        yield f"They waited longest at {name_of(longest)}: {mean} on average, and up to {most}."
