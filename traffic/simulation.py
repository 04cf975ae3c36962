"""How long a slot lasts, and how fast its packets are sent."""

from dataclasses import dataclass, replace
from numbers import Real
from pathlib import PurePath
from typing import Literal, cast

from p4steer_base.errors import InputError
from p4steer_base.phrases import figure
from p4steer_base.settings import Default, DefaultNumber, DefaultText, check_types, setting
from traffic.flows.macroflow import MAX_FRAME_BYTES, Macroflow, Transport

Arrivals = Literal["poisson", "even", "bursts"]

BYTES_A_MEGABIT = 125_000
UNLIKELY = 25
"""A chance of e to the minus this is taken never to come true."""
_SHORTEST_S, _LONGEST_S = 1e-6, 3600
MOST_LOAD = 1000


@dataclass(frozen=True)
class Simulation:
    """Each slot lasts `duration_s` seconds, and each flow offers `load` times its rate."""

    duration_s: float = setting(
        DefaultNumber(1),
        flag="--duration",
        text="Virtual seconds a slot. If it is given, --traffic is cut or repeated to it.",
    )
    arrivals: Arrivals = setting(
        cast(Arrivals, DefaultText("poisson")), text="When the simulator's packets are sent."
    )
    load: float = setting(
        DefaultNumber(1), text="Send this many times each rate, or a capture this much faster."
    )
    transport: Transport = setting(
        cast(Transport, DefaultText("udp")), text="For the flows that do not name their own."
    )
    transfer_bytes: str | None = setting(
        None,
        metavar="BYTES|FILE",
        text="The size of a TCP transfer, or a file of sizes, as FILE@packets if it counts those. "
        "Default: exponential sizes.",
    )
    congestion_control: str = setting(DefaultText("cubic"), text="TCP's: cubic, reno or dctcp.")
    warm_up_s: float = setting(
        DefaultNumber(0),
        flag="--warm-up",
        text="Virtual seconds of traffic before a slot's figures start. "
        "Default: 0, but 1 in a sweep that sends no capture.",
    )
    warm_up_load: float | None = setting(
        None, text="The load during the warm-up, if not --load. A low one only opens microflows."
    )
    ecn: bool = setting(False, text="Have TCP slow down when a switch marks its packets.")
    no_rack_tlp: bool = setting(
        False,
        text="Have TCP wait for a timeout after a loss near a transfer's end, as ns-3's does.",
    )

    def __post_init__(self) -> None:
        sizes: object = self.transfer_bytes
        if isinstance(sizes, Real | PurePath):
            object.__setattr__(self, "transfer_bytes", str(sizes))
        check_types(self)
        check_load(self.load)
        seconds = self.duration_s
        if not (isinstance(seconds, Default) or _SHORTEST_S <= seconds <= _LONGEST_S):
            raise InputError(
                f"--duration takes {figure(_SHORTEST_S)} to {_LONGEST_S} seconds, "
                f"not {seconds:.12g}"
            )
        if not 0 <= self.warm_up_s <= _LONGEST_S:
            raise InputError(
                f"--warm-up takes 0 to {_LONGEST_S} seconds, not {self.warm_up_s:.12g}"
            )
        if self.warm_up_load is not None:
            check_load(self.warm_up_load, "--warm-up-load")

    @property
    def with_warm_up(self) -> "Simulation":
        """The warm-up and the slot as one slot. A DefaultNumber may be longer than --duration."""
        whole_s = DefaultNumber(self.duration_s + self.warm_up_s)
        return replace(self, duration_s=whole_s, warm_up_s=0)

    def check_warm_up(self) -> None:
        """Not at once, since `compare` has a warm-up of its own to add."""
        if self.warm_up_load and not self.warm_up_s:
            raise InputError("--warm-up-load is the load of a warm-up, so it needs --warm-up")

    @property
    def warm_up_scale(self) -> float:
        """The warm-up's traffic over the slot's."""
        return self.warm_up_s * (self.warm_up_load or self.load) / (self.duration_s * self.load)

    @property
    def bytes_per_mbps(self) -> float:
        return BYTES_A_MEGABIT * self.duration_s

    def microflows(self, flow: Macroflow) -> int:
        """How many it opens in a slot."""
        return max(1, round(flow.requests * self.duration_s))

    def longest_silence_s(self, flow: Macroflow) -> float:
        """A time that passes between two frames of one microflow only against very long odds.

        A microflow gets frames until a second's worth of newer ones have opened.
        """
        frames_a_second = self.load * flow.rate_mbps * BYTES_A_MEGABIT / MAX_FRAME_BYTES
        gap_s = flow.requests / max(frames_a_second, flow.requests)
        return min(2 + UNLIKELY / flow.requests, UNLIKELY * gap_s)


def check_load(load: float, flag: str = "--load") -> None:
    if not 0 < load <= MOST_LOAD:
        raise InputError(f"{flag} takes above 0 and up to {MOST_LOAD}, not {load:.12g}")
