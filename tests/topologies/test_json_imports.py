"""Node-link JSON, the P4 tutorials' and p4-utils' files, and text in no known format."""

import json

import networkx as nx
import pytest

from p4steer_base.errors import InputError
from tests.builders import load_topology
from tests.topologies.samples import NODE_LINK, P4APP, TUTORIAL, YAML, links
from topologies.model import Host


def speeds_and_delays(topology):
    return {(link.a, link.b): (link.capacity_mbps, link.delay_ms) for link in topology.links}


@pytest.mark.parametrize(
    "text",
    [
        '{"nodes":[{"id":"a"},{"id":"b"}],"links":[{"source":"a","target":"b"}]}',
        '{"nodes":[{"id":"a"},{"id":"b"}],"edges":[{"source":"a","target":"b"}]}',
        '{"nodes":[{"id":"1","name":"a"},{"id":0,"name":"b"}],'
        '"links":[{"source":1.0,"target":"0"}]}',
        '{"nodes":[{"name":"a"},{"name":"b"}],"links":[{"source":0,"target":1}]}',
        '{"nodes":[{"id":1,"name":"a"},{"id":0,"name":"b"}],"links":[{"source":1,"target":0}]}',
    ],
)
def test_node_link(saved, text):
    assert links(load_topology(saved("n.json", text))) == {("a", "b"): 1000}


def test_node_link_with_speeds_delays_and_hosts(saved):
    topology = load_topology(saved("n.json", NODE_LINK))
    assert speeds_and_delays(topology) == {
        ("Oslo", "Bern"): (2500, pytest.approx(7.31, abs=0.01)),
        ("Bern", "2"): (20, 4),
    }
    assert (topology.hosts, topology.switch["2"].position) == ((Host("h1", "2"),), (12.5, 41.9))


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
def test_what_networkx_writes(saved, kind):
    graph = kind(nx.grid_2d_graph(2, 3))
    nx.set_edge_attributes(graph, 40, "capacity_mbps")
    topology = load_topology(saved("n.json", json.dumps(nx.node_link_data(graph, edges="edges"))))
    assert list(links(topology).values()) == [40] * 7
    assert nx.is_isomorphic(topology.graph, nx.grid_2d_graph(2, 3))


def test_the_smallest_tutorial(saved):
    text = (
        '{"hosts":{"h1":{}},"switches":{"s1":{},"s2":{}},'
        '"links":[["h1","s1-p1"],["s1-p2","s2-p2"]]}'
    )
    topology = load_topology(saved("topology.json", text))
    assert (links(topology), topology.hosts) == ({("s1", "s2"): 1000}, (Host("h1", "s1"),))


def test_a_tutorial_with_delays_and_bandwidths(saved):
    topology = load_topology(saved("topology.json", TUTORIAL))
    assert topology.hosts == (Host("h1", "s1"), Host("h2", "s3"))
    assert speeds_and_delays(topology) == {
        ("s1", "s2"): (0.5, 0),
        ("s2", "s3"): (20, 5),
        ("s1", "s3"): (0.5, 0.25),
    }


def test_p4app_with_its_defaults(saved, caplog):
    topology = load_topology(saved("p4app.json", P4APP))
    assert topology.hosts == (Host("h1", "s1"), Host("h2", "r1"))
    assert speeds_and_delays(topology) == {("s1", "s2"): (40, 2), ("s2", "r1"): (10, 0.5)}
    assert "the speeds and delays of links to hosts are ignored" in caplog.text


def test_a_host_has_one_switch(saved, caplog):
    text = '{"hosts":["h1","h2"],"switches":["a","b"],"links":[["h1","b"],["h1","a"],["h1","h2"]]}'
    assert load_topology(saved("n.json", text)).hosts == (Host("h1", "b"),)
    assert "the host h1 is kept on the first of several switches" in caplog.text
    assert "the host h2 is linked to no switch" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NODE_LINK.replace('"target": 1', '"target": 9'), r"links\[0\]: unknown node '9'"),
        (NODE_LINK.replace('"target": 1,', ""), r"links\[0\]: needs a source and a target"),
        (NODE_LINK.replace('"links"', '"arcs"'), "has nodes, but neither links nor edges"),
        (TUTORIAL.replace("s2-p12", "s22-p1"), r"links\[2\]: unknown node 's22'; did you mean"),
        (TUTORIAL.replace(', "s1-p1"', ""), r"links\[0\]: must be \["),
        (TUTORIAL.replace("0.5", '"fast"'), r"links\[2\]: 'fast' is not"),
        ("// A comment\n" + TUTORIAL, "line 1, column 1: not valid JSON"),
    ],
    ids=range(7),
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        load_topology(saved("n.json", text))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n.txt", "a b\nb c\n"),
        ("n.dot", "digraph { a -> b }"),
        ("n.conf", "[network]\na = b\n"),
        ("n.txt", YAML),
        ("n.yaml", "just words"),
        ("n.xml", '<?xml version="1.0"?><gexf/>'),
        ("n.json", '{"name": "a package", "version": "1"}'),
    ],
    ids=range(7),
)
def test_any_other_text_is_told_the_formats(saved, name, text):
    with pytest.raises(InputError, match=r"formats that are read are: .*YAML.*GML.*SNDlib.*p4app"):
        load_topology(saved(name, text))
