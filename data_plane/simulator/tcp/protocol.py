"""The two ends of a connection. They know nothing of frames, or of the network.

Losses are found from selective acknowledgements (RFC 6675), and the window comes down by
proportional rate reduction (RFC 6937). As in Linux, a lost retransmission is found from what was
sent after it. Near a transfer's end, two short timers stand in for the missing acknowledgements, as
in RACK-TLP (RFC 8985). Timeouts follow RFC 6298, and ECN RFC 3168.
"""

from typing import Any

from data_plane.simulator.compiled import bytes_at, call, fill_bytes, inlined
from data_plane.simulator.records import NEVER
from data_plane.simulator.tcp.records import (
    ACK,
    CAPABLE,
    CLOSED,
    CONNECTING,
    CONNECTION_BYTES,
    CWR,
    DATA,
    EACH_MARK,
    ECE,
    FINISHED,
    LAST_ACK,
    MARKED,
    MOST_WINDOW,
    NO_ECN,
    OPEN,
    RECEIVED,
    RECOVERING,
    REDUCING,
    SACK_BLOCKS,
    SACKED,
    SYN,
    SYN_ACK,
    TIMED_OUT,
    connection_at,
)

_FIRST_WINDOW = 10
_MS = 10**9
_FIRST_TIMEOUT_PS, _LEAST_TIMEOUT_PS, _MOST_TIMEOUT_PS = 1000 * _MS, 200 * _MS, 60_000 * _MS
_AFTER_LOST_SYN_PS, _LEAST_PROBE_PS = 3000 * _MS, 2 * _MS
_ACK_DELAY_PS = 40 * _MS  # As in Linux.


@inlined
def connect(address: int, segments: int, ring_bits: int, stack: Any) -> Any:
    """Make a connection at this address."""
    fill_bytes(address, 0, CONNECTION_BYTES + (1 << ring_bits))
    c = connection_at(address)
    c.address, c.segments, c.ring_bits = address, segments, ring_bits
    c.on_ack, c.on_loss, c.echo = stack.on_ack, stack.on_loss, stack.echo
    c.has_probes = stack.has_probes
    c.owes_syn, c.window, c.threshold = 1, _FIRST_WINDOW, MOST_WINDOW
    c.round_trip_ps, c.rto_ps = -1, _FIRST_TIMEOUT_PS
    c.timeout_ps = c.probe_ps = c.delayed_ack_ps = NEVER
    return c


@inlined
def next_segment(c: Any, now_ps: int, segment: Any) -> bool:
    """Fill in what either end may send now, if there is anything."""
    segment.index = segment.block_count = segment.ecn = segment.flags = 0
    if c.owes_syn_ack:
        segment.kind, segment.flags, c.owes_syn_ack = SYN_ACK, ECE * (c.echo != NO_ECN), 0
    elif c.owes_ack:
        segment.kind, segment.index, segment.block_count = ACK, c.expected, c.block_count
        for place in range(2 * c.block_count):
            segment.blocks[place] = c.blocks[place]
        segment.flags, c.owes_ack, c.delayed_ack_ps = ECE * c.owes_ece, 0, NEVER
    elif c.owes_syn:
        segment.kind, segment.flags, c.owes_syn = SYN, (ECE | CWR) * (c.echo != NO_ECN), 0
        c.timed_ps, c.timeout_ps = now_ps, now_ps + c.rto_ps
    elif c.state == FINISHED:
        segment.kind, segment.index, c.state = LAST_ACK, c.segments, CLOSED
    else:
        first_new = c.unsent
        segment.kind, segment.index = DATA, _next_data(c, now_ps)
        if c.echo and segment.index == first_new:
            segment.ecn, segment.flags, c.owes_cwr = CAPABLE, CWR * c.owes_cwr, 0
    return bool(segment.index >= 0)


@inlined
def take_segment(c: Any, now_ps: int, segment: Any) -> None:
    """Give a segment that has arrived to its end."""
    if segment.kind <= SYN_ACK and not segment.flags & ECE:
        c.echo = NO_ECN
    if segment.kind == DATA:
        _take_mark(c, segment)
        _take_data(c, now_ps, segment.index)
    elif segment.kind == ACK and CONNECTING < c.state < FINISHED:
        _take_ack(c, now_ps, segment)
    elif segment.kind == SYN:
        c.owes_syn_ack = 1
    elif segment.kind == SYN_ACK and c.state == CONNECTING:
        c.state, c.rto_ps, c.timeout_ps, c.timed = OPEN, _AFTER_LOST_SYN_PS, NEVER, -1
        if not c.retransmitted:
            _learn_round_trip(c, now_ps - c.timed_ps)
        elif c.retransmitted > 1:  # RFC 6928 forgives one lost SYN.
            c.window = 1


