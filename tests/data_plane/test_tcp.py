"""TCP on the simulator, against arithmetic, theory and tshark."""

import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from statistics import mean

import pytest

from data_plane.backends.catalogue import EMULATED, admin_path, in_namespaces
from data_plane.simulator.tcp.congestion import CONGESTION_CONTROLS
from data_plane.simulator.tcp.records import TIMER_BYTES
from p4steer import Options, Simulation, Slot, run_scenario
from p4steer.experiment.workloads import true_rates
from p4steer.inputs.scenario import Scenario
from tests.builders import flow
from tests.data_plane import linux_tcp
from tests.data_plane.test_simulator import line, played
from topologies.model import Host

BYTE_MS = 8 / 100_000  # At 100 Mbit/s.
LOSSES = [*((each,) for each in range(1, 11)), (9, 10), (8, 9, 10)]


def tcp(size, ends="ab", chain="", requests=1, **changes):
    return flow(ends, chain, requests=requests, transport="tcp", transfer_bytes=size, **changes)


def transfers(verdict):
    return [each for flow in verdict.seen.transfers.values() for each in flow.transfers]


@pytest.mark.parametrize(
    ("size", "frames"), [(1, [55]), (1460, [1514]), (1461, [1514, 55]), (14_600, [1514] * 10)]
)
def test_a_first_window_takes_a_request_a_handshake_and_its_sending(simulated, size, frames):
    verdict = played(simulated(line(link={"delay_ms": 5}, controller_ms=2)), tcp(size))
    [transfer] = transfers(verdict)
    due_ms = 4 * 2 + 3 * 5 + (2 * 66 + sum(frames)) * BYTE_MS
    assert transfer.completion_ms == pytest.approx(due_ms, abs=0.01)
    assert transfer.slowdown == pytest.approx(1, abs=0.001)
    assert verdict.packets.delivered == len(frames) + 2


def test_slow_start_doubles_the_window(simulated):
    """Delayed acknowledgements hold a segment back each round, so 60 take three and 70 four."""
    lab = simulated(line(mbps=10**5, link={"delay_ms": 10}))
    rounds = [transfers(played(lab, tcp(n * 1460)))[0].completion_ms / 20 for n in (11, 60, 70)]
    assert rounds == pytest.approx([2.5, 3.5, 4.5], abs=0.01)


@pytest.mark.parametrize("control", CONGESTION_CONTROLS)
@pytest.mark.parametrize("queue_bytes", [0, 15_000, 150_000])
def test_a_lone_transfer_is_not_slowed_even_by_its_own_losses(simulated, control, queue_bytes):
    topology = line("abc", link={"delay_ms": 3, "queue_bytes": queue_bytes}, boxes={"b": "A"})
    lab = simulated(topology, congestion_control=control)
    size = 3_000_000 if queue_bytes else 20_000
    verdict = played(lab, tcp(size, "ac", "A"), middlebox_hop=1)
    [transfer] = transfers(verdict)
    assert transfer.retransmitted >= verdict.dropped > 0
    assert transfer.slowdown == pytest.approx(1, abs=0.001)


@pytest.mark.parametrize("size", [1_000_000, 2_000_000])
def test_retransmissions_that_overflow_the_queue_again_need_no_timeout(simulated, size):
    """After slow start, CUBIC's window is still more than this path holds."""
    verdict = played(simulated(line(mbps=2000, link={"delay_ms": 0.001})), tcp(size))
    [transfer] = transfers(verdict)
    assert transfer.retransmitted == verdict.dropped > 100
    assert transfer.completion_ms == pytest.approx(size * 1514 / 1460 * BYTE_MS / 20, rel=0.03)


@pytest.mark.parametrize("control", CONGESTION_CONTROLS)
def test_four_long_transfers_share_a_link_and_fill_it(simulated, control):
    topology = line(link={"delay_ms": 5, "queue_bytes": 125_000})
    lab = simulated(topology, congestion_control=control)
    done = transfers(played(lab, tcp(100_000_000, requests=4)))
    rates = [each.bytes / each.completion_ms for each in done]
    assert sum(rates) ** 2 / (4 * sum(each**2 for each in rates)) > 0.95
    last_ms = max(1e3 * each.start_s + each.completion_ms for each in done)
    assert last_ms == pytest.approx(4e8 * 1514 / 1460 * BYTE_MS, rel=0.04)
    assert mean(each.slowdown for each in done) == pytest.approx(3.6, abs=0.45)


