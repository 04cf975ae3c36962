"""A macroflow: the traffic from one switch to another that needs one chain."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from topologies.model import Function

MIN_FRAME_BYTES, MAX_FRAME_BYTES = 60, 1514
# A fixed overhead has a ratio only for a given frame size.
DEFAULT_FRAME_BYTES = 500

Replies = Literal["shortest", "same"]
Identity = tuple[str, str, str]


@dataclass(frozen=True)
class Macroflow:
    """A flow of rate d, with n flow requests (microflows), a rule cost τ and a ratio ε.

    `ratio` is the rate after the chain over the rate before it. `frame_bytes` fixes the size of its
    frames, and one that is not `compressible` sends random bytes whatever ratio it declares.
    `match` says which packets are its own; without one, it is given an address. Its `replies` take
    shortest paths, or the `same` way back. `origin` is the file and line that it came from.
    `partial_ratios` are its ratios after each function but the last, where they were measured or
    assumed. Without them, its functions decide: see `traffic.flows.chain.ratios_along`.
    """

    id: str
    source: str
    destination: str
    rate_mbps: float
    requests: int = 1
    chain: tuple[str, ...] = ()
    rules: int = 1
    ratio: float = 1.0
    frame_bytes: int | None = None
    compressible: bool = True
    origin: str = field(default="", compare=False, repr=False)
    match: str = ""
    replies: Replies = "shortest"
    partial_ratios: tuple[float, ...] = ()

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
