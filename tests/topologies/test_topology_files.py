"""Built-in topologies and the JSON format."""

import json
from collections import Counter
from dataclasses import replace

import networkx as nx
import pytest

from p4steer.experiment.preflight import check_live_addresses
from p4steer_base.errors import InputError
from tests.builders import load_topology, network
from topologies.file_format import format_topology, read_topology
from topologies.model import Host
from topologies.wiring import Wiring, with_hosts_at

SMALL = network("aéc", {"é": "AT"}, "aé c")


def problems_of(tmp_path, text):
    (path := tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError) as caught:
        read_topology(path)
    assert all(problem.startswith(f"{path}: ") for problem in caught.value.problems)
    return [problem.removeprefix(f"{path}: ") for problem in caught.value.problems]


def edited(*changes):
    document = json.loads(format_topology(SMALL))
    for *path, key, value in changes:
        entry = document
        for part in path:
            entry = entry[part]
        entry[key] = value
    return json.dumps(document)


@pytest.mark.parametrize(
    ("name", "switches", "links", "hosts", "boxes", "domains"),
    [
        ("fattree", 80, 256, 128, 20, [20] * 4),
        ("fattree:4", 20, 32, 16, 5, [5] * 4),
        ("fattree:2", 5, 4, 2, 1, [3, 2]),
        ("italynet", 21, 36, 0, 10, [6, 5, 5, 5]),
    ],
)
def test_built_ins(name, switches, links, hosts, boxes, domains):
    topology = load_topology(name)
    assert (len(topology.switch), len(topology.links), len(topology.hosts)) == (
        switches,
        links,
        hosts,
    )
    assert sum(switch.middlebox is not None for switch in topology.switches) == boxes
    assert list(Counter(switch.controller for switch in topology.switches).values()) == domains
    assert nx.is_connected(topology.graph)


def test_a_fat_tree_has_k_ports_a_switch_and_a_path_through_each_core():
    topology = load_topology("fattree")
    wiring = Wiring(topology)
    assert {topology.graph.degree[s] + len(wiring.hosts_at[s]) for s in topology.switch} == {8}
    assert len(list(nx.all_shortest_paths(topology.graph, "s20", "s79"))) == 16


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fatree", "did you mean 'fattree'"),
        ("", "unknown topology"),
        ("fattree:5", "even number"),
        ("fattree:1000", "even number from 2 to 64"),
        ("fattree:x", "whole number"),
        ("nowhere/net.json", "nowhere/net.json: cannot be read: No such file"),
    ],
)
def test_bad_names(name, message):
    with pytest.raises(InputError, match=message):
        load_topology(name)


@pytest.mark.parametrize("topology", [SMALL, load_topology("fattree:4"), load_topology("italynet")])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_written_topology_reads_back_whole(tmp_path, topology, encoding):
    (path := tmp_path / "net.json").write_text(format_topology(topology), encoding, newline="\r\n")
    assert read_topology(path) == topology


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("links", 0, "b", "zz"), "links[0].b: unknown switch 'zz'"),
        (("links", 0, "b", "a"), "links[0]: joins 'a' to itself"),
        (("links", 1, "b", "a"), "links[1]: duplicate link between 'é' and 'a', also at links[0]"),
        (
            ("links", 0, "capacity_mbps", -1),
            "links[0].capacity_mbps: must be greater than 0, not -1",
        ),
        (("links", 0, "capacity_mbps", float("nan")), "links[0].capacity_mbps: must be a finite"),
        (("links", 0, "capacity_mbps", 1e300), "links[0].capacity_mbps: must be between"),
        (("links", 0, "capacity_mbps", True), "links[0].capacity_mbps: must be a valid number"),
        (
            ("links", 0, "capacity", 5),
            "links[0].capacity_mbps: is given twice, as 'capacity_mbps' and as 'capacity'",
        ),
        (("links", 0, "dely_ms", 5), "links[0]: unknown key 'dely_ms'; did you mean 'delay_ms'"),
        (("switches", 2, "id", "a"), "switches[2].id: duplicate id 'a', also at switches[0]"),
        (("switches", 0, "id", "a\nb"), "switches[0].id: 'a\\nb' holds a control character"),
        (
            ("switches", 0, "controller", "c00"),
            "switches[0].controller: unknown controller 'c00'; did",
        ),
        (("switches", 0, "rules", 1.5), "switches[0].rules: must be a valid integer, not 1.5"),
        (
            ("switches", 1, "middlebox", "functions", ["Q"]),
            "switches[1].middlebox.functions: unknown",
        ),
        (
            ("functions", "A", "ratio", 1.5),
            "functions.A: a compress function needs a ratio of at most",
        ),
        (
            ("functions", "B", "ratio", 0.5),
            "functions.B: an encapsulate function needs a ratio of at",
        ),
        (("functions", "T", "ratio", 2), "functions.T: an encapsulate function needs either"),
        (("functions", "I", "ratio", 2), "functions.I: an inspect function has the ratio 1"),
        (
            ("functions", "A", "kind", "zip"),
            "functions.A.kind: must be 'compress', 'encapsulate', ",
        ),
        (("hosts", [{"id": "h", "switch": "q"}]), "hosts[0].switch: unknown switch 'q'"),
        (("hosts", [{"id": "h"}]), "hosts[0]: the key 'switch' is missing"),
    ],
)
def test_each_fault_is_named_with_its_key(tmp_path, change, message):
    assert problems_of(tmp_path, edited(change))[0].startswith(message)


