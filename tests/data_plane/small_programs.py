"""Seeded rules and packets for the small programs in programs/, and a switch's answers."""

import random
from pathlib import Path

import finsy as fy
from finsy.proto import p4r

from p4src.compiler import compiled_program
from tests.data_plane.lone_switch import lone_switch

PROGRAMS = Path(__file__).parent / "programs"
NAMES = ("keys", "headers", "copies", "selectors", "unions", "externs", "arithmetic")
_ROUNDS, _FRAMES_A_ROUND = 12, 6
# Of a field of 12 bits, which BMv2 keeps in two bytes.
_PREFIXES = ((0, 4), (0, 2), (0x800, 5), (0x400, 6), (0xA00, 7), (0x600, 8), (0x010, 12))


def _entry(table, match, action, priority=0, **more):
    match = fy.P4TableMatch(match)
    return fy.P4TableEntry(table, match=match, action=action, priority=priority, **more)


def _prefix(prefix, value):
    return _entry("written_prefixes", {"c": prefix}, fy.P4TableAction("written", value=value))


def _key_writes(draw):
    rules = [_prefix(prefix, number) for number, prefix in enumerate(_PREFIXES, 1)]
    for priority in range(1, 13):
        low, mask = draw.randrange(1, 200), draw.choice([1, 0x801, 0x30])
        fields = {
            "a": (low, low + draw.randrange(56)),
            "b": draw.randrange(4),
            "c": (draw.getrandbits(12) & mask, mask),
        }
        match = {key: value for key, value in fields.items() if draw.random() < 0.7}
        rules.append(_entry("mixed", match, fy.P4TableAction("found", value=priority), priority))
    yield [+rule for rule in rules]
    yield [+_prefix((0x400, 2), 1)]


def _copy_writes(draw):
    yield [
        +fy.P4MulticastGroupEntry(1, replicas=[(2, 1), (3, 2), (3, 7)]),
        +fy.P4CloneSessionEntry(5, replicas=[(4, 3)]),
    ]


def _selector_writes(draw):
    def action(may_add=True):
        value = draw.randrange(256)
        if may_add and draw.random() < 0.5:
            return fy.P4TableAction("choose_sum", value=value, more=3)
        return fy.P4TableAction("choose", value=value)

    def member(profile, number):
        return fy.P4ActionProfileMember(profile, member_id=number, action=action())

    def group(number, **weights):
        members = [fy.P4Member(member_id=int(m[1:]), weight=w) for m, w in weights.items()]
        return fy.P4ActionProfileGroup("groups", group_id=number, members=members)

    def use(table, key, priority=0, **what):
        return _entry(table, {"key": key}, fy.P4IndirectAction(**what), priority)

    def own(key, *weights):
        return use("own", key, action_set=[(weight, action(False)) for weight in weights])

    yield [
        *(+member(profile, number) for profile in ("shared", "groups") for number in (4, 2, 3, 1)),
        *(+use("first", key, member_id=key + 1) for key in range(3)),
        +use("second", (1, 1), 5, member_id=2),
        +group(1, m1=1, m2=1, m4=1),
        +group(2, m3=2, m1=3),
        +use("grouped", 0, group_id=1),
        +use("grouped", 1, group_id=2),
        +use("grouped", 2, member_id=4),
        +own(0, 1, 1, 1),
        +own(1, 3, 1),
    ]
    yield [+member("shared", 1), ~member("shared", 9), +use("first", 3, member_id=9)]
    yield [~member("shared", 2), ~member("groups", 1), +group(1, m1=1), +group(3, m9=1)]
    yield [-member("shared", 2), -member("groups", 3), -group(1), -member("shared", 4)]
    yield [~group(1, m3=1, m2=2), +group(4, m1=0), +use("grouped", 3, group_id=8)]
    yield [~own(0, 2, 2), +own(2, 1), +member("sets", 1)]
    yield [-own(1), +own(3, 1, 2, 1), ~use("grouped", 2, group_id=2)]
    yield [-use("grouped", 1, group_id=2), ~use("grouped", 2, member_id=2), -group(2)]
    yield [+group(5, m4=2, m1=2), +use("grouped", 1, group_id=5)]


