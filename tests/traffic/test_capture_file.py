"""Reading captures."""

import gzip
import random
import shutil
import struct
import subprocess
import tracemalloc
import zlib
from collections import Counter

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6, IPv6ExtHdrHopByHop, Jumbo

from p4steer_base.errors import InputError
from tests.capture_files import (
    ETHERNET,
    MACS,
    RAW,
    block,
    enhanced,
    framed,
    interface,
    pcap,
    section,
    simple,
)
from traffic.captures import readdressed
from traffic.captures.packets import read_capture
from traffic.flows.match import microflow_of

IP4, IP6 = IP(src="192.0.2.1", dst="198.51.100.2"), IPv6(src="2001:db8::1", dst="2001:db8:1::2")
V4, V6 = bytes(IP4 / UDP(sport=7, dport=9) / b"four!"), bytes(IP6 / TCP() / b"six")
PPP, PPPOE = {b"\x08\0": b"\x21", b"\x86\xdd": b"\x57"}, b"\x11\0\0\1\0\x40\0"
LABELS = bytes(MPLS(label=16, s=0)) + bytes(MPLS(label=17, s=1))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "capture"


def read(path, content):
    path.write_bytes(content)
    skipped = Counter()
    return list(read_capture(path, skipped)), skipped


@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (1, lambda kind: MACS + kind),
        (1 | 0x24000000, lambda kind: MACS + kind),
        (1, lambda kind: MACS + b"\x81\0\0\5" + kind),
        (1, lambda kind: MACS + b"\x88\xa8\0\5\x81\0\0\6" + kind),
        (1, lambda kind: MACS + b"\0\x50\xaa\xaa\3\0\0\0" + kind),
        (113, lambda kind: bytes(14) + kind),
        (113, lambda kind: bytes(14) + b"\x81\0\0\5" + kind),
        (276, lambda kind: kind + bytes(18)),
        (274, lambda kind: b"\x55" * 7 + b"\xd5" + MACS + kind),
        (772, lambda kind: MACS + kind),
        (104, lambda kind: b"\x0f\0" + kind),
        (101, lambda kind: b""),
        (0, lambda kind: b"\2\0\0\0"),
        (9, lambda kind: b"\0" + PPP[kind]),
        (9, lambda kind: PPP[kind]),
        (50, lambda kind: b"\xff\3\0" + PPP[kind]),
        (50, lambda kind: b"\x0f\0" + kind),
        (204, lambda kind: b"\1\xff\3\0" + PPP[kind]),
        (51, lambda kind: PPPOE + PPP[kind]),
        (1, lambda kind: MACS + b"\x81\0\0\5\x88\x64" + PPPOE + PPP[kind]),
        (1, lambda kind: MACS + b"\x88\x47" + LABELS),
        (1, lambda kind: MACS + b"\x88\x47" + LABELS + bytes(4) + MACS + kind),
        (9, lambda kind: b"\xff\3\2\x81" + LABELS),
        (219, lambda kind: LABELS),
    ],
)
def test_link_headers_and_trailers_come_off(path, link_type, header):
    frames = [header(b"\x08\0") + V4 + bytes(13), header(b"\x86\xdd") + V6 + b"fcs!"]
    assert read(path, pcap(frames, link_type)) == ([(0, V4), (10**9, V6)], {})


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("magic", "tick_ns"), [(0xA1B2C3D4, 1000), (0xA1B23C4D, 1)])
def test_pcap_times(path, pack, order, magic, tick_ns):
    content = pcap([V4], RAW, times_us=[1_700_000_000_000_007], order=order, magic=magic)
    assert read(path, pack(content)) == ([(1_700_000_000 * 10**9 + 7 * tick_ns, V4)], {})


def test_each_pcapng_interface_and_section_has_its_own_link_and_clock(path):
    binary_from_100_s = struct.pack(">HHB3xHHq", 9, 1, 0x80 | 10, 14, 8, 100)
    blocks = [
        section(),
        interface(ETHERNET),
        interface(RAW, options=struct.pack("<HHB3x", 9, 1, 9)),
        interface(127),
        block(5, bytes(12)),
        enhanced(framed(V4), 5 << 32),
        enhanced(V6, 5, number=1),
        enhanced(V6, number=2),
        section(">"),
        interface(RAW, options=binary_from_100_s, order=">"),
        enhanced(V4, 512, order=">"),
    ]
    assert read(path, b"".join(blocks)) == (
        [(5000 << 32, V4), (5, V6), (100_500_000_000, V4)],
        {"of the unknown link type 127": 1},
    )


