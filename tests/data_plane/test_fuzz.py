"""A damaged program is refused with a clear error, or it runs. It never brings the switch down.

Each case pushes one with P4Runtime, writes entries, sends frames, and reads everything back. It
depends only on its program and its number. tests/capped.py says how to ask for more cases.
"""

import asyncio
import copy
import functools
import json
import logging
import os
import random
import re
import tempfile
from collections import defaultdict
from contextlib import suppress

import pytest
from finsy.proto import p4r

from control_plane.p4runtime.client import schema_of
from data_plane.errors import SwitchFailed
from data_plane.switch.p4runtime.arbitration import Client
from data_plane.switch.p4runtime.service import Service
from data_plane.switch.p4runtime.values import Refusal
from data_plane.switch.pipeline import LOG
from data_plane.switch.switch import EmbeddedSwitch
from p4src.compiler import compiled_program
from tests.capped import Capped, case_numbers
from tests.data_plane.small_programs import NAMES, PROGRAMS, small_frame, small_writes
from tests.topologies.test_fuzz import INTERNAL

NUMBERS = [-1, 0, 1, 2, 3, 7, 8, 9, 63, 64, 65, 511, 512, 4096, 1 << 16, 1 << 28, 1 << 31, 1 << 70]
JUNK = [None, True, False, 2.5, float("nan"), "", "*", "\ud800", "i", [], {}, *NUMBERS]
READ = [each.name for each in p4r.Entity.DESCRIPTOR.fields]
CPU_PORT = 3


@functools.cache
def original(name):
    """Without the parts that only say where in the source a thing came from."""
    program = compiled_program(PROGRAMS / name)

    def lean(node):
        return {key: each for key, each in node.items() if key not in ("source_info", "__meta__")}

    return json.loads(program.pipeline.read_text(), object_hook=lean), schema_of(program)


