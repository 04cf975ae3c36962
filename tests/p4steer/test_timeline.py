"""A run's figures over time: rates, routes, events, and traffic that never pauses."""

import re
from dataclasses import replace
from itertools import pairwise

import pytest

import p4steer
from control_plane.controllers.root.update import Updater
from control_plane.rules.rule import Reading
from data_plane.pcap import read_frames
from data_plane.simulator.source_table import SourceTable
from p4steer import Decision, Dynamics
from p4steer.experiment.testbed import Testbed
from p4steer.views import findings
from tests import runs
from tests.builders import flow, network
from tests.runs import on_square, scenario_of, simulate, square

FIREWALL = """
seen = 0


def firewall(frame):
    global seen
    seen += 1
    return frame if seen % 50 else None
"""


@pytest.fixture
def filtering(tmp_path):
    """The square, with a middlebox at a that drops every fiftieth packet."""
    (tmp_path / "wall.py").write_text(FIREWALL)
    wall = {"id": "wall", "kind": "program", "python": f"{tmp_path}/wall.py:firewall"}
    wall["stateful"] = False
    topology = square() | {"functions": [wall]}
    topology["switches"][0]["middlebox"] = {"capacity_mbps": 10, "functions": ["wall"]}
    return lambda **settings: on_square(
        topology, [{"chain": "wall"}], allow_programs=True, **settings
    )


def assert_adds_up(results):
    assert results.passed
    for table, by in ((results.routes, "flow"), (results.timeline, None)):
        whole = results.flows[results.flows.accepted].rename(columns={"id": "flow"})
        keys = ["slot", by] if by else ["slot"]
        sums = [each.groupby(keys)[["sent", "delivered"]].sum() for each in (table, whole)]
        assert sums[0].equals(sums[1])
        assert (table.delivered <= table.sent).all()
    assert results.timeline.groupby("slot").lost.sum().tolist() == results.slots.lost.tolist()


@pytest.mark.parametrize("more", [{}, {"warm_up": 0.2, "warm_up_load": 0.1}, {"duration": 0.3}])
def test_no_rate_is_above_its_capacity_and_only_the_first_link_is_blamed(more):
    flows = [{"destination": "c", "rate_mbps": 1}]
    results = on_square(square("abc", mbps=1), flows, load=3, **more)
    assert 0.9 < results.flows.goodput_mbps[0] <= 1
    assert results.links.measured_mbps.between(0.9, 1).all()
    assert "link a to b had not settled" in repr(results)
    assert "b to c" not in repr(results)


def test_a_queue_that_has_settled_gets_no_advice():
    flows = [{"destination": "c", "rate_mbps": 1}]
    results = on_square(square("abc", mbps=1), flows, load=3, warm_up=2)
    assert results.slots.loss[0] == pytest.approx(2 / 3, abs=0.01)
    assert "settled" not in repr(results)


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_each_route_that_was_used_has_a_row(transport):
    results = on_square(flows=[{"requests": 40}], transport=transport, fail="link:a,b@0:0.3")
    assert_adds_up(results)
    first, second = results.rows("routes")
    assert (first["route"], second["route"]) == ("a b", "a d c b")
    assert first["delivered"] > 0 < second["delivered"]
    assert first["from_s"] == 0 and 0.3 < first["until_s"] == second["from_s"] < 0.4
    assert second["until_s"] >= 1


def test_a_failure_and_its_repair_lie_on_one_timeline():
    results = runs.repaired()
    assert_adds_up(results)
    assert results.events.kind.tolist() == ["failure", "plan", "repair", "plan"]
    assert results.routes.middlebox.tolist() == ["b", "c", "b"]
    assert results.routes.from_s[1:].tolist() == results.events.time_s[1::2].tolist()
    losing, (failure, detour, *_) = results.timeline.query("lost > 0"), results.rows("events")
    assert 0.09 <= losing.time_s.min() <= 0.1 and losing.time_s.max() <= detour["time_s"]
    assert failure["time_s"] + failure["settled_s"] == pytest.approx(detour["time_s"], abs=0.005)
    assert results.routes.eval("sent - delivered").tolist() == [losing.lost.sum(), 0, 0]
    assert results.timeline.goodput_mbps.mean() == pytest.approx(results.flows.goodput_mbps[0])


def test_what_a_flow_sends_while_it_is_rejected_has_a_row_with_no_route():
    results = on_square(square("ab"), fail="link:a,b@0:0.2", repair="link:a,b@0:0.6")
    assert_adds_up(results)
    assert results.routes.route.tolist() == ["a b", "", "a b"]
    assert results.routes.sent[1] == pytest.approx(200, rel=0.2)


def test_shared_flows_add_up_through_a_failure():
    events = {"fail": "link:s4,s11@0:0.03", "duration": 0.1}
    assert_adds_up(results := p4steer.simulate("italynet", algorithm="headroom", **events))
    assert results.routes.from_s.nunique() == 2


