"""A macroflow: the traffic from one switch to another that needs one chain."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from p4steer_base.settings import DefaultNumber
from topologies.model import Function

MIN_FRAME_BYTES, MAX_FRAME_BYTES = 60, 1514
# A fixed overhead has a ratio only for a given frame size.
DEFAULT_FRAME_BYTES = 500

Replies = Literal["shortest", "same"]
Transport = Literal["udp", "tcp"]
Identity = tuple[str, str, str]


class Unstated(int):
    """A number of requests that the user did not give, so that transfer sizes may decide it."""


_ONE_REQUEST, _OF_ITS_CHAIN = Unstated(1), DefaultNumber(1)


@dataclass(frozen=True)
class Macroflow:
    """A flow of rate d, with n flow requests (microflows), a rule cost τ and a ratio ε.

    `ratio` is the rate after the chain over the rate before it; if it is left out, the flow
    gets its functions' once it meets a topology. `frame_bytes` fixes the size of its
    frames, and one that is not `compressible` sends random bytes whatever ratio it declares.
    `match` says which packets are its own; without one, it is given an address. Its `replies` take
    shortest paths, or the `same` way back. `origin` is the file and line that it came from.
    `partial_ratios` are its ratios after each function but the last, where they were measured or
    assumed. Without them, its functions decide: see `traffic.flows.chain.ratios_along`.
    The link delays of each of its routes may add up to at most `max_delay_ms`.
    Without a `transport` it has the run's. As TCP, each request is a transfer of `transfer_bytes`:
    a number, or the path of a size file. `rate_mbps` is a forecast, and the flow sends
    `actual_mbps` if it has one. No planner is shown that.
    """

    id: str
    source: str
    destination: str
    rate_mbps: float
    requests: int = _ONE_REQUEST
    chain: tuple[str, ...] = ()
    rules: int = 1
    ratio: float = _OF_ITS_CHAIN
    frame_bytes: int | None = None
    compressible: bool = True
    origin: str = field(default="", compare=False, repr=False)
    match: str = ""
    replies: Replies = "shortest"
    partial_ratios: tuple[float, ...] = ()
    max_delay_ms: float | None = None
    transport: Transport | None = None
    transfer_bytes: int | str | None = None
    actual_mbps: float | None = None

    @property
    def identity(self) -> Identity:
        """What makes it the same flow in another slot."""
        return self.id, self.source, self.destination

    @property
    def chain_text(self) -> str:
        return ">".join(self.chain)

    @property
    def place(self) -> str:
        """How a message about this flow begins."""
        return f"{self.origin}: flow {self.id!r}" if self.origin else f"flow {self.id!r}"


@dataclass(frozen=True)
class Slot:
    """The macroflows of one time slot."""

    number: int
    flows: tuple[Macroflow, ...]


def chain_ratio(functions: Sequence[Function], frame_bytes: int | None = None) -> float:
    """ε of `functions` applied in order: the product of their ratios."""
    ratio = 1.0
    for function in functions:
        overhead = function.overhead_bytes / (frame_bytes or DEFAULT_FRAME_BYTES)
        ratio = ratio * function.ratio + overhead
    return ratio