@inlined
def is_missing(c: Any, index: int) -> bool:
    """Whether the receiver has yet to get this data segment."""
    return bool(index >= c.expected and not _mark(c, index)[0] & RECEIVED)


@inlined
def timer_ps(c: Any) -> int:
    return int(min(c.timeout_ps, c.probe_ps, c.delayed_ack_ps))


@inlined
def take_timers(c: Any, now_ps: int) -> None:
    if c.delayed_ack_ps <= now_ps:
        c.owes_ack, c.delayed_ack_ps = 1, NEVER
    if c.probe_ps <= now_ps:
        c.probe_ps, c.owes_probe = NEVER, not c.sacked
        if c.sacked:  # What they overtook has had time to arrive.
            _mark_lost(c, c.highest_sacked[0])
            _adjust_window(c, now_ps, 0, False)
        else:
            c.timeout_ps = now_ps + c.rto_ps
    if c.timeout_ps > now_ps:
        return
    c.timeouts += 1
    c.probe_ps, c.owes_probe = NEVER, 0
    c.timeout_ps, c.rto_ps = NEVER, min(2 * c.rto_ps, _MOST_TIMEOUT_PS)
    if c.state == CONNECTING:
        c.owes_syn = 1
        c.retransmitted += 1
        return
    if c.state == OPEN:
        _shrink(c, now_ps, TIMED_OUT)
    c.state, c.window, c.recovered_at = TIMED_OUT, 1, c.unsent
    c.resent, c.resent_below = 0, c.unacknowledged
    _mark_lost(c, c.unsent)


@inlined
def _mark(c: Any, index: int) -> Any:
    """A pointer to the segment's mark."""
    return bytes_at(c.address + CONNECTION_BYTES + (index & (1 << c.ring_bits) - 1))


@inlined
def _past_blocks(blocks: Any, index: int) -> int:
    """The end of the block that holds this segment, or else the segment."""
    for place in range(0, 2 * SACK_BLOCKS, 2):
        if blocks[place] <= index < blocks[place + 1]:
            return int(blocks[place + 1])
    return index


@inlined
def _in_flight(c: Any) -> int:
    return int(c.unsent - c.unacknowledged - c.sacked - c.lost + c.resent)


@inlined
def _next_data(c: Any, now_ps: int) -> int:
    """The segment that the window allows, lost ones first; or -1."""
    is_probe, c.owes_probe = c.owes_probe, 0
    is_full = _in_flight(c) + 1 > c.window and not is_probe
    if c.state == CONNECTING or c.state == CLOSED or is_full:
        return -1
    if c.resent < c.lost:
        index: int = max(c.resent_below, c.unacknowledged)
        while _mark(c, index)[0] & SACKED:
            index += 1
        c.resent_below, c.after_resent, c.timed = index + 1, c.unsent, -1
        c.resent += 1
        c.retransmitted += 1
    elif c.unsent < min(c.segments, c.unacknowledged + MOST_WINDOW):
        index = c.unsent
        c.unsent += 1
        if c.timed < 0:
            c.timed, c.timed_ps = index, now_ps
        if not (is_probe or c.sacked):
            _set_probe(c, now_ps)
    elif is_probe:
        index, c.timed = c.unsent - 1, -1
        c.retransmitted += 1
    else:
        return -1
    c.recovery_sent += 1
    if c.timeout_ps == NEVER or index == c.unacknowledged or is_probe:
        c.timeout_ps = now_ps + c.rto_ps
    return index


@inlined
def _set_probe(c: Any, now_ps: int) -> None:
    """Start the wait for an overtaken segment, or else that for any acknowledgement at all.

    After the first, the segment is lost. After the second, a tail-loss probe asks for an answer.
    A lone segment's answer may be delayed, so as in Linux its probe takes the timeout's place.
    """
    if (
        not c.has_probes
        or c.state > REDUCING
        or c.round_trip_ps < 0
        or c.unacknowledged == c.unsent
    ):
        c.probe_ps = NEVER
    elif c.sacked:
        c.probe_ps = min(c.probe_ps, now_ps + int(c.round_trip_ps / 4))
    else:
        slack_ps = _LEAST_TIMEOUT_PS if _in_flight(c) == 1 else _LEAST_PROBE_PS
        wait_ps = min(int(2 * c.round_trip_ps) + slack_ps, c.rto_ps)
        c.probe_ps = min(now_ps + wait_ps, c.timeout_ps)