def test_reno_s_goodput_under_random_loss_is_that_of_mathis_s_formula(simulated):
    lab = simulated(line(link={"delay_ms": 5, "loss": 0.002}), congestion_control="reno")
    verdict = played(lab, tcp(150_000_000))
    [transfer], tally = transfers(verdict), verdict.seen.tallies["f"]
    segments_a_round = transfer.bytes / 1460 / (transfer.completion_ms / 10.3)
    assert segments_a_round == pytest.approx(1.31 / 0.002**0.5, rel=0.12)
    assert tally.counters["randomly_lost"] / tally.sent == pytest.approx(0.002, rel=0.2)
    assert tally.dropped <= transfer.retransmitted < 1.05 * tally.dropped


def test_a_link_that_loses_everything_leaves_its_transfer_unfinished(simulated):
    """SYNs leave at 0, 1, 3, 7, 15 and 31 s, and ask again once their entry has expired."""
    verdict = played(simulated(line(link={"loss": 1})), tcp(1000))
    [transfer] = transfers(verdict)
    assert (transfer.completion_ms, transfer.slowdown, transfer.retransmitted) == (None, None, 5)
    assert verdict.seen.seconds == pytest.approx(61, abs=0.01)


def test_heavy_loss_both_ways_still_delivers_every_byte(simulated):
    lab = simulated(line(link={"delay_ms": 1, "loss": 0.08}))
    verdict = played(lab, tcp(60_000, requests=150))
    assert all(each.completion_ms for each in transfers(verdict))
    assert verdict.seen.transfers["f"].timeouts > 30
    assert verdict.seen.transfers["f"].replies.counters["randomly_lost"] > 100


@pytest.mark.parametrize(
    "at", [-1, 22, 40, 52, 56], ids=["payload", "ttl", "sequence", "sum", "stamp"]
)
def test_a_damaged_segment_is_found_and_sent_again(simulated, monkeypatch, at):
    settings, count = true_rates.host_settings, Counter()

    def damaging(frame):
        count[len(frame)] += 1
        if (len(frame), count[len(frame)]) != (1514, 3):
            return frame
        return frame[:at] + bytes([frame[at] ^ 4]) + frame[at:][1:]

    monkeypatch.setattr(
        true_rates, "host_settings", lambda *given: replace(settings(*given), intercept=damaging)
    )
    lab = simulated(line(link={"delay_ms": 1}))
    with pytest.raises(AssertionError, match="flow f: 1 of 13 packets arrived corrupted"):
        played(lab, tcp(14_600))
    assert lab.seen.transfers["f"].transfers[0].retransmitted == 1


def test_memory_does_not_grow_with_finished_transfers(simulated):
    def memory_bytes(seconds):
        lab = simulated(line(), duration_s=seconds)
        count = len(transfers(played(lab, tcp(2000, requests=1000))))
        return lab.testbed.network.tcp.memory_bytes - TIMER_BYTES * count  # A timer for each row.

    assert memory_bytes(3) == memory_bytes(0.01)


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
@pytest.mark.parametrize("match", ["", "src=2001:db8::1 dst=2001:db8::2"], ids=["IPv4", "IPv6"])
def test_tshark_follows_the_streams_and_counts_the_same_retransmissions(runner, tmp_path, match):
    """Only the second link loses frames, so the first has every segment that was sent."""
    plain = line("abc", link={"delay_ms": 2})
    topology = replace(
        plain,
        links=(
            replace(plain.links[0], capacity_mbps=1000, queue_bytes=10**7),
            replace(plain.links[1], loss=0.02),
        ),
        hosts=(Host("x", "a", ("2001:db8::1/64",)), Host("y", "c", ("2001:db8::2/64",))),
    )
    flows = (tcp(100_001, "ac", requests=12, match=match),)
    scenario = Scenario(topology, (Slot(0, flows),), "shortest", Options())
    run = run_scenario(scenario, "simulator", out=tmp_path, pcap=True, simulation=Simulation())
    [(_, verdict)] = runner.run(run).slots
    both = tmp_path / "both.pcap"
    ways = (tmp_path / f"pcaps/{name}.pcap" for name in ("a-b", "b-a"))
    subprocess.run(["mergecap", "-w", both, *ways], check=True)
    names = "stream checksum.status completeness analysis.retransmission analysis.out_of_order"
    command = ["tshark", "-2", "-r", both, "-Tfields", "-otcp.check_checksum:TRUE"]
    command += [*(f"-etcp.{name}" for name in names.split()), "-eip.checksum.status", "-etcp.len"]
    text = subprocess.check_output([*command, "-oip.check_checksum:TRUE"], text=True)
    rows = [each.split("\t") for each in text.splitlines()]
    assert verdict.passed and len({row[0] for row in rows}) == 12
    assert {(row[1], row[2], row[5]) for row in rows} == {("1", "31", "" if match else "1")}
    resent = [row for row in rows if row[3] or row[4]]
    assert len(resent) == sum(each.retransmitted for each in transfers(verdict)) > 10
    assert sum(int(row[6]) for row in rows) - sum(int(row[6]) for row in resent) == 12 * 100_001