def test_an_emulated_slot_has_its_routes_and_events_too():
    results = on_square(backend="embedded", fail="link:a,b@0:0.2")
    assert results.passed and results.events.kind.tolist() == ["failure", "plan"]
    assert results.routes.route.tolist() == ["a b", "a d c b"]
    assert results.routes.delivered.sum() == results.flows.delivered[0]


def test_drops_after_the_slot_have_steps_of_their_own():
    flows = [{"transport": "tcp", "transfer_bytes": 2_000_000, "requests": 1}]
    results = on_square(square(queue_bytes=15_000), flows, duration=0.2, arrivals="even")
    late = results.timeline.query("time_s >= 0.2")
    assert (late.dropped > 0).sum() > 3
    assert results.timeline.dropped.sum() == results.links.dropped.sum()
    end_s = (late.time_s + late.step_s).max()
    assert end_s == pytest.approx(0.1 + results.transfers.completion_ms[0] / 1e3, rel=0.03)
    assert "Rates and queues are of the slot's 200 ms" in repr(results)


def test_a_failure_and_a_filter_give_one_figure_of_loss(filtering):
    [row] = (results := filtering(fail="link:a,b@0:0.1", planning_ms=0)).rows("slots")
    assert_adds_up(results)
    assert row["filtered"] == row["sent"] // 50
    assert 0 < row["lost"] == row["failure_packets_lost"] < 30


def test_a_handover_with_a_filter_adds_up(filtering):
    results = filtering(slots=2, continuous=True, load=3)
    row = results.rows("slots")[1]
    fates = (row[f"handover_{name}"] for name in ("by_old_plan", "by_new_plan", "lost", "filtered"))
    assert row["handover_sent"] == sum(fates) and row["handover_filtered"] > 0
    assert "filtered out" in findings.headline(results.slot(1))


def test_probes_are_in_no_counter():
    results = on_square(square(loss=0.1), fail="link:c,d@0:0.1")
    [link] = results.rows("links")
    assert 30 < link["randomly_lost"] == results.slots.lost[0]


@pytest.mark.parametrize("loss", [0.3, 0.5])
def test_a_lossy_link_is_not_taken_for_dead_and_its_failure_is_still_noticed(loss):
    results = on_square(square(loss=loss), fail="link:c,d@0:0.1")
    [link] = results.rows("links")
    assert results.passed and results.slots.lost[0] == link["randomly_lost"]
    assert results.slots.lost[0] == pytest.approx(500 * loss, rel=0.15)
    assert results.routes.route.tolist() == ["a b"]
    failed = on_square(square(loss=loss), fail="link:a,b@0:0.1")
    assert failed.passed and 0.1 < failed.events.settled_s[0] < 0.5


@pytest.mark.parametrize(
    ("loss", "events", "is_cut_off"),
    [
        (1, {"fail": "link:c,d@0:0.1"}, True),
        (0.6, {"fail": "link:a,b@1:0.1", "repair": "link:a,b@1:0.5"}, False),
        (0.6, {"fail": "switch:b@1:0.1", "repair": "switch:b@1:0.5"}, False),
    ],
)
def test_a_link_that_loses_most_frames_is_dead_from_the_start(loss, events, is_cut_off):
    results = on_square(square(loss=loss), slots=2, **events)
    assert results.passed
    assert "a,b loses most of its frames, so the controllers took it for dead" in repr(results)
    assert results.routes.route[0] == "a d c b"
    assert (results.slots.lost[0] > 0) == is_cut_off


def test_the_loss_of_several_slots_is_said_to_be_their_sum():
    results = on_square(slots=4, load=8, duration=0.4)
    assert f"every slot lost {results.slots.lost.sum():,} packets in all" in repr(results)


def test_a_slot_with_a_failure_has_its_rules_and_links_checked(monkeypatch):
    read = Testbed.read

    async def tampered(testbed, *tables):
        report = await read(testbed, *tables)
        readings = [
            Reading(each.rule, 2 * each.packets, each.bytes)
            for each in report.readings
            if each.rule.table != "direct" or each.rule.switch != "d"
        ]
        return replace(report, readings=tuple(readings))

    assert "counts are not checked" in " ".join(findings.measurements(runs.repaired().slot()))
    monkeypatch.setattr(Testbed, "read", tampered)
    mismatches = on_square(fail="link:a,b@0:0.1").slot().row["mismatches"]
    assert mismatches[0].startswith("missing rule on d: flow f needs")
    assert any(re.match("link d to c carried .* but only .* can have", e) for e in mismatches)