def _extern_writes(draw):
    """No meter earns tokens, so its colours do not depend on the time."""

    def config(committed, peak):
        return fy.P4MeterConfig(cir=0, cburst=committed, pir=0, pburst=peak)

    def metered(key, **more):
        return _entry("metered", {"b": key}, fy.P4TableAction("mark"), **more)

    yield [
        *(+metered(key, meter_config=config(key, 4)) for key in (1, 2)),
        +metered(3),
        *(fy.P4MeterEntry("by_packets", index=n, config=config(2 * n, 7)) for n in range(3)),
        fy.P4MeterEntry("by_bytes", index=1, config=config(100, 300)),
        +fy.P4DigestEntry("sample_t", max_list_size=1, ack_timeout_ns=10**12),
    ]
    yield [
        +fy.P4DigestEntry("sample_t", max_list_size=1),
        fy.P4MeterEntry(
            "by_packets", index=0, config=fy.P4MeterConfig(cir=9, cburst=1, pir=1, pburst=1)
        ),
        # BMv2 has kept half of what it refused, so the meter is set again before it is used.
        fy.P4MeterEntry("by_packets", index=0, config=config(0, 5)),
    ]
    yield [fy.P4MeterEntry("by_packets", index=0, config=config(1, 2))]
    yield [fy.P4DirectMeterEntry(table_entry=metered(3), config=config(1, 3))]
    yield [fy.P4MeterEntry("by_packets", index=1), ~metered(1)]


def _arithmetic_writes(draw):
    def wide(value):
        return fy.P4TableAction("widen", value=value)

    yield [
        *(
            +_entry("wide_ternary", {"wide": (draw.getrandbits(200) & mask, mask)}, found, n)
            for n in range(1, 17)
            for mask in [1 << draw.randrange(50, 193) | 1 << draw.randrange(50, 193)]
            for found in [fy.P4TableAction("found", value=n)]
        ),
        *(
            +_entry("wide_exact", {"first": 2, "top": top << 190}, wide(draw.getrandbits(150)))
            for top in (0, 1, 4, 6)
        ),
    ]


def _union_writes(draw):
    yield [p4r.Update(type="MODIFY", entity=p4r.Entity(value_set_entry=p4r.ValueSetEntry()))]


_WRITES = {
    "keys": _key_writes,
    "copies": _copy_writes,
    "selectors": _selector_writes,
    "unions": _union_writes,
    "externs": _extern_writes,
    "arithmetic": _arithmetic_writes,
}
_READS = {
    "keys": [*map(fy.P4TableEntry, ("mixed", "written_prefixes")), fy.P4CounterEntry("by_b")],
    "copies": [fy.P4MulticastGroupEntry(), fy.P4CloneSessionEntry()],
    "selectors": [
        *map(fy.P4TableEntry, ("first", "second", "grouped", "own")),
        *map(fy.P4ActionProfileMember, ("shared", "groups")),
        fy.P4ActionProfileGroup("groups"),
    ],
    "externs": [
        *map(fy.P4MeterEntry, ("by_packets", "by_bytes")),
        fy.P4DirectMeterEntry(table_entry=fy.P4TableEntry("metered")),
        fy.P4DigestEntry("sample_t"),
    ],
    "arithmetic": [*map(fy.P4TableEntry, ("wide_ternary", "wide_exact"))],
}


def small_writes(name, draw):
    return _WRITES.get(name, lambda _: iter(()))(draw)


def small_frame(name, draw):
    body = draw.randbytes(draw.choice([0, 2, 7, 12, 12, 12, 12]))
    if name == "headers" and draw.random() < 0.3:
        body = draw.choice([b"\x0a", b"\x02\x04\x06", b"\xc0\x3f\xff", b"\x03\x03"]) + body
    return b"\x02" + draw.randbytes(11) + b"\x88\xb5" + body


async def small_answers(backend, name, seed=0, expected=None):
    """Each round's write and what then came out, and at last the entities as they are read back."""
    draw, rounds, digests = random.Random(f"{name}/{seed}"), [], []
    writes = small_writes(name, draw)
    async with lone_switch(backend, compiled_program(PROGRAMS / name)) as lone:

        async def collect_digests():
            async for found in lone.switch.read_digests("sample_t"):
                digests.extend(map(repr, found))

        if name == "externs":
            lone.switch.create_task(collect_digests())
        for number in range(_ROUNDS):
            status = await lone.status_of(*next(writes, ()))
            for _ in range(_FRAMES_A_ROUND):
                await lone.send(1, small_frame(name, draw))
            outputs = await lone.outputs(expected and len(expected[number]) - 1)
            rounds.append(
                [" ".join(status), *(f"{p} {frame[14:].hex()}" for p, frame, _ in outputs)]
            )
        await lone.outputs()
        found = [each async for each in lone.switch.read(_READS.get(name, []))]
    for each in found:
        for unordered in {"replicas", "members"}.intersection(dir(each)):
            setattr(each, unordered, sorted(getattr(each, unordered) or (), key=repr))
    if backend.needs_bmv2:  # It lists a member once for each unit of its weight.
        found = list({repr(each): each for each in found}.values())
    return [*rounds, sorted(map(repr, found)), sorted(digests)]