def losing(monkeypatch, length, numbers):
    """Damage these, counted from 1, of the frames of this length, so that their host drops them."""
    settings, count = true_rates.host_settings, Counter()

    def damaging(frame):
        count[len(frame)] += 1
        return frame[:-1] if len(frame) == length and count[length] in numbers else frame

    monkeypatch.setattr(
        true_rates, "host_settings", lambda *given: replace(settings(*given), intercept=damaging)
    )


def after_losses(lab, size):
    with pytest.raises(AssertionError, match="arrived corrupted"):
        played(lab, tcp(size))
    [transfer] = lab.seen.transfers["f"].transfers
    return transfer.completion_ms, transfer.retransmitted, lab.seen.transfers["f"].timeouts


@pytest.mark.parametrize(
    ("lost", "most_ms"), [([7], 7), ([8], 8), ([9], 8), ([9, 10], 18), ([8, 9, 10], 18)], ids=str
)
def test_a_loss_near_a_transfer_s_end_costs_round_trips_and_no_timeout(
    simulated, monkeypatch, lost, most_ms
):
    losing(monkeypatch, 1514, lost)
    completion_ms, *counts = after_losses(simulated(line(link={"delay_ms": 1})), 14_600)
    assert 6 < completion_ms < most_ms
    assert counts == [len(lost), 0]


@pytest.fixture(scope="module")
def on_linux():
    """By the lost segments: whether a transfer took as long as a timeout, and its timeouts."""
    path = admin_path()
    if EMULATED["mininet"].missing() or not shutil.which("nft", path=path):
        pytest.skip("needs network namespaces, ethtool and nft")
    cases = [",".join(map(str, each)) for each in LOSSES]
    command = [*in_namespaces(), sys.executable, linux_tcp.__file__, *cases]
    environment = os.environ | {"PATH": path}
    # A busy machine can only make a transfer slower, so the quickest of three counts.
    tries = [json.loads(subprocess.check_output(command, env=environment)) for _ in range(3)]
    quickest = (min(each[case] for each in tries) for case in cases)
    return {lost: (ms > 150, count) for lost, (ms, count) in zip(LOSSES, quickest, strict=True)}


@pytest.mark.parametrize("lost", LOSSES, ids=str)
def test_a_loss_costs_a_long_wait_just_where_it_does_on_linux(
    simulated, monkeypatch, on_linux, lost
):
    losing(monkeypatch, 1514, lost)
    completion_ms, _, timeouts = after_losses(simulated(line(link={"delay_ms": 1})), 14_600)
    assert (completion_ms > 150, timeouts) == on_linux[lost]


@pytest.mark.parametrize(("lost", "timeouts"), [(7, 0), (8, 1), (9, 1), (10, 1)])
def test_without_rack_tlp_a_late_loss_costs_a_timeout(simulated, monkeypatch, lost, timeouts):
    losing(monkeypatch, 1514, [lost])
    lab = simulated(line(link={"delay_ms": 1}), no_rack_tlp=True)
    assert after_losses(lab, 14_600)[1:] == (1, timeouts)


@pytest.mark.parametrize(
    ("syns", "segments", "due_ms"), [(1, 10, 1004), (2, 1, 3003), (2, 10, 3009)]
)
def test_a_syn_that_is_lost_twice_leaves_a_window_of_one(
    simulated, monkeypatch, syns, segments, due_ms
):
    """The window then doubles, so ten segments take four rounds."""
    losing(monkeypatch, 66, range(1, syns + 1))
    completion_ms, *_ = after_losses(simulated(line(link={"delay_ms": 1})), segments * 1460)
    assert completion_ms == pytest.approx(due_ms + 0.6, abs=0.6)


def test_after_a_lost_syn_the_timeout_is_three_seconds(simulated, monkeypatch):
    losing(monkeypatch, 66, [1, 4])  # The SYN, and after it and its answer, the one segment.
    completion_ms, *_ = after_losses(simulated(line(link={"delay_ms": 1})), 12)
    assert completion_ms == pytest.approx(1000 + 3 + 3000, abs=1)