def test_a_tcp_flow_s_links_keep_a_lower_bound_after_a_drop(monkeypatch):
    read = Testbed.read

    async def halved(testbed, *tables):
        report = await read(testbed, *tables)
        readings = (
            replace(e, bytes=e.bytes // 2) if (e.rule.table, e.rule.switch) == ("port", "b") else e
            for e in report.readings
        )
        return replace(report, readings=tuple(readings))

    monkeypatch.setattr(Testbed, "read", halved)
    results = on_square(square(loss=0.02), transport="tcp")
    assert results.slots.randomly_lost[0] > 0
    assert [each[:19] for each in results.slot().row["mismatches"]] == ["link a to b carried"]


def by_rate(topology, flows, options):
    """A flow goes through b, or through c if it is faster than 10 Mbit/s."""
    return [Decision(e.id, ("a", "c" if e.rate_mbps > 10 else "b", "d")) for e in flows]


def changing(*slots, **settings):
    scenario = scenario_of(runs.with_links(network("abd acd", mbps=20), delay_ms=1), *slots)
    dynamics = Dynamics(continuous=True, failures=settings.pop("failures", ()))
    return simulate(replace(scenario, function=by_rate), dynamics, duration_s=0.3, **settings)


def test_a_transfer_that_begins_under_one_plan_ends_under_the_next():
    slow = flow("ad", rate=8, requests=2, transport="tcp", transfer_bytes=1_000_000)
    results = changing([slow], [replace(slow, rate_mbps=12)], arrivals="even")
    assert_adds_up(results)
    routes = results.routes.query("slot == 0")
    assert routes.route.tolist() == ["a b d", "a c d"] and (routes.delivered > 100).all()
    [transfer] = results.slot(0).transfers
    assert (
        transfer["start_s"]
        < routes.from_s[1]
        < transfer["start_s"] + transfer["completion_ms"] / 1e3
    )
    assert results.events[["slot", "kind", "what"]].to_numpy().tolist() == [[1, "plan", "f0"]]


def test_traffic_that_never_pauses_leaves_no_gap_on_the_wire(tmp_path):
    def longest_gap_s(**settings):
        on_square(slots=3, duration=0.2, arrivals="even", pcap=True, out=tmp_path, **settings)
        times = [time for time, _ in read_frames(tmp_path / "pcaps/a-b.pcap")][1:]
        return max(b - a for a, b in pairwise(times)) / 1e9

    assert longest_gap_s(continuous=True) < 0.006 < 0.02 < longest_gap_s()


def test_a_flow_that_ends_finishes_its_transfers_first():
    ending = flow("ad", rate=8, requests=2, transport="tcp", transfer_bytes=2_000_000)
    steady = flow("ad", rate=11, requests=20)
    results = changing([steady, ending], [steady], [steady, ending])
    assert_adds_up(results)
    assert results.slots.unfinished.tolist()[::2] == [0, 0]
    assert results.slots.handover_sent[1] > 2 * results.slots.handover_sent[2]


def test_a_failure_in_the_next_slot_is_no_fault_of_a_transfer_that_outlasts_its_own():
    long = flow("ad", rate=8, requests=1, transport="tcp", transfer_bytes=3_000_000)

    def around(topology, flows, options):
        via = "b" if "b" in topology.graph["a"] else "c"
        return [Decision(each.id, ("a", via, "d")) for each in flows]

    scenario = scenario_of(network("abd acd", mbps=20), [long], [long], [long])
    dynamics = Dynamics(continuous=True, failures=("link:a,b@1:0.1",))
    results = simulate(replace(scenario, function=around), dynamics, duration_s=0.3)
    assert_adds_up(results)
    assert results.routes.query("slot == 0").route.tolist() == ["a b d", "a c d"]
    assert results.slots.unfinished.sum() == 0


def test_a_change_that_is_not_hitless_fails_the_verdict(monkeypatch):
    install = Updater.install

    async def abruptly(updater, order, outage):
        await install(updater, replace(order, hitless=False), outage)

    monkeypatch.setattr(Updater, "install", abruptly)
    # At even gaps, some packet is always under way.
    results = changing([flow("ad", rate=9)], [flow("ad", rate=12)], arrivals="even")
    assert not results.passed and "were lost" in results.slot(1).row["mismatches"][0]


def test_many_slots_with_no_pause_reuse_their_sources(monkeypatch):
    sizes, allocate = [], SourceTable._allocate
    monkeypatch.setattr(SourceTable, "_allocate", lambda t, n: sizes.append(n) or allocate(t, n))
    flows = [{"transport": "tcp"}, {"id": "u"}]
    assert_adds_up(on_square(flows=flows, slots=30, duration=0.05, continuous=True))
    assert max(sizes) <= 6 * 3


def test_results_come_back_from_their_folder_as_they_were(tmp_path):
    flows = [{"transport": "tcp"}, {"id": "u", "rate_mbps": 9}]
    events = {"fail": "link:a,b@0:0.1", "repair": "link:a,b@1:0.1", "continuous": True}
    results = on_square(flows=flows, slots=2, duration=0.3, out=tmp_path, **events)
    saved = p4steer.read_results(tmp_path)
    assert all(saved.rows(name) == results.rows(name) for name in results.tables)
    assert saved.files() == results.files()
