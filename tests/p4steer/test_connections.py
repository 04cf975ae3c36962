"""Connections through failures, repairs and new plans, with firewalls that keep state."""

import asyncio
import shutil
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial

import pytest

import p4steer
from control_plane.controllers.root.update import Updater
from control_plane.errors import ControlError
from control_plane.rules import cells, rulebook
from data_plane.simulator.offers import HostSettings
from p4src.compiler import COMPILER, SOURCES, compiled_program
from p4steer import Decision, Route, run
from p4steer.experiment.senders import playing
from p4steer.views.findings import summary
from p4steer.views.report.plot_view import plots_of
from tests.commands import ROOT
from tests.commands import p4steer as command

LOGGING = """
import os
{firewall}
log = open(f"{{os.getpid()}}.log", "w", buffering=1)

def logged(frame):
    print(*sorted(frame[at : at + 2].hex() for at in (34, 36)), file=log)
    return firewall(frame)
"""
WEB = {"id": "web", "source": "west", "destination": "cloud", "rate_mbps": 4, "requests": 40}
WEB |= {"chain": "firewall", "replies": "same", "transport": "tcp"}
LINK = "link:west,fw1"
COUNTING = {"kind": "inspect", "stateful": True}


def diamond(firewall, rules=1000, box_mbps=100, **functions):
    """Two firewalls. Each can be reached through the other, and fw1 by the shortest way."""
    functions = {"firewall": firewall, **functions}
    box = {"capacity_mbps": box_mbps, "functions": list(functions)}
    ends = ["west fw1", "fw1 cloud", "west far", "far fw2", "fw2 cloud", "fw1 fw2"]
    return {
        "functions": functions,
        "controllers": [{"id": "c0", "capacity": 100_000}],
        "switches": [
            {"id": name, "controller": "c0", "rules": rules if name == "cloud" else 1000}
            | ({"middlebox": box} if name.startswith("fw") else {})
            for name in ("west", "far", "fw1", "fw2", "cloud")
        ],
        "links": [
            {"a": a, "b": b, "capacity_mbps": 100, "delay_ms": 8} for a, b in map(str.split, ends)
        ],
    }


@pytest.fixture(autouse=True)
def giving_up_soon(monkeypatch):
    """A broken transfer is otherwise given a minute."""
    monkeypatch.setattr(playing, "HostSettings", partial(HostSettings, unfinished_s=2))


@pytest.fixture
def firewalls(tmp_path):
    """The example's, of which each copy also writes down the connection of every packet."""
    source = (ROOT / "examples/two-firewalls/firewall.py").read_text()
    (tmp_path / "fw.py").write_text(LOGGING.format(firewall=source))
    return {"kind": "program", "python": "fw.py:logged", "folder": str(tmp_path)}


def in_two_logs(folder):
    seen = Counter(e for log in folder.glob("*.log") for e in set(log.read_text().splitlines()))
    return sum(count > 1 for count in seen.values())


def by_rate(topology, flows, options):
    """The first firewall for a flow of 4 Mbit/s, and the second for any other."""
    ways = {True: (("west", "fw1", "cloud"), 1), False: (("west", "far", "fw2", "cloud"), 2)}
    return [Decision(each.id, *ways[each.rate_mbps == 4]) for each in flows]


def simulate(topology, *slots, flow=WEB, **settings):
    rows = [flow | each | {"slot": number} for number, each in enumerate(slots or [{}])]
    plain = {"algorithm": "shortest", "allow_programs": True, "planning_ms": 20}
    return p4steer.simulate(topology, rows, **plain | settings)


TWO_PLANS = ({}, {"rate_mbps": 4.1})
CHANGES = {
    "new plan": (TWO_PLANS, {"continuous": True, "algorithm": by_rate, "duration": 0.5}),
    "failure": ((), {"fail": f"{LINK}@0:0.4"}),
    "repair": (({}, {}), {"fail": f"{LINK}@0:0", "repair": f"{LINK}@1:0.3", "duration": 0.5}),
    "surge": (
        ({"requests": 200},),
        {"algorithm": "headroom", "replan_every": 0.1, "surge": "web=4@0:0.3", "duration": 1.2},
    ),
}


