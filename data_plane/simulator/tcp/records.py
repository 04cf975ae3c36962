"""TCP's state, as plain records. A transfer's data segments are numbered from 0."""

import ctypes
from ctypes import c_double, c_int32, c_int64, c_uint32

from data_plane.simulator.compiled import pointer_to
from data_plane.simulator.records import TRACE_STEPS

WINDOW_BITS = 16
MOST_WINDOW = 1 << WINDOW_BITS
"""The receiver's window, in segments."""
SACK_BLOCKS = 3
STAMP_BYTES = 8
"""A payload begins with so many bytes that depend on its transfer and on its place in that."""

# Kinds of segment. The receiver sends the odd ones. The last DATA and its ACK also carry a FIN.
SYN, SYN_ACK, DATA, ACK, LAST_ACK = range(5)
# A sender's states. It is REDUCING its window after a mark, and RECOVERING after a loss.
CONNECTING, OPEN, REDUCING, RECOVERING, TIMED_OUT, FINISHED, CLOSED = range(7)
# The ECN field of an IP header says that a switch may mark the packet, or that one has.
CAPABLE, MARKED = 2, 3
# The TCP flags by which a receiver echoes a mark, and a sender says that it has slowed down.
ECE, CWR = 0x40, 0x80
# How a receiver echoes a mark: not at all, until a CWR (RFC 3168), or exactly (RFC 8257).
NO_ECN, UNTIL_CWR, EACH_MARK = range(3)
# The bits of a segment's mark: the first is the sender's, and the second the receiver's.
SACKED, RECEIVED = 1, 2
# A connection's traces are those of its SYN, its SYN_ACK, its first segment, and then its last.
LAST_DATA, TRACES = 3, 4


class Segment(ctypes.Structure):
    """What a TCP header says. An ACK's `index` is that of the first segment that is missing."""

    _fields_ = (
        ("kind", c_int64),
        ("index", c_int64),
        ("block_count", c_int64),
        ("blocks", c_int32 * (2 * SACK_BLOCKS)),  # The first of each, and one past its last.
        ("ecn", c_int32),  # Of its IP header.
        ("flags", c_int32),  # Only ECE and CWR.
        ("time_ps", c_int64),  # For a transfer that is alone, when it arrives.
    )


class Transfer(ctypes.Structure):
    """A row of results, which is all that stays of a transfer. A time that is not known is -1."""

    _fields_ = (
        ("start_ps", c_int64),
        ("bytes", c_int64),
        ("microflow", c_int64),
        ("source", c_int64),
        ("connection", c_int64),  # 0 before and after it runs.
        ("received_bytes", c_int64),  # Intact and in order.
        ("completion_ps", c_int64),
        ("alone_ps", c_int64),
        ("retransmitted", c_int32),
        ("timeouts", c_int32),
    )


class Connection(ctypes.Structure):
    """Both ends of a transfer. Each learns of the other's fields only from its segments.

    A ring of marks follows the record: one byte for each segment of the window.
    """

    _fields_ = (
        ("address", c_int64),  # Its own.
        ("row", c_int64),
        ("next", c_int64),  # In the list of those that are ready to send, or of the free records.
        ("is_ready", c_int64),
        ("timer_place", c_int64),
        ("segments", c_int64),
        ("ring_bits", c_int64),
        ("echo", c_int64),  # NO_ECN, unless both ends agree on another way.
        # The sender.
        ("state", c_int64),
        ("owes_syn", c_int64),
        ("has_probes", c_int64),  # Whether it uses RACK-TLP.
        ("owes_probe", c_int64),
        ("window", c_double),
        ("threshold", c_double),
        ("unacknowledged", c_int64),  # The first that is.
        ("unsent", c_int64),
        ("sacked", c_int64),  # How many are, from `unacknowledged` on.
        ("lost", c_int64),  # How many below `lost_below` are not,
        ("resent", c_int64),  # and how many of those lie below `resent_below`.
        ("lost_below", c_int64),
        ("resent_below", c_int64),
        ("after_resent", c_int64),  # The first new segment after the latest retransmission.
        ("highest_sacked", c_int32 * 3),
        ("blocks_heard", c_int32 * (2 * SACK_BLOCKS)),
        ("recovered_at", c_int64),  # Recovery ends when all below this are acknowledged.
        ("recovery_flight", c_int64),
        ("recovery_delivered", c_int64),
        ("recovery_sent", c_int64),
        ("timed", c_int64),  # The segment whose round trip is being timed, or -1.
        ("timed_ps", c_int64),
        ("round_trip_ps", c_double),  # Smoothed, or -1 before the first is known.
        ("variation_ps", c_double),
        ("rto_ps", c_int64),  # The retransmission timeout.
        ("timeout_ps", c_int64),
        ("probe_ps", c_int64),  # When it next looks for a loss that too few segments have shown.
        ("retransmitted", c_int64),
        ("timeouts", c_int64),
        ("on_ack", c_int64),  # The entry points of its congestion control.
        ("on_loss", c_int64),
        ("may_grow", c_int64),
        ("heard_mark", c_int64),  # Whether the latest acknowledgement had ECE.
        ("owes_cwr", c_int64),
        ("memory", c_double * 8),
        # The receiver.
        ("owes_syn_ack", c_int64),
        ("owes_ack", c_int64),
        ("owes_ece", c_int64),
        ("reply_ends", c_uint32 * 3),  # The addresses and ports of the SYN as it came, swapped.
        ("expected", c_int64),  # The first that is missing.
        ("none_from", c_int64),  # One past the highest that has come.
        ("delayed_ack_ps", c_int64),
        ("block_count", c_int64),
        ("blocks", c_int32 * (2 * SACK_BLOCKS)),
        # What its frames met on their way, for working out its time alone.
        ("request_ps", c_int64),
        ("traced", c_int32 * TRACES),
        ("traces", c_uint32 * (TRACES * TRACE_STEPS)),
    )


class Timer(ctypes.Structure):
    """When a connection next has something to do."""

    _fields_ = (("time_ps", c_int64), ("connection", c_int64))


class Stack(ctypes.Structure):
    """The TCP of all hosts. Rows are in order of their start."""

    _fields_ = (
        ("rows", c_int64),
        ("row_count", c_int64),
        ("started", c_int64),
        ("running", c_int64),  # Connections. Each has a timer, in a heap of Timers.
        ("timers", c_int64),
        ("ready", c_int64),
        ("on_ack", c_int64),
        ("on_loss", c_int64),
        ("has_probes", c_int64),
        ("echo", c_int64),
        ("time_alone", c_int64),
        ("segment", c_int64),  # Room for one.
        ("alone", c_int64),  # Room for what alone.py needs.
        ("room", c_int64),  # Unused memory for connections, up to `room_end`.
        ("room_end", c_int64),
        ("free", c_int64 * (WINDOW_BITS + 1)),  # By `ring_bits`.
    )


SEGMENT_BYTES, TRANSFER_BYTES, CONNECTION_BYTES, TIMER_BYTES = map(
    ctypes.sizeof, (Segment, Transfer, Connection, Timer)
)
TRACES_AT, REPLY_ENDS_AT = Connection.traces.offset, Connection.reply_ends.offset
segment_at, transfer_at, connection_at, timer_at, stack_at = map(
    pointer_to, (Segment, Transfer, Connection, Timer, Stack)
)
