"""Topologies as people type them: with units, in any letter case, and with much left out."""

import json

import networkx as nx
import pytest
import yaml

import p4steer
from control_plane.planning.planner import ALGORITHMS
from p4steer_base.errors import InputError
from tests.builders import load_topology
from tests.topologies.test_graph_attributes import gml
from topologies.file_format import format_topology
from topologies.model import Link, Middlebox
from topologies.yaml_text import parse_yaml

SIX = """
switches: [A, B, C, D, E, F]
links:
  - {from: A, to: B, capacity: 100 Mbps, delay: 10ms}
  - {from: B, to: C, capacity: 0.1 Gbps, delay: 1 ms}
  - {from: C, to: D, capacity: 100 Mbit/s}
  - {from: D, to: E, capacity: 100M}
  - {from: E, to: F, capacity: 50 Mb/s}
  - {from: F, to: A, capacity: 100 Mbps}
"""
FLOWS = "Src,Dst,Rate (Mbps)\na,c,30\nB,e,20\nF,D,10\n"


def one_link(saved, text):
    [link] = load_topology(saved("n.yaml", f"switches: [A, B]\nlinks: [{text}]")).links
    return link


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_switches_and_links_alone_plan_with_every_algorithm(saved, caplog, algorithm):
    plan = p4steer.plan(saved("six.yaml", SIX), saved("f.csv", FLOWS), algorithm=algorithm)
    assert (list(plan.flows.accepted), caplog.text) == ([True] * 3, "")


def test_switches_and_links_alone_run(saved):
    result = p4steer.simulate(saved("six.yaml", SIX), saved("f.csv", FLOWS), duration_s=0.05)
    assert (result.passed, result.flows.lost.sum()) == (True, 0)
    assert result.flows.delay_mean_ms[0] == pytest.approx(11, abs=0.5)


@pytest.mark.parametrize(
    "text",
    [
        "{from: A, to: B, capacity: 1 Gbps, delay: 10ms}",
        "{Source: a, Target: b, Bandwidth: 1 Gb, Latency: 0.01 s}",
        "{src: A, dst: B, bw: 1G, delay_us: 10000}",
        "{a: A, b: B, Capacity (Gbit/s): 1, delayMs: 10}",
        "{a: A, b: B, capacity_mbps: 1 000 000 kbps, delay_ms: 10 milliseconds}",
        "{a: A, b: B, speed: 125 Mbyte/s, delay: 10 000 µs}",
        "[A, B, 10 ms, 1GbE]",
    ],
)
def test_spellings_of_one_link(saved, caplog, text):
    assert (one_link(saved, text), caplog.text) == (Link("A", "B", 1000, 10), "")


def test_a_queue_and_a_loss(saved):
    link = one_link(saved, "{a: A, b: B, bw: '2,5 Gbps', queue: 64 KiB, loss: 0.1%}")
    assert (link.capacity_mbps, link.queue_bytes, link.loss) == (2500, 65536, 0.001)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("capacity: 1 GB", "capacity_mbps: 'GB' could be bits or bytes: write Gbit/s, or Gbyte/s"),
        ("capacity (MB/s): 1", "could be bits or bytes"),
        ("capacity: '1,000 Mbps'", "'1,000' is ambiguous: write 1000 or 1.0000"),
        ("capacity: 10 ms", "must be a number or a rate such as 10 Mbit/s, not '10 ms'"),
        ("capacity: 1G, bw: 2G", "is given twice, as 'capacity' and as 'bw'"),
        ("capacity: 1G, queue: 100", "could be bytes or packets"),
        ("capacity: 1G, queue: 1 Mb", "'Mb' could be bits or bytes"),
        ("capacity: 1G, delays: 1", "unknown key 'delays'"),
    ],
)
def test_what_could_mean_two_things_is_one_error(saved, keys, cause):
    with pytest.raises(InputError) as caught:
        one_link(saved, f"{{a: A, b: B, {keys}}}")
    [problem] = caught.value.problems
    assert cause in problem


def test_a_unit_is_not_assumed_silently(saved, caplog):
    assert one_link(saved, "{a: A, b: B, capacity: 100, delay: 2}") == Link("A", "B", 100, 2)
    assert "'capacity' has no unit, and is read as Mbit/s" in caplog.text
    assert "'delay' has no unit, and is read as ms" in caplog.text


