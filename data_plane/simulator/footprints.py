"""Fetching the memory that the next events will need. It changes no result.

On a large network a hop spends most of its time waiting for entries and queues that have left the
processor's cache. But a source's frames mostly go the same way. So now and then one of them leaves
a footprint at each hop: the addresses that it read there. Those are fetched for the later frames,
while the events before theirs are still being worked on.

What a frame reads in a large table differs from one microflow to the next. So a UDP source also
keeps that slot and entry for each microflow, and they are fetched before it sends that one's frame.

A footprint is named by twice its number, plus 1 for a frame that is to write it. Those of all first
hops come first, and so on, so that the ones in use share few pages. No address is fetched on the
off chance: one that is not mapped costs a walk of the page tables every time.
"""

from typing import Any

from data_plane.simulator.compiled import fill_bytes, inlined, places_at, prefetch, words_at
from data_plane.simulator.counting import counts_of, delay_count_at, ends_of, source_of
from data_plane.simulator.heap import event_in
from data_plane.simulator.records import (
    FOOTPRINT_BYTES,
    FOOTPRINT_LINES,
    FOOTPRINTS_A_SOURCE,
    FRAME_BYTES,
    QUEUE_BYTES,
    SOURCE_BYTES,
    UNTRACKED,
    Footprint,
    Source,
    footprint_at,
    frame_at,
    packet_at,
    queue_at,
    source_at,
)
from data_plane.switch.compiler.abi import LARGE_ENTRY, LARGE_SLOT, PACKET_BYTES, READS_BYTES, WORD

_LINE_BITS, _LINE = 6, 64
# With fewer events under way than this, what they need stays in the cache anyway.
_MANY_EVENTS = 32
# One frame in so many writes footprints, and more of a source's first ones.
_WRITES_EVERY, _FIRST_WRITE_EVERY = 512, 8
# The parts that most frames read. The processor fetches the rest of a body by itself.
_BUSY_COUNTS_BYTES, _BUSY_BODY_BYTES = 128, 256
# A loop over single lines would end at a place that the processor cannot predict.
_LINES_AT_ONCE = 5
_LINES_AT, _ENTRY_LINES_AT = Footprint.lines.offset, Source.entry_lines.offset


@inlined
def is_busy(world: Any) -> bool:
    """Whether fetching ahead is worth its cost."""
    return bool(world.event_count >= _MANY_EVENTS)


@inlined
def first_footprint(source: int, number: int) -> int:
    """That of a source's frame at its first switch."""
    is_early = number < _FIRST_WRITE_EVERY**2 and number % _FIRST_WRITE_EVERY == 1
    return 2 * (source + 1) + int(is_early or number % _WRITES_EVERY == 1)


@inlined
def next_footprint(world: Any, footprint: int) -> int:
    following: int = footprint + 2 * world.footprints_a_hop
    has_room = following < 2 * FOOTPRINTS_A_SOURCE * world.footprints_a_hop
    return following * int(has_room & (footprint != 0))


@inlined
def begin_hop(world: Any, address: int, reads_body: bool) -> None:
    """The list's first word is not used, so that a full one ends at a multiple of its size."""
    packet, footprint = packet_at(address + FRAME_BYTES), frame_at(address).footprint
    packet.reads = 0
    if footprint & 1:
        world.writing, packet.reads = _place_of(world, footprint), world.reads + WORD
        fill_bytes(world.reads, 0, READS_BYTES)
        fill_bytes(world.writing, 0, FOOTPRINT_BYTES)
        footprint_at(world.writing).reads_body = reads_body


@inlined
def note(packet: Any, address: int, size: int) -> None:
    """Add this stretch of memory to what the hop has read, if the frame is writing a footprint."""
    if packet.reads:
        for line in range(address & -_LINE, address + size, _LINE):
            if packet.reads & READS_BYTES - 1:
                words_at(packet.reads)[0] = line
                packet.reads += WORD


@inlined
def note_host(world: Any, address: int, is_receiver: bool) -> None:
    """Add what a sender or a receiver reads for every frame."""
    if world.writing:
        frame, packet = frame_at(address), packet_at(address + FRAME_BYTES)
        source, footprint = source_of(world, frame), footprint_at(world.writing)
        note(packet, world.sources + frame.source * SOURCE_BYTES, SOURCE_BYTES)
        note(packet, source.counts, _BUSY_COUNTS_BYTES)
        note(packet, source.body, min(source.body_bytes, _BUSY_BODY_BYTES))
        if is_receiver:
            footprint.reads_body = footprint.reaches_host = 1
        else:
            note(packet, _seen_at(source, frame), 1)


