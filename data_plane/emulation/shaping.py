"""Giving a Mininet link its capacity, delay and loss, with tc.

TCLink is not used: it ignores speeds over 1 Gbit/s, and only logs a failure.
"""

import math
from collections.abc import Iterator

from data_plane.backends.catalogue import Backend, has_netem
from p4steer_base.errors import warn
from p4steer_base.phrases import counted
from topologies.model import Link, Topology
from topologies.wiring import LINK_MTU

_BURST_BYTES, _QUEUE_BYTES = 1 << 14, 1 << 20
_SLOWEST_BPS, _FASTEST_BPS = 8_000, 100_000_000_000
# A software switch takes longer than this itself.
_SHORTEST_DELAY_MS = 0.1
_SHORTEST_FRAME_BYTES, _SPARE_FRAMES = 60, 1000


def needs_netem(link: Link) -> bool:
    return link.delay_ms >= _SHORTEST_DELAY_MS or link.loss > 0


def tc_commands(
    interface: str, link: Link, bytes_per_second_per_mbps: float, is_live: bool
) -> Iterator[str]:
    """For one direction. A scaled run must lose nothing, so only a live link is as its file says.

    netem holds each frame for the delay, and then gives it to the token bucket's queue.
    """
    bps = 8 * link.capacity_mbps * bytes_per_second_per_mbps
    bps = round(min(max(bps, _SLOWEST_BPS), _FASTEST_BPS))
    limit = min(max(link.queue_bytes, 2 * LINK_MTU), 1 << 31) if is_live else _QUEUE_BYTES
    place = "root"
    if is_live and needs_netem(link) and has_netem():
        # Its own limit, in frames, must not be reached before the queue's.
        frames = math.ceil((bps / 8 * link.delay_ms / 1e3 + limit) / _SHORTEST_FRAME_BYTES)
        yield (
            f"qdisc replace dev {interface} root handle 1: netem delay {link.delay_ms:.3f}ms "
            f"loss {100 * link.loss:.7f}% limit {min(frames + _SPARE_FRAMES, (1 << 31) - 1)}"
        )
        place = "parent 1:1 handle 2:"
    yield (
        f"qdisc replace dev {interface} {place} tbf rate {bps}bit "
        f"burst {max(_BURST_BYTES, bps // 800)} limit {limit}"
    )


def warn_of_plain_links(topology: Topology, backend: Backend, is_shaped: bool) -> None:
    """Say so if the links of a live network will lack their delay or their loss."""
    if not (links := list(filter(needs_netem, topology.links))):
        return
    if not backend.in_mininet:
        cause = f"the backend {backend.name} does not shape links"
    elif not is_shaped:
        cause = "--no-shaping is given"
    elif not has_netem():
        cause = "this kernel has no netem (sch_netem)"
    else:
        return
    delay = any(each.delay_ms >= _SHORTEST_DELAY_MS for each in links)
    lacking = " and ".join(["delay"] * delay + ["loss"] * any(each.loss for each in links))
    warn(
        f"{counted(len(links), 'link')} will run without the topology's {lacking}, because "
        f"{cause}; use `run --backend simulator` to measure that"
    )
