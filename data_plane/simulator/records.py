"""The simulator's state, as plain records that Python and compiled code both work on.

Records point to each other by address, so compiled code counts no references. Times are whole
picoseconds.
"""

import ctypes
from collections.abc import Callable
from ctypes import c_double, c_int32, c_int64, c_uint8, c_uint32, c_uint64
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from data_plane.switch.compiler.abi import Packet

Function = TypeVar("Function", bound=Callable[..., Any])

NEVER = (1 << 63) - 1
UNTRACKED = -1
PORTS = 512
# Where a port leads, if not to the queue of that number: nowhere, Python, or a host.
UNPLUGGED, CONTROLLER, ATTACHED, FIRST_HOST = -1, -2, -3, -4
HEAD_BYTES = 96
TRAILS = 16
# A delay's bucket is the exponent and the first bits of the float that holds it in picoseconds.
BUCKET_SHIFT = 46
FIRST_BUCKET = int(np.float64(1024).view(np.int64)) >> BUCKET_SHIFT
BUCKETS = (int(np.float64(NEVER).view(np.int64)) >> BUCKET_SHIFT) - FIRST_BUCKET + 1


class Frame(ctypes.Structure):
    """The start of a buffer. The switch's Packet follows, and the bytes lie at the buffer's end.

    The first four fields say which of a source's frames this is. No switch sees them.
    """

    _fields_ = (
        ("sent_ps", c_int64),
        ("source", c_int32),
        ("number", c_uint32),
        ("microflow", c_int64),
        ("next", c_int64),
        ("time_ps", c_int64),  # When it joined the queue; once it is on the wire, when it arrives.
    )


FRAME_BYTES = ctypes.sizeof(Frame)


class Queue(ctypes.Structure):
    """One direction of a link, or a middlebox, which leads back into its own switch.

    A frame whose egress has run is on the `wire` list, with the time that it will arrive. Only a
    program whose egress must run later has frames `waiting`.
    """

    _fields_ = (
        ("wire_head", c_int64),
        ("wire_tail", c_int64),
        ("busy_until_ps", c_int64),
        ("ps_a_byte", c_double),
        ("bytes_a_ps", c_double),
        ("delay_ps", c_int64),
        ("to_switch", c_int64),
        ("to_port", c_int32),
        ("is_middlebox", c_uint8),
        ("is_down", c_uint8),
        ("room_bytes", c_double),
        ("waiting_bytes", c_double),
        ("peak_bytes", c_double),
        ("byte_ps", c_double),  # The integral of its length over time.
        ("dropped", c_int64),
        ("from_switch", c_int64),
        ("waiting_head", c_int64),
        ("waiting_tail", c_int64),
        ("waiting", c_int32),
        ("number", c_int32),
    )


class Switch(ctypes.Structure):
    """`run` and `memory` are those of its pipeline, or 0 while it has none."""

    _fields_ = (
        ("run", c_int64),
        ("memory", c_int64),
        ("number", c_int64),
        ("ports", c_int32 * PORTS),
    )


class Source(ctypes.Structure):
    """One flow's sender, and what its receiver and the queues have counted."""

    _fields_ = (
        ("packets", c_int64),
        ("limit", c_int64),  # It pauses when it has sent so many.
        ("sent", c_int64),
        ("is_due", c_int64),  # Whether its next event sends a frame, or only draws a time.
        ("is_even", c_int64),
        ("random", c_uint64),
        ("start_ps", c_int64),
        ("span_ps", c_double),
        ("offset_ps", c_double),
        ("phase", c_double),
        ("microflows", c_int64),
        ("opened", c_int64),
        ("concurrent", c_int64),
        ("first_microflow", c_int64),
        ("pairs", c_int64),
        ("pair_count", c_int64),
        ("head_bytes", c_int64),
        ("port_at", c_int64),
        ("number_at", c_int64),
        ("first_port", c_int64),
        ("port_count", c_int64),
        ("has_checksum", c_int64),
        ("body", c_int64),
        ("body_bytes", c_int64),
        ("seen", c_int64),  # One bit for each of its last `seen_bits` frames.
        ("seen_bits", c_int64),
        ("histogram", c_int64),
        ("delay_sum_ps", c_double),
        ("delay_least_ps", c_int64),
        ("delay_most_ps", c_int64),
        ("corrupted", c_int64),
        ("duplicated", c_int64),
        ("at_wrong_host", c_int64),
        ("dropped", c_int64),
        ("last_vanished_ps", c_int64),  # When it sent the last frame that was lost in another way.
        ("resumed_ps", c_int64),  # When a frame that it sent after that one first arrived,
        ("resumed_after_ps", c_int64),  # if this is still `last_vanished_ps`.
        ("trails", c_int32 * TRAILS),
        ("trail_counts", c_int64 * (TRAILS + 1)),  # The last is for all that found no place.
    )


