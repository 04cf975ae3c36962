"""The compiled event loop. It takes frames through switches and queues until Python is needed.

A link delivers its frames in order, so it needs only one event at a time: the next arrival at its
far end. An event's subject is a queue's number; that plus the number of queues, for a frame that
leaves its waiting list; or, after those, a source's.
"""

from typing import Any

import numpy as np

from data_plane.simulator import disciplines
from data_plane.simulator.compiled import (
    call,
    call_pipeline,
    copy_bytes,
    counts_at,
    entry_point,
    inlined,
    one_of,
    places_at,
    uniform,
)
from data_plane.simulator.copies import clone, has_buffers, multicast, pop, push, replica_count
from data_plane.simulator.counting import counts_of, is_in_slot, source_of
from data_plane.simulator.crossings import log_packet_in, take_packet_out
from data_plane.simulator.datagrams import foreseen_microflow, next_time, receive, send
from data_plane.simulator.footprints import (
    begin_hop,
    end_hop,
    fetch_ahead,
    first_footprint,
    is_busy,
    next_footprint,
    note,
    note_host,
    note_large_hit,
)
from data_plane.simulator.heap import close_gap, hasten, schedule
from data_plane.simulator.limits import MOST_COPIES, MOST_LINKS
from data_plane.simulator.records import (
    ARRIVED,
    ATTACHED,
    BY_CHANCE,
    BY_PROGRAM,
    CONTROLLER,
    FIRST_HOST,
    FIRST_SESSION,
    FRAME_BYTES,
    LENGTH_BITS,
    LINK_DOWN,
    NO_GROUP,
    PORTS,
    QUEUE_BYTES,
    QUEUE_FULL,
    SOURCE_BYTES,
    STEP_BYTES,
    SWITCH_DOWN,
    TO_CPU,
    TRACE_STEPS,
    UNCOUNTED,
    UNPLUGGED,
    UNSENT,
    UNTRACKED,
    event_at,
    frame_at,
    packet_at,
    queue_at,
    source_at,
    switch_at,
    world_at,
)
from data_plane.switch.compiler.abi import (
    ARRIVAL,
    CLONED,
    DROPPED,
    EGRESS,
    INGRESS_CLONE,
    LOOPED,
    MAX_PASSES,
    MULTICAST,
    NOTED,
    OVERGROWN,
    QUEUED,
    SENT,
)

# Why `advance` returned. From UNSETTLED on, the world describes the frame concerned.
PAUSED, NO_BUFFER, HOSTS_FULL, CAPTURE_FULL, ENDED, PACKET_IN = range(6)
UNSETTLED, HANDOFF, DELIVERY, NO_BUFFER_FOR_COPIES, RUNAWAY = range(6, 11)
RUN = -1
"""In place of an outcome: the frame has yet to go through the pipeline."""
RECEIVE = -2
"""In place of an outcome: it was sent to a host, and Python has seen it."""
ONE_FRAME = -1
"""In place of a number of events: only the frame that Python has given back."""
_BUSY_QUEUE_BYTES = 128
"""The part of its record that most frames read."""
CAPTURE_HEADER_BYTES = 20
"""A captured frame follows its queue's number and a pcap record's header."""
_may_join, _enqueue, _ready_ps, _dequeue = (
    one_of(disciplines, name) for name in ("admits", "enqueue", "ready_ps", "dequeue")
)


@inlined
def _release(world: Any, address: int) -> None:
    frame = frame_at(address)
    if frame.source != UNTRACKED:
        source_of(world, frame).in_network -= 1
    frame.next, world.free = world.free, address


@inlined
def _note_end(world: Any, address: int, fate: int, at: int, is_wanted: bool) -> None:
    """If it is wanted or followed, have Python see the frame before its buffer is used again."""
    if is_wanted or packet_at(address + FRAME_BYTES).followed:
        world.ended, world.fate, world.ended_at = address, fate, at


@inlined
def _discard(world: Any, switch: Any, address: int, fate: int) -> None:
    """The switch loses the frame."""
    switch.dropped += fate == BY_PROGRAM
    switch.unsent += BY_PROGRAM < fate < SWITCH_DOWN
    is_wanted = 0 < switch.explain_at <= switch.dropped + switch.unsent
    _note_end(world, address, fate, switch.number, is_wanted)
    _vanish(world, address)


@inlined
def _vanish(world: Any, address: int) -> None:
    """The frame is lost, and neither to a full queue nor by a link's chance of loss."""
    frame = frame_at(address)
    if frame.source != UNTRACKED:
        source = source_of(world, frame)
        source.last_vanished_ps = max(source.last_vanished_ps, frame.sent_ps)
    _release(world, address)


