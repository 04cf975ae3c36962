"""The frames of a pcap or pcapng file, gzipped or not, one at a time.

Scapy's readers take a snap length of 0 to mean no bytes, and a damaged file to have ended.
"""

import gzip
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from p4steer_base.errors import InputError
from p4steer_base.phrases import counted

_NS_PER_S = 10**9
# By magic number: nanoseconds in a tick, and a record's header. The last is Kuznetzov's variant.
_PCAP_KINDS = {0xA1B2C3D4: (1000, "4I"), 0xA1B23C4D: (1, "4I"), 0xA1B2CD34: (1000, "4I8x")}
_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_PACKET_HEADERS = {_ENHANCED_PACKET: "5I", _OBSOLETE_PACKET: "H2x4I"}
_IF_TSRESOL, _IF_TSOFFSET = 9, 14
# As in libpcap. It keeps a damaged length from taking all memory.
_LONGEST_RECORD_BYTES = 1 << 24
_OTHER_PACKINGS = {b"BZh": "bzip2", b"\xfd7z": "xz", b"\x28\xb5\x2f": "zstd", b"PK\x03": "zip"}

_Read = Callable[[int], bytes]


class Record(NamedTuple):
    """`frame` is what the capture kept of a frame of `wire_bytes`."""

    time_ns: int
    link_type: int
    frame: bytes
    wire_bytes: int


class _Interface(NamedTuple):
    link_type: int
    snap_bytes: int
    ticks_per_s: int
    offset_s: int


class _DamagedError(Exception):
    """Where the next record starts cannot be known."""


def read_records(path: Path) -> Iterator[Record]:
    """Raises EOFError if the file ends within a record, and InputError if it cannot be read.

    A Simple Packet Block has no time, and takes that of the frame before it, or 0.
    """
    count = 0
    try:
        with path.open("rb") as file:
            is_gzipped = file.peek(2).startswith(b"\x1f\x8b")
            for record in _records(path, gzip.open(file).read if is_gzipped else file.read):  # noqa: SIM115
                count += 1
                yield record
    except (_DamagedError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: is damaged after {counted(count, 'packet')}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def _records(path: Path, read: _Read) -> Iterator[Record]:
    """Reads the file's header at once, and its records on demand."""
    try:
        if (magic := read(4)) == _SECTION:
            return _pcapng_records(read, _section_order(read, _exactly(read, 4)))
        for order in "<>":
            if kind := _PCAP_KINDS.get(struct.unpack(f"{order}I", magic.ljust(4))[0]):
                # The upper bits tell of a frame check sequence, which follows the IP packet.
                link_type = struct.unpack(f"{order}16xI", _exactly(read, 20))[0] & 0xFFFF
                return _pcap_records(read, link_type, kind[0], struct.Struct(order + kind[1]))
        cause = f"it starts with {magic!r}" if magic else "it is empty"
        if packing := _OTHER_PACKINGS.get(magic[:3]):
            cause = f"it is packed with {packing}; unpack it, or use gzip"
    except EOFError:
        cause = "it ends within its header"
    except _DamagedError as error:
        cause = str(error)
    raise InputError(f"{path}: is not a pcap or pcapng file: {cause}")


def _exactly(read: _Read, count: int) -> bytes:
    if count > _LONGEST_RECORD_BYTES:
        raise _DamagedError(f"a record claims {count:,} bytes")
    if len(data := read(count)) < count:
        raise EOFError
    return data


def _pcap_records(
    read: _Read, link_type: int, tick_ns: int, header: struct.Struct
) -> Iterator[Record]:
    while start := read(header.size):
        if len(start) < header.size:
            raise EOFError
        seconds, ticks, kept_bytes, wire_bytes = header.unpack(start)
        time_ns = seconds * _NS_PER_S + ticks * tick_ns
        yield Record(time_ns, link_type, _exactly(read, kept_bytes), wire_bytes)


def _pcapng_records(read: _Read, order: str) -> Iterator[Record]:
    interfaces: list[_Interface] = []
    time_ns = 0
    while start := read(8):
        if len(start) < 8:
            raise EOFError
        if start[:4] == _SECTION:
            order, interfaces = _section_order(read, start[4:]), []
            continue
        kind, body = struct.unpack_from(f"{order}I", start)[0], _body(read, order, start[4:])
        try:
            if kind == _INTERFACE:
                interfaces.append(_interface(body, order))
            elif kind in _PACKET_HEADERS:
                fields = struct.unpack_from(order + _PACKET_HEADERS[kind], body)
                number, high, low, kept_bytes, wire_bytes = fields
                link_type, _, ticks_per_s, offset_s = interfaces[number]
                if kept_bytes > len(body) - 20:
                    raise _DamagedError("a packet is longer than its block")
                time_ns = (high << 32 | low) * _NS_PER_S // ticks_per_s + offset_s * _NS_PER_S
                yield Record(time_ns, link_type, body[20 : 20 + kept_bytes], wire_bytes)
            elif kind == _SIMPLE_PACKET:
                [wire_bytes] = struct.unpack_from(f"{order}I", body)
                kept_bytes = min(wire_bytes, interfaces[0].snap_bytes or wire_bytes)
                yield Record(time_ns, interfaces[0].link_type, body[4 : 4 + kept_bytes], wire_bytes)
        except struct.error:
            raise _DamagedError(f"a block of type {kind} is too short") from None
        except IndexError:
            raise _DamagedError("a packet is from an interface that is not described") from None


def _section_order(read: _Read, length: bytes) -> str:
    """Reads the rest of a Section Header Block."""
    if (order := _BYTE_ORDERS.get(_exactly(read, 4))) is None:
        raise _DamagedError("a section has no byte-order mark")
    _body(read, order, length, bytes_read=12)
    return order


def _body(read: _Read, order: str, length: bytes, bytes_read: int = 8) -> bytes:
    [block_bytes] = struct.unpack(f"{order}I", length)
    if block_bytes < bytes_read + 4:
        raise _DamagedError(f"a block claims {block_bytes} bytes")
    rest = _exactly(read, block_bytes + -block_bytes % 4 - bytes_read)
    if rest[-4:] != length:
        raise _DamagedError("the lengths at a block's two ends differ")
    return rest[:-4]


def _interface(body: bytes, order: str) -> _Interface:
    link_type, snap_bytes = struct.unpack_from(f"{order}H2xI", body)
    ticks_per_s, offset_s, at = 10**6, 0, 8
    while at + 4 <= len(body):
        code, length = struct.unpack_from(f"{order}HH", body, at)
        if code == _IF_TSRESOL:
            [resolution] = struct.unpack_from("B", body, at + 4)
            ticks_per_s = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
        elif code == _IF_TSOFFSET:
            [offset_s] = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + length + -length % 4
    return _Interface(link_type, snap_bytes, ticks_per_s, offset_s)
