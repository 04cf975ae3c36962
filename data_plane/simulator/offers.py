"""What the simulator's compiled hosts are to send. This loads no compiled code."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

Template = tuple[str, str, bytes]
"""A sending host, a receiving host, and a frame between them."""


@dataclass(frozen=True, kw_only=True)
class Offer:
    """One flow. Its microflows follow those of earlier offers of the same `series`, if it has one.

    They take the `templates` in turn, and then the source `ports`, which lie at `port_at`. With
    `by_hash`, its frames are also counted by their hash. A flow with no `name` has no goodput, and
    is in no step's counts. If it is `logged_as` a number, its arrivals go in the log of Stays.
    """

    name: str = ""
    templates: Sequence[Template]
    port_at: int
    ports: range
    series: Hashable = None
    by_hash: bool = False
    logged_as: int = 0

    @property
    def frame_bytes(self) -> int:
        """The length of a full frame."""
        return len(self.templates[0][2])

    @property
    def frames(self) -> int:
        """About how many it will send."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class DatagramOffer(Offer):
    """Frames of one size, which have their number at `number_at`, in a head of `head_bytes`.

    With `has_checksum`, the complements of the number and the port follow the number. A frame that
    opens no microflow belongs to one of the last `concurrent`. The first frame goes ahead of the
    others, and is one of the warm-up's if there is a warm-up. Each of the `surges` is a time in the
    slot, and the multiple of its rate that it sends from then on.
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
    surges: Sequence[tuple[float, float]] = ()

    @property
    def frames(self) -> int:
        return self.packets + self.warm_up_packets


@dataclass(frozen=True, kw_only=True)
class TransferOffer(Offer):
    """TCP transfers, each with its start and its bytes. Those of the warm-up start before 0 s.

    A template, and each of the `replies`, ends with a TCP header that has no options. Its lengths,
    checksums and variable port are 0. `payload` is that of a full segment, of 8 bytes or more.
    """

    replies: Sequence[Template]
    payload: bytes
    transfers: Sequence[tuple[float, int]]

    @property
    def frame_bytes(self) -> int:
        return super().frame_bytes + len(self.payload)

    @property
    def frames(self) -> int:
        return sum(2 + -(-size // len(self.payload)) for _, size in self.transfers)


@dataclass(frozen=True)
class HostSettings:
    """A frame is compared with the one that was sent from the offset `compared_from` on.

    If that lies past a TCP segment's ports, only those and the checksum may differ in its header.
    It is counted by the two bytes at `trail_at`, unless that is 0. `request_s` says, by switch, how
    long an idle controller keeps a frame: a transfer would wait so long even if it were alone.

    A controller may hold a frame for `patience_s` before it counts as lost, and a transfer that
    runs for `unfinished_s` after its slot is stopped. With `opening_s`, each UDP flow first sends
    one frame within that time, and waits for it. `intercept` changes a frame before its check.
    """

    seconds: float
    warm_up_s: float = 0.0
    arrivals: str = "poisson"
    congestion_control: str = "cubic"
    compared_from: int = 0
    trail_at: int = 0
    request_s: Mapping[str, float] = field(default_factory=dict)
    patience_s: float = 0.0
    unfinished_s: float = 60.0
    opening_s: float | None = None
    intercept: Callable[[bytes], bytes] | None = None
    ecn: bool = False
    rack_tlp: bool = True
