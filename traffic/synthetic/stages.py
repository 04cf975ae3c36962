"""A chain as the pipeline runs it, and the frame sizes that come of it.

The predicted sizes serve only to shape payloads. What a run reports comes from the switches.
"""

import math
from collections.abc import Sequence

from topologies.functions import KINDS
from topologies.functions.kind import RATIO_ONE, Stage
from topologies.model import Function
from topologies.wiring import ETHERNET_BYTES

_HANDOFF_BYTES = 6
# What the parameters of compress_again in p4src/middlebox.p4 can hold.
_MOST_RATIO, _MOST_BYTES = (1 << 24) - 1, (1 << 14) - 1


def stages_of(functions: Sequence[Function], hops: Sequence[int] = ()) -> tuple[Stage, ...]:
    """`hops` are those of the functions, if the chain is split.

    The last switch can grow a frame by only so much, so a compressor must know how long the frame
    has been. A frame does not carry that length from switch to switch. But whatever its payload,
    it keeps at least `share` of it, less `slack` bytes, and that gives a bound.
    """
    headers = [
        _HANDOFF_BYTES if each.is_attached else KINDS[each.kind].header_bytes(each)
        for each in functions
    ]
    stages, share, slack, has_shrunk, is_forgotten = list[Stage](), 1.0, 0.0, False, False
    for at, each in enumerate(functions):
        ratio, reserve = round(each.ratio * RATIO_ONE), sum(headers[at + 1 :])
        has_moved = at > 0 and bool(hops) and hops[at] != hops[at - 1]
        is_forgotten |= has_moved and has_shrunk
        bound = (
            min(math.ceil(RATIO_ONE / share), _MOST_RATIO),
            min(math.ceil(slack / share + 0.5), _MOST_BYTES),
        )
        settings = (each.kind, ratio, each.overhead_bytes, reserve, bool(each.protocol))
        stages.append(Stage(*settings, has_moved, bound if is_forgotten else None))
        if each.has_attached_undo:  # At the last switch, the frame arrives anew from its undo.
            share, slack, has_shrunk, is_forgotten = 1.0, _HANDOFF_BYTES, True, False
        elif each.is_attached:
            is_forgotten = has_shrunk
        elif has_shrunk := has_shrunk or each.ratio < 1:
            share = min(1.0, max(share * ratio / RATIO_ONE, RATIO_ONE / _MOST_RATIO))
            slack = slack * each.ratio + 0.5 * (ratio != RATIO_ONE)
            if headers[at]:  # It may stop short of its ratio, to leave room.
                slack = min(max(slack, reserve + headers[at]), _MOST_BYTES)
    return tuple(stages)


def sizes_after(stages: Sequence[Stage], packet: bytes) -> list[int]:
    """The length of the frame that holds an IP packet, after each stage."""
    arrival = peak = ETHERNET_BYTES + len(packet)
    sizes = list[int]()
    for stage in stages:
        if stage.arrives:
            arrival = peak = sizes[-1]
        packet = KINDS[stage.kind].predict(stage, packet, arrival, peak)
        sizes.append(ETHERNET_BYTES + len(packet))
        peak = max(peak, sizes[-1])
    return sizes
