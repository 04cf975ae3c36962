"""The Wireshark dissector, on frames built by hand."""

import shutil
import struct
import subprocess

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

from tests.capture_files import MACS, RAW, pcap
from tests.commands import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")

# Step 3, reported, the microflow, host 5, 250 hops left, label 7, and the trail.
TAG = bytes.fromhex("1e 0102030405 16 fa 0007 beef")
HOST = bytes.fromhex("02010a004000")
# In blocks of 32 bytes: the headers, zeros, text, that text twice more, other text, and a tail.
PAYLOAD = b"head" + bytes(32) + b"ab" * 48 + b"cd" * 16 + b"tail"
PACKET = bytes(IP(src="192.0.2.1", dst="192.0.2.2") / UDP(sport=40000, dport=40001) / PAYLOAD)
V4, TUNNEL, COMPRESSED, HANDOFF = (kind.to_bytes(2) for kind in (0x800, 0x88B5, 0x88B6, 0x88B7))


def dissect(frames, fields, **capture):
    command = ["tshark", "-n", "-r", "-", "-X", f"lua_script:{ROOT / 'p4steer/live/p4steer.lua'}"]
    command += ["-o", "udp.check_checksum:TRUE", "-T", "fields", "-e", "_ws.lua.error"]
    command += [f"-e{field}" for field in fields.split()]
    done = subprocess.run(command, input=pcap(frames, **capture), capture_output=True, check=True)
    assert b"Lua" not in done.stderr
    rows = [line.split("\t") for line in done.stdout.decode().splitlines()]
    assert [row[0] for row in rows] == [""] * len(frames)
    # Later versions of tshark spell truths out.
    return [[{"True": "1", "False": "0"}.get(cell, cell) for cell in row[1:]] for row in rows]


def test_the_tag():
    unlabelled = bytes.fromhex("02 000a004001 02 ff 0000 0001")
    delivered = HOST + bytes.fromhex("0200 8007 beef")
    starts = [TAG, unlabelled, delivered, TAG[:6] + HOST, MACS]
    names = "step reported microflow address destination_host hops_left label reply trail"
    fields = " ".join(f"p4steer.{name}" for name in names.split())
    assert dissect([start + V4 + PACKET for start in starts], fields) == [
        ["3", "1", "0x0000000102030405", "", "5", "250", "7", "0", "0xbeef"],
        ["0", "0", "", "10.0.64.1", "0", "255", "0", "0", "0x0001"],
        ["", "", "", "", "", "", "32775", "1", "0xbeef"],
        [""] * 9,
        [""] * 9,
    ]


def test_only_ethernet_has_a_tag():
    assert dissect([TAG + V4 + PACKET], "p4steer.label", link_type=RAW) == [[""]]


def test_a_tunnel_is_dissected_down_to_its_transport():
    six = bytes(IPv6(src="2001:db8::1", dst="2001:db8::2") / UDP(sport=40000, dport=40002))
    frames = [
        TAG + TUNNEL + V4 + b"\0\x09" + bytes(9) + PACKET,
        TAG + TUNNEL + TUNNEL + b"\0\x02" + bytes(2) + b"\x86\xdd\0\0" + six,
    ]
    fields = "p4steer.label p4steer_tunnel.padding udp.dstport udp.checksum.status _ws.malformed"
    assert dissect(frames, fields) == [["7", "9", "40001", "1", ""], ["7", "2,0", "40002", "1", ""]]


def test_a_compressed_packet_is_restored():
    header = V4 + struct.pack("!3H", 3, 0b1, 0b1100) + bytes(3)
    frame = TAG + COMPRESSED + header + PACKET[:32] + PACKET[64:96] + PACKET[160:]
    fields = "p4steer_compressed.zero_map p4steer_compressed.repeat_map udp.payload"
    assert dissect([frame], fields) == [["0x0001", "0x000c", PAYLOAD.hex()]]


def test_a_handoff():
    frame = TAG + HANDOFF + V4 + struct.pack("!HH", 0x1234, 1 << 15 | 33 << 9 | 300) + PACKET
    names = ["function", "is_undo", "undone", "out_port"]
    fields = " ".join(f"p4steer_handoff.{name}" for name in names)
    assert dissect([frame], f"{fields} udp.dstport") == [["0x1234", "1", "33", "300", "40001"]]


def test_a_frame_that_ends_early_is_marked_unless_the_capture_cut_it():
    long_padding = TAG + TUNNEL + V4 + b"\0\x40" + bytes(64) + PACKET
    frames = [TAG + TUNNEL + V4, long_padding[:30], long_padding]
    assert dissect(frames, "p4steer_tunnel.too_short", snap=40) == [["1"], ["1"], [""]]


def test_a_broken_inner_packet_is_not_the_dissectors_error():
    [[malformed]] = dissect([TAG + TUNNEL + V4 + bytes(2) + PACKET[:9]], "_ws.malformed")
    assert malformed
