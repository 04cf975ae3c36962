"""What happened under a user's own P4 program, in sentences. There is no plan to compare with."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from p4steer.results.tables import Row, SlotResult
from p4steer.views.events import event_text
from p4steer.views.queues import dropping, fullest, name_of, wait_ms
from p4steer.views.transfer_times import completion_of, span, times_clause
from p4steer_base.phrases import capitalised, counted, listed, milliseconds, percent

_MOST_PLACES, _MOST_NAMES = 3, 6


def program_findings(slot: SlotResult) -> Iterator[str]:
    """What arrived, and then what was lost where."""
    whole = slot.row
    if slot.flows:
        delay = whole["delay_p99_ms"]
        within = f", 99% of them within {milliseconds(delay)}" if delay is not None else ""
        sent = counted(whole["sent"], "packet")
        yield f"Of the flows' {sent}, {whole['delivered']:,} arrived{within}."
    if slot.events:
        yield f"{capitalised(listed(map(event_text, slot.events), _MOST_NAMES))}."
    if completion := completion_of(slot):
        yield f"{capitalised(times_clause(completion))}."
    if senders := _hosts_that(slot, "sent"):
        receivers = _hosts_that(slot, "received") or "no host received any"
        yield f"Given packets: {senders}; {receivers}."
    for rows, key, text in (
        (slot.switches, "dropped", "The program dropped {} at {}."),
        (
            slot.switches,
            "unsent",
            "{} went to a port with no working link, or grew too long, at {}.",
        ),
        (slot.hosts, "unsent", "{} found their host's link down, at {}."),
        (dropping(slot), "dropped", "Full queues dropped {}, before {}."),
        (slot.links, "randomly_lost", "Lossy links lost {}, on {}."),
        (slot.flows, "changed", "{} arrived changed or with a wrong checksum, in {}."),
        (slot.flows, "stray", "{} arrived twice or at another host, in {}."),
        (slot.switches, "packet_ins", "{} left by the CPU port, at {}."),
    ):
        if places := sorted((e for e in rows if e.get(key)), key=lambda e: -e[key]):
            names = (e.get("switch") or e.get("host") or e.get("id") or name_of(e) for e in places)
            count = counted(sum(e[key] for e in places), "packet")
            yield text.format(count, listed(names, _MOST_PLACES))
            for each in places[:_MOST_PLACES]:
                if why := each.get(f"why_{key}"):
                    yield f"At {each['switch']}, {why}."
    if slot.flows and (link := fullest(slot)):
        yield (
            f"The fullest link, {link['from']} to {link['to']}, was "
            f"{percent(link['utilisation'])} full, with a mean queue of "
            f"{milliseconds(wait_ms(link, 'mean'))}."
        )
    yield from span(slot)


def stories(slot: SlotResult) -> Iterator[str]:
    """The lines that tell of each traced packet."""
    for (flow, packet), rows in groupby(slot.traces, lambda each: (each["flow"], each["packet"])):
        yield f"Packet {packet} of {flow}:"
        yield from told(list(rows))


def told(rows: Sequence[Row]) -> list[str]:
    """A line for each step of one packet, with the time since it was sent."""
    return [f"{1000 * (e['time_s'] - rows[0]['time_s']):9.3f} ms  {e['story']}" for e in rows]


def _hosts_that(slot: SlotResult, verb: str) -> str:
    counts = [(each["host"], each[verb]) for each in slot.hosts if each[verb]]
    if len(counts) > _MOST_NAMES:
        rest = [count for _, count in counts[_MOST_NAMES - 1 :]]
        counts[_MOST_NAMES - 1 :] = [(f"{len(rest):,} other hosts", sum(rest))]
    return listed((f"{name} {verb} {count:,}" for name, count in counts), _MOST_NAMES)
