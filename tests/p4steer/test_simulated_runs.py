"""Whole runs on the simulator: its options, its limits, and what it promises about itself."""

import json
import os
import pty
import signal
import subprocess
from dataclasses import replace

import pytest
from scapy.utils import RawPcapReader

from p4steer import Dynamics, InputError, Options, Simulation, Slot, load_scenario, run_scenario
from p4steer.inputs.scenario import Scenario
from tests.builders import flow, network, routes, slot_of
from tests.commands import P4STEER, ROOT, inputs, p4steer
from tests.p4steer.test_dynamics import DIAMOND, FLOWS
from tests.test_manual import examples

HEADER = "source,destination,rate_mbps,requests,chain\n"
SIMULATOR = ("--backend", "simulator")


@pytest.fixture
def run(runner):
    """Gives each slot's plan and verdict, which must be a pass."""

    def run(slots, topology=DIAMOND, simulation=None, out=None, **dynamics):
        numbered = tuple(Slot(number, tuple(flows)) for number, flows in enumerate(slots))
        result = runner.run(
            run_scenario(
                Scenario(topology, numbered, "rl_rfrd", Options()),
                "simulator",
                out=out,
                pcap=bool(out),
                dynamics=Dynamics(**dynamics),
                simulation=simulation,
            )
        )
        assert [verdict.mismatches for _, verdict in result.slots] == [()] * len(slots)
        return result.slots

    return run


def test_one_second_of_the_fat_tree_at_true_rates(runner):
    scenario = load_scenario("fattree")
    result = runner.run(run_scenario(scenario, "simulator"))
    [slot] = result.results.document["slots"]
    measured = slot["measured"]
    assert (measured["passed"], measured["bytes_per_mbps"]) == (True, 125_000)
    assert measured["packets"]["delivered"] == measured["packets"]["sent"] > 10**6
    for link in measured["links"]:
        assert link["measured_mbps"] == pytest.approx(link["planned_mbps"], rel=0.005)
    for asked, got in zip(scenario.flows, measured["flows"], strict=True):
        assert got["goodput_mbps"] == pytest.approx(asked.rate_mbps, rel=0.005)
    sent = {each["id"]: each["sent"] for each in measured["flows"]}
    assert measured["packet_hops"] == sum(sent[f["id"]] * len(f["route"]) for f in slot["flows"])


def test_in_the_example_only_the_rate_blind_plan_loses_packets(tmp_path):
    example = ROOT / "examples/overload"
    files = ["--topology", example / "network.yaml", "--flows", example / "flows.csv"]
    for out, *options in (["aware"], ["blind", "--rate-blind", "--allow-overload"]):
        assert not p4steer(
            "run", *files, *SIMULATOR, *options, "--out", out, cwd=tmp_path
        ).returncode
    aware, blind = (
        json.loads((tmp_path / name / "result.json").read_text())["slots"][0]["measured"]
        for name in ("aware", "blind")
    )
    assert aware["packets"]["delivered"] == aware["packets"]["sent"] == blind["packets"]["sent"]
    [full] = [link for link in blind["links"] if link["dropped"]]
    assert (full["from"], full["to"], full["planned_mbps"]) == ("north", "tower", 120)
    assert blind["flows"][0]["lost"] == full["dropped"] == sum(blind["timeline"]["dropped"])
    # 120 Mbit/s enter for a second. 100 leave, and then the 150,000 bytes of the queue.
    assert full["dropped"] / blind["packets"]["sent"] == pytest.approx(18.8 / 120, rel=0.01)


def test_the_seed_alone_decides_the_result(tmp_path):
    def result(seed, hash_seed):
        arguments = [*inputs(tmp_path, DIAMOND, HEADER + "a,d,30,40,A\na,d,25,9,A\nd,a,40,7,B\n")]
        arguments += ["--load", 2, "--fail", "link:a,b@0", "--seed", seed, "--out", "o", "--pcap"]
        p4steer("run", *arguments, *SIMULATOR, cwd=tmp_path, PYTHONHASHSEED=hash_seed)
        document = json.loads((tmp_path / "o/result.json").read_text())
        del document["slots"][0]["seconds"]
        del document["slots"][0]["measured"]["failure"]["planning_seconds"]
        return document["slots"], (tmp_path / "o/pcaps/a-c.pcap").read_bytes()

    first = result(1, "1")
    assert first[0][0]["measured"]["packets"]["dropped"] > 0
    assert result(1, "2") == first
    assert result(2, "1")[0] != first[0]


def test_captures_hold_what_the_links_counted_in_virtual_time(run, tmp_path):
    [(_, verdict)] = run([FLOWS], simulation=Simulation(0.2), out=tmp_path)
    assert len(verdict.links) == len(list((tmp_path / "pcaps").iterdir())) > 4
    for link in verdict.links:
        with RawPcapReader(str(tmp_path / "pcaps" / "{}-{}.pcap".format(*link.ends))) as reader:
            frames = [(about.sec + about.usec / 1e9, len(frame)) for frame, about in reader]
        times = [time for time, _ in frames]
        assert sum(size for _, size in frames) == verdict.seen.link_bytes[link.ends]
        assert link.measured_bytes == pytest.approx(verdict.seen.link_bytes[link.ends], rel=0.02)
        assert times == sorted(times)
        assert 0.19 < times[-1] - times[0] < 0.3