@inlined
def _is_counted(world: Any, frame: Any) -> bool:
    """Whether a queue counts this frame. It leaves out those of a warm-up, and probes."""
    if frame.source == UNTRACKED:
        return bool(frame.traced != UNCOUNTED)
    return is_in_slot(source_of(world, frame), frame.sent_ps)


@inlined
def _is_lost(world: Any, queue: Any, address: int) -> bool:
    """Whether a frame that has been sent on a link fails to arrive."""
    frame = frame_at(address)
    if queue.is_down:
        _note_end(world, address, LINK_DOWN, queue.number, False)
        _vanish(world, address)
        return True
    if not queue.is_lossy or uniform(queue) >= queue.loss:
        return False
    queue.randomly_lost += _is_counted(world, frame)
    if frame.source != UNTRACKED:
        counts_of(world, frame).randomly_lost += 1
    _note_end(world, address, BY_CHANCE, queue.number, False)
    _release(world, address)
    return True


@inlined
def _admits(world: Any, queue: Any, address: int, length: int) -> bool:
    """A queue's length is the bytes that it has yet to send."""
    ahead = queue.waiting_bytes + max(0, queue.busy_until_ps - world.now_ps) * queue.bytes_a_ps
    if not _may_join(queue.discipline, queue, address, length, ahead):
        frame = frame_at(address)
        queue.dropped += _is_counted(world, frame)
        queue.dropped_bytes += length
        if frame.source != UNTRACKED:
            counts_of(world, frame).dropped += 1
        _note_end(world, address, QUEUE_FULL, queue.number, False)
        _release(world, address)
        return False
    queue.peak_bytes = max(queue.peak_bytes, ahead + length)
    frame_at(address).time_ps = world.now_ps
    return True


@inlined
def _serve_at(world: Any, queue: Any, time_ps: int) -> None:
    schedule(world, time_ps, world.queue_count + queue.number, 0)


@inlined
def _turn_ps(world: Any, queue: Any) -> int:
    """When the next of its waiting frames may leave."""
    return int(max(world.now_ps, queue.busy_until_ps, _ready_ps(queue.discipline, queue)))


@inlined
def _wait(world: Any, queue: Any, address: int, length: int) -> None:
    before_ps = _turn_ps(world, queue)
    _enqueue(queue.discipline, queue, address)
    if not queue.waiting:
        _serve_at(world, queue, _turn_ps(world, queue))
    elif _turn_ps(world, queue) < before_ps:
        hasten(world, _turn_ps(world, queue), world.queue_count + queue.number)
    queue.waiting += 1
    queue.waiting_bytes += length


@inlined
def _next_waiting(world: Any, queue: Any) -> int:
    """The waiting frame to send next, or 0 if it is too early for any."""
    if _turn_ps(world, queue) > world.now_ps:
        _serve_at(world, queue, _turn_ps(world, queue))
        return 0
    address: int = _dequeue(queue.discipline, queue, world.now_ps)
    packet = packet_at(address + FRAME_BYTES)
    queue.waiting -= 1
    queue.waiting_bytes -= packet.end - packet.start
    packet.lookups = 0  # Other frames' have taken their place.
    if queue.waiting:
        _serve_at(world, queue, world.now_ps)
    return address


@inlined
def _transmit(world: Any, queue: Any, address: int, length: int) -> None:
    frame, start_ps = frame_at(address), max(world.now_ps, queue.busy_until_ps)
    sending_ps = length * queue.ps_a_byte
    queue.byte_ps += length * (start_ps - frame.time_ps + sending_ps / 2)
    queue.busy_until_ps = start_ps + np.int64(sending_ps + 0.5)
    queue.carried_bytes += length * (frame.traced != UNCOUNTED)
    frame.footprint = next_footprint(world, frame.footprint)
    frame.time_ps, frame.next = queue.busy_until_ps + queue.delay_ps, 0
    if 0 < frame.traced <= TRACE_STEPS:
        counts_at(address - frame.traced * STEP_BYTES)[0] = queue.number << LENGTH_BITS | length
        frame.traced += 1
    if queue.wire_head:
        frame_at(queue.wire_tail).next = address
    else:
        queue.wire_head = address
        schedule(world, frame.time_ps, queue.number, frame.footprint)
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
def _place_after(world: Any, switch: Any, packet: Any) -> int:
    """Where the port leads that a frame leaves by."""
    if not 0 <= packet.out_port < PORTS:
        return UNPLUGGED
    at = switch.ports + packet.out_port * world.port_stride
    note(packet, at, 1)
    return int(places_at(at)[0])


