"""The failures that a run is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from topologies.errors import InputError, unknown
from topologies.model import Topology
from topologies.outage import DEDICATED_ROOT, Part, PartKind, ranked_controllers

# Whichever controller is the root when the failure comes.
THE_ROOT = Part("controller", (DEDICATED_ROOT,))


@dataclass(frozen=True)
class Failure:
    part: Part
    slot: int


def parse_failures(
    texts: Sequence[str], topology: Topology, slots: Sequence[int], flat: bool
) -> list[Failure]:
    """From KIND:WHAT@SLOT. Raises InputError for all that are wrong."""
    failures, problems = [], []
    for text in texts:
        try:
            failures.append(_parse(text, topology, slots))
        except ValueError as error:
            problems.append(f"--fail {text}: {error}")
    living = ranked_controllers(topology, flat)
    failed: set[Part] = set()
    for failure in sorted(failures, key=lambda each: each.slot):
        part = (
            Part("controller", (living[0],))
            if failure.part == THE_ROOT and living
            else failure.part
        )
        if part in failed:
            problems.append(f"--fail: {part} has already failed in slot {failure.slot}")
        elif part.kind == "controller":
            living = [name for name in living if name != part.ids[0]]
        failed.add(part)
    if not set(living) - {DEDICATED_ROOT}:
        problems.append("--fail: at least one local controller must stay alive")
    if problems:
        raise InputError(*problems)
    return failures


def _parse(text: str, topology: Topology, slots: Sequence[int]) -> Failure:
    what, at, slot = text.rpartition("@")
    kind, colon, name = (piece.strip() for piece in what.partition(":"))
    if not (at and colon and slot.strip().isdecimal()):
        raise ValueError("write KIND:WHAT@SLOT, such as link:s4,s11@1")
    if int(slot[:18]) not in slots:
        raise ValueError(
            f"the run has no slot {slot}; its last is {slots[-1]}, and --slots draws more"
        )
    parts: dict[str, dict[str, Part]] = {
        "link": {
            ",".join(ends): Part("link", (link.a, link.b))
            for link in topology.links
            for ends in ((link.a, link.b), (link.b, link.a))
        },
        "switch": {each: Part("switch", (each,)) for each in topology.switch},
        "middlebox": {s.id: Part("middlebox", (s.id,)) for s in topology.switches if s.middlebox},
        "controller": {"root": THE_ROOT}
        | {c.id: Part("controller", (c.id,)) for c in topology.controllers},
    }
    if kind not in parts:
        raise ValueError(unknown("kind of failure", kind, get_args(PartKind)))
    if name not in parts[kind]:
        raise ValueError(unknown(kind, name, parts[kind]))
    return Failure(parts[kind][name], int(slot))