def changed(name, firewall, **more):
    slots, settings = CHANGES[name]
    topology = diamond(firewall)
    if name == "surge":  # The second firewall is of no use until the first link is nearly full.
        topology["links"][0]["capacity_mbps"], topology["links"][2]["capacity_mbps"] = 16, 16
        settings = settings | {"algorithm": by_load}
    return simulate(topology, *slots, **settings | more)


def by_load(topology, flows, options):
    [each] = flows
    if each.rate_mbps < 8:
        return by_rate(topology, [replace(each, rate_mbps=4)], options)
    first, second = (by_rate(topology, [replace(each, rate_mbps=e)], options) for e in (4, 5))
    halves = (replace(e[0].all_routes[0], share=0.5) for e in (first, second))
    return [Decision(each.id, routes=tuple(halves))]


@pytest.mark.parametrize("name", CHANGES)
def test_every_transfer_finishes_through_a_change(name, firewalls, tmp_path):
    results = changed(name, firewalls, max_routes=2 if name == "surge" else None)
    assert results.passed, results
    assert set(results.routes.query("delivered > 0").middlebox) == {"fw1", "fw2"}
    totals = results.slots[["unfinished", "filtered", "connections_moved", "connections_broken"]]
    assert not totals.to_numpy().any() and in_two_logs(tmp_path) == 0
    by_flow = results.routes.groupby("slot")[["sent", "delivered"]].sum()
    assert by_flow.to_numpy().tolist() == results.flows[["sent", "delivered"]].to_numpy().tolist()


@pytest.mark.parametrize("name", CHANGES)
def test_without_pinning_some_break_and_the_logs_agree(name, firewalls, tmp_path):
    results = changed(name, firewalls, no_pinning=True, max_routes=2 if name == "surge" else None)
    slots = results.slots
    assert not results.passed and slots.filtered.sum() > 0
    assert slots.connections_moved.sum() == slots.connections_broken.sum() == in_two_logs(tmp_path)
    worst = max(results.by_slot.values(), key=lambda each: each.row["connections_broken"])
    count, (headline, why, *_) = worst.row["connections_broken"], summary([worst])
    assert f"broke {count} connection" in headline.lower()
    assert why.startswith(f"{count} connection") and why.endswith("nothing pinned it there.")


@pytest.mark.parametrize("name", ["new plan", "failure"])
def test_hosts_count_the_moves_that_a_firewall_logs(name, firewalls, tmp_path):
    """A function in the pipeline is followed by its trail. Nothing here drops a packet."""
    (tmp_path / "fw.py").write_text(LOGGING.format(firewall="firewall = bytes"))
    flow = WEB | {"transport": "udp"}
    changed(name, firewalls, flow=flow, no_pinning=True)
    results = changed(name, {"kind": "inspect"}, flow=flow)
    assert results.passed and not results.slots.connections_broken.any()
    assert results.flows.connections_moved.sum() == in_two_logs(tmp_path) > 10


@pytest.mark.parametrize("part", ["middlebox:fw1", "switch:fw1"])
def test_only_the_connections_of_a_dead_middlebox_break(part, firewalls, tmp_path):
    topology = diamond(firewalls)
    topology["links"][1]["capacity_mbps"] = 9
    results = simulate(topology, {"requests": 200}, fail=f"{part}@0:0.5", algorithm="headroom")
    assert results.passed and set(results.routes.query("from_s == 0").middlebox) == {"fw1", "fw2"}
    [broken] = results.by_slot[0].row["breakages"]
    assert (broken["at"], broken["cause"]) == ("fw1", "failed")
    assert broken["connections"] == results.slots.connections_broken[0] == in_two_logs(tmp_path) > 0


def test_a_middlebox_that_is_cut_off_breaks_its_connections_with_cause():
    cuts = [f"link:fw1,{name}@0:0.4" for name in ("west", "cloud", "fw2")]
    results = simulate(diamond(COUNTING), fail=cuts)
    assert results.passed and "the middlebox could not be reached" in repr(results)