def places(node, path=()):
    """Each value's container and key, and what it is for: the last names on the way to it."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        here = (*path, key) if isinstance(key, str) else (*path[:-1], f"{path[-1]}[]")
        yield node, key, here[-2:]
        if isinstance(value, dict | list):
            yield from places(value, here)


def rename(program, old, new):
    for node, key, _ in list(places(program)):
        if node[key] == old:
            node[key] = copy.deepcopy(new)


def damage(program, draw):
    """Most changes keep the shape, so that they get as far as the machine code."""
    by_purpose = defaultdict(list)
    for node, key, purpose in places(program):
        by_purpose[purpose].append((node, key))
    alike = draw.choice(list(by_purpose.values()))
    (node, key), (other, other_key) = draw.choice(alike), draw.choice(alike)
    value, how = node[key], draw.random()
    if how < 0.1 and isinstance(value, str):
        rename(program, value, draw.choice(["", "\ud800", None, 0, other[other_key]]))
    elif how < 0.15:
        node[key] = copy.deepcopy(draw.choice(JUNK))
    elif how < 0.25:
        del node[key]
    elif how < 0.35 and isinstance(node, list):
        node.insert(key, copy.deepcopy(other[other_key]))
    elif how < 0.8 and isinstance(value, bool):
        node[key] = not value
    elif how < 0.8 and isinstance(value, int):
        node[key] = draw.choice([draw.choice(NUMBERS), value + 8 * draw.choice(NUMBERS)])
    elif how < 0.8 and isinstance(value, str) and value.startswith("0x"):
        node[key] = hex(draw.choice([draw.choice(NUMBERS), (1 << draw.choice(NUMBERS[1:15])) - 1]))
    else:
        node[key] = copy.deepcopy(other[other_key])


def damage_p4info(message, draw):
    """One number of it, or one of its parts less."""
    field, value = draw.choice(message.ListFields() or [(None, None)])
    if field is None or field.type == field.TYPE_STRING or draw.random() < 0.1:
        message.ClearField(field.name) if field else None
    elif field.message_type and not field.message_type.GetOptions().map_entry:
        damage_p4info(draw.choice(value) if field.is_repeated else value, draw)
    elif isinstance(value, int):
        with suppress(ValueError, TypeError):  # The field cannot hold that number.
            setattr(message, field.name, draw.choice([*NUMBERS, (1 << 31) - 1]))


def damaged(name, number):
    draw, (program, schema) = random.Random(f"{name}/{number}"), original(name)
    program, config = copy.deepcopy(program), schema.get_pipeline_config()
    for _ in range(draw.choice([1, 1, 2, 3])):
        damage(program, draw) if draw.random() < 0.9 else damage_p4info(config.p4info, draw)
    config.p4_device_config = json.dumps(program).encode()
    return config.SerializeToString()


async def exercise(name, config):
    switch, draw = EmbeddedSwitch("s", 0, CPU_PORT), random.Random(name)
    service, client = Service(switch), Client(lambda message: None)
    service.on_message(client, p4r.StreamMessageRequest(arbitration={}))
    try:
        service.set_pipeline(
            p4r.SetForwardingPipelineConfigRequest(action="VERIFY_AND_COMMIT", config=config)
        )
    except Refusal as refusal:
        assert re.fullmatch(r"[^\n]{20,600}", str(refusal))
        assert not INTERNAL.search(str(refusal)), refusal
        assert str(refusal).isprintable()
        return str(refusal)
    for updates in ([], *small_writes(name, draw)):
        encoded = [
            e if isinstance(e, p4r.Update) else e.encode_update(original(name)[1]) for e in updates
        ]
        with suppress(Refusal):
            service.write(p4r.WriteRequest(updates=encoded))
        for _ in range(60):
            frame = small_frame(name, draw) + draw.randbytes(draw.choice([0, 0, 40, 9000]))
            with suppress(SwitchFailed):  # A fault of the program stops BMv2 too.
                switch.receive(draw.randint(1, 2), frame[: draw.choice([None] * 5 + [0, 13])])
    for kind in READ:
        with suppress(Refusal):
            next(service.read(p4r.ReadRequest(entities=[{kind: {}}])), None)
    switch.report_idle_entries()
    switch.device.packet_io.packet_in(switch.device.packet_io.packet_out(p4r.PacketOut()))
    return "ran"


def answer_to(name, serialised):
    config = p4r.ForwardingPipelineConfig.FromString(serialised)
    LOG.setLevel(logging.INFO)
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        return asyncio.run(exercise(name, config))


def outcome(name, number):
    return "ran" if answer_to(name, damaged(name, number)) == "ran" else "refused"


@pytest.fixture(scope="module")
def capped():
    with Capped(is_guarded=True) as process:
        yield process


@pytest.mark.parametrize("name", ["queues", *NAMES])
def test_a_damaged_program_is_refused_or_runs_safely(capped, name):
    assert capped.outcomes(outcome, name, case_numbers(16)) == {"refused", "ran"}


def named(parts, name):
    return next(each for each in parts if each["name"].endswith(name))


def squaring(bits):
    def change(program, _):
        named(program["header_types"], "scalars_0")["fields"].append(["x", bits, False])
        x = {"type": "field", "value": ["scalars", "x"]}
        square = {"type": "expression", "value": {"op": "*", "left": x, "right": x}}
        named(program["actions"], "written")["primitives"][:0] = [
            {"op": "assign", "parameters": [x, {"type": "runtime_data", "value": 0}]},
            {
                "op": "assign",
                "parameters": [x, {"type": "expression", "value": {"op": "~", "right": x}}],
            },
            {"op": "assign", "parameters": [x, square]},
            {"op": "log_msg", "parameters": [{"value": "{}"}, {"value": [x]}]},
        ]

    return change


def with_entries(**values):
    def change(program, _):
        for node, key, _ in list(places(program)):
            if key in values and node[key] != []:
                node[key] = values[key]

    return change


def with_a_nameless_state(program, _):
    states = program["parsers"][0]["parse_states"]
    states.append(copy.deepcopy(states[0]) | {"name": "", "parser_ops": []})
    states[-1]["transitions"] = [{"value": "default", "next_state": None}]
    states[0]["transitions"] = [{"value": "default", "next_state": ""}]


def with_parameters_of(bits):
    def change(_, info):
        for each in (each for action in info.actions for each in action.params):
            each.bitwidth = bits

    return change


def with_a_huge_packet_out(_, info):
    header = info.controller_packet_metadata.add(preamble={"name": "packet_out"})
    for number in range(20):
        header.metadata.add(id=number, bitwidth=(1 << 31) - 1)


def without_a_header(program, _):
    named(program["actions"], "written")["primitives"][0]["parameters"][0]["value"][0] = "gone"


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (squaring(12_000), "^ran$"),
        (squaring(1 << 16), "does not support values of over 12,800 bits"),
        (with_entries(priority=-2), r"in table \S+, -2 is not a whole number"),
        (with_entries(prefix_length=1 << 40), r"in table \S+, \d+ is not a whole number"),
        (with_entries(action_data=["-0x1"]), "^ran$"),
        (with_a_nameless_state, "^ran$"),
        (with_parameters_of(-1), "fits its P4Info: -1 is not a whole number"),
        (with_a_huge_packet_out, "fits its P4Info: .* is not a whole number"),
        (without_a_header, r"in action \S*written, 'gone' is missing, or names nothing"),
    ],
)
def test_damage_that_a_search_seldom_draws(capped, change, expected):
    program, schema = original("keys")
    program, config = copy.deepcopy(program), schema.get_pipeline_config()
    change(program, config.p4info)
    config.p4_device_config = json.dumps(program).encode()
    assert re.search(expected, capped.call(answer_to, "keys", config.SerializeToString()))
