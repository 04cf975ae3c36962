"""The simulator's state, as plain records that Python and compiled code both work on.

Records point to each other by address, so compiled code counts no references. Times are whole
picoseconds.
"""

import ctypes
from ctypes import c_double, c_int16, c_int32, c_int64, c_uint8, c_uint32, c_uint64
from typing import Any

import numpy as np

from data_plane.simulator.compiled import pointer_to
from data_plane.simulator.history import MOST_STEPS
from data_plane.switch.compiler.abi import Packet
from data_plane.switch.memory import LINE_BYTES, Block

NEVER = (1 << 63) - 1
UNTRACKED = -1
UNCOUNTED = -1
"""In place of a trace: a controller has made this frame, as it does a probe."""
LOSSES = ("dropped", "randomly_lost")
"""The causes for which a queue or its link knowingly loses a frame."""
QUEUE_COUNTERS = (*LOSSES,)
"""Each is a field of both Queue and Counts, and a column of links, flows and slots. A new one is
counted in engine.py, and also listed in QUEUE_COUNTERS of p4steer/results/columns.py."""
HOST_COUNTERS = (
    *("sent", "sent_bytes", "microflows"),
    *("corrupted", "duplicated", "at_wrong_host", "filtered"),
)
PORTS = 512
# How a frame ends: up to ARRIVED at a node, and from then on at a queue.
BY_PROGRAM, UNSENT, NO_GROUP, SWITCH_DOWN, TO_CPU, ARRIVED, QUEUE_FULL, LINK_DOWN, BY_CHANCE = (
    range(1, 10)
)
# Where a port leads, if not to the queue of that number: nowhere, Python, or a host.
UNPLUGGED, CONTROLLER, ATTACHED, FIRST_HOST = -1, -2, -3, -4
# A switch has a list of replicas for each multicast group, and after those for each clone session.
FIRST_SESSION, REPLICA_LISTS = 1 << 16, 1 << 17
HEAD_BYTES = 112
LOG_BYTES = 1 << 18
"""A log of packet-ins or packet-outs is emptied once it has more."""
DEFERRALS, DEFERRED_BY_BYTES = 1 << 15, 8
TRAILS = 32
HASH_BUCKETS = 256
LATEST_STAYS = 1 << 18
FOOTPRINTS_A_SOURCE, FOOTPRINT_LINES = 16, 60
# A step of a trace is the number of a queue, above the length that the frame had there.
TRACE_STEPS, STEP_BYTES, LENGTH_BITS = 64, 4, 12
TRACE_BYTES = TRACE_STEPS * STEP_BYTES
# A delay's bucket is the exponent and the first bits of the float that holds it in picoseconds.
BUCKET_SHIFT = 46
FIRST_BUCKET = int(np.float64(1024).view(np.int64)) >> BUCKET_SHIFT
BUCKETS = (int(np.float64(NEVER).view(np.int64)) >> BUCKET_SHIFT) - FIRST_BUCKET + 1


class Frame(ctypes.Structure):
    """The start of a buffer. The switch's Packet follows, and the bytes lie at the buffer's end.

    The first four fields say which of a source's frames this is. No switch sees them, nor the steps
    of its trace, which lie before the buffer with the latest first.
    """

    _fields_ = (
        ("sent_ps", c_int64),
        ("source", c_int32),
        ("number", c_uint32),
        ("microflow", c_int64),  # For TCP, the row of its transfer.
        ("traced", c_int16),  # One more than the queues passed; 0 or UNCOUNTED with no trace.
        ("links", c_int16),  # How many it has crossed.
        ("footprint", c_int32),  # Which one its next hop has, or 0: see footprints.py.
        ("next", c_int64),
        ("time_ps", c_int64),  # When it joined the queue; once it is on the wire, when it arrives.
    )


FRAME_BYTES = ctypes.sizeof(Frame)


def _in_whole_lines(*fields: Any) -> tuple[Any, ...]:
    """The fields of a record, padded so that each record of an array starts a cache line."""
    size = ctypes.sizeof(type("Unpadded", (ctypes.Structure,), {"_fields_": fields}))
    return (*fields, ("unused", c_uint8 * (-size % LINE_BYTES))) if size % LINE_BYTES else fields


