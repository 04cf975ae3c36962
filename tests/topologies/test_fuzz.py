"""Damaged files give a usable result or a clear error, and never a traceback.

A case depends only on its sample and its number. tests/capped.py says how to ask for more.
"""

import json
import random
import re
import tempfile
from pathlib import Path

import pytest

from p4steer.inputs.scenario import load_scenario
from p4steer_base.errors import InputError
from tests.builders import ALL, network
from tests.capped import Capped, case_numbers
from tests.topologies import samples
from topologies.file_format import format_topology
from traffic.flows.file_format import format_flows

OURS = format_topology(network("abé", {"b": ALL}))
FLOWS = """slot,id,source,destination,rate_mbps,requests,chain,rules,ratio,frame_bytes,compressible
0,web,a,é,12.5,10,A>B,2,0.8,200,yes
1,"x, y",é,b,"1.250,25",1,T,1,,,no
"""
MATCHES = """id,source,destination,rate_mbps,requests,match,replies
web,a,é,5,3,src=192.0.2.0/24 dst=198.51.100.7 proto=tcp dport=443,same
dns,é,a,1,2,dst=2001:db8:2::/48 proto=17 sport=1024-65535 dport=53,shortest
rest,a,b,1,1,proto=47,
"""
TYPED = """functions: [{name: zip, type: Compress, ratio: 0.5}]
switches: {A: null, B: {middlebox: {capacity: 1G, functions: zip}}, C: {}}
links: [{from: A, to: b, capacity: 1 Gbps, queue: 64 kB, loss: 1%}, [B, C, 5 Mbit/s, 10ms]]
"""
# Each sample, and the topology that it needs if it holds flows.
SAMPLES = {
    "ours.json": (OURS, None),
    "ours.yaml": (samples.YAML, None),
    "typed.yaml": (TYPED, None),
    "typed.csv": ("Time,Src,Dst,Rate (Gbps),Chain\n00:05,A,b,1 Mbps,a -> b\n00:10,b,a,2,\n", OURS),
    "zoo.gml": (samples.GML.replace("target 2 ", 'target 2 LinkLabel "2x OC-3" ', 1), None),
    "zoo.graphml": (samples.GRAPHML, None),
    "sndlib.txt": (samples.SNDLIB.replace("# A comment", "META ( unit = GBITPERSEC )"), None),
    "sndlib.xml": (samples.SNDLIB_XML, None),
    "repetita.graph": (samples.GRAPH, None),
    "cfr-rl": (samples.CFR_RL, None),
    "node-link.json": (samples.NODE_LINK, None),
    "topology.json": (samples.TUTORIAL, None),
    "p4app.json": (samples.P4APP, None),
    "flows.csv": (FLOWS, OURS),
    "matches.csv": (MATCHES, OURS),
    "matrix.txt": (samples.SNDLIB, samples.SNDLIB),
    "matrix.xml": (samples.SNDLIB_XML, samples.SNDLIB),
    "repetita.demands": (samples.DEMANDS, samples.GRAPH),
}
NUMBERS = [
    *("0", "1", "2", "-1", "0.5", "1e-9", "1e-320", "1e9", "1e12", "9e11", "1e308", "1e999"),
    *("nan", "inf", "1,5", "1_0", "²", "٣", "9" * 30, "9" * 400, "9" * 5000),
]
WORDS = [
    *"()[]{}<>\"',;:=#&*!|?\\\n\t\0\x1b\x85\u2028\ufeff",
    *("", "null", "true", "[]", "{}", "[ ]", "\\ud800", "&#0;", "&#xD800;", "!!binary ", "<<: "),
    *("x" * 300, "[" * 2000, "e\u0301", "\U0001f310", "'=1"),
]
VALUES = [None, True, 0, -1, 1.5, 1e12, 1e-9, 10**400, "", " ", "a", "\ud800", "5 ms", [], {}]
ENCODINGS = ["utf-8"] * 12 + ["utf-16", "utf-16-be", "utf-32", "utf-8-sig", "cp1252", "cp932"]
# Python's own words for a fault, which tell a user nothing.
INTERNAL = re.compile(
    "object has no|object is not|unhashable|out of range|NoneType|argument|set_int_max|' codec"
)


