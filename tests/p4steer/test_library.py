"""p4steer from Python: objects in, tables and plots out."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import nbformat
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from nbclient import NotebookClient

import p4steer
from p4steer import Decision, InputError, Macroflow, Route, Topology
from p4steer.results.columns import PLAN_TABLES
from p4steer.views import recorder
from tests.builders import network
from tests.commands import ROOT
from topologies.model import Link
from topologies.paper import italynet

LINE = network("abc", {"b": "AD"})
FLOW = {"source": "a", "destination": "c", "rate_mbps": 10}
HOSTILE = "=$\\frac<b>"


def ring():
    graph = nx.cycle_graph(4)
    nx.set_edge_attributes(graph, np.int64(100), "capacity_mbps")
    graph.edges[0, 1]["delay_ms"] = 5.0
    graph.nodes[1]["middlebox"] = {"capacity_mbps": 100, "functions": ("zip",)}
    return graph


def ring_topology(graph=None):
    functions = {"zip": {"kind": "compress", "ratio": 0.5}}
    return Topology.from_networkx(graph or ring(), functions=functions)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("out")


@pytest.fixture(scope="module")
def result(out):
    """It is made inside a running event loop, as in a notebook."""
    columns = {"source": [0, 3], "destination": [2, 2], "rate_mbps": [60, 1.125]}
    flows = pd.DataFrame(columns | {"id": [HOSTILE, None], "chain": [["zip"], np.nan]})

    async def cell():
        return p4steer.simulate(ring_topology(), flows, duration_s=0.1, load=2, out=str(out))

    return asyncio.run(cell())


def test_a_graph_and_a_dataframe_give_each_flow_s_delay(result):
    flows = result.flows
    assert (result.passed, list(flows.id), list(flows.route)) == (
        True,
        [HOSTILE, "f0"],
        ["0 1 2", "3 2"],
    )
    assert list(flows.planned_mbps) == [60, 1.125]
    assert flows.delay_p99_ms[0] > 5 + 10 > 1 > flows.delay_p99_ms[1]
    assert flows.lost[0] == result.links.dropped.sum() == result.slots.lost[0] > 0


def test_every_view_has_the_same_figures(result, out):
    again = p4steer.read_results(out)
    assert again.document == json.loads((out / "result.json").read_text())
    assert repr(again) == repr(result)
    for name in PLAN_TABLES:
        table = getattr(result, name)
        pd.testing.assert_frame_equal(getattr(again, name), table)
        saved = pd.read_csv(out / f"tables/{name}.csv")
        assert (list(saved), len(saved)) == (list(table), len(table))
        numbers = list(table.select_dtypes("number"))
        pd.testing.assert_frame_equal(saved[numbers], table[numbers], check_dtype=False)
    assert pd.read_csv(out / "tables/flows.csv").id[0] == f"'{HOSTILE}"
    assert "<b><" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()


def test_the_plots_show_the_tables(result):
    figure = Figure()
    network_axes, loads, delays, queues, slots = figure.subplots(5)
    assert "link 0 to 1" in result.draw_network(flow=HOSTILE, ax=network_axes).get_title()
    widest = max(bar.get_width() for bar in result.plot_loads(ax=loads).patches)
    assert widest == 100 * max(*result.links.utilisation, *result.middleboxes.utilisation)
    widths = [bar.get_width() for bar in result.plot_delays(ax=delays).patches[:2]]
    assert widths == sorted(result.flows.delay_p99_ms)
    assert max(result.plot_queues(ax=queues).patches[0].get_data().values) > 149
    assert result.plot_slots(ax=slots).lines[-1].get_ydata()[0] == 100 * result.slots.loss[0]
    figure.draw_without_rendering()  # A name that was read as mathematics would fail here.
    with pytest.raises(InputError, match="only the simulator measures delays"):
        p4steer.plan(LINE, [FLOW]).plot_delays(ax=delays)


def test_the_graph_carries_every_key_back():
    topology = italynet()
    again = Topology.from_networkx(topology.graph)
    assert replace(again, links=()) == replace(topology, links=())
    assert (again.capacity_mbps, again.delay_ms) == (topology.capacity_mbps, topology.delay_ms)
    assert nx.shortest_path(ring_topology().graph, "0", "1", weight="delay_ms") == list("0321")


def test_a_flow_without_a_ratio_has_that_of_its_chain():
    flow = Macroflow("f", "a", "c", 10, chain=("D",))
    assert p4steer.plan(LINE, [flow]).links.planned_mbps.tolist() == [10, 20]
    assert p4steer.plan_slot(LINE, p4steer.Slot(0, (flow,))).loads.link_mbps["b", "c"] == 20
    scenario = replace(p4steer.load_scenario(LINE, [FLOW]), slots=(p4steer.Slot(0, (flow,)),))
    assert scenario.flows[0].ratio == 2
    large = replace(flow, rate_mbps=60)
    assert not p4steer.fits(LINE, [large], [Decision("f", tuple("abc"), 1)], p4steer.Options())


def test_a_variant_works_wherever_an_algorithm_is_named():
    flows = (Macroflow("f", "a", "c", 60, chain=("D",)),)
    blind = "shortest@rate-blind@allow-overload"
    assert p4steer.plan(LINE, flows, algorithm="shortest").slots.accepted[0] == 0
    assert p4steer.plan(LINE, flows, algorithm=blind).slots.peak[0] == 1.2
    assert p4steer.plan_slot(LINE, p4steer.Slot(0, flows), blind).metrics.peak == 1.2
    assert p4steer.load_scenario(LINE, flows, algorithm="ecmp@max-routes=2").options.max_routes == 2


def test_a_user_s_function_may_share_a_flow_and_overload_a_link():
    def mine(topology, flows, options):
        ways = [Route(np.float64(0.25), list("acd")), Route(0.75, list("abd"), None, np.int64(0))]
        return [Decision(flows[0].id, routes=ways)]

    flows = [{"source": "a", "destination": "d", "rate_mbps": 200}]
    settings = {"algorithm": mine, "max_routes": 2}
    with pytest.raises(p4steer.InvalidPlan, match="link a to b is given 150"):
        p4steer.plan(network("abd acd"), flows, **settings)
    routes = p4steer.plan(network("abd acd"), flows, **settings, allow_overload=True).routes
    assert routes[["route", "planned_mbps"]].values.tolist() == [["a b d", 150], ["a c d", 50]]
    with pytest.raises(p4steer.AlgorithmFailed, match=r"<lambda> must give a p4steer\.Decision"):
        p4steer.plan(LINE, [FLOW], algorithm=lambda *_: ["a"])


def test_a_plan_for_more_traffic_and_without_a_part():
    flows = [{"source": "a", "destination": "d", "rate_mbps": 10}]
    plan = p4steer.plan(network("abd acd"), flows, load=3, fail="switch:b")
    assert (plan.passed, plan.flows.route[0], plan.slots.peak[0]) == (None, "a c d", 0.3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"flows": [FLOW | {"rate_mbps": -1}]}, "row 0: rate_mbps: must be greater than 0"),
        ({"flows": [Macroflow("f", "a", "c", -1)]}, "rate_mbps: must be greater than 0"),
        ({"flows": [FLOW, FLOW | {"source": "x"}]}, "row 1: source: unknown switch 'x'"),
        ({"flows": [FLOW | {"rate_mbps": [1]}]}, "rate_mbps: must be text or a number"),
        ({"flows": [FLOW | {"rate_mbps": True}]}, "rate_mbps: must be a number"),
        ({"flows": [FLOW | {"requests": 1.5}]}, "requests: must be a whole number"),
        ({"flows": [FLOW | {"chain": ["A", "Q"]}]}, "unknown function 'Q'"),
        ({"flows": pd.DataFrame([FLOW | {"rate_mbps": np.nan}])}, "rate_mbps: is empty"),
        ({"flows": pd.DataFrame([{"source": "a"}])}, "the column 'destination' is missing"),
        ({"flows": [FLOW | {"id": 1}] * 2}, "duplicate id '1' in slot 0, also on row 0"),
        ({"flows": []}, "there are none"),
        ({"flows": 7}, "flows must be a DataFrame"),
        ({"flows": [7]}, "row 0: must be a dict or a Macroflow"),
        ({"topology": 7}, "topology must be a Topology"),
        ({"topology": replace(LINE, links=(Link("a", "x", 1),))}, "unknown switch 'x'"),
        ({"topology": replace(LINE, links=(Link("a", "b", -1),))}, "must be greater than 0"),
        ({"topology": replace(LINE, links=("ab",))}, "a value of the wrong type"),
        ({"topology": nx.path_graph(2)}, r"edge \(0, 1\): the key 'capacity_mbps' is missing"),
        ({"topology": nx.DiGraph([(0, 1)])}, "is directed"),
        ({"algorithm": 7}, "algorithm must be a name or a function"),
        ({"algorithm": "joint@split-chain"}, "did you mean 'split-chains'"),
        ({"algorithm": "joint@max-routes"}, "write @max-routes=VALUE"),
        ({"load": "high"}, "load must be a number, not 'high'"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"slots": "1"}, "slots must be a whole number"),
        ({"out": 7}, "out must be a path"),
        ({"continuous": "no"}, "continuous must be True or False"),
        ({"durations": 1}, "unknown setting 'durations'; did you mean 'duration"),
        ({"options": {}}, "options must be a p4steer.Options"),
    ],
)
def test_python_s_values_get_the_checks_of_a_file(arguments, cause):
    with pytest.raises(InputError, match=cause):
        p4steer.simulate(**{"topology": LINE, "flows": [FLOW]} | arguments)


def test_a_second_run_into_a_folder_is_refused_and_ctrl_c_keeps_the_first_s_slots(tmp_path):
    flows, refusals = [FLOW | {"slot": slot} for slot in range(5000)], []

    def interfere():
        deadline = time.monotonic() + 60
        while not (tmp_path / "result.json").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        try:
            p4steer.simulate(LINE, [FLOW], duration_s=0.01, out=tmp_path)
        except InputError as error:
            refusals.append(str(error))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=interfere).start()
        with pytest.raises(KeyboardInterrupt):
            p4steer.simulate(LINE, flows, duration_s=0.01, out=tmp_path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert refusals == [f"{tmp_path}: another run is writing there; choose another --out"]
    assert 0 < len(p4steer.read_results(tmp_path).slots) < 5000


def test_slots_that_wait_for_the_next_save_are_saved_at_the_end(tmp_path, monkeypatch):
    sizes, files = [], p4steer.Results.files
    monkeypatch.setattr(recorder, "_PAUSE", 1e9)
    monkeypatch.setattr(
        p4steer.Results, "files", lambda r: sizes.append(len(r.by_slot)) or files(r)
    )
    p4steer.simulate(LINE, [FLOW | {"slot": n} for n in range(5)], duration=0.01, out=tmp_path)
    assert (sizes, len(p4steer.read_results(tmp_path).slots)) == ([1, 5], 5)


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("result.json", '"format": 1', '"format": 2', "has the format 2"),
        ("result.json", '"metrics"', '"m"', "it lacks 'metrics'"),
        ("result.json", "{", "", "not valid JSON"),
        ("flows.csv", "f0", "g0", "flows.csv has other flows in slot 0"),
    ],
)
def test_a_damaged_folder_is_named(result, out, tmp_path, file, old, new, cause):
    with pytest.raises(InputError, match=r"has no result\.json"):
        p4steer.read_results(tmp_path)
    for name in ("result.json", "flows.csv", "topology.json"):
        text = (out / name).read_text()
        (tmp_path / name).write_text(text.replace(old, new) if name == file else text)
    with pytest.raises(InputError, match=cause):
        p4steer.read_results(tmp_path)


def test_the_example_notebook_runs(tmp_path, monkeypatch):
    kernel = {"argv": [sys.executable, "-m", "ipykernel", "-f", "{connection_file}"]}
    (tmp_path / "kernels/ours").mkdir(parents=True)
    (tmp_path / "kernels/ours/kernel.json").write_text(json.dumps(kernel))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", 4)
    NotebookClient(notebook, kernel_name="ours", timeout=300).execute(cwd=tmp_path)
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    ]
    assert sum("image/png" in each for each in shown) == 4
    assert sum("<table" in each.get("text/html", "") for each in shown) == 3
    assert any("Lost" in each.get("text/html", "") for each in shown)


@pytest.mark.parametrize("name", ["traffic", "topologies"])
def test_a_user_s_file_that_hides_one_of_our_packages_is_named(tmp_path, name):
    (tmp_path / f"{name}.py").touch()
    (script := tmp_path / "study.py").write_text("import p4steer\np4steer.plan\n")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert f"ImportError: {tmp_path / name}.py hides p4steer's own package" in done.stderr
