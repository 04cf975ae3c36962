"""TCP's entry points for the event loop: it opens connections, runs their timers, and closes them.

A connection that may have something to send waits in the `ready` list. The event loop empties that,
one frame at a time, before any time passes.
"""

from typing import Any

from data_plane.simulator.compiled import call, copy_bytes, inlined
from data_plane.simulator.counting import count_arrival, count_sent, ends_of
from data_plane.simulator.records import (
    FRAME_BYTES,
    NEVER,
    PAIR_BYTES,
    SOURCE_BYTES,
    STEP_BYTES,
    TRACE_BYTES,
    frame_at,
    packet_at,
    pair_at,
    source_at,
    world_at,
)
from data_plane.simulator.tcp.alone import trace_of
from data_plane.simulator.tcp.protocol import (
    connect,
    is_missing,
    next_segment,
    take_segment,
    take_timers,
    timer_ps,
)
from data_plane.simulator.tcp.records import (
    CLOSED,
    CONNECTION_BYTES,
    DATA,
    REPLY_ENDS_AT,
    SYN,
    SYN_ACK,
    TIMER_BYTES,
    TRACES_AT,
    TRANSFER_BYTES,
    WINDOW_BITS,
    connection_at,
    segment_at,
    stack_at,
    timer_at,
    transfer_at,
)
from data_plane.simulator.tcp.segments import (
    is_as_written,
    may_translate,
    option_bytes,
    payload_bytes,
    read_ecn,
    read_segment,
    segment_count,
    swap_ends,
    write_head,
)

_FEWEST_RING_BITS = 7


def send(world_address: int, buffer: int, _: int) -> int:
    """Do the next thing that is due. If that fills the buffer, give the switch that it enters.

    Otherwise give 0, or -1 if the stack needs more room first.
    """
    world = world_at(world_address)
    stack, switch = stack_at(world.tcp), 0
    if not stack.ready:
        if stack.running and timer_at(stack.timers).time_ps <= world.now_ps:
            c = connection_at(timer_at(stack.timers).connection)
            take_timers(c, world.now_ps)
            _move_timer(stack, 0, timer_ps(c), c.address)
            _make_ready(stack, c)
        elif _next_start_ps(stack) <= world.now_ps and not _open(world, stack):
            return -1
    if stack.ready:
        c, segment = connection_at(stack.ready), segment_at(stack.segment)
        if next_segment(c, world.now_ps, segment):
            switch = _write_frame(world, stack, c, segment, buffer)
        else:
            stack.ready, c.is_ready = c.next, 0
            _rest(world, stack, c)
    if not stack.ready:
        timer = timer_at(stack.timers).time_ps if stack.running else NEVER
        world.tcp_due_ps = min(timer, _next_start_ps(stack))
    return switch


def receive(world_address: int, host: int, address: int) -> int:
    """Check a frame that has reached a host, and give its segment to its connection."""
    world, frame = world_at(world_address), frame_at(address)
    stack, packet = stack_at(world.tcp), packet_at(address + FRAME_BYTES)
    row, segment = _row(stack, frame.microflow), segment_at(stack.segment)
    source, data = _source(world, row), address + FRAME_BYTES + packet.start
    segment.kind = is_reply = frame.source - row.source
    is_intact = read_segment(source, row, data, packet.end - packet.start, segment)
    if is_intact and stack.echo:
        read_ecn(source, data, segment)
    is_intact = is_intact and is_as_written(world, source, row, segment, data)
    pair = pair_at(ends_of(source, row.microflow)[0] + is_reply * source.pair_count * PAIR_BYTES)
    if not (count_arrival(world, frame, data, is_intact, host == pair.to_host) and row.connection):
        return 0
    c = connection_at(row.connection)
    if segment.kind == SYN and may_translate(world, source):
        swap_ends(data, c.address + REPLY_ENDS_AT)
    if frame.traced:
        _keep_trace(c, trace_of(c, segment), address)
    if segment.kind == DATA and is_missing(c, segment.index):
        world.arrived_bytes += payload_bytes(source, row, segment)
    take_segment(c, world.now_ps, segment)
    _make_ready(stack, c)
    world.tcp_due_ps = world.now_ps
    if segment.kind == DATA and row.completion_ps < 0:
        in_order = min(c.expected * source.body_bytes, row.bytes)
        source.arrived_bytes += in_order - row.received_bytes
        row.received_bytes = in_order
        if row.received_bytes == row.bytes:
            row.completion_ps = world.now_ps - row.start_ps
            row.alone_ps = call(stack.time_alone, world_address, c.address, 0)
    return 0


@inlined
def _row(stack: Any, number: int) -> Any:
    return transfer_at(stack.rows + number * TRANSFER_BYTES)


