"""The compiled event loop. It takes frames through switches and queues until Python is needed.

A queue serves its frames in order, so it needs only one event at a time: the next arrival at its
far end. An event's subject is a queue's number; that plus the number of queues, for a frame that
leaves its waiting list; or, after those, a source's.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np

from data_plane.simulator.endpoints import next_time, receive, send
from data_plane.simulator.records import (
    ATTACHED,
    CONTROLLER,
    EVENT_BYTES,
    FIRST_HOST,
    FRAME_BYTES,
    NEVER,
    PORTS,
    QUEUE_BYTES,
    SOURCE_BYTES,
    UNPLUGGED,
    UNTRACKED,
    call_pipeline,
    copy_bytes,
    counts_at,
    event_at,
    frame_at,
    inlined,
    packet_at,
    queue_at,
    source_at,
    switch_at,
    world_at,
)
from data_plane.switch.compiler import abi
from data_plane.switch.compiler.abi import ARRIVAL, DROPPED, LOOPED, MULTICAST, QUEUED, SENT

# Why `advance` returned. After the last four, the world describes the frame concerned.
PAUSED, NO_BUFFER, CAPTURE_FULL, PACKET_IN, UNSETTLED, HANDOFF, DELIVERY = range(7)
RUN = -1
"""In place of an outcome: the frame has yet to go through the pipeline."""
RECEIVE = -2
"""In place of an outcome: it was sent to a host, and Python has seen it."""
CHILDREN = 4
CAPTURE_HEADER_BYTES = 20
"""A captured frame follows its queue's number and a pcap record's header."""


@inlined
def _sift_down(world: Any, time_ps: int, subject: int) -> None:
    """Put an event in the place of the heap's first. Places past the heap's end say NEVER."""
    events, place = world.events, 0
    while CHILDREN * place + 1 < world.event_count:
        first = CHILDREN * place + 1
        a, b = event_at(events + first * EVENT_BYTES), event_at(events + (first + 1) * EVENT_BYTES)
        c, d = (
            event_at(events + (first + 2) * EVENT_BYTES),
            event_at(events + (first + 3) * EVENT_BYTES),
        )
        low, high = min(a.time_ps, b.time_ps), min(c.time_ps, d.time_ps)
        if time_ps <= min(low, high):
            break
        of_low, of_high = int(b.time_ps < a.time_ps), 2 + int(d.time_ps < c.time_ps)
        child = first + of_low + (of_high - of_low) * int(high < low)
        here = event_at(events + place * EVENT_BYTES)
        here.time_ps, here.subject = min(low, high), event_at(events + child * EVENT_BYTES).subject
        place = child
    here = event_at(events + place * EVENT_BYTES)
    here.time_ps, here.subject = time_ps, subject


@inlined
def _schedule(world: Any, time_ps: int, subject: int) -> None:
    """The event in hand keeps its place until a new one takes it. That saves a heap pass."""
    if world.has_gap:
        world.has_gap = 0
        _sift_down(world, time_ps, subject)
        return
    place = world.event_count
    world.event_count += 1
    while place > 0:
        parent = event_at(world.events + (place - 1) // CHILDREN * EVENT_BYTES)
        if parent.time_ps <= time_ps:
            break
        here = event_at(world.events + place * EVENT_BYTES)
        here.time_ps, here.subject = parent.time_ps, parent.subject
        place = (place - 1) // CHILDREN
    here = event_at(world.events + place * EVENT_BYTES)
    here.time_ps, here.subject = time_ps, subject


@inlined
def _close_gap(world: Any) -> None:
    if world.has_gap:
        world.has_gap = 0
        world.event_count -= 1
        last = event_at(world.events + world.event_count * EVENT_BYTES)
        time_ps, last.time_ps = last.time_ps, NEVER
        if world.event_count:
            _sift_down(world, time_ps, last.subject)


@inlined
def _release(world: Any, address: int) -> None:
    frame = frame_at(address)
    world.in_network -= frame.source != UNTRACKED
    frame.next, world.free = world.free, address


@inlined
def _vanish(world: Any, address: int) -> None:
    """The frame is lost, and not to a full queue."""
    frame = frame_at(address)
    if frame.source != UNTRACKED:
        source = source_at(world.sources + frame.source * SOURCE_BYTES)
        source.last_vanished_ps = max(source.last_vanished_ps, frame.sent_ps)
    _release(world, address)


@inlined
def _admits(world: Any, queue: Any, address: int, length: int) -> bool:
    """A queue's length is the bytes that it has yet to send. An idle one takes any frame."""
    ahead = queue.waiting_bytes + max(0, queue.busy_until_ps - world.now_ps) * queue.bytes_a_ps
    if ahead > 0 and ahead + length > queue.room_bytes:
        queue.dropped += 1
        number = frame_at(address).source
        if number != UNTRACKED:
            source_at(world.sources + number * SOURCE_BYTES).dropped += 1
        _release(world, address)
        return False
    queue.peak_bytes = max(queue.peak_bytes, ahead + length)
    frame_at(address).time_ps = world.now_ps
    return True


