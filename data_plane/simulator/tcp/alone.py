"""How long a transfer would have taken alone in the network.

It is run again, by the same TCP, through empty copies of the queues that its own frames passed, at
the lengths that they had there. Its controller is idle, no link loses a frame by chance, and no
switch marks one. A frame meets only earlier ones of its transfer, so its whole way is worked out
when it is sent.
"""

from typing import Any

import numpy as np

from data_plane.simulator.compiled import fill_bytes, inlined, words_at
from data_plane.simulator.records import (
    LENGTH_BITS,
    NEVER,
    QUEUE_BYTES,
    TRACE_STEPS,
    queue_at,
    world_at,
)
from data_plane.simulator.tcp.protocol import (
    connect,
    next_segment,
    take_segment,
    take_timers,
    timer_ps,
)
from data_plane.simulator.tcp.records import (
    ACK,
    CONNECTION_BYTES,
    DATA,
    LAST_DATA,
    MOST_WINDOW,
    SEGMENT_BYTES,
    SYN,
    SYN_ACK,
    TRACES,
    connection_at,
    segment_at,
    stack_at,
)
from data_plane.simulator.tcp.segments import SYN_OPTION_BYTES, option_bytes

# Its memory: a connection, when each queue of each direction is free, and then for each direction
# a ring of the segments that are under way.
_BUSY_AT, _BUSY_BYTES = CONNECTION_BYTES + MOST_WINDOW, 2 * TRACE_STEPS * 8
_RING = 2 * MOST_WINDOW
ALONE_BYTES = _BUSY_AT + _BUSY_BYTES + 2 * _RING * SEGMENT_BYTES


def time_alone(world_address: int, connection: int, _: int) -> int:
    """For a connection whose data has all arrived. It is -1 if a route was too long to trace."""
    world, real = world_at(world_address), connection_at(connection)
    stack = stack_at(world.tcp)
    for trace in range(TRACES):
        if real.traced[trace] > TRACE_STEPS:
            return -1
    c = connect(stack.alone, real.segments, real.ring_bits, stack)
    fill_bytes(stack.alone + _BUSY_AT, 0, _BUSY_BYTES)
    segment, now_ps = segment_at(stack.segment), 0
    data_sent = data_taken = replies_sent = replies_taken = 0
    while c.expected < c.segments:
        while next_segment(c, now_ps, segment):
            segment.time_ps = _arrival_ps(world, stack, real, segment, now_ps)
            if segment.time_ps == NEVER:
                continue
            if segment.kind & 1 and replies_sent - replies_taken < _RING:
                _copy(segment, _under_way(stack, 1, replies_sent))
                replies_sent += 1
            elif not segment.kind & 1 and data_sent - data_taken < _RING:
                _copy(segment, _under_way(stack, 0, data_sent))
                data_sent += 1
        data, reply = _under_way(stack, 0, data_taken), _under_way(stack, 1, replies_taken)
        data_ps = data.time_ps if data_taken < data_sent else NEVER
        reply_ps = reply.time_ps if replies_taken < replies_sent else NEVER
        now_ps = max(now_ps, min(data_ps, reply_ps, timer_ps(c)))
        if min(data_ps, reply_ps) > now_ps:
            take_timers(c, now_ps)
            continue
        take_segment(c, now_ps, data if data_ps <= reply_ps else reply)
        data_taken += data_ps <= reply_ps
        replies_taken += data_ps > reply_ps
        if data_taken == data_sent:  # Starting a ring again keeps it in the processor's cache.
            data_taken = data_sent = 0
        if replies_taken == replies_sent:
            replies_taken = replies_sent = 0
    return now_ps


@inlined
def trace_of(connection: Any, segment: Any) -> int:
    """Which of a connection's traces is like this segment's way."""
    if segment.kind == DATA and segment.index == connection.segments - 1:
        return LAST_DATA
    return SYN_ACK if segment.kind == ACK else int(segment.kind)


@inlined
def _arrival_ps(world: Any, stack: Any, real: Any, segment: Any, now_ps: int) -> int:
    """NEVER if a queue drops it. The queues are those of engine.py."""
    trace = trace_of(real, segment)
    busy_until_ps = words_at(stack.alone + _BUSY_AT + (segment.kind & 1) * _BUSY_BYTES // 2)
    extra = option_bytes(segment) - SYN_OPTION_BYTES if segment.kind == ACK else 0
    time_ps: int = now_ps + (real.request_ps if segment.kind == SYN else 0)
    steps = real.traced[trace] - 1
    for place in range(steps):
        step = np.int64(real.traces[trace * TRACE_STEPS + steps - 1 - place])
        queue = queue_at(world.queues + (step >> LENGTH_BITS) * QUEUE_BYTES)
        length = (step & (1 << LENGTH_BITS) - 1) + extra
        ahead = (busy_until_ps[place] - time_ps) * queue.bytes_a_ps
        if ahead > 0 and ahead + length > queue.room_bytes:
            return NEVER
        start_ps = max(time_ps, busy_until_ps[place])
        busy_until_ps[place] = start_ps + np.int64(length * queue.ps_a_byte + 0.5)
        time_ps = busy_until_ps[place] + queue.delay_ps
    return time_ps


@inlined
def _under_way(stack: Any, direction: int, number: int) -> Any:
    place = direction * _RING + (number & _RING - 1)
    return segment_at(stack.alone + _BUSY_AT + _BUSY_BYTES + place * SEGMENT_BYTES)


@inlined
def _copy(segment: Any, to: Any) -> None:
    to.kind, to.index, to.time_ps = segment.kind, segment.index, segment.time_ps
    to.block_count, to.ecn, to.flags = segment.block_count, segment.ecn, segment.flags
    for place in range(2 * segment.block_count):
        to.blocks[place] = segment.blocks[place]
