"""Seeded rules and packets for our program, and a switch's answers to them.

`python -m tests.data_plane.parity` records BMv2's answers again, after an edit to the P4 program.
"""

import asyncio
import hashlib
import json
import random
import subprocess
from copy import copy
from pathlib import Path

import finsy as fy

from data_plane.backends.catalogue import BMV2_PROGRAM, choose_backend
from p4src.compiler import compiled_program
from tests.data_plane.lone_switch import PORTS, lone_switch
from tests.data_plane.small_programs import NAMES, small_answers
from topologies.wiring import CPU_PORT

RECORDING = Path(__file__).parent / "recordings" / "bmv2_main.json"
RECORDED_SEEDS = (1, 2)
LABELS = (1, 2, 3)
ROUNDS, FRAMES_A_ROUND = 8, 40


def entry(table, match, action, priority=0, **parameters):
    return fy.P4TableEntry(
        table,
        match=fy.P4TableMatch(match),
        action=fy.P4TableAction(action, **parameters),
        priority=priority,
    )


def function(draw, label, step):
    match, common = {"label": label, "step": step}, {"function": draw.getrandbits(16)}
    kind = draw.choice(["compress", "compress", "encapsulate", "encapsulate", "inspect"])
    if draw.random() < 0.3:
        ends = {"source": draw.getrandbits(32), "destination": draw.getrandbits(32)}
        return entry("chain", match, draw.choice(["vxlan", "geneve", "gre"]), **common, **ends)
    if draw.random() < 0.1:
        return entry("chain", match, "hand_off", **common, port=4)
    if kind == "compress":
        common["ratio"] = draw.choice([0, 13107, 39322, 60000, 65536])
        if draw.random() < 0.5:
            kind, common["slack"] = "compress_again", draw.choice([0, 9, 400, 0x3FFF])
            common["peak_ratio"] = draw.choice([65536, 109227, 327680, 0xFFFFFF])
    if kind == "encapsulate":
        common["ratio"] = draw.choice([65536, 98304, 131072, 0xFFFFFF])
        common |= {"overhead": draw.choice([0, 0, 76]), "reserve": draw.choice([0, 4, 500])}
    return entry("chain", match, kind, **common)


def forwarding(draw, table, match, priority=0):
    action = draw.choice(["forward", "process_and_forward", "process_and_forward"])
    return entry(table, match, action, priority, port=draw.choice([0, 0, 0, 3, 4, 4, 9]))