@inlined
def end_hop(world: Any) -> None:
    """Write the footprint, with each line once."""
    if not world.writing:
        return
    footprint, reads, world.writing = footprint_at(world.writing), words_at(world.reads), 0
    for index in range(1, READS_BYTES // WORD):
        if reads[index] == 0 or footprint.line_count == FOOTPRINT_LINES - 1:
            break
        line, place = _line_of(world, reads[index]), 0
        while place < footprint.line_count and footprint.lines[place] != line:
            place += 1
        footprint.lines[place] = line
        footprint.line_count += place == footprint.line_count


@inlined
def note_large_hit(world: Any, switch: Any, address: int) -> None:
    """Keep, for its microflow, what a frame has just found in a large table of this switch."""
    if is_busy(world) and words_at(switch.memory + LARGE_SLOT)[0]:
        frame, slot = frame_at(address), words_at(switch.memory + LARGE_SLOT)
        if frame.source != UNTRACKED and source_of(world, frame).entry_lines:
            lines = places_at(_entry_lines_at(source_of(world, frame), frame.microflow))
            lines[0] = _line_of(world, slot[0])
            lines[1] = _line_of(world, words_at(switch.memory + LARGE_ENTRY)[0])
        slot[0] = 0


@inlined
def fetch_ahead(world: Any) -> None:
    """While the first event is in hand. Each of the others rises through the heap level by level.

    At each of its last levels, what was fetched at the one below says what to fetch next.
    """
    if is_busy(world):
        _fetch_for_receiver(world, event_in(world, 0))
        _fetch_reads(world, _risen_to(world, 1))
        _fetch_frame(world, _risen_to(world, 2))
        _fetch_subject(world, _risen_to(world, 3))


@inlined
def _risen_to(world: Any, level: int) -> Any:
    """The event that last rose to this level, unless the heap has shrunk since."""
    return event_in(world, min(world.risen[level], world.event_count - 1))


@inlined
def _fetch_subject(world: Any, event: Any) -> None:
    if event.subject < world.queue_count:
        prefetch(world.queues + event.subject * QUEUE_BYTES)
    elif _sender(world, event) >= 0:
        prefetch(world.sources + _sender(world, event) * SOURCE_BYTES + _ENTRY_LINES_AT)


@inlined
def _fetch_frame(world: Any, event: Any) -> None:
    """The frame's record, or what a source will make it from, and its footprint."""
    if event.subject < world.queue_count:
        prefetch(_first_on_wire(world, event) + FRAME_BYTES)
    elif _sender(world, event) >= 0:
        source = source_at(world.sources + _sender(world, event) * SOURCE_BYTES)
        pair = ends_of(source, source.first_microflow + event.hint)[0]
        prefetch(_entry_lines_at(source, source.first_microflow + event.hint))
        prefetch(pair)
        prefetch(pair + _LINE)
    prefetch(_footprint_of(world, event))
    prefetch(_footprint_of(world, event) + _LINE)


@inlined
def _fetch_reads(world: Any, event: Any) -> None:
    if event.subject < world.queue_count:
        address = _first_on_wire(world, event)
        packet, following = address + FRAME_BYTES, frame_at(address).next
        data = packet + packet_at(packet).start
        prefetch(address)
        prefetch(data)
        prefetch(data + _LINE - 1)
        prefetch((following or address) + FRAME_BYTES)
        if footprint_at(_footprint_of(world, event)).reads_body:
            for at in range(0, 2 * _LINE, _LINE):
                prefetch(packet + PACKET_BYTES + at)
            for at in range(2 * _LINE, 2 * _BUSY_BODY_BYTES, _LINE):
                prefetch(data + at)
    elif _sender(world, event) >= 0:
        source = source_at(world.sources + _sender(world, event) * SOURCE_BYTES)
        _fetch_lines(world, _entry_lines_at(source, source.first_microflow + event.hint), 2)
    lines = _footprint_of(world, event) + _LINES_AT
    while _fetch_lines(world, lines, _LINES_AT_ONCE):
        lines += 4 * _LINES_AT_ONCE


@inlined
def _fetch_lines(world: Any, lines: int, count: int) -> bool:
    """Fetch so many of those listed at this address, and say whether the list may go on."""
    for place in range(count):
        prefetch(world.footprints + (places_at(lines)[place] << _LINE_BITS))
    return bool(places_at(lines)[count - 1])


@inlined
def _fetch_for_receiver(world: Any, event: Any) -> None:
    """What differs from frame to frame, and so is in no footprint."""
    if footprint_at(_footprint_of(world, event)).reaches_host and event.subject < world.queue_count:
        frame = frame_at(_first_on_wire(world, event))
        source = source_of(world, frame)
        prefetch(delay_count_at(counts_of(world, frame), world.now_ps - frame.sent_ps))
        prefetch(_seen_at(source, frame))
        if not source.is_tcp:
            prefetch(ends_of(source, frame.microflow)[0])


@inlined
def _sender(world: Any, event: Any) -> int:
    """The number of the event's source. It is negative for a queue's event."""
    return int(event.subject - 2 * world.queue_count)


@inlined
def _first_on_wire(world: Any, event: Any) -> int:
    return int(queue_at(world.queues + event.subject * QUEUE_BYTES).wire_head)


@inlined
def _footprint_of(world: Any, event: Any) -> int:
    sender = _sender(world, event)
    return _place_of(world, event.hint if sender < 0 else first_footprint(sender, 0))


@inlined
def _entry_lines_at(source: Any, microflow: int) -> int:
    return int(source.entry_lines + (microflow & source.entry_mask) * WORD)


@inlined
def _line_of(world: Any, address: int) -> int:
    return int(address - world.footprints >> _LINE_BITS)


@inlined
def _seen_at(source: Any, frame: Any) -> int:
    return int(source.seen + ((frame.number & source.seen_bits - 1) >> 3))


@inlined
def _place_of(world: Any, footprint: int) -> int:
    return int(world.footprints + (footprint >> 1) * FOOTPRINT_BYTES)
