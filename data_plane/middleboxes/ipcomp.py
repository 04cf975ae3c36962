"""IP payload compression (RFC 3173), with deflate (RFC 2394) or Zstandard. Each packet is alone."""

import zlib
from collections.abc import Callable

import zstandard

from data_plane.middleboxes.frames import is_ip
from topologies.functions.function import Codec
from topologies.wiring import ETHERNET_BYTES

_IPCOMP = 108
_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION_OPTIONS = 0, 43, 44, 60
_LONGEST_PAYLOAD = 0xFFFF
# Zstandard has no index of its own, so it takes the first of those for private use.
_INDEXES = {"deflate": 2, "zstd": 61440}
_BARE_ZSTD = zstandard.ZstdCompressionParameters.from_level(
    3, format=zstandard.FORMAT_ZSTD1_MAGICLESS, write_content_size=False, window_log=12
)


class IpComp:
    def __init__(self, codec: Codec) -> None:
        self._index = _INDEXES[codec].to_bytes(2)
        self._pack: Callable[[bytes], bytes] = _deflate
        self._unpack: Callable[[bytes], bytes] = _inflate
        if codec == "zstd":
            reader = zstandard.ZstdDecompressor(format=zstandard.FORMAT_ZSTD1_MAGICLESS)
            self._pack = zstandard.ZstdCompressor(compression_params=_BARE_ZSTD).compress
            self._unpack = lambda data: reader.decompress(data, _LONGEST_PAYLOAD)

    def compress(self, frame: bytes) -> bytes:
        """A packet that would grow goes as it is, unless `expand` would mistake it for ours."""
        if not (parts := _split(frame)):
            return frame
        header, protocol, payload, padding = parts
        packed = bytes([protocol, 0]) + self._index + self._pack(payload)
        if len(packed) >= len(payload) and not self._is_ours(protocol, payload):
            return frame
        return _joined(header, _IPCOMP, packed) + padding

    def expand(self, frame: bytes) -> bytes:
        if not (parts := _split(frame)) or not self._is_ours(*parts[1:3]):
            return frame
        header, _, packed, padding = parts
        try:
            return _joined(header, packed[0], self._unpack(packed[4:])) + padding
        except (zlib.error, zstandard.ZstdError, OverflowError):
            return frame  # It was the user's own IPComp, under a layer that hid it from `compress`.

    def _is_ours(self, protocol: int, payload: bytes) -> bool:
        return protocol == _IPCOMP and payload[2:4] == self._index


def _deflate(data: bytes) -> bytes:
    return zlib.compress(data, wbits=-zlib.MAX_WBITS)


def _inflate(data: bytes) -> bytes:
    return zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, _LONGEST_PAYLOAD)


def _split(frame: bytes) -> tuple[bytes, int, bytes, bytes] | None:
    """The frame up to its IP payload, that payload's protocol and bytes, and what follows it.

    A fragment is left alone, because the standard compresses before it fragments.
    """
    if not is_ip(frame):
        return None
    packet = frame[ETHERNET_BYTES:]
    if packet[0] >> 4 == 4:
        start, protocol, end = 4 * (packet[0] & 15), packet[9], int.from_bytes(packet[2:4])
        is_plain = not int.from_bytes(packet[6:8]) & 0x3FFF and packet[10:12] != b"\xff\xff"
    else:
        end = 40 + int.from_bytes(packet[4:6])
        if not (found := _ipv6_payload(packet[:end])):
            return None
        start, protocol, is_plain = found[1], packet[found[0]], True
    header = frame[: ETHERNET_BYTES + start]
    return (header, protocol, packet[start:end], packet[end:]) if is_plain else None


def _ipv6_payload(packet: bytes) -> tuple[int, int] | None:
    """Where the payload's protocol is named, and where it starts: after all that routers read.

    Destination options are among that only if a routing header follows them. None for a fragment,
    and for headers that run past the packet's end.
    """
    found = named_at, at = 6, 40
    while (kind := packet[named_at]) in (_HOP_BY_HOP, _ROUTING, _DESTINATION_OPTIONS):
        if at + 8 > len(packet):
            return None
        named_at, at = at, at + 8 * (1 + packet[at + 1])
        if kind != _DESTINATION_OPTIONS:
            found = named_at, at
    return None if kind == _FRAGMENT or at > len(packet) else found


def _joined(header: bytes, protocol: int, payload: bytes) -> bytes:
    """An IPv4 checksum is adjusted and not computed, so a wrong one comes back as it was."""
    ip = bytearray(header[ETHERNET_BYTES:])
    if ip[0] >> 4 == 6:
        named_at, at = 6, 40
        while at < len(ip):
            named_at, at = at, at + 8 * (1 + ip[at + 1])
        ip[4:6], ip[named_at] = (len(ip) - 40 + len(payload)).to_bytes(2), protocol
    else:
        change = int.from_bytes(ip[2:4]) + ip[9] - len(ip) - len(payload) - protocol
        ip[2:4], ip[9] = (len(ip) + len(payload)).to_bytes(2), protocol
        ip[10:12] = ((int.from_bytes(ip[10:12]) + change) % 0xFFFF).to_bytes(2)
    return header[:ETHERNET_BYTES] + ip + payload