def rules(draw):
    """A tie has no defined winner, so entries that overlap never share a priority, in any round."""
    priorities = (4 * each for each in draw.sample(range(1, 24), 20))
    yield entry("port", {"port": 1}, "from_host")
    yield from (
        entry("port", {"port": p}, "from_switch", link=draw.getrandbits(16)) for p in (2, 3)
    )
    yield entry("port", {"port": 4}, "from_middlebox")
    yield entry("probe", {"port": 2}, "answer")
    yield entry("outage", {"label": (draw.choice([3, 4, 4, 4]), 7)}, "out_of_order", 1)
    for host in (0, 1):
        yield entry("deliver", {"host": host}, "to_host", port=host + 1, mac=draw.getrandbits(48))
    for length in (16, 24, 31):
        prefix = (0x64400000, length)
        yield entry("route", {"destination": prefix}, "next_hop", port=draw.choice([0, 3, 4]))
    yield entry("classify", {"destination": (0, 3)}, "join", 101, label=0)
    yield entry("classify", {"destination": (0x107, 0x1FF)}, "reject", 100)
    yield entry(
        "classify", {"destination6": (2, 3), "version": (6, 15)}, "alias", 102, address=0x64400100
    )
    yield entry(
        "classify",
        {"source_ports": (2, 9), "has_ports": (1, 1), "protocol": (6, 255)},
        "join_matched",
        103,
        label=2,
    )
    yield entry("owner", {"label": 2, "destination": (1, 1)}, "owned_by", 1, host=1)
    yield entry("classify", {"source_ports": (1, 1)}, "join_shared", 104, label=5)
    yield entry("classify", {"source6": (1, 1)}, "join_matched_shared", 105, label=5)
    for bucket in range(0, 256, 16):
        key = {"label": 5, "bucket": (bucket, 0xF0)}
        yield entry("share", key, "take_route", 1, label=draw.choice(LABELS))
    # A timeout is never or at once, since the two switches' clocks differ.
    cells = {
        "first": 7,
        "count": draw.choice([1, 3, 3, 256]),
        "idle_us": (draw.random() < 0.8) << 47,
    }
    yield entry("classify", {"destination": (4, 4)}, "join_shared", 106, label=6)
    yield entry("cells", {"label": 6}, "use_cells", **cells)
    for site, bucket in enumerate(range(0, 256, 64), 1):
        key, label = {"label": 6, "bucket": (bucket, 0xC0)}, draw.choice(LABELS)
        yield entry("share", key, "take_site", 1, label=label, site=site)
        yield entry("keep", {"label": 6, "site": site}, "keep_route", 1, label=draw.choice(LABELS))
    for label in LABELS[:2]:  # Other cells, since BMv2 may let a later frame overtake that pass.
        yield entry("remember", {"label": label}, "note_site", **cells | {"first": 999, "site": 1})
    layers = [
        ("restore", {}),
        ("decapsulate", {"overhead": 24}),
        ("hand_back", {"function": 7, "port": 4}),
    ]
    for undone, (action, parameters) in enumerate([draw.choice(layers), ("done", {})]):
        yield entry("undo", {"label": 3, "undone": undone}, action, **parameters)
    for label in LABELS:
        yield entry(
            "classify",
            {"destination": (label, label)},
            "join",
            next(priorities) + label,
            label=label,
        )
        steps = draw.randint(1, 4)
        yield from (function(draw, label, n) for n in range(steps))
        yield entry("chain", {"label": label, "step": steps}, "finish")
        for step in (0, 1):
            key = {"label": label, "step": step}
            yield forwarding(draw, "direct", key)
            yield forwarding(draw, "redirect", key | {"microflow": (1, 1)}, next(priorities))
            yield forwarding(draw, "redirect", key | {"microflow": (6, 6)}, next(priorities) + 1)
        yield entry("admit", {"label": label, "microflow": 0x64400002}, "admitted")