@inlined
def _reach_host(world: Any, host: int, address: int) -> None:
    note_host(world, address, True)
    if source_of(world, frame_at(address)).is_tcp:
        call(world.tcp_receive, world.address, host, address)
    else:
        receive(world, host, address)


@inlined
def _leads_to_python(world: Any, place: int, address: int) -> bool:
    return place < UNPLUGGED and (
        place > FIRST_HOST or world.intercepts != 0 or frame_at(address).source == UNTRACKED
    )


@inlined
def _hand_back(world: Any, switch_address: int, address: int, outcome: int, served: int) -> None:
    world.frame, world.switch, world.outcome, world.queue = address, switch_address, outcome, served


@inlined
def _report(world: Any, switch_address: int, address: int) -> int:
    """The frame leaves by the CPU port."""
    is_urgent = log_packet_in(world, switch_address, address)
    _note_end(world, address, TO_CPU, switch_at(switch_address).number, False)
    _release(world, address)
    return PACKET_IN if is_urgent else PAUSED


@inlined
def _is_runaway(world: Any, address: int) -> bool:
    return bool(world.stops_runaways) and (
        frame_at(address).links > MOST_LINKS or world.copies > MOST_COPIES * world.originals
    )


@inlined
def _replicate(world: Any, switch_address: int, address: int, outcome: int) -> int:
    """Make the copies that an outcome asks for. The frame itself is left pending, or released.

    As in BMv2, a clone from ingress is queued before its original, and one from egress after it.
    """
    switch, packet = switch_at(switch_address), packet_at(address + FRAME_BYTES)
    if outcome & NOTED or outcome & ~CLONED >= OVERGROWN:
        return UNSETTLED
    if outcome == MULTICAST:
        count = replica_count(switch, packet.group)
        if not has_buffers(world, count):
            return NO_BUFFER_FOR_COPIES
        if count:
            multicast(world, switch_address, switch, address)
            _release(world, address)
        else:
            _discard(world, switch, address, NO_GROUP)
    elif packet.session >= 0 and replica_count(switch, FIRST_SESSION + packet.session):
        if not world.free:
            return NO_BUFFER_FOR_COPIES
        copy, became = clone(world, switch, address)
        if packet.clone_stage == INGRESS_CLONE:
            push(world, switch_address, address, outcome - CLONED)
            push(world, switch_address, copy, became)
        else:
            push(world, switch_address, copy, became)
            push(world, switch_address, address, outcome - CLONED)
    else:
        push(world, switch_address, address, outcome - CLONED)
    return PAUSED


