"""`convert --traffic`."""

import json
import os
import struct
import tracemalloc
from dataclasses import replace

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6

from p4steer.inputs.captured_flows import scenario_of_capture
from p4steer.inputs.scenario import load_scenario
from p4steer_base.errors import InputError
from tests.builders import network
from tests.capture_files import MACS, RAW, framed, pcap
from tests.commands import p4steer
from topologies.file_format import format_topology
from topologies.model import Host
from traffic.captures import prefix_pairs
from traffic.captures.prefix_pairs import PrefixLengths, survey_capture

LENGTHS = PrefixLengths(24, 64)


def udp(source, destination, port=1, size=86):
    """Between the /24s of these numbers, from 172.0.0.0 up."""
    addresses = [(172 << 24) + (number << 8) + 1 for number in (source, destination)]
    fields = 0x45, size, 64, 17, *addresses, port, 9, size - 20
    return struct.pack("!BxH4xBB2xIIHHH2x", *fields).ljust(size, b"\0")


def flows_of(folder, topology, packets, seed=0, lengths=LENGTHS, chain=None, **timing):
    (folder / "net.json").write_text(format_topology(topology))
    (folder / "c.pcap").write_bytes(pcap(packets, RAW, **timing))
    arguments = str(folder / "net.json"), folder / "c.pcap", 40, lengths, chain, seed
    return scenario_of_capture(*arguments)[0].flows


@pytest.mark.parametrize("topology", ["fattree", "sndlib/abilene"])
def test_a_capture_becomes_flows_that_can_be_planned(tmp_path, topology):
    six = IPv6(src="2001:db8:0:1::5", dst="2001:db8:0:2::6") / UDP() / bytes(438)
    packets = [
        six,
        udp(3, 4),
        *(udp(1, 2, port % 6, 986) for port in range(10)),
        udp(1, 2, 1, 1501),
    ]
    frames = [*map(framed, packets), MACS + b"\x08\x06" + bytes(28)]
    times_us = [6_000_000, 7_000_000, 5_000_000, *[6_000_000] * 11]
    (tmp_path / "c.pcap").write_bytes(pcap(frames, times_us=times_us))
    arguments = ["--topology", topology, "--traffic", "c.pcap", "--demands", 2, "--chain", "A>B"]
    done = p4steer("convert", *arguments, "--out", "o", cwd=tmp_path)
    assert done.stdout.splitlines()[:3] == [
        "2 flows cover 99% of the 10,600 bytes that can be sent (12 packets in 2 s); "
        "--demands takes more.",
        "Skipped 1 packet that is over 1500 bytes.",
        "Skipped 1 packet that is not IP.",
    ]
    flows = load_scenario(tmp_path / "o/topology.json", tmp_path / "o/flows.csv").flows
    assert [(f.match, f.rate_mbps, f.requests, f.chain_text) for f in flows] == [
        ("src=172.0.1.0/24 dst=172.0.2.0/24", 0.04, 3, "A>B"),
        ("src=2001:db8:0:1::/64 dst=2001:db8:0:2::/64", 0.002, 1, "A>B"),
    ]
    assert "ratio" not in (tmp_path / "o/flows.csv").read_text()
    files = ["--topology", "o/topology.json", "--flows", "o/flows.csv"]
    [slot] = json.loads(p4steer("plan", *files, "--json", cwd=tmp_path).stdout)["slots"]
    assert slot["metrics"]["accepted"] == 2


def test_prefixes_go_to_their_hosts_and_the_seed_places_the_rest(tmp_path):
    hosts = Host("x", "a"), Host("y", "c", ("2001:db8::1/64", "172.0.2.77/16")), Host("z", "d")
    topology = replace(network("abcd"), hosts=hosts)
    packets, places = [udp(1, 2), udp(2, 1), udp(1, 3)], set()
    for seed in range(12):
        there, back, other = flows = flows_of(tmp_path, topology, packets, seed)
        assert flows == flows_of(tmp_path, topology, packets, seed)
        assert there.destination == back.source == "c"
        assert there.source == back.destination == other.source != other.destination
        places.add(there.source)
    assert places == {"a", "d"}


@pytest.mark.parametrize(
    ("seed", "destination", "is_idle"), [(5, 2, True), (0, 2, False), (5, 3, False)]
)
def test_a_seed_with_no_prefix_to_place_is_reported(tmp_path, caplog, seed, destination, is_idle):
    hosts = Host("x", "b", ("172.0.1.1/24",)), Host("y", "a", ("172.0.2.1/24",))
    flows_of(tmp_path, replace(network("ab"), hosts=hosts), [udp(1, destination)], seed)
    assert ("--seed has no effect" in caplog.text) == is_idle


@pytest.mark.parametrize("seed", range(8))
def test_two_switches_are_enough_to_part_clients_from_servers(tmp_path, seed):
    packets = [udp(1, 2, size=300), udp(3, 4, size=200), udp(1, 4), udp(5, 6), udp(5, 2)]
    flows = flows_of(tmp_path, network("ab"), packets, seed)
    assert [flow.source != flow.destination for flow in flows] == [True] * 5


def test_what_is_assumed_is_said(tmp_path, caplog):
    hosts = Host("x", "b", ("172.0.1.1/24",)), Host("y", "a", ("172.0.2.1/24",))
    topology, lengths = replace(network("ab"), hosts=hosts), PrefixLengths(16, 64)
    [flow] = flows_of(tmp_path, topology, [udp(1, 2)], lengths=lengths, chain="A")
    assert (flow.source, flow.destination, flow.rate_mbps) == ("b", "b", 0.0008)
    assert flow.match == "src=172.0.0.0/16 dst=172.0.0.0/16"
    for words in ("taken to last 1 s", "switches b, a", "at one switch", "no middlebox has all"):
        assert words in caplog.text


def test_very_many_pairs_and_microflows_take_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(prefix_pairs, "PAIRS_KEPT", 100)
    monkeypatch.setattr(prefix_pairs, "MICROFLOWS_KEPT", 1024)
    packets = []
    for n in range(20_000):
        packets += udp(1, 2, n, 28), udp(10 + n, 2, size=99)
        if n > 15_000 and n % 5 == 0:
            packets.append(udp(3, 4, n % 7, 86))
    (tmp_path / "c.pcap").write_bytes(pcap(packets, RAW))
    tracemalloc.start()
    try:
        first, late = survey_capture(tmp_path / "c.pcap", 2, LENGTHS).pairs
        assert tracemalloc.get_traced_memory()[1] < 600_000
    finally:
        tracemalloc.stop()
    assert (first.frame_bytes, late.frame_bytes, late.microflows) == (20_000 * 42, 99_900, 7)
    assert first.microflows == pytest.approx(20_000, rel=0.1)


def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a pipe"):
        survey_capture(tmp_path / "pipe", 1, LENGTHS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--traffic c.pcap --chain A>Q", "--chain: unknown function 'Q'"),
        ("--traffic c.pcap --flows f.csv", "leave out --flows"),
        ("--traffic c.pcap --demands 0", "at least 1"),
        ("--traffic c.pcap --ipv4-prefix 33", "Invalid value for '--ipv4-prefix'"),
        ("--traffic c.pcap", "no packet that can be sent; it has 1 packet that is not IP"),
        ("--chain A", "need --traffic"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, arguments, message):
    (tmp_path / "c.pcap").write_bytes(pcap([bytes(60)]))
    done = p4steer(
        "convert", "--topology", "fattree", "--out", "o", *arguments.split(), cwd=tmp_path
    )
    assert (done.returncode, (tmp_path / "o").exists()) == (2, False)
    assert message in done.stderr