class Queue(ctypes.Structure):
    """One direction of a link, or a middlebox, which leads back into its own switch.

    A frame whose egress has run is on the `wire` list, with the time that it will arrive. Frames
    are `waiting` only if their egress must run later, or if they may leave in another order.
    """

    _fields_ = _in_whole_lines(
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
        ("is_lossy", c_uint8),
        ("discipline", c_uint8),  # Its place in DISCIPLINES.
        ("room_bytes", c_double),
        ("waiting_bytes", c_double),
        ("peak_bytes", c_double),
        ("byte_ps", c_double),  # The integral of its length over time.
        ("carried_bytes", c_int64),
        ("number", c_int32),
        ("waiting", c_int32),
        ("waiting_head", c_int64),
        ("waiting_tail", c_int64),
        ("from_switch", c_int64),
        ("classes", c_int64),  # Under the discipline `priority`, its TrafficClass records.
        ("dropped_bytes", c_int64),
        ("loss", c_double),
        ("random", c_uint64),
        *((name, c_int64) for name in QUEUE_COUNTERS),
        ("class_count", c_int32),
    )


class TrafficClass(ctypes.Structure):
    """The frames of one priority that wait at a port."""

    _fields_ = (
        *((name, c_int64) for name in ("waiting", "waiting_bytes", "waiting_head", "waiting_tail")),
        ("depth", c_int64),  # How many may wait, or -1 for as many as fit the queue's bytes.
        ("gap_ps", c_int64),  # One over its rate, or 0 if it has none.
        ("next_ps", c_int64),  # The earliest that its rate lets the next one leave.
    )


class Switch(ctypes.Structure):
    """`run` and `memory` are those of its pipeline, or 0 while it has none.

    A host with a link of its own has such a record too. A frame leaves that by the port that it
    came in on, and one port leads to the link and another to the host itself.
    """

    _fields_ = (
        ("run", c_int64),
        ("memory", c_int64),
        ("number", c_int32),
        ("is_host", c_int32),
        ("explain_at", c_int64),  # Unless 0, Python sees the loss that brings its two counts here.
        ("replicas", c_int64),  # 0, or the lists' addresses. A list is a count, then its pairs.
        ("dropped", c_int64),  # By its program.
        ("unsent", c_int64),  # Those for a port with no link, or too long for one.
        ("ports", c_int64),  # Where its port 0 leads. The next port is `port_stride` further on.
    )


class Crossing(ctypes.Structure):
    """A frame in a log of packet-ins or packet-outs. From `sent_ps` on, it is the Frame's tag."""

    _fields_ = (
        ("switch", c_int64),
        ("length", c_int32),
        ("trace_bytes", c_int16),
        ("port", c_int16),  # By which a packet-out enters.
        *Frame._fields_[:5],
    )


class Deferral(ctypes.Structure):
    """Until when a switch's packet-ins that begin with `head` can stay in the log.

    Their controller has said that they call for no action, as when it is serving that request.
    """

    _fields_ = (
        ("head", c_uint64),
        ("owner", c_int64),  # The world's `term`, above the switch's number.
        ("until_ps", c_int64),
    )


class Footprint(ctypes.Structure):
    """The cache lines that a hop has read, each counted from the first footprint's. 0 ends them."""

    _fields_ = _in_whole_lines(
        ("line_count", c_int16),
        ("reads_body", c_uint8),  # Whether it went on past the frame's headers.
        ("reaches_host", c_uint8),
        ("lines", c_int32 * FOOTPRINT_LINES),
    )