@inlined
def _forward(world: Any, switch_address: int, address: int, outcome: int, served: int) -> int:
    """Take a frame through a switch. `served` is the queue whose waiting list it has just left."""
    switch, packet = switch_at(switch_address), packet_at(address + FRAME_BYTES)
    note(packet, switch_address, 1)
    note(packet, switch.memory, 1)
    fate = UNSENT
    while True:
        if _is_runaway(world, address):
            _hand_back(world, switch_address, address, outcome, served)
            return RUNAWAY
        if not switch.run:
            if not switch.is_host:
                fate = SWITCH_DOWN
                break
            if outcome == RUN:
                outcome, packet.out_port = SENT, packet.port
                world.packet_hops -= 1  # Only switches count.
        if outcome == RUN:
            now_ns = int(np.int64(np.uint64(world.now_ps) // np.uint64(1000)))
            outcome = call_pipeline(switch.run, switch.memory, address + FRAME_BYTES, now_ns)
            note_large_hit(world, switch, address)
        if outcome == DROPPED:
            if world.stops_runaways and packet.passes >= MAX_PASSES:
                _hand_back(world, switch_address, address, outcome, served)
                return RUNAWAY
            fate = BY_PROGRAM
            break
        if outcome >= MULTICAST:
            reason = _replicate(world, switch_address, address, outcome)
            if reason != PAUSED:
                _hand_back(world, switch_address, address, outcome, served)
            return reason
        place, length = _place_after(world, switch, packet), packet.end - packet.start
        if outcome == SENT and _leads_to_python(world, place, address):
            if place == CONTROLLER:
                return _report(world, switch_address, address)
            _hand_back(world, switch_address, address, outcome, served)
            return HANDOFF if place == ATTACHED else DELIVERY
        if place >= 0:
            queue = queue_at(world.queues + place * QUEUE_BYTES)
            note(packet, world.queues + place * QUEUE_BYTES, _BUSY_QUEUE_BYTES)
            # One that was cloned in egress has also left the waiting list.
            has_turn = served == place or (packet.stage == EGRESS and outcome == SENT)
            if outcome == QUEUED or (queue.discipline and outcome == SENT and not has_turn):
                if _admits(world, queue, address, length):
                    _wait(world, queue, address, length)
                return PAUSED
            if outcome == (LOOPED if queue.is_middlebox else SENT):
                if queue.is_down or length > world.longest_frame:
                    break
                if has_turn or _admits(world, queue, address, length):
                    _transmit(world, queue, address, length)
                return PAUSED
        if outcome == SENT or outcome == RECEIVE:  # noqa: SIM109 - a tuple would be built
            if place > FIRST_HOST:
                break
            _note_end(world, address, ARRIVED, switch.number, False)
            _reach_host(world, FIRST_HOST - place, address)
            _release(world, address)
            return PAUSED
        outcome, served = RUN, UNPLUGGED
    _discard(world, switch, address, fate)
    return PAUSED


@inlined
def _leave_host(world: Any) -> int:
    """Take the first free buffer, which a host has filled."""
    address: int = world.free
    frame, packet = frame_at(address), packet_at(address + FRAME_BYTES)
    world.free, packet.stage, frame.links = frame.next, ARRIVAL, 0
    packet.followed = NOTED * (frame.number < world.followed)
    frame.footprint = first_footprint(frame.source, frame.number)
    begin_hop(world, address, False)
    note_host(world, address, False)
    source_of(world, frame).in_network += 1
    world.originals += 1
    world.packet_hops += 1
    return address


@inlined
def _take_event(world: Any, subject: int) -> tuple[int, int, int]:
    """The switch that a frame now enters, that frame or 0, and the queue that has served it."""
    if subject < world.queue_count:
        queue = queue_at(world.queues + subject * QUEUE_BYTES)
        address = queue.wire_head
        queue.wire_head = frame_at(address).next
        if queue.wire_head:
            following = frame_at(queue.wire_head)
            schedule(world, following.time_ps, subject, following.footprint)
        if _is_lost(world, queue, address):
            return 0, 0, UNPLUGGED
        begin_hop(world, address, queue.is_middlebox)
        if not queue.is_middlebox:
            packet = packet_at(address + FRAME_BYTES)
            packet.stage, packet.port = ARRIVAL, queue.to_port
            frame_at(address).links += 1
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
        switch = send(world, number, world.free)
        address = _leave_host(world)
    if source.sent < source.limit:
        source.is_due = 1
        time_ps = next_time(source)
        schedule(world, time_ps, subject, foreseen_microflow(source) if is_busy(world) else 0)
    return switch, address, UNPLUGGED


def _advance(world_address: int, until_ps: int, most_events: int) -> int:
    """First finish the frames that Python has put in the world, then take events in order."""
    world = world_at(world_address)
    switch, address, outcome, served = world.switch, world.frame, world.outcome, world.queue
    world.frame = 0
    while True:
        reason = _forward(world, switch, address, outcome, served) if address else PAUSED
        end_hop(world)
        close_gap(world)
        first = event_at(world.events)
        if world.fate:
            return ENDED
        if reason != PAUSED or most_events == ONE_FRAME:
            return reason
        if world.pending:
            switch, address, outcome = pop(world)
            served = UNPLUGGED
            continue
        if world.out_bytes:
            if not world.free:
                return NO_BUFFER
            switch, address = take_packet_out(world)
            outcome, served = RUN, UNPLUGGED
            continue
        if most_events == 0:
            return PAUSED
        if min(first.time_ps, world.tcp_due_ps) > until_ps:
            world.now_ps = until_ps
            return PAUSED
        if not world.free:
            return NO_BUFFER
        if world.captured_bytes > world.capture_room:
            return CAPTURE_FULL
        outcome = RUN
        most_events -= 1
        if first.time_ps < world.tcp_due_ps:
            world.now_ps, world.has_gap = first.time_ps, 1
            fetch_ahead(world)
            switch, address, served = _take_event(world, first.subject)
            if served >= 0 and address and packet_at(address + FRAME_BYTES).stage != EGRESS:
                outcome = SENT  # Its egress ran before it waited.
        else:
            world.now_ps = world.tcp_due_ps
            switch = call(world.tcp_send, world_address, world.free, 0)
            if switch < 0:
                return HOSTS_FULL
            address, served = _leave_host(world) if switch else 0, UNPLUGGED


_MODULES = ("copies", "counting", "crossings", "datagrams", "footprints", "heap", "limits")
advance = entry_point(_advance, *_MODULES, "arrivals/*", "disciplines/*")