def test_all_faults_come_at_once(tmp_path):
    text = edited(
        ("links", 0, "capacity_mbps", 0), ("controllers", 1, "capacity", -5), ("links", 1, "a", "q")
    )
    assert len(problems_of(tmp_path, text)) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ('{\n"name": }', "line 2, column 9: not valid JSON"),
        ("[]", "top level: must be an object with keys"),
        ('{"name": "a", "name": "b"}', "duplicate key 'name'"),
        ("[" * 200_000, "is nested too deeply"),
    ],
    ids=range(5),
)
def test_files_that_are_no_topology(tmp_path, text, message):
    assert problems_of(tmp_path, text)[0].startswith(message)


def test_a_switch_gets_a_host_only_if_it_has_none():
    hosts = with_hosts_at(with_hosts_at(SMALL, "a"), "ac").hosts
    assert hosts == (Host("h-a", "a"), Host("h-c", "c"))


def test_a_network_too_large_to_address_is_refused():
    with pytest.raises(InputError, match="has 1280 switches; a run can have at most 1024"):
        Wiring(load_topology("fattree:32"))


def test_delays_and_queue_sizes_are_written_and_read_again(tmp_path):
    plain = network("ab", {"a": "A"})
    first, second = plain.switches
    topology = replace(
        plain,
        links=(replace(plain.links[0], delay_ms=0.25, queue_bytes=9000),),
        controllers=(replace(plain.controllers[0], delay_ms=2),),
        switches=(replace(first, middlebox=replace(first.middlebox, queue_bytes=7000)), second),
    )
    (tmp_path / "t.json").write_text(format_topology(topology))
    assert load_topology(str(tmp_path / "t.json")) == topology
    assert "delay_ms" not in format_topology(plain)


def read_with(tmp_path, **keys):
    document = json.loads(format_topology(network("ab"))) | keys
    (tmp_path / "t.json").write_text(json.dumps(document))
    return read_topology(tmp_path / "t.json")


def test_real_functions_and_addresses_are_written_and_read_again_from_elsewhere(tmp_path):
    functions = {
        "t": {"kind": "encapsulate", "protocol": "gre"},
        "z": {"kind": "compress", "ratio": 0.5, "codec": "zstd"},
        "p": {"kind": "program", "python": "f.py:on", "undo": "f.py:off"},
        "c": {"kind": "program", "command": ["sh", "a b.sh"], "folder": "scripts"},
    }
    hosts = [{"id": "h", "switch": "a", "addresses": ["192.0.2.1/24", "2001:DB8::1"]}]
    topology = read_with(tmp_path, functions=functions, hosts=hosts)
    assert topology.function["t"].overhead_bytes == 24
    assert topology.function["c"].folder == str(tmp_path / "scripts")
    assert topology.hosts[0].addresses == ("192.0.2.1/24", "2001:db8::1/128")
    (tmp_path / "results").mkdir()
    (tmp_path / "results/t.json").write_text(format_topology(topology))
    assert read_topology(tmp_path / "results/t.json") == topology


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        ({"kind": "encapsulate", "protocol": "gre", "ratio": 2}, "gre has its own overhead"),
        ({"kind": "inspect", "codec": "zstd"}, "only a compress function has codec"),
        ({"kind": "program"}, "needs either python or command"),
        ({"kind": "program", "python": "mine.py"}, "write FILE.py:FUNCTION"),
        ({"kind": "program", "command": ["x"], "undo": "a.py:b"}, "only a python function"),
        ({"kind": "program", "command": ["x\0"]}, "cannot be part of a path or a command"),
    ],
)
def test_a_real_function_that_cannot_be(tmp_path, function, cause):
    with pytest.raises(InputError, match=f"functions.f.*{cause}"):
        read_with(tmp_path, functions={"f": function})


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("192.0.2.1; reboot", "is not an address"),
        ("ff02::1", "cannot be a host's own"),
        ("192.0.2.9/25", "192.0.2.9 belongs to both g and h"),
        ("10.0.0.1/24", "which a live network gives to host g"),
    ],
)
def test_an_address_that_cannot_be(tmp_path, address, cause):
    hosts = [{"id": "g", "switch": "a", "addresses": ["192.0.2.9/24"]}]
    hosts.append({"id": "h", "switch": "b", "addresses": [address]})
    with pytest.raises(InputError, match=cause):
        check_live_addresses(Wiring(read_with(tmp_path, hosts=hosts)))
