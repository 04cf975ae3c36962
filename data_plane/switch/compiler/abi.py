"""What compiled code and its callers agree on.

A program becomes one function, `run(switch, packet, now_ns)`. It takes the packet one step and
returns an outcome. It never allocates, copies a packet or recirculates one: its caller does that.

`switch` is the address of a switch's own memory, which layout.py arranges. `packet` is the address
of a Packet. That is followed by room for the program's saved state, and then by the frame.

During a call, headers lie in a workspace that the switch's memory points to. What a call leaves
there shows only in invalid headers, so switches that take turns can share one.
"""

import ctypes
from typing import NamedTuple

HEADROOM_BYTES = 512
"""How much BMv2 lets a frame grow in one switch."""
MAX_PASSES = 1000
"""BMv2 would recirculate for ever, but here that would stop every other switch of the process."""
MAX_PARSER_LOOPS = 10_000
"""BMv2 would go round a loop that reads nothing for ever."""
ENTRY_POINT = "run"
DROP_PORT, NO_PORT = 511, -1
WORD = 8
READS_BYTES = 1024

# Where a packet goes on: its `stage`.
ARRIVAL, NEXT_PASS, EGRESS, INGRESS_CLONE, EGRESS_CLONE = range(5)

# Outcomes. After LOOPED (a recirculation or a resubmission) and QUEUED (between ingress and
# egress), the packet's stage is set for the next call.
DROPPED, SENT, LOOPED, QUEUED, MULTICAST = range(5)
# These abort or hang BMv2, so they stop this switch too.
OVERGROWN, ASSERTION_FAILED, BAD_INDEX, DIVISION_BY_ZERO, ENDLESS_PARSER = range(8, 13)
# Either may be added to an outcome: a clone was asked for, or a digest or log message was noted.
CLONED, NOTED = 16, 32


class Features(NamedTuple):
    """What a switch is started with. Its program is compiled for these.

    A packet whose priority names none of a port's `priority_queues` is dropped. A switch that
    `keeps_lookups` leaves a record of each table that it applies, for lookups.py to read.
    """

    priority_queues: int = 1
    keeps_lookups: bool = False


PLAIN = Features()


class Packet(ctypes.Structure):
    """`start`, `end`, `floor` and `payload` count bytes from this structure's own address.

    For an ARRIVAL the caller sets `stage`, `start`, `end` and `port`. Each look-up writes the
    addresses that it reads at `reads`, and moves that on, unless it is a multiple of
    READS_BYTES. A caller can then fetch them ahead of a packet that is likely to read the same.
    """

    _fields_ = (
        ("stage", ctypes.c_int32),
        ("start", ctypes.c_int32),
        ("end", ctypes.c_int32),
        ("floor", ctypes.c_int32),  # The lowest that `start` may become.
        ("port", ctypes.c_int32),
        ("out_port", ctypes.c_int32),
        ("passes", ctypes.c_int16),
        ("followed", ctypes.c_uint8),  # NOTED, if that is to be added to each of its outcomes.
        ("priority", ctypes.c_uint8),
        ("lookups", ctypes.c_uint16),  # How many of the workspace's are of this pass,
        ("first_lookup", ctypes.c_uint16),  # and the first that is of the latest call.
        ("reads", ctypes.c_int64),
        ("group", ctypes.c_int32),
        ("session", ctypes.c_int32),
        ("instance", ctypes.c_int32),  # A replica's egress_rid, or -1 for the packet itself.
        ("payload", ctypes.c_int32),
        ("clone_stage", ctypes.c_int32),  # What to set as a clone's `stage` and `end`.
        ("clone_end", ctypes.c_int32),
        ("size", ctypes.c_int32),
        ("received", ctypes.c_int32),
        ("truncated", ctypes.c_int32),
        ("enqueued_behind", ctypes.c_int32),  # Frames in the queue when it joined.
        ("dequeued_before", ctypes.c_int32),  # And when it left.
        ("growth", ctypes.c_int32),  # By how much an OVERGROWN frame grew.
        ("enqueued_ns", ctypes.c_int64),
    )


PACKET_BYTES = ctypes.sizeof(Packet)
Run = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)

# The start of a switch's memory: the state of `random`, how many bytes of notes are waiting, and
# the address of its workspace. Then the addresses of the last slot and entry that a look-up found
# in a large table, which a caller can fetch ahead of the next packet with that key.
RANDOM_STATE, NOTES_USED, WORKSPACE, LARGE_SLOT, LARGE_ENTRY, FIRST_FREE = 0, 8, 16, 24, 32, 40
NOTES_BYTES = 1 << 16

# A lookup begins with a word that has the table's number, egress_spec before the action, and in
# its lowest bit whether it was a hit. The address of the chosen action follows, and then the key.
TABLE_SHIFT, PORT_SHIFT, CHOSEN_AT, LOOKUP_KEY_AT = 16, 1, 8, 16

# A custom CRC has its parameters, then what each byte enters as, and then the table of remainders.
CRC_START, CRC_XOR, CRC_REFLECTS, CRC_INPUTS, CRC_TABLE, CRC_BYTES = 0, 8, 16, 24, 2072, 4120

# A table's place in that memory. An exact table has one hash table, and any other has an array of
# groups, one for each mask in use, with the group that holds the best entry first.
DEFAULT_ENTRY, SLOTS, SHIFT, GROUPS, GROUP_COUNT, TABLE_BYTES = 0, 8, 16, 8, 16, 24
# A group has SLOTS and SHIFT too, and ends with its mask.
BEST_RANK, GROUP_MASK = 0, 24
# Where a key is its own slot's number, the last slot is empty, and stands for every higher key.
LAST_SLOT = SHIFT
NO_ACTION = -1
HASH_FACTOR = 0x9E3779B97F4A7C15
"""A key's slot is the top bits of ((word0 × this + word1) × this + ...) × this."""

# A meter is a flag that says it is configured, then the peak bucket, then the committed one.
METER_BUCKETS, METER_BYTES = (8, 40), 72
TOKENS_A_MICROSECOND, BURST, TOKENS, TOKENS_SO_FAR = 0, 8, 16, 24
COUNTER_BYTES = 16