class Pair(ctypes.Structure):
    """A sending host, a receiving host, and how the frames between them begin."""

    _fields_ = (
        ("head", c_uint8 * HEAD_BYTES),
        ("switch", c_int64),
        ("port", c_int32),
        ("to_host", c_int32),
    )


class Event(ctypes.Structure):
    _fields_ = (("time_ps", c_int64), ("subject", c_int64))


class World(ctypes.Structure):
    """`frame`, `switch`, `outcome` and `queue` describe a frame that Python gets or gives back."""

    _fields_ = (
        ("now_ps", c_int64),
        ("events", c_int64),
        ("event_count", c_int64),
        ("has_gap", c_int64),  # Whether the heap's first event has been taken.
        ("queues", c_int64),
        ("queue_count", c_int64),
        ("sources", c_int64),
        ("free", c_int64),
        ("buffer_bytes", c_int64),
        ("longest_frame", c_int64),
        ("in_network", c_int64),  # The sources' frames, but for those that a controller holds.
        ("packet_hops", c_int64),
        ("unrecognised", c_int64),
        ("frame", c_int64),
        ("switch", c_int64),
        ("outcome", c_int64),
        ("queue", c_int64),
        ("capture", c_int64),
        ("captured_bytes", c_int64),
        ("capture_room", c_int64),
        ("intercepts", c_int64),  # Whether Python sees each frame that reaches a host.
        ("compared_from", c_int64),
        ("trail_at", c_int64),
        ("scratch", c_int64),
    )


QUEUE_BYTES, SOURCE_BYTES, PAIR_BYTES, EVENT_BYTES = map(
    ctypes.sizeof, (Queue, Source, Pair, Event)
)


def as_array(records: Any) -> np.ndarray:
    """A ctypes array of records as a NumPy one, on the same memory."""
    return np.frombuffer(records, np.dtype(records._type_))


def inlined(function: Function) -> Function:
    """A part of the compiled event loop.

    There is no fast-math and no library mathematics, so every machine computes the same bits.
    """
    options: Any = {"error_model": "numpy", "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def _pointer_to(kind: Any) -> Callable[[int], Any]:
    """For compiled code: the record at an address, or the array of numbers that starts there."""
    item = numba.from_dtype(np.dtype(kind))
    result = item if issubclass(kind, ctypes.Structure) else types.CPointer(item)  # type: ignore[no-untyped-call]

    def typed(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(result))

        return result(types.int64), generate

    return cast(Callable[[int], Any], intrinsic(typed))


frame_at, packet_at, queue_at, switch_at, source_at, pair_at, event_at, world_at = map(
    _pointer_to, (Frame, Packet, Queue, Switch, Source, Pair, Event, World)
)
bytes_at, counts_at = _pointer_to(c_uint8), _pointer_to(c_uint32)


def _typed_run(_: Any, function: Any, memory: Any, packet: Any, now_ns: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [ir.IntType(64)] * 3)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.int32(types.int64, types.int64, types.int64, types.int64), generate


call_pipeline = cast(Callable[[int, int, int, int], int], intrinsic(_typed_run))
_ADDRESSES: Any = (types.int64, types.int64, types.int64)
copy_bytes: Any = types.ExternalFunction("memcpy", types.int64(*_ADDRESSES))
compare_bytes: Any = types.ExternalFunction("memcmp", types.int32(*_ADDRESSES))
