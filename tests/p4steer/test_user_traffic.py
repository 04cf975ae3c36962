"""Matches, captures, standard tunnels and attached middleboxes, on every backend."""

import json
import shutil
import subprocess
import sys
import zlib
from dataclasses import replace
from functools import reduce
from operator import truediv

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import (
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
)
from scapy.layers.l2 import Ether
from scapy.utils import RawPcapReader, wrpcap

from control_plane.rules.rulebook import Rulebook
from data_plane.backends.catalogue import BACKENDS, in_namespaces
from data_plane.middleboxes.ipcomp import IpComp
from p4steer import Dynamics, InputError, Options, Simulation, Slot, run_scenario
from p4steer.experiment.networks import simulator_limits
from p4steer.inputs.scenario import Scenario
from tests.builders import flow, network
from tests.commands import ROOT, p4steer
from topologies.functions.function import TUNNEL_OVERHEAD_BYTES
from topologies.model import Function, Host, Middlebox

TEXT = (ROOT / "LICENSE").read_bytes()
TUNNELS = [Function(p, "encapsulate", 1, size, p) for p, size in TUNNEL_OVERHEAD_BYTES.items()]
CODECS = [Function(codec, "compress", 0.6, codec=codec) for codec in ("deflate", "zstd")]
HOSTS = (
    Host("a1", "a", ("192.0.2.10/24", "2001:db8:1::10/64")),
    Host("d1", "d"),
    Host("d2", "d", ("198.51.100.20/24", "2001:db8:2::20/64")),
)
V4, V6 = IP(src="192.0.2.10", dst="198.51.100.20"), IPv6(src="2001:db8:1::10", dst="2001:db8:2::20")
ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
PROGRAMS = """
import os, time
def nat(frame): return frame[:26] + bytes([203, 0, 113, 1]) + frame[30:]
def odd_ports(frame): return frame if frame[35] % 2 else None
def scramble(frame): return frame[:14] + bytes(each ^ 85 for each in frame[14:]) + b"key"
def unscramble(frame): return scramble(frame[:-3])[:-3]
def unscramble_badly(frame): return unscramble(frame)[:-1] + b"!"
def raises(frame): return 1 / 0
def exits(frame): os._exit(3)
def hangs(frame): time.sleep(1000)
def says_yes(frame): return True
def cuts(frame): return frame[:30]
def odd_targets(frame): return frame if frame[37] % 2 or frame[37] == 80 else None
"""
needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not on PATH")


@pytest.fixture(params=reversed(BACKENDS))
def any_backend(request):
    if lacks := BACKENDS[request.param].missing():
        pytest.skip("; ".join(lacks))
    return request.param


def matched(name, match, *chain, **more):
    """From a to d. Its ratio is that of the chain's in-pipeline functions on 500 bytes."""
    ratio = 1.0
    for each in chain:
        ratio = ratio * {"A": 0.6, "B": 1.5}.get(each, 1) + TUNNEL_OVERHEAD_BYTES.get(each, 0) / 500
    return replace(flow("ad", name=name, match=match, **more), chain=chain, ratio=ratio)


@pytest.fixture
def run(runner, tmp_path):
    """On the line a - b - c - d, whose middlebox b has every function. Gives the last verdict."""
    (tmp_path / "mine.py").write_text(PROGRAMS)

    def run(backend, *slots, packets=None, programs=(), **options):
        plain = network("abcd", domains="ab cd", mbps=1000)
        own = [
            Function(
                name,
                "program",
                python=f"mine.py:{name}",
                undo=undo and f"mine.py:{undo}",
                folder=str(tmp_path),
            )
            for name, undo in programs
        ]
        used = {name for flows in slots for each in flows for name in each.chain}
        functions = [e for e in (*plain.functions, *TUNNELS, *CODECS, *own) if e.id in used]
        box = Middlebox(1000, tuple(each.id for each in functions))
        switches = tuple(
            replace(each, middlebox=box if each.id == "b" else None) for each in plain.switches
        )
        topology = replace(plain, functions=tuple(functions), switches=switches, hosts=HOSTS)
        if packets:
            frames = [ETHERNET / each for each in packets]
            for number, each in enumerate(frames):
                each.time = number / 1000
            wrpcap(str(tmp_path / "in.pcap"), frames)
            options["traffic"] = tmp_path / "in.pcap"
        elif backend == "simulator":
            options["simulation"] = Simulation(0.25)
        numbered = tuple(Slot(number, tuple(flows)) for number, flows in enumerate(slots))
        scenario = Scenario(topology, numbered, "shortest", Options())
        running = run_scenario(
            scenario, backend, out=tmp_path / "o", allow_programs=True, **options
        )
        return runner.run(running).slots[-1][1]

    return run