@inlined
def _source(world: Any, row: Any) -> Any:
    return source_at(world.sources + row.source * SOURCE_BYTES)


@inlined
def _next_start_ps(stack: Any) -> int:
    return int(_row(stack, stack.started).start_ps) if stack.started < stack.row_count else NEVER


@inlined
def _make_ready(stack: Any, c: Any) -> None:
    if not c.is_ready:
        c.is_ready, c.next, stack.ready = 1, stack.ready, c.address


@inlined
def _open(world: Any, stack: Any) -> bool:
    """Start the next transfer, in a record that an earlier one has left if there is any."""
    row = _row(stack, stack.started)
    segments, ring_bits = segment_count(_source(world, row), row), _FEWEST_RING_BITS
    while ring_bits < WINDOW_BITS and 1 << ring_bits < segments:
        ring_bits += 1
    address, size = stack.free[ring_bits], CONNECTION_BYTES + (1 << ring_bits)
    if address:
        stack.free[ring_bits] = connection_at(address).next
    elif stack.room + size <= stack.room_end:
        address = stack.room
        stack.room += size
    else:
        return False
    c = connect(address, segments, ring_bits, stack)
    c.row, row.connection = stack.started, address
    stack.started += 1
    stack.running += 1
    _source(world, row).running += 1
    _move_timer(stack, stack.running - 1, NEVER, address)
    _make_ready(stack, c)
    return True


@inlined
def _rest(world: Any, stack: Any, c: Any) -> None:
    """After a connection has sent all that it may. Its timer is put off only when it goes off."""
    row = _row(stack, c.row)
    row.retransmitted, row.timeouts = c.retransmitted, c.timeouts
    if c.state == CLOSED:
        stack.running -= 1
        _source(world, row).running -= 1
        last = _timer(stack, stack.running)
        if c.timer_place < stack.running:
            _move_timer(stack, c.timer_place, last.time_ps, last.connection)
        row.connection, c.next, stack.free[c.ring_bits] = 0, stack.free[c.ring_bits], c.address
    elif timer_ps(c) < _timer(stack, c.timer_place).time_ps:
        _move_timer(stack, c.timer_place, timer_ps(c), c.address)


@inlined
def _write_frame(world: Any, stack: Any, c: Any, segment: Any, buffer: int) -> int:
    frame, packet, row = frame_at(buffer), packet_at(buffer + FRAME_BYTES), _row(stack, c.row)
    source = _source(world, row)
    payload = payload_bytes(source, row, segment)
    length = source.head_bytes + option_bytes(segment) + payload
    data = buffer + world.buffer_bytes - length
    copy_bytes(data + length - payload, source.body, payload)
    is_translated = segment.kind & 1 and may_translate(world, source)
    pair = write_head(source, row, segment, data, c.address + REPLY_ENDS_AT if is_translated else 0)
    packet.end, packet.port = world.buffer_bytes - FRAME_BYTES, pair.port
    packet.start = packet.end - length
    frame.source, frame.microflow = row.source + (segment.kind & 1), c.row
    is_first_or_last = segment.index == 0 or segment.index == c.segments - 1
    frame.traced = segment.kind <= SYN_ACK or (segment.kind == DATA and is_first_or_last)
    frame.sent_ps = world.now_ps
    count_sent(world, frame, data, length, int(segment.kind == SYN and not c.retransmitted))
    return int(pair.switch)


@inlined
def _keep_trace(c: Any, trace: int, address: int) -> None:
    frame = frame_at(address)
    size, c.traced[trace] = (frame.traced - 1) * STEP_BYTES, frame.traced
    copy_bytes(c.address + TRACES_AT + trace * TRACE_BYTES, address - size, size)


@inlined
def _timer(stack: Any, place: int) -> Any:
    return timer_at(stack.timers + place * TIMER_BYTES)


@inlined
def _move_timer(stack: Any, place: int, time_ps: int, connection: int) -> None:
    """Put a connection's timer in this place of the heap, and then up or down to its own."""
    while True:
        other = place - 1 >> 1
        if place == 0 or _timer(stack, other).time_ps <= time_ps:
            other = 2 * place + 1
            if other + 1 < stack.running:
                other += _timer(stack, other + 1).time_ps < _timer(stack, other).time_ps
            if other >= stack.running or _timer(stack, other).time_ps >= time_ps:
                break
        _put_timer(stack, place, _timer(stack, other).time_ps, _timer(stack, other).connection)
        place = other
    _put_timer(stack, place, time_ps, connection)


@inlined
def _put_timer(stack: Any, place: int, time_ps: int, connection: int) -> None:
    timer = _timer(stack, place)
    timer.time_ps, timer.connection = time_ps, connection
    connection_at(connection).timer_place = place
