"""Compiled code for every kind of host: whom a frame is between, and the count of its fate."""

from typing import Any

import numpy as np

from data_plane.simulator.compiled import bytes_at, counts_at, inlined, number_at
from data_plane.simulator.history import step_at
from data_plane.simulator.records import (
    BUCKET_SHIFT,
    COUNTS_BYTES,
    FIRST_BUCKET,
    HASH_BUCKETS,
    LATEST_STAYS,
    PAIR_BYTES,
    SOURCE_BYTES,
    STAY_BYTES,
    TRAILS,
    hash_counts_at,
    source_at,
    stay_at,
    steps_at,
    tally_at,
)

_TCP, _UDP = 6, 17
_step_at = inlined(step_at)


@inlined
def source_of(world: Any, frame: Any) -> Any:
    return source_at(world.sources + frame.source * SOURCE_BYTES)


@inlined
def counts_of(world: Any, frame: Any) -> Any:
    source = source_of(world, frame)
    return tally_at(source.counts + COUNTS_BYTES * (not is_in_slot(source, frame.sent_ps)))


@inlined
def is_in_slot(source: Any, sent_ps: int) -> bool:
    return bool(source.slot_from_ps <= sent_ps < source.slot_until_ps)


@inlined
def _step_of(steps: Any, sent_ps: int) -> int:
    return _step_at((sent_ps - steps.start_ps) * steps.steps_a_ps)


@inlined
def ends_of(source: Any, microflow: int) -> tuple[int, int]:
    """The address of its Pair, and its port. Microflows take the pairs of hosts in turn."""
    turn, count = np.uint64(microflow), np.uint64(source.pair_count)
    pair = source.pairs + np.int64(turn % count) * PAIR_BYTES
    return pair, source.first_port + np.int64(turn // count % np.uint64(source.port_count))


@inlined
def count_sent(world: Any, frame: Any, data: int, length: int, new_microflows: int) -> None:
    """Number a frame that a sender has written at `data`. Its source and time must be set."""
    source, counts = source_of(world, frame), counts_of(world, frame)
    frame.number, bit = source.sent, source.sent & source.seen_bits - 1
    bytes_at(source.seen)[bit >> 3] &= ~(1 << (bit & 7))
    source.sent += 1
    counts.sent += 1
    counts.sent_bytes += length
    counts.microflows += new_microflows
    if counts.steps:
        steps_at(counts.steps).sent[_step_of(steps_at(counts.steps), frame.sent_ps)] += 1
    if counts.by_hash:
        by_hash, bucket = hash_counts_at(counts.by_hash), _hash_bucket(data)
        by_hash.packets[bucket] += 1
        by_hash.bytes[bucket] += length
        by_hash.microflows[bucket] += new_microflows


@inlined
def count_arrival(world: Any, frame: Any, data: int, is_intact: bool, is_home: bool) -> bool:
    """Count a frame that has reached a host, and say whether that host may use it."""
    source, counts = source_of(world, frame), counts_of(world, frame)
    bit, seen = frame.number & source.seen_bits - 1, bytes_at(source.seen)
    is_remembered = frame.number + source.seen_bits >= source.sent
    if not is_intact:
        counts.corrupted += 1
    elif is_remembered and seen[bit >> 3] >> (bit & 7) & 1:
        counts.duplicated += 1
    elif not is_home:
        counts.at_wrong_host += 1
    else:
        seen[bit >> 3] |= np.int64(is_remembered) << (bit & 7)
        if source.resumed_after_ps < source.last_vanished_ps < frame.sent_ps:
            source.resumed_ps, source.resumed_after_ps = world.now_ps, source.last_vanished_ps
        if counts.steps:
            steps_at(counts.steps).delivered[_step_of(steps_at(counts.steps), frame.sent_ps)] += 1
        _count_delivered(world, counts, data, world.now_ps - frame.sent_ps)
        if source.logged_as:
            _log_stay(world, frame, source.logged_as, data)
        return True
    return False


@inlined
def _count_delivered(world: Any, counts: Any, data: int, delay_ps: int) -> None:
    place, trail = 0, np.int64(number_at(data + world.trail_at, 2)) if world.trail_at else 0
    while place < TRAILS and counts.trail_counts[place] and counts.trails[place] != trail:
        place += 1
    if place < TRAILS:
        counts.trails[place] = trail
    counts.trail_counts[place] += 1
    if counts.by_hash:
        hash_counts_at(counts.by_hash).arrivals[place * HASH_BUCKETS + _hash_bucket(data)] += 1
    counts.delay_sum_ps += delay_ps
    counts.delay_least_ps = min(counts.delay_least_ps, delay_ps)
    counts.delay_most_ps = max(counts.delay_most_ps, delay_ps)
    counts_at(delay_count_at(counts, delay_ps))[0] += 1


@inlined
def _log_stay(world: Any, frame: Any, flow: int, data: int) -> None:
    """Lengthen the latest Stay of the frame's connection and direction, or else begin one."""
    connection, trail = _connection(data), np.int64(number_at(data + world.trail_at, 2))
    latest, at = (
        counts_at(world.latest_stays),
        np.int64(connection) + frame.source & LATEST_STAYS - 1,
    )
    stay = stay_at(world.stays + latest[at] * STAY_BYTES)
    is_same = stay.connection == connection and stay.trail == trail and stay.flow == flow
    if latest[at] >= world.stay_count or not is_same:
        latest[at], stay = world.stay_count, stay_at(world.stays + world.stay_count * STAY_BYTES)
        stay.connection, stay.flow, stay.trail = connection, flow, trail
        stay.first_ps = stay.last_ps = frame.sent_ps
        world.stay_count += 1
    stay.last_ps = max(stay.last_ps, frame.sent_ps)


@inlined
def delay_count_at(counts: Any, delay_ps: int) -> int:
    """The address of this delay's count in the histogram."""
    bucket = (np.float64(delay_ps).view(np.int64) >> BUCKET_SHIFT) - FIRST_BUCKET
    return int(counts.histogram + 4 * max(0, int(bucket)))


@inlined
def _mixed(word: Any) -> Any:
    word = np.uint64(word) * np.uint64(0x9E3779B97F4A7C15)
    return word ^ word >> np.uint64(32)


@inlined
def _hash_bucket(data: int) -> int:
    return int(np.int64(_connection(data) >> np.uint64(56)))


@inlined
def _connection(data: int) -> Any:
    """As p4src/connection.p4 has it, for a frame with no IP options, extensions or fragments."""
    is_ipv6 = bytes_at(data)[14] >> 4 == 6
    high, low, first, protocol_at = (8, 8, 22, 20) if is_ipv6 else (0, 4, 26, 23)
    protocol, ends = bytes_at(data)[protocol_at], np.uint64(0)
    port_bytes = 2 if protocol in (_TCP, _UDP) else 0
    for end in range(2):
        address = data + first + end * (high + low)
        port = number_at(data + first + 2 * (high + low) + 2 * end, port_bytes)
        mixed = _mixed(_mixed(number_at(address, high)) ^ number_at(address + high, low))
        ends += _mixed(mixed ^ port)
    return _mixed(_mixed(ends))