def link_bytes(verdict, ends):
    return verdict.seen.link_bytes[tuple(ends)]


def decoded(path, *fields):
    """What tshark makes of each frame, with every checksum checked."""
    checks = [f"-o{name}.check_checksum:TRUE" for name in ("ip", "udp", "tcp")]
    wanted = [f"-e{name}" for name in ("frame.protocols", "_ws.expert.message", *fields)]
    command = [
        "tshark",
        "-n",
        "-r",
        path,
        *checks,
        "-otcp.analyze_sequence_numbers:FALSE",
        "-Tfields",
        *wanted,
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.split("\t") for line in lines]


def test_frames_are_made_up_for_any_match_and_the_earlier_row_wins(run, any_backend):
    flows = [
        matched("one", "src=192.0.2.10 dst=198.51.100.20 proto=udp sport=5-8 dport=53", requests=1),
        matched("low", "dst=198.51.100.0/24 proto=udp sport=0-40000", "A", requests=8),
        matched("rest", "dst=198.51.100.0/24", "B", "vxlan", requests=8),
        matched("v6", "dst=2001:db8:2::/64 proto=tcp dport=443", "A", "gre", requests=8),
        matched("no ports", "dst=203.0.113.0/24 proto=253", requests=8),
        matched("own address", "", "geneve", requests=8),
    ]
    verdict = run(any_backend, flows)
    assert verdict.mismatches == ()
    assert verdict.packets.delivered == verdict.packets.sent > 80
    shown = [str(rule) for rule in verdict.seen.rules if rule.action == "join_matched"]
    assert any(
        "destination6=2001:db8:2::/64" in e and "has_ports=1 destination_ports=443-443" in e
        for e in shown
    )


def test_a_simulated_capture_is_sized_before_it_starts(run, monkeypatch, caplog, tmp_path):
    """The 100 frames that match cross three links, and take 1,042 + 16 bytes in each file."""
    flows = [matched("f", "proto=udp dport=53")]
    packets = [V4 / UDP(dport=53 + number % 2) / bytes(1000) for number in range(200)]
    monkeypatch.setattr(simulator_limits, "_room_for", lambda folder: 300 * 1058 - 1)
    with pytest.raises(InputError, match=r"the disk has room for .* try a shorter capture"):
        run("simulator", flows, packets=packets, pcap=True)
    assert not (tmp_path / "o").exists()
    monkeypatch.setattr(simulator_limits, "_room_for", lambda folder: 300 * 1058)
    monkeypatch.setattr(simulator_limits, "_MANY_CAPTURED_PACKETS", 199)
    assert run("simulator", flows, packets=packets, pcap=True).passed
    assert "this run sends 200 captured packets, which takes minutes" in caplog.text


def test_a_change_of_order_changes_who_wins_and_loses_nothing(run):
    wide, narrow = matched("w", "proto=udp", "A"), matched("n", "proto=udp sport=9-2000", "B")
    late = matched("t", "proto=tcp")
    verdict = run("simulator", [narrow, wide], [narrow, wide], dynamics=Dynamics(continuous=True))
    assert (verdict.mismatches, verdict.handover.rule_writes) == ((), 0)
    verdict = run(
        "simulator", [narrow, wide], [narrow, wide, late], dynamics=Dynamics(continuous=True)
    )
    assert (verdict.mismatches, verdict.handover.changed_flows, verdict.handover.lost) == ((), 2, 0)


@pytest.mark.parametrize(
    ("flows", "cause"),
    [
        ([matched("all", "proto=udp"), matched("f", "dport=53")], "earlier rows match all"),
        ([matched("all", "proto=udp"), matched("f", "")], "takes packets for its address"),
        ([matched("f", "src=192.0.2.1 dst=192.0.2.2 sport=1 dport=1")], "its match has room for 1"),
        ([matched("f", "dst=::/0 proto=tcp", frame_bytes=60)], "need frames of 84 bytes"),
    ],
)
def test_a_flow_that_no_frame_can_be_made_for(run, flows, cause):
    with pytest.raises(InputError, match=cause):
        run("embedded", flows)