@inlined
def _wait(world: Any, queue: Any, address: int, length: int) -> None:
    frame_at(address).next = 0
    packet_at(address + FRAME_BYTES).enqueued_behind = queue.waiting
    if queue.waiting:
        frame_at(queue.waiting_tail).next = address
    else:
        queue.waiting_head = address
        _schedule(world, max(world.now_ps, queue.busy_until_ps), world.queue_count + queue.number)
    queue.waiting_tail = address
    queue.waiting += 1
    queue.waiting_bytes += length


@inlined
def _next_waiting(world: Any, queue: Any) -> int:
    """Its first waiting frame, or 0 if the last is still being sent."""
    if queue.busy_until_ps > world.now_ps:
        _schedule(world, queue.busy_until_ps, world.queue_count + queue.number)
        return 0
    address: int = queue.waiting_head
    packet = packet_at(address + FRAME_BYTES)
    queue.waiting_head = frame_at(address).next
    queue.waiting -= 1
    queue.waiting_bytes -= packet.end - packet.start
    packet.dequeued_before = queue.waiting
    if queue.waiting:
        _schedule(world, world.now_ps, world.queue_count + queue.number)
    return address


@inlined
def _transmit(world: Any, queue: Any, address: int, length: int) -> None:
    frame, start_ps = frame_at(address), max(world.now_ps, queue.busy_until_ps)
    sending_ps = length * queue.ps_a_byte
    queue.byte_ps += length * (start_ps - frame.time_ps + sending_ps / 2)
    queue.busy_until_ps = start_ps + np.int64(sending_ps + 0.5)
    frame.time_ps, frame.next = queue.busy_until_ps + queue.delay_ps, 0
    if queue.wire_head:
        frame_at(queue.wire_tail).next = address
    else:
        queue.wire_head = address
        _schedule(world, frame.time_ps, queue.number)
    queue.wire_tail = address


@inlined
def _capture(world: Any, queue: Any, address: int) -> None:
    packet, at = packet_at(address + FRAME_BYTES), world.capture + world.captured_bytes
    header, length, now_ns = counts_at(at), packet.end - packet.start, world.now_ps // 1000
    header[0], header[1], header[2] = queue.number, now_ns // 10**9, now_ns % 10**9
    header[3] = header[4] = length
    copy_bytes(at + CAPTURE_HEADER_BYTES, address + FRAME_BYTES + packet.start, length)
    world.captured_bytes += CAPTURE_HEADER_BYTES + length + (-length & 3)


@inlined
def _leads_to_python(world: Any, place: int) -> bool:
    return place < UNPLUGGED and (place > FIRST_HOST or world.intercepts != 0)