def test_a_shared_flow_with_a_split_chain_keeps_its_connections():
    def crossing(topology, flows, options):
        share = 0.8 if flows[0].rate_mbps == 4 else 0.2
        ways = (share, "west fw1 fw2 cloud", (1, 2)), (1 - share, "west far fw2 fw1 cloud", (2, 3))
        routes = tuple(Route(e[0], tuple(e[1].split()), function_hops=e[2]) for e in ways)
        return [Decision("web", routes=routes)]

    topology, flow = diamond(COUNTING, nat=COUNTING), WEB | {"chain": "firewall>nat"}
    settings = {"algorithm": crossing, "split_chains": True, "max_routes": 2, "continuous": True}
    pinned, loose = (
        simulate(topology, *TWO_PLANS, flow=flow | {"requests": 200}, no_pinning=e, **settings)
        for e in (False, True)
    )
    assert pinned.passed and not pinned.slots.connections_moved.any()
    assert pinned.routes.query("slot == 1").measured_share.max() > 0.6
    assert loose.slots.connections_broken.sum() > 3


@pytest.mark.parametrize("no_pinning", [False, True])
def test_an_emulated_run_counts_its_connections(backend, no_pinning):
    topology = diamond(COUNTING | {"idle_timeout_s": 60})
    flows = [WEB | {"transport": "udp", "requests": 10}]
    settings = {"backend": backend.name, "fail": f"{LINK}@0:0.3", "no_pinning": no_pinning}
    results = p4steer.simulate(topology, flows, algorithm="shortest", **settings)
    assert results.passed != no_pinning, results
    assert (results.slots.connections_broken[0] > 0) == no_pinning


def test_the_verdict_fails_if_no_rule_keeps_a_connection(monkeypatch):
    pin_rules = rulebook._pin_rules
    monkeypatch.setattr(
        rulebook, "_pin_rules", lambda each: (e for e in pin_rules(each) if e.table != "keep")
    )
    [mismatch] = changed("failure", COUNTING).by_slot[0].row["mismatches"]
    assert mismatch.endswith("left the stateful firewall at fw1, which could still be reached")


@pytest.mark.skipif(not shutil.which(COMPILER), reason=f"{COMPILER} is not on PATH")
def test_the_verdict_fails_if_the_p4_program_forgets_its_cells(tmp_path, monkeypatch):
    sources = shutil.copytree(SOURCES, tmp_path / "p4src")
    text = (sources / "pinning.p4").read_text()
    (sources / "pinning.p4").write_text(text.replace("remembered = cell[63:48];", ""))
    monkeypatch.setattr(run, "compiled_program", lambda: compiled_program(sources))
    results = changed("new plan", COUNTING)
    assert not results.passed and results.slots.connections_broken.sum() > 0


@pytest.fixture
def configurations(monkeypatch):
    """Each that a root sends out, with its time."""
    sent, configure = [], Updater.configure

    async def noting(updater, configuration):
        sent.append((asyncio.get_running_loop().time(), configuration))
        await configure(updater, configuration)

    monkeypatch.setattr(Updater, "configure", noting)
    return sent


def test_a_drained_middlebox_loses_its_rules_within_two_timeouts(configurations, monkeypatch):
    passes = defaultdict(list)
    monkeypatch.setattr(
        "p4steer.experiment.connections.ConnectionLog.on_passed",
        lambda log, handoff, frame: passes[handoff.label & 0x7FFF].append(log._clock()),
    )
    codec = {"kind": "compress", "codec": "deflate", "ratio": 1, "stateful": True}
    results = simulate(diamond(codec | {"idle_timeout_s": 0.4}), fail=f"{LINK}@0:0.2", duration=2)
    assert results.passed
    last, [route] = [
        (n, k) for n, (_, e) in enumerate(configurations) for f in e.plan if (k := f.draining)
    ][-1]
    assert 0.4 < configurations[last + 1][0] - max(passes[route.label]) < 0.8
    plan = results.events.query("kind == 'plan'").iloc[0]
    assert plan.time_s + plan.settled_s > 0.2 + 0.4


def rules_at_cloud(configuration):
    return sum(len(each.all_branches) for each in (*configuration.plan, *configuration.staged))