class Source(ctypes.Structure):
    """One flow's sender and receiver. A TCP flow has a second one next, for its replies."""

    _fields_ = _in_whole_lines(
        ("packets", c_int64),
        ("limit", c_int64),  # It pauses when it has sent so many.
        ("sent", c_int64),
        ("is_due", c_int64),  # Whether its next event sends a frame, or only draws a time.
        ("arrivals", c_int64),  # Its arrival process, by its place in ARRIVALS.
        ("random", c_uint64),
        ("start_ps", c_int64),
        ("span_ps", c_double),
        ("offset_ps", c_double),
        ("phase", c_double),
        ("memory", c_double * 2),
        ("sent_before", c_int64),  # Before `start_ps`, as are the microflows `opened_before`.
        ("opened_before", c_int64),
        ("microflows", c_int64),
        ("opened", c_int64),
        ("entry_lines", c_int64),  # Two for each of its latest microflows: see footprints.py.
        ("entry_mask", c_int64),  # Of a microflow's number, the bits that give its place there.
        ("first_microflow", c_int64),
        ("pairs", c_int64),
        ("pair_count", c_int64),
        ("concurrent", c_int64),
        ("head_bytes", c_int64),
        ("port_at", c_int64),
        ("number_at", c_int64),
        ("first_port", c_int64),
        ("port_count", c_int64),
        ("has_checksum", c_int64),
        ("is_tcp", c_int64),
        ("logged_as", c_int64),  # Its flow's number in the log of Stays, or 0 if it is in none.
        ("body", c_int64),
        ("body_bytes", c_int64),
        ("body_sum", c_int64),  # For TCP's checksum: of what follows a full segment's stamp.
        ("seen", c_int64),  # One bit for each of its last `seen_bits` frames.
        ("seen_bits", c_int64),
        ("counts", c_int64),  # Its Counts for the slot, which those for the warm-up follow.
        ("slot_from_ps", c_int64),  # The frames that it sends between these times are the slot's.
        ("slot_until_ps", c_int64),
        ("in_network", c_int64),  # Its frames, but for those that a controller holds.
        ("held", c_int64),  # Those.
        ("running", c_int64),  # Its open connections.
        ("arrived_bytes", c_int64),  # Whole datagrams, or TCP's payload once it is in order.
        ("last_vanished_ps", c_int64),  # When it sent the last frame that was lost unexplained.
        ("resumed_ps", c_int64),  # When a frame that it sent after that one first arrived,
        ("resumed_after_ps", c_int64),  # if this is still `last_vanished_ps`.
    )


class Counts(ctypes.Structure):
    """What became of the frames that a source sent in a slot, or outside it, as in a warm-up."""

    _fields_ = (
        ("steps", c_int64),  # The Steps that they are also counted in, or 0.
        ("by_hash", c_int64),  # Its HashCounts, or 0 if it needs none.
        ("histogram", c_int64),
        ("delay_sum_ps", c_double),
        ("delay_least_ps", c_int64),
        ("delay_most_ps", c_int64),
        *((name, c_int64) for name in (*HOST_COUNTERS, *QUEUE_COUNTERS)),
        ("trails", c_int32 * TRAILS),
        ("trail_counts", c_int64 * (TRAILS + 1)),  # The last is for all that found no place.
    )


class Steps(ctypes.Structure):
    """A slot's frames, by the step in which they were sent."""

    _fields_ = (
        ("start_ps", c_int64),
        ("steps_a_ps", c_double),
        *((name, c_uint32 * MOST_STEPS) for name in ("sent", "delivered", "filtered")),
    )


class HashCounts(ctypes.Structure):
    """A source's counts by the bucket of the hash that picks a shared flow's route.

    `arrivals` has a row of buckets for each of the source's `trail_counts`.
    """

    _fields_ = (
        ("bytes", c_int64 * HASH_BUCKETS),
        ("packets", c_uint32 * HASH_BUCKETS),
        ("microflows", c_uint32 * HASH_BUCKETS),
        ("arrivals", c_uint32 * (HASH_BUCKETS * (TRAILS + 1))),
    )


class Stay(ctypes.Structure):
    """Frames of one connection that arrived with one trail, and when they were sent."""

    _fields_ = (
        ("connection", c_uint64),
        ("flow", c_int32),
        ("trail", c_int32),
        ("first_ps", c_int64),
        ("last_ps", c_int64),
    )


class Pair(ctypes.Structure):
    """A sending host, a receiving host, and how the frames between them begin."""

    _fields_ = (
        ("switch", c_int64),
        ("port", c_int32),
        ("to_host", c_int32),
        ("head", c_uint8 * HEAD_BYTES),
    )


class Event(ctypes.Structure):
    """`hint` is for footprints.py: a frame's footprint, or a source's next microflow."""

    _fields_ = (("time_ps", c_int64), ("subject", c_int32), ("hint", c_int32))