@inlined
def _forward(world: Any, switch_address: int, address: int, outcome: int, served: int) -> int:
    """Take a frame through a switch. `served` is the queue whose waiting list it has just left."""
    switch, packet = switch_at(switch_address), packet_at(address + FRAME_BYTES)
    while True:
        if not switch.run:
            break
        if outcome == RUN:
            now_ns = int(np.int64(np.uint64(world.now_ps) // np.uint64(1000)))
            outcome = call_pipeline(switch.run, switch.memory, address + FRAME_BYTES, now_ns)
        if outcome == DROPPED:
            break
        place = switch.ports[packet.out_port] if 0 <= packet.out_port < PORTS else UNPLUGGED
        length = packet.end - packet.start
        if outcome >= MULTICAST or (outcome == SENT and _leads_to_python(world, place)):
            world.frame, world.switch, world.outcome = address, switch_address, outcome
            world.queue = served
            if outcome != SENT:
                return UNSETTLED
            return PACKET_IN if place == CONTROLLER else HANDOFF if place == ATTACHED else DELIVERY
        if place >= 0:
            queue = queue_at(world.queues + place * QUEUE_BYTES)
            if outcome == QUEUED:
                if _admits(world, queue, address, length):
                    _wait(world, queue, address, length)
                return PAUSED
            if outcome == (LOOPED if queue.is_middlebox else SENT):
                if queue.is_down or length > world.longest_frame:
                    break
                if served == place or _admits(world, queue, address, length):
                    _transmit(world, queue, address, length)
                return PAUSED
        if outcome == SENT or outcome == RECEIVE:  # noqa: SIM109 - a tuple would be built
            if place > FIRST_HOST:
                break
            if frame_at(address).source == UNTRACKED:
                world.unrecognised += 1
            else:
                receive(world, FIRST_HOST - place, address)
            _release(world, address)
            return PAUSED
        outcome, served = RUN, UNPLUGGED
    _vanish(world, address)
    return PAUSED


@inlined
def _take_event(world: Any, subject: int) -> tuple[int, int, int]:
    """The switch that a frame now enters, that frame or 0, and the queue that has served it."""
    if subject < world.queue_count:
        queue = queue_at(world.queues + subject * QUEUE_BYTES)
        address = queue.wire_head
        queue.wire_head = frame_at(address).next
        if queue.wire_head:
            _schedule(world, frame_at(queue.wire_head).time_ps, subject)
        if queue.is_down:
            _vanish(world, address)
            return 0, 0, UNPLUGGED
        if not queue.is_middlebox:
            packet = packet_at(address + FRAME_BYTES)
            packet.stage, packet.port = ARRIVAL, queue.to_port
            world.packet_hops += 1
            if world.capture:
                _capture(world, queue, address)
        return queue.to_switch, address, UNPLUGGED
    if subject < 2 * world.queue_count:
        queue = queue_at(world.queues + (subject - world.queue_count) * QUEUE_BYTES)
        return queue.from_switch, _next_waiting(world, queue), subject - world.queue_count
    number, switch, address = subject - 2 * world.queue_count, 0, 0
    source = source_at(world.sources + number * SOURCE_BYTES)
    if source.is_due and source.sent < source.limit:
        address = world.free
        world.free = frame_at(address).next
        pair, packet = send(world, number, address), packet_at(address + FRAME_BYTES)
        switch, packet.stage, packet.port = pair.switch, ARRIVAL, pair.port
        world.in_network += 1
        world.packet_hops += 1
    if source.sent < source.limit:
        source.is_due = 1
        _schedule(world, next_time(source), subject)
    return switch, address, UNPLUGGED


def _advance(world_address: int, until_ps: int, most_events: int) -> int:
    """First finish any frame that Python has put in the world, then take events in order."""
    world = world_at(world_address)
    switch, address, outcome, served = world.switch, world.frame, world.outcome, world.queue
    world.frame = 0
    while True:
        reason = _forward(world, switch, address, outcome, served) if address else PAUSED
        _close_gap(world)
        first = event_at(world.events)
        if reason != PAUSED or most_events == 0:
            return reason
        if first.time_ps > until_ps:
            world.now_ps = until_ps
            return PAUSED
        if not world.free:
            return NO_BUFFER
        if world.captured_bytes > world.capture_room:
            return CAPTURE_FULL
        world.now_ps, world.has_gap, outcome = first.time_ps, 1, RUN
        most_events -= 1
        switch, address, served = _take_event(world, first.subject)


def _compiled() -> Callable[[int, int, int], int]:
    """Numba notices an edit only to this file, so the others' digest is in the cache's name."""
    files = (Path(abi.__file__), *map(Path(__file__).with_stem, ("records", "endpoints")))
    _advance.__qualname__ += hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:8]
    signature = numba.int64(numba.int64, numba.int64, numba.int64)
    options: Any = {"nogil": True, "error_model": "numpy"}
    try:
        function = numba.njit(signature, cache=True, **options)(_advance)
    except RuntimeError:  # There is no folder to cache in.
        function = numba.njit(signature, **options)(_advance)
    return cast(Callable[[int, int, int], int], function)


advance = _compiled()