def test_a_plan_with_no_room_to_drain_is_refused():
    slots, settings = CHANGES["new plan"]
    cause = "cloud would need 2 rules, with the old routes of web, and its budget is 1"
    with pytest.raises(ControlError, match=f"refused, for want of room to drain: switch {cause}"):
        simulate(diamond(COUNTING, rules=1), *slots, **settings)


def test_a_plan_waits_for_the_room_that_an_earlier_one_drains(configurations):
    def in_turn(topology, flows, options):
        routes = {
            4: ("west fw1 cloud", 1),
            5: ("west far fw2 cloud", 2),
            6: ("west fw1 fw2 cloud", 2),
        }
        route, hop = routes[flows[0].rate_mbps]
        return [Decision("web", tuple(route.split()), hop)]

    topology = diamond(COUNTING | {"idle_timeout_s": 0.5}, rules=2)
    slots = ({"rate_mbps": rate} for rate in (4, 5, 6))
    results = simulate(topology, *slots, continuous=True, algorithm=in_turn, duration=0.1)
    assert results.passed and not results.slots.connections_moved.any()
    assert any(e.startswith("the new plan waited ") for e in results.by_slot[2].row["notes"])
    assert max(rules_at_cloud(each) for _, each in configurations) == 2


def test_after_a_failure_a_flow_with_no_room_to_drain_stays_on_its_middlebox(configurations):
    results = simulate(diamond(COUNTING, rules=1), fail=f"{LINK}@0:0.4")
    assert results.passed and results.slots.connections_moved[0] == 0
    assert results.routes.route.tolist() == ["west fw1 cloud", "west far fw2 fw1 cloud"]
    assert "web could not move, for want of room to drain: switch cloud" in repr(results)


def test_too_few_cells_slow_the_move_and_break_nothing(monkeypatch):
    def moved_share():
        results = changed("new plan", COUNTING, flow=WEB | {"requests": 400})
        assert results.passed and not results.slots.connections_moved.any()
        return results.routes.query("slot == 1").set_index("middlebox").measured_share["fw2"]

    with_plenty = moved_share()
    monkeypatch.setattr(cells, "CELLS", 128)
    assert moved_share() < 0.3 < 0.8 < with_plenty


def test_the_entries_do_not_grow_with_the_connections():
    few, many = (
        changed("failure", COUNTING, flow=WEB | {"requests": count}).by_slot[0].row
        for count in (40, 1000)
    )
    assert few["rule_entries"] == many["rule_entries"]
    assert few["admitted_microflows"] < 100 < many["admitted_microflows"]


def test_a_failure_that_touches_no_flow_moves_none():
    results = p4steer.simulate(
        "italynet", algorithm="rl_rfrd", duration=0.2, fail="link:s1,s2@0:0.02", load=0.1
    )
    first = results.routes.query("from_s == 0").set_index("flow").route
    touched = {
        name for name, route in first.items() if "s1 s2 " in f"{route} " or "s2 s1 " in f"{route} "
    }
    assert results.passed and set(results.routes.query("from_s > 0").flow) == touched


@pytest.mark.parametrize(
    ("more", "without"),
    [([], "a stateful function"), (["--allow-programs"], "--fail, --continuous or --replan-every")],
)
def test_no_pinning_says_when_it_has_no_effect(tmp_path, more, without):
    folder = ROOT / "examples" / ("two-firewalls" if more else "surge")
    files = "--topology", folder / "network.yaml", "--flows", folder / "flows.csv"
    short = "--backend", "simulator", "--duration", 0.05
    done = command("run", *files, *short, *more, "--no-pinning", cwd=tmp_path)
    assert f"--no-pinning has no effect without {without}" in done.stderr


def test_the_plots_end_before_a_broken_transfer_stops_trying(firewalls):
    slot = changed("failure", firewalls, no_pinning=True).by_slot[0]
    plots = plots_of(slot)
    assert 1 <= plots["edges_s"][-1] < 1.6 and slot.timeline[-1]["time_s"] > 1.8
    assert len(plots["sent"]) == len(plots["queues"][0]["max_bytes"]) == len(plots["edges_s"]) - 1
