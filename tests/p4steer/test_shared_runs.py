"""Whole runs with shared flows: what they carry, their captures, new plans and failures."""

import re

import pytest
from scapy.layers.inet import IP, UDP

from control_plane.planning.planner import checked_plan
from data_plane.backends.catalogue import BACKENDS
from data_plane.pcap import read_frames
from p4src.compiler import Program, compiled_program
from p4steer import Dynamics, Options, Simulation, Slot, run_scenario
from p4steer.experiment.handover import hand_over
from p4steer.inputs.scenario import Scenario
from tests.builders import flow, network
from tests.capture_files import framed, pcap
from tests.lab import LAB_NETWORK, decide, shared

#  a - b - d      Links and middleboxes of 100 Mbit/s.
#   \- c -/
DIAMOND = network("abd acd", {"b": "AI", "c": "AI"}, "ab c d", requests=5000)


@pytest.fixture(params=reversed(BACKENDS))
def any_backend(request):
    if lacks := BACKENDS[request.param].missing():
        pytest.skip("; ".join(lacks))
    return request.param


@pytest.fixture
def run(runner):
    def run(backend, *slots, topology=DIAMOND, **options):
        numbered = tuple(Slot(number, tuple(flows)) for number, flows in enumerate(slots))
        scenario = Scenario(topology, numbered, "ecmp", Options(max_routes=4))
        verdicts = [v for _, v in runner.run(run_scenario(scenario, backend, **options)).slots]
        assert [each.mismatches for each in verdicts] == [()] * len(slots)
        return verdicts

    return run


def test_140_mbps_are_delivered_whole_over_two_paths_of_100(run):
    [verdict] = run("simulator", [flow("ad", "I", rate=140, requests=200)])
    assert verdict.packets.delivered == verdict.packets.sent == 35_000
    assert verdict.seen.goodput_mbps("f") == pytest.approx(140, rel=0.001)
    assert all(40 < link.measured_mbps < 100 for link in verdict.links)


def test_one_microflow_of_140_mbps_is_not_and_a_note_says_why(run):
    [verdict] = run("simulator", [flow("ad", "I", rate=140, requests=1)])
    assert verdict.dropped / verdict.packets.sent == pytest.approx(40 / 140, abs=0.02)
    assert any(note.startswith("1 shared flow missed a share") for note in verdict.notes)


def test_captures_show_no_microflow_on_two_routes_or_at_two_middleboxes(run, any_backend, tmp_path):
    run(any_backend, [flow("ad", "I", rate=1, requests=60)], out=tmp_path, pcap=True)
    by_link = {
        ends: [frame[26:38] for _, frame in read_frames(tmp_path / f"pcaps/{ends}.pcap")]
        for ends in ("a-b", "b-d", "a-c", "c-d")
    }
    via_b, via_c = set(by_link["a-b"]), set(by_link["a-c"])
    assert (via_b, via_c) == (set(by_link["b-d"]), set(by_link["c-d"]))
    assert via_b and via_c and not via_b & via_c
    assert len(via_b | via_c) == 60 <= len(by_link["a-b"] + by_link["a-c"]) / 2


def datagram(port, size=100):
    return framed(IP(src="192.0.2.1", dst="198.51.100.1") / UDP(sport=port) / bytes(size))


@pytest.mark.parametrize("backend_name", ["simulator", "embedded"])
def test_a_capture_with_one_large_microflow_misses_its_shares(run, backend_name, tmp_path):
    frames = [datagram(1, 1000)] * 100 + [datagram(port) for port in range(2, 42)]
    (tmp_path / "in.pcap").write_bytes(pcap(frames, times_us=range(0, 140_000, 1000)))
    [verdict] = run(
        backend_name, [flow("ad", "A", match="proto=udp")], traffic=tmp_path / "in.pcap"
    )
    assert sum(each.microflows for each in verdict.routes) == 41
    assert min(each.microflows for each in verdict.routes) > 10
    assert max(each.measured_share for each in verdict.routes) > 0.95