def test_odd_packets_of_a_capture_follow_their_flow(run, any_backend):
    options = IP(src=V4.src, dst=V4.dst, options=[IPOption_NOP()] * 8)
    extended = V6 / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt()
    dns = [each / UDP(sport=7, dport=53) for each in (V4, options, V6, extended)]
    others = [
        *fragment(V4 / UDP(sport=7, dport=53) / TEXT[:2000], 800),
        V4 / ICMP(),
        IP(src="192.0.2.77", dst="198.51.100.99") / ICMP(),
        *(V4 / TCP(sport=port) for port in (1, 2, 2, 2)),
    ]
    flows = [matched("dns", "proto=udp dport=53", "vxlan"), matched("v4", "src=192.0.2.0/24", "A")]
    verdict = run(any_backend, flows, packets=[*dns, *others, V6 / TCP(), V4 / bytes(1600)])
    assert verdict.mismatches == ()
    assert [(each.sent, each.delivered) for each in verdict.flows] == [(4, 4), (9, 9)]
    # IPv4 and IPv6 for dns; then the fragments, two ICMP pairs, and two TCP ports.
    assert sum(each.requests for each in verdict.controllers) == 2 + 5
    assert (verdict.packets.unmatched, sum(verdict.seen.capture.skipped.values())) == (1, 1)


def conversation(turns=40):
    back = IP(src=V4.dst, dst=V4.src)
    ways = ((V4, n % 4, 80, 100) if n % 8 < 4 else (back, 80, n % 4, 900) for n in range(turns))
    return [ip / TCP(sport=a, dport=b) / TEXT[:size] for ip, a, b, size in ways]


def test_a_capture_s_other_direction_is_sent_back_if_replies_take_the_same_way(run, any_backend):
    web = matched("web", "proto=tcp dport=80", "A", "vxlan", replies="same")
    verdict = run(any_backend, [web], packets=conversation())
    assert (verdict.mismatches, verdict.packets.unmatched, verdict.packets.sent) == ((), 0, 20)
    assert [link_bytes(verdict, ends) for ends in ("dc", "cb", "ba")] == [20 * 954] * 3
    assert sum(each.requests for each in verdict.controllers) == 4
    assert "the capture's replies were sent back: 20 of 20 arrived" in verdict.notes


def test_replies_that_a_program_drops_or_whose_flow_is_rejected(run):
    web = matched("web", "proto=tcp dport=80", replies="same")
    odd = {"packets": conversation(), "programs": [("odd_targets", None)]}
    verdict = run("simulator", [replace(web, chain=("odd_targets",))], **odd)
    assert (verdict.mismatches, link_bytes(verdict, "ba")) == ((), 10 * 954)
    verdict = run("simulator", [replace(web, rate_mbps=5000)], packets=conversation())
    assert (verdict.mismatches, link_bytes(verdict, "dc")) == ((), 0)
    verdict = run("simulator", [replace(web, replies="shortest")], packets=conversation())
    assert (verdict.mismatches, verdict.packets.unmatched) == ((), 20)


def test_replies_that_do_not_come_back_are_a_mismatch(run, monkeypatch):
    monkeypatch.setattr(Rulebook, "opening", lambda book, each: [book.classifying(each)])
    web = matched("web", "proto=tcp dport=80", "A", replies="same")
    verdict = run("simulator", [web], packets=conversation())
    assert "flow web: 20 of 20 replies did not take the same way back" in verdict.mismatches


@pytest.mark.parametrize(
    ("for_routers", "for_the_end"),
    [
        ([IPv6ExtHdrHopByHop()], []),
        ([IPv6ExtHdrDestOpt(), IPv6ExtHdrRouting(addresses=["2001:db8::9"])], []),
        ([IPv6ExtHdrHopByHop(), IPv6ExtHdrRouting()], [IPv6ExtHdrDestOpt()]),
        ([], [IPv6ExtHdrDestOpt()]),
    ],
)
def test_ipcomp_begins_after_the_ipv6_headers_that_routers_read(for_routers, for_the_end):
    codec, outside = IpComp("deflate"), reduce(truediv, for_routers, ETHERNET / V6)
    frame = bytes(reduce(truediv, for_the_end, outside) / UDP() / TEXT[:900])
    payload, sent = frame[len(outside) :], outside.copy()
    sent.lastlayer().nh = 108
    ipcomp = bytes([60 if for_the_end else 17, 0, 0, 2]) + zlib.compress(payload, wbits=-15)
    assert codec.compress(frame) == bytes(sent / ipcomp)
    assert codec.expand(bytes(sent / ipcomp)) == frame
    fragment = bytes(outside / IPv6ExtHdrDestOpt() / IPv6ExtHdrFragment(m=1) / TEXT[:900])
    assert codec.compress(fragment) == fragment


