"""Seeded rules and packets for the small programs in tests/programs, and a switch's answers."""

import random
from pathlib import Path

import finsy as fy

from p4src.compiler import compiled_program
from tests.data_plane.lone_switch import lone_switch

PROGRAMS = Path(__file__).parent / "programs"
NAMES = ("keys", "headers", "copies")
_ROUNDS, _FRAMES_A_ROUND = 12, 6
# Of a field of 12 bits, which BMv2 keeps in two bytes.
_PREFIXES = ((0, 4), (0, 2), (0x800, 5), (0x400, 6), (0xA00, 7), (0x600, 8), (0x010, 12))


def _prefix(prefix, value):
    action = fy.P4TableAction("written", value=value)
    return fy.P4TableEntry("written_prefixes", match=fy.P4TableMatch(c=prefix), action=action)


def _rules(name, draw):
    if name == "copies":
        yield fy.P4MulticastGroupEntry(1, replicas=[(2, 1), (3, 2), (3, 7)])
        yield fy.P4CloneSessionEntry(5, replicas=[(4, 3)])
    for number, prefix in enumerate(_PREFIXES if name == "keys" else (), 1):
        yield _prefix(prefix, number)
    for priority in range(1, 13) if name == "keys" else ():
        low, mask = draw.randrange(1, 200), draw.choice([1, 0x801, 0x30])
        fields = {
            "a": (low, low + draw.randrange(56)),
            "b": draw.randrange(4),
            "c": (draw.getrandbits(12) & mask, mask),
        }
        match = fy.P4TableMatch(
            {key: value for key, value in fields.items() if draw.random() < 0.7}
        )
        yield fy.P4TableEntry(
            "mixed",
            match=match,
            priority=priority,
            action=fy.P4TableAction("found", value=priority),
        )


def _frame(name, draw):
    body = draw.randbytes(draw.choice([0, 2, 7, 12, 12, 12, 12]))
    if name == "headers" and draw.random() < 0.3:
        body = draw.choice([b"\x0a", b"\x02\x04\x06", b"\xc0\x3f\xff", b"\x03\x03"]) + body
    return b"\x02" + draw.randbytes(11) + b"\x88\xb5" + body


async def small_answers(backend, name, expected=None):
    """What came out in each round, and then the tables and counters as they are read back."""
    draw, rounds = random.Random(name), []
    async with lone_switch(backend, compiled_program(PROGRAMS / name)) as lone:
        assert await lone.status_of(*(+rule for rule in _rules(name, draw))) == ["OK"]
        if name == "keys":
            assert await lone.status_of(+_prefix((0x400, 2), 1)) == [
                "UNKNOWN",
                "0:INVALID_ARGUMENT",
            ]
        for number in range(_ROUNDS):
            for _ in range(_FRAMES_A_ROUND):
                await lone.send(1, _frame(name, draw))
            outputs = await lone.outputs(expected and len(expected[number]))
            rounds.append([f"{port} {frame[14:].hex()}" for port, frame, _ in outputs])
        wanted = {
            "keys": [
                *map(fy.P4TableEntry, ("mixed", "written_prefixes")),
                fy.P4CounterEntry("by_b"),
            ],
            "copies": [fy.P4MulticastGroupEntry(), fy.P4CloneSessionEntry()],
        }
        found = [each async for each in lone.switch.read(wanted.get(name, []))]
    for each in found:
        if hasattr(each, "replicas"):
            each.replicas = sorted(each.replicas, key=repr)
    return [*rounds, sorted(map(repr, found))]
