"""Networks in other formats: what is read, what is filled in, and what is refused."""

import json

import networkx as nx
import pytest

from control_plane.planning.model.plan import Options
from control_plane.planning.planner import plan_slot
from p4steer import plan
from p4steer.inputs.scenario import load_scenario
from p4steer_base.errors import InputError
from tests.builders import load_topology
from tests.commands import p4steer
from tests.topologies.samples import (
    CFR_RL,
    DEMANDS,
    GML,
    GRAPH,
    GRAPHML,
    SNDLIB,
    YAML,
    demands,
    links,
)
from topologies.imports.hub import hub_names


@pytest.mark.parametrize(
    ("name", "text"), [("t.gml", GML), ("t.graphml", GRAPHML), ("t.xml", GRAPHML)]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_zoos_quirks(saved, caplog, name, text, encoding):
    topology = load_topology(saved(name, text, encoding))
    assert list(topology.switch) == ["São Paulo", "None", "None (2)", "Island"]
    assert links(topology) == {("São Paulo", "None"): 1155, ("None", "None (2)"): 155}
    assert topology.switches[0].position == (-46.6, -23.5)
    assert "1 of 2 links has no speed, and gets 155 Mbit/s" in caplog.text
    assert "1 of 2 links stands for parallel edges" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_sndlib_with_its_demands(saved, encoding):
    scenario = load_scenario(saved("net.txt", SNDLIB, encoding))
    assert links(scenario.topology) == {("Oslo", "Bern"): 622, ("Bern", "Rome"): 622}
    assert demands(scenario) == [("Rome", "Bern", 40, 200), ("Oslo", "Rome", 10, 50)]


def test_an_sndlib_matrix_in_its_own_unit(saved):
    matrix = SNDLIB.replace("# A comment", "META (\n unit = KBITPERSEC\n)")
    scenario = load_scenario(saved("net.txt", SNDLIB), saved("matrix.txt", matrix), demands=1)
    assert demands(scenario) == [("Rome", "Bern", 0.04, 200)]


def test_repetita(saved):
    scenario = load_scenario(saved("n.graph", GRAPH), saved("n.demands", DEMANDS))
    assert links(scenario.topology) == {("0_Oslo", "1_Bern"): 9953.28, ("1_Bern", "2_Rome"): 1000}
    assert demands(scenario) == [("2_Rome", "1_Bern", 300, 200), ("0_Oslo", "2_Rome", 1.5, 1)]


def test_a_code_page_matters_only_in_repetitas_nodes(saved):
    graph = saved("n.graph", GRAPH.replace("edge_0", "Brücke"), "cp1252")
    matrix = saved("n.demands", DEMANDS.replace("demand_0", "Büro"), "cp1252")
    assert len(load_scenario(graph, matrix).flows) == 2
    with pytest.raises(InputError, match="line 4: the node's label is not UTF-8"):
        load_topology(saved("n.graph", GRAPH.replace("Bern", "Bärn"), "cp1252"))


def test_xml_that_is_not_in_its_declared_encoding(saved):
    with pytest.raises(InputError, match="line 9: byte 0xe3 is not UTF-8"):
        load_topology(saved("n.graphml", GRAPHML, "cp1252"))


def test_yaml_keeps_names_as_they_are_written(saved):
    topology = load_topology(saved("t.yaml", YAML))
    assert (topology.name, links(topology)) == ("010", {("NO", "Zürich"): 12.5})
    assert (topology.controllers[0].capacity, topology.switch["Zürich"].rules) == (1000, 20)


BOMB = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(30))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("t.gml", GML[:-3], "not valid GML"),
        ("t.gml", GML.replace("target 2", "target 9"), "undefined target 9"),
        ("t.gml", GML.replace("155000000.0", "-5"), "edge 0 to 1: -5 is not a finite number"),
        ("t.gml", "graph [ " + "a [ " * 9999, "not valid GML"),
        ("t.graphml", GRAPHML[:-20], "not valid XML"),
        ("t.graphml", '<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "declares XML entities"),
        (
            "t.txt",
            SNDLIB.replace("( Bern Rome", "( Bern Roma"),
            "line 10: unknown node 'Roma'; did",
        ),
        ("t.txt", SNDLIB.replace("40.00 UNL", "nan UNL"), "line 14: 'nan' is not a finite number"),
        ("t.txt", SNDLIB[: SNDLIB.index("  D2")], "the DEMANDS section is not closed"),
        ("t.graph", GRAPH[: GRAPH.index("edge_3")], "EDGES: promises 4 records, and has 3"),
        ("t.graph", GRAPH.replace(" 2000000 10", ""), "line 11: is not a record of the EDGES"),
        ("t.yaml", YAML + "name: b\n", "line 9: duplicate or compound key 'name'"),
        (
            "t.yaml",
            YAML.replace("12.5", ".inf"),
            r"links\[0\].capacity_mbps: must be a number",
        ),
        ("t.yaml", "a: [\n", "line 2: not valid YAML"),
        ("t.yaml", "é: é\nb: \x1b\n", r"line 2: not valid YAML: it holds '\\x1b'"),
        ("t.json", '{"links": [{"delay_ms": %s}]}' % ("9" * 5000), "delay_ms: must be a finite"),
        ("t.gml", GML.replace("155000000.0", "1e30"), r"1e\+24 Mbit/s is not between"),
        ("t.graphml", GRAPHML.replace("<graph ", '<a xmlns="a} b"/><graph '), "not valid"),
        ("t.yaml", BOMB, "has over 3,000,000 values"),
        ("t.yaml", "&a [*a]", "has over 3,000,000 values"),
        ("t.yaml", "[" * 30 + "]" * 30, "is nested over 20 deep"),
        ("t.json", json.dumps({"switches": [0] * 6001}), "more than the limit of 6,000"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals_name_the_cause(saved, name, text, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load_topology(saved(name, text))


def test_a_misspelt_topohub_name_gets_the_nearest():
    with pytest.raises(InputError, match="did you mean 'topozoo/Abilene'"):
        load_topology("topozoo/Abeline")


def test_every_sndlib_and_zoo_network_of_topohub_plans():
    names = [name for name in hub_names() if name.startswith(("sndlib/", "topozoo/"))]
    assert len(names) > 200
    for name in names:
        scenario = load_scenario(name)
        assert plan_slot(scenario.topology, scenario.slots[0]).metrics.accepted > 0, name


def test_the_defaults_follow_the_seed_and_domains_are_connected():
    first, again, other = (
        load_scenario("sndlib/germany50", options=Options(seed=n)) for n in (1, 1, 2)
    )
    assert (first.topology, first.slots) == (again.topology, again.slots)
    assert first.topology != other.topology
    for controller in first.topology.controllers:
        domain = [s.id for s in first.topology.switches if s.controller == controller.id]
        assert nx.is_connected(first.topology.graph.subgraph(domain))


def test_convert_writes_what_a_run_would_use_and_overwrites_nothing(tmp_path):
    command = ["convert", "--topology", "sndlib/geant", "--out", "mine"]
    assert "taking the 40 largest of 462 demands" in p4steer(*command, cwd=tmp_path).stderr
    written = load_scenario(tmp_path / "mine/topology.json", tmp_path / "mine/flows.csv")
    direct = load_scenario("sndlib/geant")
    assert (written.topology, written.slots) == (direct.topology, direct.slots)
    assert p4steer(*command, cwd=tmp_path).returncode == 2


@pytest.mark.parametrize(
    ("name", "text", "delays_ms"),
    [
        # Oslo to Bern is 1,461 km, and Bern to Rome 687.
        ("net.txt", SNDLIB, [7.31, 3.44]),
        ("net.gml", GML.replace("target 1 ", "target 1 delay_ms 2.5 "), [2.5, 2.5]),
        ("net.gml", GML.replace("target 1 ", "target 1 delay_ms -1 "), [0, 0]),
        (
            "net.graph",
            "NODES 2\nlabel x y\na 0 0\nb 0 0\n\nEDGES 2\nlabel src dest weight bw delay\n"
            "e0 0 1 1 1000 1500\ne1 1 0 1 1000 1700\n",
            [1.7],
        ),
    ],
)
def test_delays_come_from_the_file_or_the_map(tmp_path, name, text, delays_ms):
    (tmp_path / name).write_text(text)
    links = load_topology(str(tmp_path / name)).links
    assert [link.delay_ms for link in links] == pytest.approx(delays_ms, abs=0.01)


def test_cfr_rl_s_links_give_its_matrices_their_capacities(tmp_path):
    (tmp_path / "Net").write_text(CFR_RL)
    (tmp_path / "NetTM").write_text("0 1000 0 0 0 0 0 0 0\n" * 2)
    found = plan(tmp_path / "Net", tmp_path / "NetTM", rate_unit="kbit/s", no_chains=True)
    assert (found.flows.route[0], found.slots.peak[0]) == ("s0 s2 s1", 0.5)
    (tmp_path / "Net").write_text(CFR_RL.replace("Edge_num: 4", "Edge_num: 6"))
    with pytest.raises(InputError, match="promises 6 edges, and the file has 4"):
        plan(tmp_path / "Net")