def test_letter_case_decides_between_switches_that_differ_by_it_alone(saved):
    text = "switches: [ab, AB, c]\nlinks: [[ab, C, 1G], [{}, C, 1G]]"
    assert set(load_topology(saved("n.yaml", text.format("AB"))).graph["c"]) == {"ab", "AB"}
    with pytest.raises(InputError, match="unknown switch 'Ab'; it could be 'ab' or 'AB'"):
        load_topology(saved("n.yaml", text.format("Ab")))
    with pytest.raises(InputError, match=r"switches: 'ab' and 'AB' could be one or two[^\n]*$"):
        load_topology(saved("n.yaml", "links: [[ab, c, 1G], [AB, c, 1G]]"))


@pytest.mark.parametrize("suffix", ["yaml", "json"])
def test_every_part_has_its_short_form_and_is_written_in_ours(saved, suffix):
    text = """
    Functions: [{name: Zip, type: Compress, ratio: 0.5}, {id: fw, kind: inspect}]
    Controllers: {Main: {capacity: 1600 req/s, latency: 2 ms}}
    Switches:
      1:
      B: {Controller: main, rule budget: 200, middlebox: {capacity: 1 Gbps, functions: "zip, FW"}}
    Edges: [{from: 1, to: b, capacity: 1 Gbps}]
    Hosts: [{name: h, switch: b, ip: 192.0.2.1/24}]
    """
    text = json.dumps(yaml.safe_load(text)) if suffix == "json" else text
    topology = load_topology(saved(f"n.{suffix}", text))
    assert topology.switch["B"].middlebox == Middlebox(1000, ("Zip", "fw"))
    assert vars(topology.controllers[0]) == {"id": "Main", "capacity": 1600, "delay_ms": 2}
    assert (topology.switch["B"].rules, topology.hosts[0].addresses) == (200, ("192.0.2.1/24",))
    assert '{"a": "1", "b": "B", "capacity_mbps": 1000.0}' in format_topology(topology)


def test_a_graph_s_attributes_have_the_same_spellings(caplog):
    graph = nx.Graph([("A", "B", {"Bandwidth": "1 Gbps", "latency_us": 250, "source": "a map"})])
    graph.add_edge("B", "C", capacity_mbps=5, capacity=7)
    links = p4steer.Topology.from_networkx(graph).links
    assert links == (Link("A", "B", 1000, 0.25), Link("B", "C", 5))
    assert "ignoring the attributes 'source' and 'capacity'" in caplog.text


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n.gml", gml("capacity 2.5")),
        ("n.gml", gml("bw 2.5")),
        ("n.json", '{"nodes": ["A", "B"], "edges": [{"From": "a", "To": "B", "speed": 2.5}]}'),
        ("n.yaml", "links: [{from: A, to: B, capacity: 2.5}]"),
    ],
)
def test_an_option_gives_the_unit_of_bare_capacities(saved, caplog, name, text):
    scenario = p4steer.load_scenario(saved(name, text), capacity_unit="Gbps")
    assert scenario.topology.links[0].capacity_mbps == 2500
    assert "speed" not in caplog.text
    assert "unit" not in caplog.text.replace(str(saved(name, text)), "")


def test_that_option_yields_to_a_stated_unit_and_says_so(saved, caplog):
    path = saved("n.gml", gml('capacity "5 Mbps"'))
    assert p4steer.load_scenario(path, capacity_unit="Gbps").topology.links[0].capacity_mbps == 5
    assert "--capacity-unit changes nothing" in caplog.text
    for unit, cause in (("GB", "could be bits or bytes"), ("fast", "must be a unit such as")):
        with pytest.raises(InputError, match=cause):
            p4steer.load_scenario(path, capacity_unit=unit)


def test_a_tab_in_yaml_is_named():
    with pytest.raises(ValueError, match="line 2: not valid YAML: indent with spaces, not tabs"):
        parse_yaml("links:\n\t- [a, b, 1G]")


def test_a_lone_number_in_a_short_link_is_its_capacity(saved, caplog):
    [link] = load_topology(saved("n.yaml", "links: [[a, b, 100, 5 ms]]")).links
    assert (link.capacity_mbps, link.delay_ms) == (100, 5)
    assert "'capacity' has no unit, and is read as Mbit/s" in caplog.text
    path = saved("n.yaml", "links: [[a, b, 100]]")
    assert p4steer.load_scenario(path, capacity_unit="Gbps").topology.links[0].capacity_mbps == 1e5
    with pytest.raises(InputError) as error:
        load_topology(saved("n.yaml", "links: [[a, b, 100, 5]]"))
    [problem] = error.value.problems
    assert problem.endswith("give a capacity and a delay with their units")