@pytest.mark.parametrize("backend_name", ["simulator", "embedded"])
def test_a_shared_flow_heals_onto_the_route_that_is_left_and_back(run, backend_name):
    dynamics = Dynamics(failures=("middlebox:b@0",), repairs=("middlebox:b@1",))
    flows = [flow("ad", "A", rate=2, requests=40)]
    failing, repairing, whole = run(backend_name, flows, flows, flows, dynamics=dynamics)
    assert [each.route for each in failing.seen.disruption.decisions] == [tuple("acd")]
    assert 0 < failing.packets.sent - failing.packets.delivered < failing.packets.sent / 2
    assert len(repairing.seen.disruption.decisions[0].routes) == 2
    assert repairing.packets.delivered == repairing.packets.sent
    assert all(each.delivered for each in whole.routes)


def test_feedback_learns_a_shared_flows_ratio(run):
    flows = [flow("ad", "A", requests=40, compressible=False)]
    dynamics = Dynamics(feedback=True, continuous=True)
    first, second = run("simulator", flows, flows, dynamics=dynamics)
    assert "flow f was planned at ratio 0.6, measured at ratio 1" in first.notes
    assert sum(e.planned_mbps for e in second.links if e.ends[1] == "d") == pytest.approx(10, 1e-3)
    assert (second.handover.changed_flows, second.handover.rule_writes) == (0, 0)


def test_new_shares_move_few_microflows_and_only_those_ask_again(simulated):
    lab, flows = simulated(LAB_NETWORK, duration_s=0.1), [flow("ae", "I", requests=1000)]

    def change_to(decision):
        async def planning():
            return checked_plan(LAB_NETWORK, slot, [decision], Options(max_routes=2))

        slot = Slot(1, tuple(flows))
        lab.plan, installed, handover = lab.run(
            hand_over(lab.testbed, lab.workload(), lab.flows, slot, planning)
        )
        lab.flows = installed.flows
        assert (handover.lost, handover.astray, handover.changed_flows) == (0, 0, 1)
        assert lab.play().mismatches == ()
        return handover

    lab.install(flows, [decide("abcde", 2)])
    change_to(shared((0.625, "abcde", 2), (0.375, "abxde", 2)))
    admitted = {each.rule.key for each in lab.read("admit").readings}
    handover = change_to(shared((0.375, "abcde", 2), (0.625, "abxde", 2)))
    assert handover.by_new_plan / handover.sent == pytest.approx(0.25 / 2, abs=0.06)
    assert handover.rule_writes <= 4
    assert admitted <= {each.rule.key for each in lab.read("admit").readings}
    change_to(decide("abxde", 2))
    assert lab.read("share").readings == ()


def test_a_capture_with_more_connections_than_a_table_holds(run, tmp_path, monkeypatch):
    program = compiled_program()
    for file in (program.pipeline, program.p4info):
        (tmp_path / file.name).write_text(
            re.sub(r'(size"?: ?)32768', r"\g<1>300", file.read_text())
        )
    small = Program(tmp_path / program.pipeline.name, tmp_path / program.p4info.name)
    monkeypatch.setattr("p4steer.run.compiled_program", lambda: small)
    first = datagram(0)
    frames = [first[:34] + (port % 1000).to_bytes(2) + first[36:] for port in range(1200)]
    (tmp_path / "in.pcap").write_bytes(pcap(frames, times_us=range(0, 1_200_000, 1000)))
    each = flow("ad", match="proto=udp", requests=1000)
    [verdict] = run(
        "simulator", [each], topology=network("ad", requests=5000), traffic=tmp_path / "in.pcap"
    )
    assert verdict.packets.delivered == 1200
    assert verdict.seen.admitted <= 300


@pytest.mark.parametrize("replies", ["shortest", "same"])
def test_tcp_transfers_are_shared_and_a_warm_up_changes_nothing_in_that(run, replies):
    each = flow("ad", "A", rate=20, requests=200, transport="tcp", replies=replies)
    [verdict] = run("simulator", [each], simulation=Simulation(0.5, warm_up_s=0.2))
    assert sum(route.delivered for route in verdict.routes) == verdict.packets.delivered
    assert all(route.microflows > 30 for route in verdict.routes)