@inlined
def _take_ack(c: Any, now_ps: int, segment: Any) -> None:
    delivered, is_progress = 0, c.unacknowledged < segment.index <= c.unsent
    while is_progress and c.unacknowledged < segment.index:
        if _mark(c, c.unacknowledged)[0] & SACKED:
            _mark(c, c.unacknowledged)[0] &= ~SACKED
            c.sacked -= 1
        else:
            delivered += _deliver(c, now_ps, c.unacknowledged)
        c.unacknowledged += 1
    if not c.sacked and (is_progress or segment.block_count):
        c.probe_ps, c.owes_probe = NEVER, 0
    if segment.block_count:
        delivered += _take_blocks(c, now_ps, segment)
    if is_progress:
        c.timeout_ps = now_ps + c.rto_ps if c.unacknowledged < c.unsent else NEVER
    if c.unacknowledged == c.segments:
        c.state = FINISHED
    else:
        c.heard_mark = segment.flags & ECE
        _adjust_window(c, now_ps, delivered, is_progress)
    if delivered or is_progress:
        _set_probe(c, now_ps)


@inlined
def _take_blocks(c: Any, now_ps: int, segment: Any) -> int:
    """Mark what is newly known to have arrived, and count it. The last ACK's blocks are skipped."""
    delivered, highest = 0, c.highest_sacked
    for place in range(0, 2 * segment.block_count, 2):
        index = max(segment.blocks[place], c.unacknowledged)
        while index < min(segment.blocks[place + 1], c.unsent):
            past = _past_blocks(c.blocks_heard, index)
            if past == index and not _mark(c, index)[0] & SACKED:
                _mark(c, index)[0] |= SACKED
                c.sacked += 1
                delivered += _deliver(c, now_ps, index)
                lower = index
                for rank in range(3):
                    highest[rank], lower = max(highest[rank], lower), min(highest[rank], lower)
            index = max(past, index + 1)
    for place in range(2 * segment.block_count):
        c.blocks_heard[place] = segment.blocks[place]
    return delivered


@inlined
def _deliver(c: Any, now_ps: int, index: int) -> int:
    c.lost -= index < c.lost_below
    c.resent -= index < c.resent_below
    if index == c.timed:
        c.timed = -1
        _learn_round_trip(c, now_ps - c.timed_ps)
    return 1


@inlined
def _mark_lost(c: Any, below: int) -> None:
    for index in range(max(c.lost_below, c.unacknowledged), below):
        c.lost += not _mark(c, index)[0] & SACKED
    c.lost_below = max(c.lost_below, below)


@inlined
def _is_overtaken(c: Any) -> bool:
    """Whether the latest retransmission, or a later segment, has arrived.

    The retransmissions that have not are then lost too, and need not wait for a timeout.
    """
    return bool(_mark(c, c.resent_below - 1)[0] & SACKED or c.highest_sacked[0] >= c.after_resent)


@inlined
def _adjust_window(c: Any, now_ps: int, delivered: int, is_progress: bool) -> None:
    # A mark is echoed until the first segment after it arrives, with its CWR.
    if c.state != OPEN and c.unacknowledged >= c.recovered_at + (c.state == REDUCING):
        if c.state == RECOVERING:
            c.window, is_progress = c.threshold, False
        c.state = OPEN
    # A segment is lost once three later ones have arrived. When a recovery has nothing new to send,
    # one is enough.
    is_at_end = c.state == RECOVERING and c.unsent == c.segments
    _mark_lost(c, c.highest_sacked[0 if is_at_end else 2])
    if c.resent and _is_overtaken(c):
        c.resent, c.resent_below = 0, c.unacknowledged
    if c.state <= REDUCING and c.lost:
        if c.state == OPEN:  # The window comes down once for a mark and a loss together.
            _shrink(c, now_ps, RECOVERING)
        c.state, c.recovered_at = RECOVERING, c.unsent
        c.recovery_flight = c.unsent - c.unacknowledged
        c.recovery_delivered = c.recovery_sent = 0
    elif c.state == OPEN and c.heard_mark and is_progress:
        _shrink(c, now_ps, REDUCING)
        c.window, c.recovered_at = c.threshold, c.unsent
    c.may_grow = is_progress and not REDUCING <= c.state <= RECOVERING
    call(c.on_ack, c.address, delivered, now_ps)
    if c.state == RECOVERING:
        _reduce_in_proportion(c, delivered)
    elif is_progress:
        c.window = min(c.window, MOST_WINDOW)


