"""Speeds and delays in GML and GraphML, under the names and notations that tools use."""

import networkx as nx
import pytest

from p4steer_base.errors import InputError
from tests.builders import load_topology


def gml(attributes, graph=""):
    return f"graph [ {graph} node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 {attributes} ] ]"


@pytest.mark.parametrize(
    ("attributes", "mbps"),
    [
        ("LinkSpeedRaw 1e+10", 10_000),
        ("LinkSpeedRaw 1E10", 10_000),
        ("LinkSpeedRaw 2.5e9", 2500),
        ("capacity_mbps 5e-1", 0.5),
        ('LinkSpeed "2.5" LinkSpeedUnits "G"', 2500),
        ('LinkLabel "OC-3" LinkSpeedRaw 1e8', 100),
        ('bandwidth "10 Gbps"', 10_000),
        ('DataRate "5Mbps"', 5),
        ("capacity_gbps 40", 40_000),
        ("bw 20", 20),
        ('LinkLabel "Blue" LinkType "STM-1"', 155.52),
        ('label "622 Mbit/s"', 622),
    ],
)
def test_speeds(saved, attributes, mbps):
    assert load_topology(saved("n.gml", gml(attributes))).links[0].capacity_mbps == mbps


@pytest.mark.parametrize(
    ("label", "mbps"),
    [
        ("OC-192", 9953.28),
        ("POS OC48c/STM16", 2488.32),
        ("STM-4x2", 1244.16),
        ("T3", 44.736),
        ("leased E1", 2.048),
        ("8*GbE", 8000),
        ("10GE", 10_000),
        ("3 x 622Mbps", 1866),
        ("2x1 Gbps + 2x STM-1", 2311.04),
        ("2,5 Gb/s", 2500),
        ("9600 bit/s", 0.0096),
        ("100-155 Mbit/s", 100),
        ("300M-1Gb/s", 300),
        ("< 10 Gbps", 10_000),
    ],
)
def test_speeds_in_the_zoos_labels(saved, caplog, label, mbps):
    [link] = load_topology(saved("n.gml", gml(f'LinkLabel "{label}"'))).links
    assert link.capacity_mbps == mbps
    assert f"'{label}' as {mbps:,g} Mbit/s" in caplog.text


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("capacity", 100),
        ("throughput", 7),
        ("bandwidth", "10 MBps"),
        ("label", "E1"),
        ("linklabel", "Route 66, 300 km"),
        ("linklabel", "Cable TAT-1, 50 m"),
    ],
)
def test_what_is_no_sure_speed_is_named_in_the_warning(saved, caplog, name, value):
    [link] = load_topology(saved("n.gml", gml(f"{name} {value!r}".replace("'", '"')))).links
    assert link.capacity_mbps == 1000
    assert f"no speed is read from {name} (such as {value!r})" in caplog.text


@pytest.mark.parametrize(
    ("attributes", "delay_ms"),
    [('delay "5ms"', 5), ('latency "250 µs"', 0.25), ("latency_us 30", 0.03), ("delay 7", 0)],
)
def test_delays(saved, caplog, attributes, delay_ms):
    assert load_topology(saved("n.gml", gml(attributes))).links[0].delay_ms == delay_ms
    assert ("no delay is read from delay (such as 7)" in caplog.text) == (not delay_ms)


def test_units_stated_for_the_whole_graph(saved):
    text = gml("capacity 2 delay 300", 'capacity_unit "Gbps" delay_unit "us"')
    [link] = load_topology(saved("n.gml", text)).links
    assert (link.capacity_mbps, link.delay_ms) == (2000, 0.3)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_gmls_strings_and_comments_are_not_taken_for_its_syntax(saved, encoding):
    nodes = 'node [ id 0 label "1e5 # graph [" ] node [ id 1 label "Lü\n\n beck" ]'
    topology = load_topology(saved("n.txt", f'# a 5" map\ngraph\n[ {nodes} ]', encoding))
    assert list(topology.switch) == ["1e5 # graph [", "Lü beck"]


def graphml(scope='for="edge"', last_end='target="c"'):
    return f"""<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
    <key id="s" {scope} attr.name="LinkSpeedRaw" attr.type="double"><default>1e10</default></key>
    <key id="d" {scope} attr.name="delay_ms" attr.type="double"><default> 3 </default></key>
    <key id="w" {scope} attr.name="weight" attr.type="double"><default/></key>
    <graph edgedefault="undirected"><node id="a"/><node id="b"/><node id="c"/>
    <edge source="a" target="b"><data key="s">1e8</data></edge><edge source="b" {last_end}/>
    </graph></graphml>"""


@pytest.mark.parametrize("scope", ['for="edge"', 'for="all"', ""])
def test_graphmls_defaults(saved, scope):
    links = load_topology(saved("n.graphml", graphml(scope))).links
    assert [(link.capacity_mbps, link.delay_ms) for link in links] == [(100, 3), (10_000, 3)]


def test_a_graphml_edge_makes_up_no_node_unnoticed(saved, caplog):
    load_topology(saved("n.graphml", graphml(last_end='target="z"')))
    assert "edges name 1 undeclared node, such as 'z'" in caplog.text
    with pytest.raises(InputError, match="edge 2 lacks a source or target"):
        load_topology(saved("n.graphml", graphml(last_end="")))


@pytest.mark.parametrize(
    ("name", "start", "record", "count", "kind"),
    [
        ("n.gml", "graph [", "node [ id {} ]\n", 6001, "nodes"),
        ("n.gml", "graph [", "edge [ ]\n", 400_001, "edges"),
        ("n.graphml", "<graphml>", '<node id="{}"/>', 6001, "nodes"),
        ("n.graph", "NODES 6001\n", "n{} 0 0\n", 6001, "nodes"),
        ("n.sndlib", "NODES (\n", "n{}\n", 6001, "nodes"),
    ],
)
def test_a_file_too_large_is_refused_before_it_is_parsed(
    saved, monkeypatch, name, start, record, count, kind
):
    monkeypatch.delattr(nx, "parse_gml")
    never_closed = start + "".join(map(record.format, range(count)))
    with pytest.raises(InputError, match=f"has too many {kind}: the limits are 6,000 nodes"):
        load_topology(saved(name, never_closed))
