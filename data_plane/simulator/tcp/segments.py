"""Segments as bytes: writing a frame, and reading one back.

A source's pairs hold a frame's headers, with lengths and checksums of 0. Its body is the payload of
a full segment, over whose start each segment has its own stamp.
"""

from typing import Any

import numpy as np

from data_plane.simulator.compiled import (
    bytes_at,
    compare_bytes,
    copy_bytes,
    counts_at,
    inlined,
    number_at,
    put_number,
    scrambled,
)
from data_plane.simulator.counting import ends_of
from data_plane.simulator.records import HEAD_AT, PAIR_BYTES, pair_at
from data_plane.simulator.tcp.records import (
    ACK,
    CWR,
    DATA,
    ECE,
    LAST_ACK,
    SACK_BLOCKS,
    STAMP_BYTES,
    SYN,
    SYN_ACK,
)

_IP_AT, _IPV4_BYTES, _HEADER_BYTES, _PROTOCOL = 14, 20, 20, 6
_ENDS_AT, _ENDS_BYTES, _IPV6_ECN_SHIFT = _IP_AT + 12, 12, 4
_FIN_FLAG, _SYN_FLAG, _ACK_FLAG = 1, 2, 16
# After the segment size: a pad and the window scale 11, then two pads and "SACK permitted".
_SIZE_OPTION, _OTHER_SYN_OPTIONS, SYN_OPTION_BYTES = 0x0204, 0x0103030B01010402, 12
_SACK_OPTION = 0x010105  # Two pads, and its kind.