def test_text_shrinks_as_per_packet_deflate_shrinks_it(run, any_backend):
    packets = [
        each / TCP(sport=1000 + at % 7) / TEXT[at : at + 1300]
        for at in range(0, len(TEXT), 300)
        for each in (V4, V6)
    ]
    verdict = run(any_backend, [matched("web", "proto=tcp", "deflate")], packets=packets)
    assert (verdict.mismatches, verdict.packets.delivered) == ((), len(packets))
    headers = sum(14 + len(each) - len(each[TCP]) for each in packets)
    deflated = headers + sum(len(zlib.compress(bytes(each[TCP]), wbits=-15)) for each in packets)
    assert link_bytes(verdict, "bc") == pytest.approx(deflated, rel=0.01)
    assert link_bytes(verdict, "bc") < 0.6 * link_bytes(verdict, "ab")


@pytest.mark.parametrize(
    "chain",
    [("zstd",), ("deflate", "vxlan"), ("gre", "zstd", "geneve"), ("A", "deflate", "B", "gre")],
    ids=">".join,
)
def test_any_packet_survives_real_functions_in_any_order(run, chain):
    own_ipcomp = IP(src=V4.src, dst=V4.dst, proto=108) / (
        b"\6\0\0\2" + zlib.compress(TEXT[:99], wbits=-15)
    )
    own_vxlan = V4 / UDP(dport=4789) / (b"\x08" + bytes(19) + b"\x08\0" + bytes(V4 / ICMP()))
    bad_sum = IP(src=V4.src, dst=V4.dst, chksum=1) / UDP() / TEXT[:900]
    bodies = (b"", bytes(1400), TEXT[:1400], zlib.compress(TEXT)[:1400])
    packets = [own_ipcomp, own_vxlan, bad_sum, *(ip / UDP() / b for ip in (V4, V6) for b in bodies)]
    verdict = run(
        "simulator",
        [matched("f", "src=0.0.0.0/0", *chain), matched("g", "src=::/0", *chain)],
        packets=packets,
    )
    assert (verdict.mismatches, verdict.packets.delivered) == ((), len(packets))


@needs_tshark
def test_tshark_decodes_what_is_on_the_wire(run, any_backend, tmp_path):
    chains = [("vxlan",), ("geneve",), ("gre",), ("deflate",), ("deflate", "vxlan")]
    flows = [matched(f"f{n}", f"dport={9000 + n}", *chain) for n, chain in enumerate(chains)]
    packets = [
        ip / transport(sport=40000, dport=9000 + n) / TEXT[:800]
        for n in range(len(chains))
        for ip, transport in ((V4, UDP), (V6, UDP))
    ]
    assert run(any_backend, flows, packets=packets, pcap=True).passed
    frames = decoded(tmp_path / "o/pcaps/b-c.pcap", "eth.src.ig", "eth.dst.ig")
    inner = ["ip:udp:data", "ipv6:udp:data"]
    zipped = [each.replace(":udp", ":ipcomp:udp") for each in inner]
    wanted = [f"ip:udp:{name}:eth:ethertype:{e}" for name in ("vxlan", "geneve") for e in inner]
    wanted += (
        [f"ip:gre:{e}" for e in inner]
        + zipped
        + [f"ip:udp:vxlan:eth:ethertype:{e}" for e in zipped]
    )
    found = [
        each[0].removeprefix("eth:ethertype:").replace("ipcomp:data:", "ipcomp:") for each in frames
    ]
    assert sorted(found) == sorted(wanted)
    assert {each[1] for each in frames} == {""}
    assert not {"1", "True"} & {
        bit for each in frames for bits in each[2:] for bit in bits.split(",")
    }


@needs_tshark
def test_made_up_frames_have_right_checksums(run, tmp_path):
    flows = [
        matched(p + v, f"dst={v} proto={p}", rate=0.2)
        for p in ("tcp", "udp")
        for v in ("::/0", "0.0.0.0/0")
    ]
    assert run("simulator", flows, pcap=True).passed
    frames = decoded(tmp_path / "o/pcaps/b-c.pcap", "tcp.checksum.status", "udp.checksum.status")
    assert {tuple(each[2:]) for each in frames} == {("1", ""), ("", "1")}