def test_simple_packet_blocks(path):
    content = section() + interface(RAW, snap=0) + simple(V4) + enhanced(V6, 3) + simple(V4)
    assert read(path, content) == ([(0, V4), (3000, V6), (3000, V4)], {})
    cut = read(path, section() + interface(RAW, snap=29) + simple(V4, 29))
    assert cut == read(path, pcap([V4], RAW, snap=29))


@pytest.mark.skipif(not shutil.which("editcap"), reason="needs editcap")
@pytest.mark.parametrize("kind", ["pcapng", "nsecpcap", "modpcap"])
def test_wiresharks_own_files(path, kind):
    expected = read(path, pcap([framed(V4), framed(V6)], times_us=[1_000_001, 2_500_000]))
    converted = subprocess.check_output(["editcap", "-F", kind, path, "-"])
    assert read(path, converted) == expected


@pytest.mark.parametrize(
    "headers",
    [
        IP4 / TCP(),
        IP4 / UDP(sport=7, dport=9),
        IP4 / ICMP(),
        IP(src=IP4.src, dst=IP4.dst, options=[IPOption_NOP()] * 4) / TCP(),
        IP6 / TCP(),
        IP6 / ICMPv6EchoRequest(),
        IP6 / IPv6ExtHdrHopByHop() / UDP(sport=7, dport=9),
    ],
    ids=lambda headers: headers.summary(),
)
def test_a_cut_packet_gets_its_length_an_incompressible_payload_and_a_checksum(path, headers):
    whole = bytes(headers / bytes(1001))
    content = pcap([whole], RAW, snap=len(headers))
    [(_, padded)], _ = read(path, content)
    assert (len(padded), microflow_of(padded)) == (len(whole), microflow_of(whole))
    assert padded == bytes(headers / padded[len(headers) :])
    assert len(zlib.compress(padded)) > 1001
    assert read(path, content)[0] == [(0, padded)]


@pytest.mark.parametrize(
    ("size", "stated"), [(3000, None), (3000, 0), (100, 0), (0, 0), (70_000, 0)]
)
@pytest.mark.parametrize("version", [4, 6])
def test_offloaded_tcp_comes_in_the_segments_that_a_card_would_send(path, version, size, stated):
    def ip(number=0, length=None):
        four = IP(src=IP4.src, dst=IP4.dst, id=(65535 + number) % 65536, len=length)
        return four if version == 4 else IPv6(src=IP6.src, dst=IP6.dst, plen=length)

    def tcp(offset, flags):
        return TCP(seq=(offset - 9) % 2**32, flags=flags, options=[("Timestamp", (1, 2))])

    data, room = random.Random(0).randbytes(size), 1500 - len(ip() / tcp(0, ""))
    outer = ip(length=stated)
    if version == 6 and size > 65535:
        outer /= IPv6ExtHdrHopByHop(options=[Jumbo(jumboplen=size + 40)])
    outer /= tcp(0, "CAPF")
    outer[TCP].chksum = 0  # The card was to fill it in.
    whole = bytes(outer / data)
    expected = [
        bytes(ip(n) / tcp(at, "A" + "C" * (not n) + "PF" * (at + room >= size)) / data[at:][:room])
        for n, at in enumerate(range(0, size or 1, room))
    ]
    assert read(path, pcap([whole], RAW, snap=1 << 17)) == ([(0, e) for e in expected], {})
    cut, _ = read(path, pcap([whole], RAW, snap=96))
    assert [len(packet) for _, packet in cut] == list(map(len, expected))


@pytest.mark.parametrize(("udp_length", "padding"), [(11, 0), (11, 15), (0, 0)])
@pytest.mark.parametrize("version", [4, 6])
def test_offloaded_udp_gets_its_lengths_and_checksums(path, version, udp_length, padding):
    def ip(length=None):
        four = IP(src=IP4.src, dst=IP4.dst, len=length)
        return four if version == 4 else IPv6(src=IP6.src, dst=IP6.dst, plen=length)

    offloaded = bytes(ip(0) / UDP(len=udp_length, chksum=7) / b"abc") + bytes(padding)
    assert read(path, pcap([offloaded], RAW)) == ([(0, bytes(ip() / UDP() / b"abc"))], {})