def with_other_words(text, draw):
    parts = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(draw.randint(1, 3)):
        at = draw.randrange(len(parts))
        parts[at] = draw.choice(draw.choice([WORDS, NUMBERS, parts]))
    return "".join(parts)


def with_other_numbers(text, draw):
    def change(number):
        return draw.choice(NUMBERS) if draw.random() < 0.1 else number[0]

    return re.sub(r"(?<![\w.])\d[\d.]*", change, text)


def with_other_lines(text, draw):
    lines = text.splitlines(keepends=True)
    at = draw.randrange(len(lines))
    lines[at : at + draw.randint(0, 2)] = draw.choices(lines, k=draw.randint(0, 3))
    return "".join(lines)


def with_other_values(text, draw):
    """JSON that stays well formed, so that the damage gets past the parser."""

    def change(value):
        if draw.random() < 0.03:
            return draw.choice([*VALUES, [value], {"id": value}])
        if isinstance(value, dict):
            return {key: change(each) for key, each in value.items() if draw.random() > 0.02}
        return [change(each) for each in value] if isinstance(value, list) else value

    return json.dumps(change(json.loads(text)))


def damaged(text, draw):
    changes = [with_other_words, with_other_numbers, with_other_lines]
    changes += [with_other_values] * 3 * text.startswith("{")
    data = draw.choice(changes)(text, draw).encode(draw.choice(ENCODINGS), "replace")
    at = draw.randint(0, len(data))
    return draw.choice([data] * 10 + [data[:at], data[:at] + draw.randbytes(1) + data[at + 1 :]])


def is_read(files, folder):
    """Whatever is read must be something that our own formats can hold."""
    try:
        scenario = load_scenario(*files)
    except InputError as error:
        assert error.problems
        for problem in error.problems:
            assert re.fullmatch(r"[^\n]+: [^\n]{8,600}", problem), problem
            assert not INTERNAL.search(problem), problem
            assert problem.startswith(f"{files[-1]}: ") or "needs two switches" in problem
        return False
    (folder / "again.json").write_text(format_topology(scenario.topology), "utf-8")
    (folder / "again.csv").write_text(format_flows(scenario.slots, scenario.topology), "utf-8")
    again = load_scenario(folder / "again.json", folder / "again.csv")
    assert (again.topology, again.slots) == (scenario.topology, scenario.slots)
    return True


def is_case_read(name, number):
    """Without a number, it is the sample as it is."""
    text, topology = SAMPLES[name]
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch, each) for each in (["network", name] if topology else [name])]
        files[0].write_text(topology or "", "utf-8")
        draw = random.Random(f"{name}/{number}")
        files[-1].write_bytes(text.encode() if number is None else damaged(text, draw))
        return is_read(files, Path(scratch))


@pytest.fixture(scope="module")
def capped():
    with Capped() as process:
        yield process


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file(capped, name):
    assert capped.call(is_case_read, name, None)
    assert capped.outcomes(is_case_read, name, case_numbers(300)) == {True, False}


@pytest.mark.parametrize(
    "text",
    [
        samples.SNDLIB.replace("40.00 UNL", "1e12 UNL"),
        samples.TUTORIAL.replace("0.5", "1e-9"),
        OURS.replace('"ratio": 1.5', '"ratio": 1e12'),
        json.dumps(
            {"nodes": [{"id": f"{n:020}", "name": "x" * 90} for n in range(9)], "links": []}
        ),
    ],
    ids=["huge demand", "slow links", "huge ratio", "one long name"],
)
def test_what_is_filled_in_stays_within_the_limits(saved, tmp_path, text):
    assert is_read([saved("network", text)], tmp_path)