class World(ctypes.Structure):
    """`frame`, `switch`, `outcome` and `queue` describe a frame that Python gets or gives back."""

    _fields_ = (
        ("address", c_int64),  # Its own.
        ("now_ps", c_int64),
        ("events", c_int64),
        ("event_count", c_int64),
        ("has_gap", c_int64),  # Whether the heap's first event has been taken.
        ("risen", c_int64 * 16),  # For each level of the heap, the place that was last refilled.
        ("queues", c_int64),
        ("queue_count", c_int64),
        ("sources", c_int64),
        ("port_stride", c_int64),  # In bytes. All switches' port 1 lie together, and so on.
        ("footprints", c_int64),
        ("footprints_a_hop", c_int64),
        ("writing", c_int64),  # The Footprint that the hop in hand is to write, or 0.
        ("reads", c_int64),  # The list of what that hop has read so far.
        ("free", c_int64),
        ("buffer_bytes", c_int64),
        ("longest_frame", c_int64),
        ("arrived_bytes", c_int64),  # The same of all sources, but TCP's as it first comes.
        ("packet_hops", c_int64),
        ("unrecognised", c_int64),
        ("pending", c_int64),  # Copies that have yet to go on, in a stack.
        ("out_bytes", c_int64),  # In the log of packet-outs, which is empty before time passes.
        ("outs_taken", c_int64),
        ("outs", c_int64),
        ("in_bytes", c_int64),  # In the log of packet-ins.
        ("ins", c_int64),
        ("deferrals", c_int64),
        ("deferral", c_int64),  # The place of the latest packet-in that was not deferred.
        ("defers_until_ps", c_int64),  # None is deferred later, since a timer is then due.
        ("term", c_int64),  # It grows with each new primary or program, which ends all deferrals.
        ("copies", c_int64),
        ("originals", c_int64),
        ("stops_runaways", c_int64),  # Whether a frame that loops or floods stops the network.
        ("frame", c_int64),
        ("switch", c_int64),
        ("outcome", c_int64),
        ("queue", c_int64),
        ("followed", c_int64),  # Python sees every step of each source's first so many frames.
        ("fate", c_int64),  # Unless 0, the frame `ended` so, at the switch or queue `ended_at`.
        ("ended", c_int64),
        ("ended_at", c_int64),
        ("capture", c_int64),
        ("captured_bytes", c_int64),
        ("capture_room", c_int64),
        ("intercepts", c_int64),  # Whether Python sees each frame that reaches a host.
        ("compared_from", c_int64),
        ("trail_at", c_int64),  # Where a delivered frame has its trail, or 0 if it has none.
        ("scratch", c_int64),
        ("stays", c_int64),  # See stays.py.
        ("stay_count", c_int64),
        ("latest_stays", c_int64),
        ("tcp", c_int64),  # The hosts' TCP: its state, when it next has work, and its entry points.
        ("tcp_due_ps", c_int64),
        ("tcp_send", c_int64),
        ("tcp_receive", c_int64),
    )


QUEUE_BYTES, SOURCE_BYTES, COUNTS_BYTES, PAIR_BYTES, EVENT_BYTES = map(
    ctypes.sizeof, (Queue, Source, Counts, Pair, Event)
)
STAY_BYTES, stay_at = ctypes.sizeof(Stay), pointer_to(Stay)
CROSSING_BYTES, crossing_at = ctypes.sizeof(Crossing), pointer_to(Crossing)
DEFERRAL_BYTES, deferral_at = ctypes.sizeof(Deferral), pointer_to(Deferral)
TAG_AT, TAG_BYTES = Crossing.sent_ps.offset, Frame.links.offset
HEAD_AT, FOOTPRINT_BYTES = Pair.head.offset, ctypes.sizeof(Footprint)
frame_at, packet_at, queue_at, switch_at, event_at, world_at = map(
    pointer_to, (Frame, Packet, Queue, Switch, Event, World)
)
source_at, pair_at, tally_at, steps_at, hash_counts_at, footprint_at = map(
    pointer_to, (Source, Pair, Counts, Steps, HashCounts, Footprint)
)


def new_records(kind: Any, count: int, is_busy: bool = True) -> Any:
    """A zeroed ctypes array that lies among the switches' tables, and keeps its memory."""
    block = Block(count * ctypes.sizeof(kind), is_busy)
    array = (kind * count).from_address(block.address)
    array.block = block
    return array


def as_array(records: Any) -> np.ndarray:
    """A ctypes array of records as a NumPy one, on the same memory."""
    return np.frombuffer(records, np.dtype(records._type_))
