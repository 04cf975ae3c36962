"""What the simulator's compiled hosts are to send. This loads no compiled code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

Template = tuple[str, str, bytes]
"""A sending host, a receiving host, and a frame between them."""


@dataclass(frozen=True, kw_only=True)
class Offer:
    """One flow. Its microflows are numbered from `first_microflow`.

    They take the `templates` in turn, and then the source `ports`, which lie at `port_at`. With
    `by_hash`, its frames are also counted by their hash.
    """

    templates: Sequence[Template]
    port_at: int
    ports: range
    first_microflow: int = 0
    by_hash: bool = False


@dataclass(frozen=True, kw_only=True)
class DatagramOffer(Offer):
    """Frames of one size, which have their number at `number_at`, in a head of `head_bytes`.

    With `has_checksum`, the complements of the number and the port follow the number. A frame that
    opens no microflow belongs to one of the last `concurrent`. The first frame goes ahead of the
    others, and is one of the warm-up's if there is a warm-up.
    """

    head_bytes: int
    number_at: int
    has_checksum: bool
    packets: int
    microflows: int
    concurrent: int
    seed: str
    warm_up_packets: int = 0
    warm_up_microflows: int = 0


@dataclass(frozen=True, kw_only=True)
class TransferOffer(Offer):
    """TCP transfers, each with its start and its bytes. Those of the warm-up start before 0 s.

    A template, and each of the `replies`, ends with a TCP header that has no options. Its lengths,
    checksums and variable port are 0. `payload` is that of a full segment, of 8 bytes or more.
    """

    replies: Sequence[Template]
    payload: bytes
    transfers: Sequence[tuple[float, int]]


@dataclass(frozen=True)
class HostSettings:
    """A frame is compared with the one that was sent from the offset `compared_from` on.

    It is counted by the two bytes at `trail_at`, unless that is 0. `request_s` says, by switch, how
    long an idle controller keeps a frame: a transfer would wait so long even if it were alone.
    """

    seconds: float
    warm_up_s: float = 0.0
    arrivals: str = "poisson"
    congestion_control: str = "cubic"
    compared_from: int = 0
    trail_at: int = 0
    request_s: Mapping[str, float] = field(default_factory=dict)