@inlined
def segment_count(source: Any, row: Any) -> int:
    return int((row.bytes + source.body_bytes - 1) // source.body_bytes)


@inlined
def option_bytes(segment: Any) -> int:
    if segment.kind <= SYN_ACK:
        return SYN_OPTION_BYTES
    return int(4 + 8 * segment.block_count) if segment.block_count else 0


@inlined
def payload_bytes(source: Any, row: Any, segment: Any) -> int:
    rest = row.bytes - segment.index * source.body_bytes
    return int(min(rest, source.body_bytes)) if segment.kind == DATA else 0


@inlined
def write_head(source: Any, row: Any, segment: Any, data: int, ends: int) -> Any:
    """Write all but the body, which the checksum covers too, and give the frame's Pair.

    `source` is that of the transfer's data. The pairs of its replies follow its own. Unless
    `ends` is 0, it points to the IPv4 addresses and the ports to write in place of the pair's.
    """
    pair, port = ends_of(source, row.microflow)
    is_reply, tcp = segment.kind & 1, data + source.port_at
    pair += is_reply * source.pair_count * PAIR_BYTES
    copy_bytes(data, pair + HEAD_AT, source.head_bytes)
    put_number(tcp + 2 * is_reply, 2, port)
    if ends:
        copy_bytes(data + _ENDS_AT, ends, _ENDS_BYTES)
    _write_numbers(source, row, segment, tcp)
    header, payload = _HEADER_BYTES + option_bytes(segment), payload_bytes(source, row, segment)
    bytes_at(tcp)[12] = header << 2
    stamp = min(payload, STAMP_BYTES)
    if stamp:
        put_number(tcp + header, stamp, np.int64(scrambled(_key(row) + segment.index + 1)))
    total = _sum(tcp, header + stamp) + (_PROTOCOL + header + payload << 8)
    if payload == source.body_bytes:
        total += source.body_sum
    elif payload > stamp:
        total += _sum(source.body + stamp, payload - stamp)
    ip = data + _IP_AT
    if source.port_at == _IP_AT + _IPV4_BYTES:
        bytes_at(ip)[1] |= segment.ecn
        put_number(ip + 2, 2, _IPV4_BYTES + header + payload)
        _put_checksum(ip + 10, _sum(ip, _IPV4_BYTES))
        total += _sum(ip + 12, 8)
    else:
        bytes_at(ip)[1] |= segment.ecn << _IPV6_ECN_SHIFT
        put_number(ip + 4, 2, header + payload)
        total += _sum(ip + 8, 32)
    _put_checksum(tcp + 16, total)
    return pair_at(pair)


@inlined
def read_segment(source: Any, row: Any, data: int, length: int, segment: Any) -> bool:
    """Fill in what a frame says, if it can be of this transfer. `kind` comes as 1 for a reply."""
    tcp, is_reply = data + source.port_at, segment.kind
    segment.index = segment.block_count = segment.ecn = segment.flags = 0
    if length < source.head_bytes:
        return False
    options = (bytes_at(tcp)[12] >> 4 << 2) - _HEADER_BYTES
    if bytes_at(tcp)[13] & _SYN_FLAG:
        segment.kind = SYN + is_reply
    elif is_reply:
        segment.kind, segment.index = ACK, _index_at(source, row, tcp + 8)
        room = min(options, length - source.head_bytes)
        segment.block_count = max(0, min(room >> 3, SACK_BLOCKS))
        for place in range(2 * segment.block_count):
            segment.blocks[place] = _index_at(source, row, tcp + _HEADER_BYTES + 4 + 4 * place)
    else:
        segment.index = _index_at(source, row, tcp + 4)
        segment.kind = DATA if segment.index < segment_count(source, row) else LAST_ACK
    due = source.head_bytes + option_bytes(segment) + payload_bytes(source, row, segment)
    return bool(length == due)


@inlined
def read_ecn(source: Any, data: int, segment: Any) -> None:
    """Fill in the bits that only hosts with ECN read. To the others, any that is set is damage."""
    shift = _IPV6_ECN_SHIFT * (source.port_at != _IP_AT + _IPV4_BYTES)
    segment.ecn = bytes_at(data + _IP_AT)[1] >> shift & 3
    segment.flags = bytes_at(data + source.port_at)[13] & (ECE | CWR)


@inlined
def is_as_written(world: Any, source: Any, row: Any, segment: Any, data: int) -> bool:
    """Whether each byte, from `compared_from` on, is the one that this segment must have.

    Its addresses and ports may have been translated, if its checksum is right for the new ones.
    """
    write_head(
        source, row, segment, world.scratch, (data + _ENDS_AT) * may_translate(world, source)
    )
    skipped, payload = min(world.compared_from, source.port_at), payload_bytes(source, row, segment)
    stamp = min(payload, STAMP_BYTES)
    head = source.head_bytes + option_bytes(segment) + stamp
    return bool(
        compare_bytes(data + skipped, world.scratch + skipped, head - skipped) == 0
        and compare_bytes(data + head, source.body + stamp, payload - stamp) == 0
    )


@inlined
def may_translate(world: Any, source: Any) -> bool:
    """Whether switches may rewrite a frame's IPv4 addresses and its ports, as a NAT does."""
    return bool(world.compared_from > source.port_at)


@inlined
def swap_ends(data: int, to: int) -> None:
    """Write the addresses and the ports of an answer to the frame at `data`."""
    for at, size in ((0, 4), (8, 2)):
        copy_bytes(to + at, data + _ENDS_AT + at + size, size)
        copy_bytes(to + at + size, data + _ENDS_AT + at, size)


@inlined
def _key(row: Any) -> int:
    """It decides the stamps, and its halves are the first sequence numbers of the two ends."""
    return int(np.int64(scrambled((row.source + 1 << 40) + row.microflow)))


@inlined
def _sequence(source: Any, row: Any, index: int) -> int:
    """That of a data segment's first byte. The SYN has one number, and so has the FIN."""
    offset = index * source.body_bytes
    return int(_key(row) + 1 + (offset if offset < row.bytes else row.bytes + 1))


@inlined
def _index_at(source: Any, row: Any, address: int) -> int:
    """The segment of a sequence number. Those wrap, so it is the nearest to the receiver's."""
    ahead = np.int32(np.int64(number_at(address, 4)) - _key(row) - 1 - row.received_bytes)
    offset = min(max(0, row.received_bytes + ahead), row.bytes)
    return int((offset + source.body_bytes - 1) // source.body_bytes)


@inlined
def _write_numbers(source: Any, row: Any, segment: Any, tcp: int) -> None:
    """The sequence numbers, the flags and the options."""
    kind, options, flags = segment.kind, tcp + _HEADER_BYTES, _ACK_FLAG
    senders, receivers = _sequence(source, row, segment.index), (_key(row) >> 32) + 1
    if kind <= SYN_ACK:
        put_number(options, 4, _SIZE_OPTION << 16 | source.body_bytes)
        put_number(options + 4, 8, _OTHER_SYN_OPTIONS)
    if kind == SYN:
        senders, receivers, flags = senders - 1, 0, _SYN_FLAG
    elif kind == SYN_ACK:
        receivers, flags = receivers - 1, _SYN_FLAG | _ACK_FLAG
    elif kind == LAST_ACK:
        receivers += 1
    elif (segment.index + (kind == DATA)) * source.body_bytes >= row.bytes:
        flags |= _FIN_FLAG
    if segment.block_count:
        put_number(options, 4, _SACK_OPTION << 8 | 2 + 8 * segment.block_count)
        for place in range(2 * segment.block_count):
            put_number(options + 4 + 4 * place, 4, _sequence(source, row, segment.blocks[place]))
    put_number(tcp + 4, 4, receivers if kind & 1 else senders)
    put_number(tcp + 8, 4, senders if kind & 1 else receivers)
    bytes_at(tcp)[13] = flags | segment.flags


@inlined
def _sum(address: int, length: int) -> int:
    """Of little-endian words. A ones' complement sum does not depend on the byte order."""
    total = 0
    for index in range(length >> 2):
        total += counts_at(address)[index]
    for index in range(length & ~3, length):
        total += bytes_at(address)[index] << 8 * (index & 1)
    return total


@inlined
def _put_checksum(address: int, total: int) -> None:
    checksum = 0xFFFF - ((total - 1) % 0xFFFF + 1)
    bytes_at(address)[0], bytes_at(address)[1] = checksum, checksum >> 8
