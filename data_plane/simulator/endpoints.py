"""Compiled senders and receivers: when a flow's frames leave, what they hold, and their check."""

from typing import Any

import numpy as np

from data_plane.simulator.records import (
    BUCKET_SHIFT,
    FIRST_BUCKET,
    FRAME_BYTES,
    PAIR_BYTES,
    SOURCE_BYTES,
    TRAILS,
    bytes_at,
    compare_bytes,
    copy_bytes,
    counts_at,
    frame_at,
    inlined,
    packet_at,
    pair_at,
    source_at,
)

_LN_2 = 0.6931471805599453
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@inlined
def _uniform(source: Any) -> float:
    """SplitMix64, as a number strictly between 0 and 1."""
    source.random += np.uint64(0x9E3779B97F4A7C15)
    bits = source.random
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return float((np.int64((bits ^ bits >> np.uint64(31)) >> np.uint64(12)) + 0.5) * 2.0**-52)


@inlined
def _log(x: float) -> float:
    """To 12 digits. A library's logarithm differs between machines in its last bit."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * (1 / 11 + q * (1 / 13))))))
    return float(exponent * _LN_2 + 2 * s * series)


@inlined
def _one_less_exp(x: float) -> float:
    """1 − exp(−x), for x from 0 up."""
    halvings = 0
    while x > 2.0**-10:
        x, halvings = x / 2, halvings + 1
    result = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24))))
    for _ in range(halvings):
        result *= 2 - result
    return result


@inlined
def next_time(source: Any) -> int:
    """When the next frame leaves. Frame 0 goes ahead of the slot, and has no part in this.

    The earliest of n uniform times has a known distribution, so the times are drawn in order and
    none is stored.
    """
    if source.is_even:
        source.offset_ps = (source.sent - 1 + source.phase) * source.span_ps / (source.packets - 1)
    else:
        share = _one_less_exp(-_log(_uniform(source)) / (source.packets - source.sent))
        source.offset_ps += (source.span_ps - source.offset_ps) * share
    return int(source.start_ps + np.int64(source.offset_ps))


@inlined
def _next_microflow(source: Any) -> int:
    """A new one as often as it takes to open them all, or else one of the last `concurrent`."""
    unopened, recent = source.microflows - source.opened, min(source.opened, source.concurrent)
    unsent = source.packets - source.sent
    if source.is_even:
        due = (source.opened - 1 + source.phase) * (source.packets - 1)
        is_new = unopened > 0 and (
            unopened >= unsent or source.sent * (source.microflows - 1) >= due
        )
        back = source.sent % max(1, recent)
    else:
        is_new = _uniform(source) * unsent < unopened
        back = np.int64(_uniform(source) * recent)
    if is_new or source.opened == 0:
        source.opened, back = source.opened + 1, 0
    return int(source.first_microflow + source.opened - 1 - back)


@inlined
def _write_head(source: Any, frame: Any, address: int) -> Any:
    """Microflows take the pairs of hosts in turn, and differ further in their source port."""
    turn, count = np.uint64(frame.microflow), np.uint64(source.pair_count)
    pair = source.pairs + np.int64(turn % count) * PAIR_BYTES
    port = source.first_port + np.int64(turn // count % np.uint64(source.port_count))
    copy_bytes(address, pair, source.head_bytes)
    port_bytes, number_bytes = (
        bytes_at(address + source.port_at),
        bytes_at(address + source.number_at),
    )
    port_bytes[0], port_bytes[1] = port >> 8, port
    number = frame.number
    for index in range(4):
        number_bytes[index] = number >> 24 - 8 * index
    if source.has_checksum:  # Their complements keep it right.
        for index in range(4):
            number_bytes[4 + index] = ~number_bytes[index]
        number_bytes[8], number_bytes[9] = ~port_bytes[0], ~port_bytes[1]
    return pair_at(pair)


@inlined
def send(world: Any, number: int, address: int) -> Any:
    """Fill a buffer with the source's next frame, and give the pair of hosts that it is for."""
    source, frame = source_at(world.sources + number * SOURCE_BYTES), frame_at(address)
    frame.source, frame.number, frame.sent_ps = number, source.sent, world.now_ps
    frame.microflow = _next_microflow(source)
    bit = source.sent & source.seen_bits - 1
    bytes_at(source.seen)[bit >> 3] &= ~(1 << (bit & 7))
    source.sent += 1
    packet, end = packet_at(address + FRAME_BYTES), address + world.buffer_bytes
    packet.end = world.buffer_bytes - FRAME_BYTES
    packet.start = packet.end - source.body_bytes - source.head_bytes
    copy_bytes(end - source.body_bytes, source.body, source.body_bytes)
    return _write_head(source, frame, end - source.body_bytes - source.head_bytes)


@inlined
def receive(world: Any, host: int, address: int) -> None:
    """Compare a frame, byte for byte from its EtherType on, with the one that was sent."""
    frame, packet = frame_at(address), packet_at(address + FRAME_BYTES)
    source = source_at(world.sources + frame.source * SOURCE_BYTES)
    data, skipped = address + FRAME_BYTES + packet.start, world.compared_from
    pair = _write_head(source, frame, world.scratch)
    bit, seen = frame.number & source.seen_bits - 1, bytes_at(source.seen)
    is_remembered = frame.number + source.seen_bits >= source.sent
    if (
        packet.end - packet.start != source.head_bytes + source.body_bytes
        or compare_bytes(data + source.head_bytes, source.body, source.body_bytes)
        or compare_bytes(data + skipped, world.scratch + skipped, source.head_bytes - skipped)
    ):
        source.corrupted += 1
    elif is_remembered and seen[bit >> 3] >> (bit & 7) & 1:
        source.duplicated += 1
    elif host != pair.to_host:
        source.at_wrong_host += 1
    else:
        seen[bit >> 3] |= np.int64(is_remembered) << (bit & 7)
        if source.resumed_after_ps < source.last_vanished_ps < frame.sent_ps:
            source.resumed_ps, source.resumed_after_ps = world.now_ps, source.last_vanished_ps
        trail = bytes_at(data + world.trail_at)
        _count(source, np.int64(trail[0]) << 8 | trail[1], world.now_ps - frame.sent_ps)


@inlined
def _count(source: Any, trail: int, delay_ps: int) -> None:
    place = 0
    while place < TRAILS and source.trail_counts[place] and source.trails[place] != trail:
        place += 1
    if place < TRAILS:
        source.trails[place] = trail
    source.trail_counts[place] += 1
    source.delay_sum_ps += delay_ps
    source.delay_least_ps = min(source.delay_least_ps, delay_ps)
    source.delay_most_ps = max(source.delay_most_ps, delay_ps)
    bucket = (np.float64(delay_ps).view(np.int64) >> BUCKET_SHIFT) - FIRST_BUCKET
    counts_at(source.histogram)[max(0, bucket)] += 1
