"""Capture files, written byte by byte."""

import struct

ETHERNET, RAW = 1, 101
MACS = bytes.fromhex("001122334455 00aabbccddee")


def framed(packet):
    packet = bytes(packet)
    return MACS + (b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd") + packet


def pcap(frames, link_type=ETHERNET, *, times_us=None, snap=65535, order="<", magic=0xA1B2C3D4):
    """By default the frames are a second apart."""
    parts = [struct.pack(f"{order}IHH4I", magic, 2, 4, 0, 0, snap, link_type)]
    for number, frame in enumerate(map(bytes, frames)):
        time = divmod(times_us[number], 10**6) if times_us else (number, 0)
        parts += struct.pack(f"{order}4I", *time, len(frame[:snap]), len(frame)), frame[:snap]
    return b"".join(parts)


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    length = struct.pack(f"{order}I", len(body) + 12)
    return struct.pack(f"{order}I", kind) + length + body + length


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link_type, snap=0, options=b"", order="<"):
    return block(1, struct.pack(f"{order}HHI", link_type, 0, snap) + options, order)


def enhanced(frame, ticks=0, number=0, order="<"):
    fields = number, *divmod(ticks, 1 << 32), len(frame), len(frame)
    return block(6, struct.pack(f"{order}5I", *fields) + frame, order)


def simple(frame, snap=None):
    return block(3, struct.pack("<I", len(frame)) + frame[:snap])