def test_a_change_of_plan_under_traffic_loses_nothing(run):
    net = network("abd acd", {"b": "AB", "c": "A"}, box_mbps=65)
    slow = replace(net, links=tuple(replace(each, delay_ms=3) for each in net.links))
    crowded = [flow("ad", "B", 60, name="new"), *FLOWS]  # It leaves no room for A at b.
    _, (_, second) = run([FLOWS, crowded], slow, Simulation(0.2), continuous=True)
    change = second.handover
    assert (change.lost, change.astray) == (0, 0)
    assert min(change.changed_flows, change.by_old_plan, change.by_new_plan) > 0


def test_feedback_plans_with_the_measured_ratio(run):
    topology = network("abc bm", {"m": "A", "c": "A"}, mbps={"bc": 20})
    flows = slot_of(flow("ac", "A", compressible=False)).flows
    (first, learning), (second, informed) = run([flows] * 2, topology, feedback=True)
    assert (routes(first), routes(second)) == (["abmbc"], ["abc"])
    assert learning.notes == ("flow f0 was planned at ratio 0.6, measured at ratio 1",)
    assert informed.notes == ()


@pytest.mark.parametrize("what", ["link:b,a", "switch:b", "middlebox:b"])
def test_packets_flow_again_after_a_failure(run, what):
    (before, failing), (after, _) = run([FLOWS] * 2, failures=(f"{what}@0",))
    assert sorted(routes(before)[:2]) == ["abd", "acd"]
    assert {decision.route[decision.middlebox_hop] for decision in after.decisions[:2]} == {"c"}
    recovery_s = failing.seen.disruption.delivered_again_seconds
    lost = sum(each.sent - each.delivered for each in failing.flows[:2])
    assert lost == pytest.approx(recovery_s * 2500, rel=0.15, abs=5)  # One flow's frames a second.


@pytest.mark.parametrize(
    ("what", "flat", "root"), [("c0", False, "root"), ("root", False, "c0"), ("root", True, "c1")]
)
def test_a_dead_controller_is_replaced(run, what, flat, root):
    (_, failing), (after, _) = run([FLOWS] * 2, failures=(f"controller:{what}@0",), flat=flat)
    assert (failing.seen.disruption.root, after.metrics.accepted) == (root, 3)
    assert failing.packets.delivered > 0.99 * failing.packets.sent


def test_a_user_s_algorithm(tmp_path):
    (tmp_path / "mine.py").write_text(examples("own-algorithm.md", "python")[0])
    arguments = [*inputs(tmp_path, DIAMOND, HEADER + "a,d,10,5,A\n"), *SIMULATOR, "--json"]
    done = p4steer("run", *arguments, "--algorithm", "mine.py:nearest_first", cwd=tmp_path)
    [flow] = json.loads(done.stdout)["slots"][0]["measured"]["flows"]
    assert (done.returncode, flow["goodput_mbps"]) == (0, pytest.approx(10, rel=0.005))


def test_memory_does_not_grow_with_the_duration(tmp_path):
    def peak_kilobytes(seconds):
        arguments = [*inputs(tmp_path, DIAMOND, HEADER + "a,d,90,100,A\n"), *SIMULATOR]
        command = [*P4STEER, "run", *arguments, "--duration", str(seconds)]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        return usage.ru_maxrss

    # The longer run has 4 million more packets, and 18,000 more microflows.
    assert peak_kilobytes(200) < peak_kilobytes(20) + 3000


def test_a_large_run_warns_shows_its_progress_and_stops_on_ctrl_c(tmp_path):
    wide = network("abc", mbps=10**4)
    arguments = [*inputs(tmp_path, wide, HEADER + "a,c,5000,1,\n"), "--duration", "3000"]
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*P4STEER, "run", *arguments, *SIMULATOR],
        cwd=tmp_path,
        stdout=theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "200"},
    ) as process:
        try:
            os.close(theirs)
            shown = b""
            while shown.count("━".encode() * 10) < 3:
                shown += os.read(ours, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 128 + signal.SIGINT
        finally:
            process.kill()
            os.close(ours)
    assert shown.index(b"packet-hops, and will take minutes") < shown.index(b"starting 3 switches")


@pytest.mark.parametrize(
    ("topology", "simulation", "pcap", "cause"),
    [
        (network("ab", mbps=10**7), Simulation(3000), False, "numbers at most"),
        (network("ab", mbps=10**7), Simulation(1), True, "its captures will take about"),
        (
            replace(net := network("ab", mbps=10**7), links=(replace(net.links[0], delay_ms=50),)),
            Simulation(1),
            False,
            "frames will be on the links at once",
        ),
    ],
)
def test_a_run_that_cannot_end_well_does_not_start(
    runner, tmp_path, topology, simulation, pcap, cause
):
    scenario = Scenario(topology, (slot_of(flow("ab", rate=10**7)),), "shortest", Options())
    with pytest.raises(InputError, match=cause):
        runner.run(
            run_scenario(scenario, "simulator", out=tmp_path, pcap=pcap, simulation=simulation)
        )
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (
            "run --backend embedded --duration 1",
            "--duration would change nothing; use --backend simulator",
        ),
        ("run --backend simulator --duration 0", "--duration takes"),
        ("run --backend simulator --duration nan", "--duration takes"),
        ("run --backend simulator --load -1", "--load takes"),
        ("run --backend simulator --arrivals poison", "did you mean 'poisson'"),
        ("run --backend simulator --serve-at-capacity 2", "not for the simulator"),
        ("run --backend simulator --allow-overload", "--rate-blind"),
        ("run --backend embedded --rate-blind --allow-overload", "--backend simulator"),
        ("up --backend simulator", "simulator"),
    ],
)
def test_options_that_do_not_go_together(tmp_path, arguments, cause):
    done = p4steer(*arguments.split(), "--topology", "italynet", cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert cause in done.stderr