def ip_packet(draw):
    start = bytes(
        [draw.choice([0x45] * 5 + [0x46]), 0, 0, 0, 0, 0, 0, draw.choice([0] * 5 + [9]), 64]
    )
    start += bytes([draw.choice([17, 17, 6, 1]), 0, 0, 100, 64, 0, 1, 100, 64])
    start += bytes([draw.choice([0, 0, 1, 2]), draw.randrange(8), 0, draw.randint(1, 2), 0, 9])
    for _ in range(draw.randrange(5)):
        count = draw.randrange(300)
        start += draw.choice(
            [bytes(count), draw.randbytes(count), draw.randbytes(4) * (count // 4)]
        )
    return start[: draw.choice([980] * 9 + [draw.randrange(30)])]


def ipv6_packet(draw):
    """With up to three extension headers, or as a neighbour solicitation."""
    addresses = draw.randbytes(32)
    if draw.random() < 0.3:
        return bytes.fromhex("6000000000203aff") + addresses + b"\x87\0" + draw.randbytes(30)
    protocol, body = draw.choice([6, 17, 44]), bytes([0, draw.randint(1, 2)]) + draw.randbytes(30)
    for _ in range(draw.randrange(4)):
        length = draw.choice([0, 1, 15, 16])
        body = bytes([protocol, length]) + bytes(6 + 8 * length) + body
        protocol = draw.choice([0, 43, 60])
    whole = b"\x60" + bytes(5) + bytes([protocol, 64]) + addresses + body
    return whole[: draw.choice([980] * 5 + [draw.randrange(60)])]


def frame(draw):
    """A tag, up to two layers with any settings, and a packet that may be cut short."""
    ether_type, body = (
        draw.choice([0x0800] * 14 + [0x86DD] * 5 + [0x0806, 0x88CC, 0x88CC]),
        ip_packet(draw),
    )
    if ether_type == 0x86DD:
        body = ipv6_packet(draw)
    if ether_type == 0x0806:
        body = bytes.fromhex("000108000604000" + draw.choice("112")) + draw.randbytes(20)
    for _ in range(draw.choice([0, 0, 0, 1, 2])):
        padding, is_tunnel = draw.randrange(40), draw.random() < 0.5
        maps = [draw.choice([0, 0xFFFF, draw.getrandbits(16), draw.getrandbits(3)]) for _ in "zr"]
        fields = [ether_type, draw.choice([padding] * 9 + [2000]), *([] if is_tunnel else maps)]
        body = b"".join(field.to_bytes(2) for field in fields) + bytes(padding) + body
        ether_type = 0x88B5 if is_tunnel else 0x88B6
    tag = bytes(
        [4 * draw.randrange(4) + 2, 0, 100, 64, 0, draw.randrange(8), 4 * draw.randrange(2) + 2]
    )
    tag += bytes([draw.choice([0, 1, *[200] * 9]), 0, draw.choice([0, *LABELS, *LABELS, 4])])
    tag += draw.randbytes(2)
    return tag + ether_type.to_bytes(2) + body[:980]


def stimulus(draw):
    port = draw.choice([1, 1, 1, 1, 2, 2, 3, 3, PORTS[-1], CPU_PORT])
    if port == PORTS[-1] and draw.random() < 0.8:  # As from an attached middlebox.
        plain, flags = frame(draw), draw.choice([0, 3, 0x8200])
        return port, plain[:12] + b"\x88\xb7" + plain[12:14] + b"\0\7" + flags.to_bytes(2) + plain[
            14:
        ]
    if port == CPU_PORT:
        return port, fy.P4PacketOut(frame(draw), label=draw.choice(LABELS))
    return port, frame(draw)


async def answers(backend, seed, expected=None):
    """For each round: the writes' statuses, what came out, and every entry with its counters.

    `expected` is another switch's answers, and only says how many frames to wait for.
    """
    draw, rounds, installed = random.Random(seed), [], []
    async with lone_switch(backend, compiled_program()) as lone:
        for number in range(ROUNDS):
            dropped = [rule for rule in installed if draw.random() < 0.7]
            fresh = [rule for rule in rules(draw) if draw.random() < 0.95]
            writes = [
                await lone.status_of(*(-copy(rule) for rule in dropped + fresh[:2])),
                await lone.status_of(*(+copy(rule) for rule in fresh)),
                await lone.status_of(*(~copy(rule) for rule in fresh[-6:])),
            ]
            for _ in range(FRAMES_A_ROUND):
                await lone.send(*stimulus(draw))
            outputs = await lone.outputs(expected and len(expected[number]["outputs"]))
            counters, installed = await read_back(lone.switch)
            shown = [
                f"{port} {len(data)} {digest(data)} {fields}".strip()
                for port, data, fields in outputs
            ]
            rounds.append({"writes": writes, "outputs": shown, "counters": counters})
    return rounds


async def read_back(switch):
    lines, entries = {}, []
    for table in switch.p4info.tables:
        wanted = fy.P4TableEntry(
            table.alias, counter_data=table.direct_counter and fy.P4CounterData()
        )
        found = [each async for each in switch.read(wanted)]
        found.sort(key=lambda each: f"{sorted(each.match.items())} {each.priority}")
        entries += [
            fy.P4TableEntry(table.alias, match=e.match, action=e.action, priority=e.priority)
            for e in found
        ]
        text = repr(
            [
                (sorted(e.match.items()), e.priority, e.action.name, sorted(e.action.args.items()))
                for e in found
            ]
        )
        counts = [f"{c.packet_count}/{c.byte_count}" for e in found if (c := e.counter_data)]
        lines[table.alias] = " ".join([digest(text.encode()), *counts])
    return lines, entries


def digest(data):
    return hashlib.sha256(data).hexdigest()[:12]


def program_digest():
    return digest(compiled_program().pipeline.read_bytes().strip())


async def record():
    bmv2 = choose_backend("bmv2")
    version = subprocess.run([BMV2_PROGRAM, "--version"], capture_output=True, text=True).stdout
    seeds = {seed: await answers(bmv2, seed) for seed in RECORDED_SEEDS}
    recording = {"bmv2": version.strip(), "program": program_digest(), "seeds": seeds}
    recording["small"] = {name: await small_answers(bmv2, name) for name in NAMES}
    RECORDING.write_text(json.dumps(recording, indent=0) + "\n")


if __name__ == "__main__":
    asyncio.run(record())