def test_the_kernel_s_vxlan_device_accepts_our_frames(run, tmp_path):
    if lacks := BACKENDS["mininet"].missing():
        pytest.skip("; ".join(lacks))
    packet = V4 / UDP(sport=7, dport=7777) / b"through the tunnel"
    assert run(
        "simulator", [matched("f", "proto=udp", "vxlan")], packets=[packet], pcap=True
    ).passed
    with RawPcapReader(str(tmp_path / "o/pcaps/b-c.pcap")) as reader:
        [(frame, _)] = reader
    listen = f"""
import socket
inner = socket.socket(type=socket.SOCK_DGRAM); inner.bind(("", 7777)); inner.settimeout(9)
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); wire.sendto({frame!r}, ("far", 0))
print(inner.recv(99).decode())"""
    script = f"""
ip link add tunnel address 02:00:00:00:00:02 type vxlan id 1 dstport 4789 || exit 77
ip link add near address {frame[:6].hex(":")} type veth peer name far
ip address add {IP(frame[14:]).dst}/8 dev near; ip address add {V4.dst}/1 dev tunnel
for each in near far tunnel; do ip link set $each up; done; sleep 0.2; exec "$@" """
    command = [*in_namespaces(), "sh", "-ec", script, "sh", sys.executable, "-c", listen]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("this kernel has no VXLAN")
    assert done.stdout == "through the tunnel\n", done.stderr


def test_python_functions_filter_rewrite_and_undo(run, any_backend):
    programs = [("nat", None), ("odd_ports", None), ("scramble", "unscramble")]
    flows = [
        matched(name, f"dport={n}", name, "vxlan", rate=1, requests=40)
        for n, (name, _) in enumerate(programs, 1)
    ]
    verdict = run(any_backend, flows, programs=programs)
    assert verdict.mismatches == ()
    nat, odd, scrambled = verdict.flows
    assert (nat.delivered, scrambled.delivered) == (nat.sent, scrambled.sent)
    assert 0 < verdict.packets.filtered == odd.sent - odd.delivered < odd.sent


def test_equal_packets_of_a_capture_are_each_rewritten_and_checked(run):
    flows = [matched("f", "proto=udp", "nat")]
    verdict = run("embedded", flows, packets=[V4 / UDP()] * 30, programs=[("nat", None)])
    assert (verdict.mismatches, verdict.packets.delivered) == ((), 30)


@pytest.mark.parametrize("backend", ["simulator", "embedded"])
def test_an_undo_that_does_not_undo_is_caught(run, backend):
    flows = [matched("f", "", "scramble", rate=1)]
    verdict = run(backend, flows, programs=[("scramble", "unscramble_badly")])
    assert verdict.packets.corrupted == verdict.packets.sent > 0


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("raises", "ZeroDivisionError: division by zero (mine.py, line 8)"),
        ("exits", "its process ended"),
        ("hangs", "it gave no answer in 5 s"),
        ("says_yes", "TypeError: it must return bytes or None, not bool"),
        ("cuts", "it gave back 30 bytes that are no Ethernet frame with an IP packet"),
    ],
)
def test_a_function_that_fails_is_named_and_lets_nothing_through(run, tmp_path, name, cause):
    verdict = run("simulator", [matched("f", "", name, rate=1)], programs=[(name, None)])
    assert verdict.mismatches[0] == f"function {name} at b failed: {cause}"
    assert (verdict.packets.delivered, link_bytes(verdict, "bc")) == (0, 0)
    measured = json.loads((tmp_path / "o/result.json").read_text())["slots"][0]["measured"]
    assert measured["failed_middleboxes"] == [{"switch": "b", "function": name, "cause": cause}]


def test_a_function_that_is_not_there(run):
    with pytest.raises(InputError, match=r"cannot start: .*mine.py has no function absent"):
        run("simulator", [matched("f", "", "absent")], programs=[("absent", None)])


def test_feedback_plans_with_what_a_codec_really_achieves(run, tmp_path):
    packets = [V4 / UDP() / TEXT[at : at + 1400] for at in range(0, 9000, 500)]
    flows = [matched("f", "proto=udp", "deflate")]
    settings = {"dynamics": Dynamics(feedback=True), "simulation": Simulation(1.8)}
    verdict = run("simulator", flows, flows, packets=packets, **settings)
    assert verdict.passed
    # Of about 1,900 packets, the last may still be on its way when the slot ends.
    assert max(link.error for link in verdict.links) < 1e-3


def test_no_program_runs_without_leave(tmp_path):
    shutil.copytree(ROOT / "examples/python-firewall", tmp_path, dirs_exist_ok=True)
    (tmp_path / "firewall.py").write_text("open('ran', 'w')")
    arguments = ["--topology", "network.yaml", "--flows", "flows.csv"]
    assert p4steer("plan", *arguments, cwd=tmp_path).returncode == 0
    for command in ("run", "up"):
        done = p4steer(command, *arguments, cwd=tmp_path)
        assert (done.returncode, "add --allow-programs" in done.stderr) == (2, True)
    assert not (tmp_path / "ran").exists()
