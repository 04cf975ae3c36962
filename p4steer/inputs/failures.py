"""The failures and repairs that a user asks for."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from p4steer_base.errors import InputError, unknown
from topologies.model import Topology
from topologies.outage import DEDICATED_ROOT, Outage, Part, ranked_controllers

# To fail, whichever controller is the root just then. To repair, the first in rank.
THE_ROOT = Part("controller", (DEDICATED_ROOT,))

_WHEN = re.compile(r"(?P<what>.*)@\s*(?P<slot>\d+)\s*(:(?P<seconds>[^@,]*))?", re.S)

Action = Literal["fail", "freeze", "repair"]


@dataclass(frozen=True)
class Event:
    """Something that is done to a part. Only a controller can freeze."""

    part: Part
    action: Action = "fail"

    def __str__(self) -> str:
        return str(self.part).replace("controller", "freeze", self.action == "freeze")


@dataclass(frozen=True)
class TimedEvent:
    """An event that comes `at_s` seconds into a slot."""

    event: Event
    slot: int
    at_s: float


def parse_failures(
    texts: Sequence[str],
    topology: Topology,
    slots: Sequence[int],
    flat: bool,
    repairs: Sequence[str] = (),
    slot_s: float = 1.0,
) -> list[TimedEvent]:
    """From KIND:WHAT[@SLOT[:SECONDS]], in order of time. An InputError lists what is wrong."""
    ranked = ranked_controllers(topology, flat)
    return timed_events(
        texts, repairs, slots, slot_s, partial(parse_event, topology=topology), ranked
    )


def timed_events(
    failures: Sequence[str],
    repairs: Sequence[str],
    slots: Sequence[int],
    slot_s: float,
    event_of: Callable[..., Event],
    ranked: Sequence[str] = (),
    broken: Collection[Part] = (),
) -> list[TimedEvent]:
    """The same for any network, whose `ranked` controllers and `broken` parts are these."""
    events, problems = [], []
    for flag, given in (("repair", repairs), ("fail", failures)):
        for text in given:
            try:
                what, slot, at_s = parse_time(text, slots, slot_s)
                event = event_of(what, is_repair=flag == "repair")
                events.append((TimedEvent(event, slot, at_s), f"--{flag} {text}"))
            except ValueError as error:
                problems.append(f"--{flag} {text}: {error}")
    events.sort(key=lambda each: (each[0].slot, each[0].at_s))
    for timed, words in events:
        try:
            broken = broken_after(checked_event(timed.event, ranked, broken), broken)
        except ValueError as error:
            problems.append(f"{words}: {error}")
    if problems:
        raise InputError(*problems)
    return [timed for timed, _ in events]


def parse_outage(texts: Sequence[str], topology: Topology) -> Outage:
    """The parts that a plan is to do without. It has no time for them to fail at."""
    for text in texts:
        if _WHEN.fullmatch(text):
            raise InputError(f"--fail {text}: a plan has no time in it; leave out the @")
    events = parse_failures(texts, topology, [0], flat=False)
    return frozenset(each.event.part for each in events) - {THE_ROOT}


def parse_event(text: str, topology: Topology, is_repair: bool = False) -> Event:
    """The event that KIND:WHAT names, such as link:s4,s11. Raises ValueError."""
    kind, colon, name = (piece.strip() for piece in text.partition(":"))
    if not colon:
        raise ValueError("write KIND:WHAT, such as link:s4,s11")
    controllers = {"root": THE_ROOT} | {
        each.id: Part("controller", (each.id,)) for each in topology.controllers
    }
    parts: dict[str, dict[str, Part]] = {
        "link": {
            ",".join(ends): Part("link", (link.a, link.b))
            for link in topology.links
            for ends in ((link.a, link.b), (link.b, link.a))
        },
        "switch": {each: Part("switch", (each,)) for each in topology.switch},
        "middlebox": {s.id: Part("middlebox", (s.id,)) for s in topology.switches if s.middlebox},
        "controller": controllers,
        "freeze": controllers,
    }
    if kind not in parts:
        raise ValueError(unknown("kind of failure", kind, parts))
    if name not in parts[kind]:
        raise ValueError(unknown("controller" if kind == "freeze" else kind, name, parts[kind]))
    action: Action = "repair" if is_repair else "freeze" if kind == "freeze" else "fail"
    return Event(parts[kind][name], action)


def with_root_named(event: Event, ranked: Sequence[str], broken: Collection[Part]) -> Event:
    """The event with THE_ROOT replaced by the controller that it stands for."""
    if event.part != THE_ROOT:
        return event
    parts = [Part("controller", (name,)) for name in ranked]
    meant = (part for part in parts if event.action == "repair" or part not in broken)
    return Event(next(meant, parts[0]), event.action)


def checked_event(event: Event, ranked: Sequence[str], broken: Collection[Part]) -> Event:
    """With the root by its name. Raises ValueError if it cannot happen while these are `broken`."""
    living = [name for name in ranked if Part("controller", (name,)) not in broken]
    event = with_root_named(event, ranked, broken)
    if event.action == "repair":
        if event.part not in broken:
            raise ValueError(f"{event.part} has not failed")
        if event.part.kind == "middlebox" and Part("switch", event.part.ids) in broken:
            raise ValueError(f"its switch is down; repair switch:{event.part.ids[0]}")
    elif event.part in broken:
        raise ValueError(f"{event.part} has already failed")
    elif event.part.kind == "controller" and not set(living) - {DEDICATED_ROOT, event.part.ids[0]}:
        raise ValueError("at least one local controller must stay alive")
    return event


def broken_after(event: Event, broken: Collection[Part]) -> set[Part]:
    """A switch that is started again has a working middlebox."""
    if event.action != "repair":
        return {*broken, event.part}
    with_it = [Part("middlebox", event.part.ids)] if event.part.kind == "switch" else []
    return set(broken) - {event.part, *with_it}


def parse_time(text: str, slots: Sequence[int], slot_s: float) -> tuple[str, int, float]:
    """Split WHAT@SLOT:SECONDS. By default it is the first slot's middle. Raises ValueError."""
    when = _WHEN.fullmatch(text)
    what, slot = (when["what"], int(when["slot"][:18])) if when else (text, slots[0])
    if slot not in slots:
        raise ValueError(
            f"the run has no slot {slot}; its last is {slots[-1]}, and --slots draws more"
        )
    if not (when and when["seconds"] is not None):
        return what, slot, slot_s / 2
    try:
        at_s = float(when["seconds"].strip().removesuffix("s"))
    except ValueError:
        raise ValueError("write the time as @SLOT:SECONDS, such as @0:0.25") from None
    if not 0 <= at_s < slot_s:
        raise ValueError(f"a slot lasts {slot_s:g} s, so {at_s:g} s is not within it")
    return what, slot, at_s