@inlined
def slow_start(c: Any, delivered: int) -> int:
    """Grow the window up to its threshold. Gives the segments left for congestion avoidance."""
    if not c.may_grow:
        return 0
    slow = max(0, min(delivered, int(c.threshold - c.window + 0.999)))
    c.window += slow
    return delivered - slow


@inlined
def _shrink(c: Any, now_ps: int, state: int) -> None:
    c.state, c.owes_cwr = state, 1
    call(c.on_loss, c.address, int(state == TIMED_OUT), now_ps)
    c.threshold = max(c.threshold, 2.0)


@inlined
def _reduce_in_proportion(c: Any, delivered: int) -> None:
    c.recovery_delivered += delivered
    in_flight, threshold = _in_flight(c), int(c.threshold)
    if in_flight > threshold:
        due = (c.recovery_delivered * threshold + c.recovery_flight - 1) // c.recovery_flight
        allowed = due - c.recovery_sent
    else:
        limit = max(c.recovery_delivered - c.recovery_sent, delivered) + 1
        allowed = min(threshold - in_flight, limit)
    c.window = in_flight + max(allowed, 0 if c.recovery_sent else 1)


@inlined
def _learn_round_trip(c: Any, sample_ps: int) -> None:
    if c.round_trip_ps < 0:
        c.round_trip_ps, c.variation_ps = sample_ps, sample_ps / 2
    else:
        c.variation_ps += (abs(c.round_trip_ps - sample_ps) - c.variation_ps) / 4
        c.round_trip_ps += (sample_ps - c.round_trip_ps) / 8
    # An acknowledgement that is delayed must not look like a loss, however steady the path is.
    rto_ps = int(c.round_trip_ps + max(4 * c.variation_ps, 2.0 * _ACK_DELAY_PS))
    c.rto_ps = min(max(rto_ps, _LEAST_TIMEOUT_PS), _MOST_TIMEOUT_PS)


@inlined
def _take_mark(c: Any, segment: Any) -> None:
    """Decide whether the acknowledgements have ECE from now on. A change to it is sent at once."""
    goes_on = c.owes_ece and c.echo != EACH_MARK and not segment.flags & CWR
    owes_ece = int(c.echo != NO_ECN and (goes_on or segment.ecn == MARKED))
    c.owes_ack |= owes_ece != c.owes_ece
    c.owes_ece = owes_ece


@inlined
def _take_data(c: Any, now_ps: int, index: int) -> None:
    """Every second segment is acknowledged, and at once the first, the last and any near a gap."""
    is_plain = index == c.expected == c.none_from and 0 < index < c.segments - 1
    if c.expected <= index < c.expected + MOST_WINDOW:
        _mark(c, index)[0] |= RECEIVED
        c.none_from = max(c.none_from, index + 1)
        while c.expected < c.segments and _mark(c, c.expected)[0] & RECEIVED:
            _mark(c, c.expected)[0] &= ~RECEIVED
            c.expected += 1
        _update_blocks(c, index)
    if is_plain and c.delayed_ack_ps == NEVER:
        c.delayed_ack_ps = now_ps + _ACK_DELAY_PS
    else:
        c.owes_ack = 1


@inlined
def _update_blocks(c: Any, index: int) -> None:
    """The block of the segment that has just come goes first, and the latest others follow it."""
    blocks, first, end = c.blocks, index, index + 1
    if index > c.expected:
        for place in range(0, 2 * c.block_count, 2):
            if blocks[place] <= index <= blocks[place + 1]:
                first = blocks[place]
        while _mark(c, first - 1)[0] & RECEIVED:
            first -= 1
        while end < c.none_from and _mark(c, end)[0] & RECEIVED:
            end = max(end + 1, _past_blocks(blocks, end))
    count = 0
    for place in range(0, 2 * c.block_count, 2):
        if blocks[place] > c.expected and not first <= blocks[place] < end:
            blocks[2 * count], blocks[2 * count + 1] = blocks[place], blocks[place + 1]
            count += 1
    if index > c.expected:
        for place in range(2 * SACK_BLOCKS - 1, 1, -1):
            blocks[place] = blocks[place - 2]
        blocks[0], blocks[1], count = first, end, min(count + 1, SACK_BLOCKS)
    c.block_count = count