def test_padding_invents_no_ports(path):
    packets = [IP(src=IP4.src, dst=IP4.dst, id=n) / TCP() / bytes(99) for n in range(3)]
    found, _ = read(path, pcap(packets, RAW, snap=20))
    assert [(microflow_of(p).ports, IP(p)[TCP].dataofs) for _, p in found] == [((0, 0), 5)] * 3


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (MACS + b"\x08\x06" + bytes(28), "not IP"),
        (MACS + b"\x81\x00", "not IP"),
        (framed(IP4 / bytes(1481)), "over 1500 bytes"),
        (framed(IP6 / bytes(1461)), "over 1500 bytes"),
        (framed(V4[:2] + bytes(2) + V4[4:] + bytes(3000)), "over 1500 bytes"),
        (framed(V4[:19]), "shorter than an IP header"),
        (framed(V4[:-1]), "malformed"),
        (framed(b"\x44" + V4[1:]), "malformed"),
        (framed(b"\x4f" + V4[1:]), "malformed"),
        (MACS + b"\x08\0" + V6, "malformed"),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_what_cannot_be_sent_is_counted(path, frame, cause):
    largest = bytes(IP4 / bytes(1480))
    assert read(path, pcap([frame, framed(largest)])) == ([(10**9, largest)], {cause: 1})


def test_a_packet_without_its_addresses_is_counted(path):
    found, skipped = read(path, pcap([V4, V6], RAW, snap=34))
    assert (found, skipped) == ([(0, V4)], {"cut short within their IP header": 1})


@pytest.mark.parametrize(
    "content",
    [
        pcap([V4, V6], RAW)[:-1],
        pcap([V4, V6], RAW)[: -len(V6) - 3],
        section() + interface(RAW) + enhanced(V4) + enhanced(V6)[:-9],
        gzip.compress(pcap([V4, V6], RAW), compresslevel=0)[:-20],
    ],
    ids=["packet", "header", "pcapng", "gzip"],
)
def test_a_file_that_ends_early_keeps_its_whole_packets(path, content):
    assert read(path, content) == ([(0, V4)], {"cut off by the end of the file": 1})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is not a pcap or pcapng file: it is empty"),
        (gzip.compress(b"source,destination"), "is not a pcap.*starts with b'sour'"),
        (b"\xfd7zXZ\0", "packed with xz"),
        (pcap([])[:10], "ends within its header"),
        (b"\n\r\r\n and text", "is not a pcap.*byte-order"),
        (pcap([V4], RAW) + b"\xff" * 16, "damaged after 1 packet: a record claims 4,294,967,295"),
        (section() + enhanced(V4), "damaged.*interface that is not described"),
        (section() + interface(RAW) + enhanced(V4)[:-4] + bytes(4), "damaged.*two ends differ"),
        (gzip.compress(pcap([V4], RAW))[:-8] + bytes(8), "damaged.*CRC"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_an_error_with_its_cause(path, content, message):
    with pytest.raises(InputError, match=message):
        read(path, content)


def test_a_missing_file_is_an_error(path):
    with pytest.raises(InputError, match="cannot be read: No such file"):
        next(read_capture(path, Counter()))


def test_corruption_gives_only_whole_packets_or_an_input_error(path):
    draw, outcomes = random.Random(0), Counter()
    frames = [framed(each) for each in (V4, V6, IP6 / IPv6ExtHdrHopByHop() / TCP() / bytes(9))]
    files = [pcap(frames, snap=snap) for snap in (34, 55, 60, 999)]
    files.append(section() + interface(ETHERNET) + b"".join(map(enhanced, frames)))
    for _ in range(3000):
        content = bytearray(draw.choice(files))
        for _ in range(3):
            content[draw.randrange(len(content))] = draw.choice([0, 1, 6, draw.randrange(256)])
        try:
            found, _ = read(path, content)
        except InputError:
            outcomes["error"] += 1
            continue
        for _, packet in found:
            version = microflow_of(packet).version
            stated = int.from_bytes(packet[2:4] if version == 4 else packet[4:6])
            assert len(packet) == stated + {4: 0, 6: 40}[version]
            outcomes[version] += 1
    assert outcomes.keys() == {"error", 4, 6}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_memory_does_not_grow_with_the_file(path, pack):
    path.write_bytes(pack(pcap([bytes(IP4 / bytes(1400))] * 7000, RAW)))
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_capture(path, Counter())) == 7000
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def test_replay_takes_only_ipv4(path, monkeypatch):
    others = [V6, IP6 / bytes(2000), IP6 / IP4, IP4 / bytes(2000), V4[:2] + b"\0\5" + V4[4:]]
    path.write_bytes(section() + interface(RAW) + b"".join(simple(bytes(p)) for p in [V4, *others]))
    assert readdressed.read_packets(path) == ([V4], {"not IPv4": 3, "not of 20 to 1500 bytes": 2})
    path.write_bytes(pcap([V6], RAW))
    with pytest.raises(
        InputError, match="no packet that can be sent; it has 1 packet that is not IPv4"
    ):
        readdressed.read_packets(path)
    monkeypatch.setattr(readdressed, "MAX_PACKETS", 2)
    path.write_bytes(pcap([V4] * 3, RAW))
    with pytest.raises(InputError, match="limit of 2 packets"):
        readdressed.read_packets(path)
