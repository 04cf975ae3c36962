"""The buffers that frames lie in, and Python's way in and out of them."""

import struct
from typing import NamedTuple

from data_plane.simulator.limits import BUFFER_BYTES, MOST_FRAMES
from data_plane.simulator.records import (
    FRAME_BYTES,
    STEP_BYTES,
    TRACE_BYTES,
    UNTRACKED,
    Frame,
    World,
)
from data_plane.simulator.source_table import SourceTable
from data_plane.switch.compiler.abi import ARRIVAL, Packet
from data_plane.switch.memory import LINE_BYTES, address_in, mapped
from p4steer_base.errors import InputError

_BLOCK_BITS = 21
# The start of a Frame, which its Packet's `stage`, `start`, `end`, `floor` and `port` follow.
# What is skipped is zeroed, as its count of links and both footprints must be.
_TAG, _HEAD, _NEXT = struct.Struct("qiIqh"), struct.Struct("qiIqh22x5i20x"), struct.Struct("q")
_EXTENT = struct.Struct("2i")
_NEXT_AT, _EXTENT_AT = Frame.next.offset, FRAME_BYTES + Packet.start.offset
# What a hop needs of a Frame and its Packet then shares one cache line.
_ALIGNMENT = LINE_BYTES - Frame.traced.offset


class Tag(NamedTuple):
    """Which of a source's frames a buffer holds: the first fields of a Frame, and its trace."""

    sent_ps: int = 0
    source: int = UNTRACKED
    number: int = 0
    microflow: int = 0
    traced: int = 0
    trace: bytes = b""


class Buffers:
    """The free ones form a list in the world. A buffer's trace lies just before its address."""

    def __init__(self, world: World, sources: SourceTable) -> None:
        self._world, self._sources, self._count = world, sources, 0
        world.buffer_bytes = BUFFER_BYTES - TRACE_BYTES
        self._blocks: dict[int, tuple[memoryview, int]] = {}
        """Each with its address, by the top bits of any address in it."""

    def clear(self, buffer_bytes: int = 0) -> None:
        """Forget them all. The new ones have at least this size."""
        world, self._count = self._world, 0
        odd_lines = buffer_bytes + -buffer_bytes % (2 * LINE_BYTES) + LINE_BYTES
        world.buffer_bytes, world.free = max(world.buffer_bytes, odd_lines), 0
        self._blocks.clear()

    def add(self) -> None:
        if self._count >= MOST_FRAMES:
            raise too_many(f"the simulator has no room for over {MOST_FRAMES:,}")
        world, size = self._world, self._world.buffer_bytes + TRACE_BYTES
        memory = mapped(max(1 << _BLOCK_BITS, 2 * size))
        start = address_in(memory)
        for part in range(start, start + len(memory), 1 << _BLOCK_BITS):
            self._blocks[part >> _BLOCK_BITS] = memory, start
        for at in range(TRACE_BYTES + _ALIGNMENT, len(memory) - world.buffer_bytes, size):
            _NEXT.pack_into(memory, at + _NEXT_AT, world.free)
            world.free, self._count = start + at, self._count + 1

    def put(self, frame: bytes, tag: Tag, port: int = 0) -> int:
        """The address of a buffer with this frame, which is about to arrive by this port."""
        world = self._world
        if not world.free:
            self.add()
        address: int = world.free
        memory, start = self._blocks[address >> _BLOCK_BITS]
        at, size = address - start, world.buffer_bytes
        [world.free] = _NEXT.unpack_from(memory, at + _NEXT_AT)
        end = size - FRAME_BYTES
        _HEAD.pack_into(memory, at, *tag[:5], ARRIVAL, end - len(frame), end, 0, port)
        memory[at + size - len(frame) : at + size] = frame
        if tag.trace:
            memory[at - len(tag.trace) : at] = tag.trace
        if tag.source != UNTRACKED:
            self._sources.records[tag.source].in_network += 1
        return address

    def take(self, address: int) -> tuple[bytes, Tag]:
        """Take a frame out of the network."""
        world, (memory, start) = self._world, self._blocks[address >> _BLOCK_BITS]
        fields = _TAG.unpack_from(memory, at := address - start)
        trace = bytes(memory[at - (fields[4] - 1) * STEP_BYTES : at]) if fields[4] > 0 else b""
        tag = tuple.__new__(Tag, (*fields, trace))  # Several times as fast as Tag().
        first, end = _EXTENT.unpack_from(memory, at + _EXTENT_AT)
        _NEXT.pack_into(memory, at + _NEXT_AT, world.free)
        world.free = address
        if tag.source != UNTRACKED:
            self._sources.records[tag.source].in_network -= 1
        return bytes(memory[at + FRAME_BYTES + first : at + FRAME_BYTES + end]), tag


def too_many(cause: str) -> InputError:
    return InputError(
        f"{cause} frames in queues and on links at once; lower --load, queue_bytes or delay_ms"
    )
