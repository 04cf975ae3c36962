"""All that p4steer needs to know about one kind of middlebox function."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from topologies.functions.function import Function, FunctionKind, TunnelProtocol

# These follow p4src/sizes.p4 and p4src/headers.p4.
MAX_GROWTH_BYTES = 512
RATIO_ONE = 1 << 16

Action = tuple[str, dict[str, int]]
"""The name of a P4 action, and its parameters."""


class Declaration(Protocol):
    """A function as a topology file has it. A key that the file leaves out is None."""

    ratio: float | None
    overhead_bytes: int | None
    protocol: TunnelProtocol | None
    python: str | None
    undo: str | None
    command: list[str] | None


@dataclass(frozen=True)
class Stage:
    """One function's settings in one flow's chain. Ratios are in 65,536ths.

    `reserve_bytes` is the room that later functions need for their headers. A frame `arrives` at a
    switch just before this function, and the switch then knows only its present length. If the
    frame may have been longer before, `earlier_peak` bounds that length: it is at most the present
    one times a ratio, plus some bytes.
    """

    kind: FunctionKind
    ratio: int
    overhead_bytes: int
    reserve_bytes: int
    is_standard: bool
    arrives: bool = False
    earlier_peak: tuple[int, int] | None = None

    def target(self, length: int) -> int:
        """The length that a frame should have after it."""
        return scaled(length, self.ratio) + self.overhead_bytes


class Kind(ABC):
    """The defaults are those of a function that leaves the packet as it is.

    A kind that changes packets must also restore them. In Python, define `undo`, `header_bytes` and
    `predict`, as encapsulate.py does. In P4, follow tunnel.p4 and its header through middlebox.p4,
    headers.p4, parser.p4 and restorer.p4. A new setting needs a field in model.py, schema.py and
    file_format.py of topologies/.
    """

    keys: tuple[str, ...] = ()
    """The keys of a topology file that only this kind has."""

    @abstractmethod
    def check(self, entry: Declaration) -> None:
        """Raise a ValueError if a topology file's entry makes no sense for this kind."""

    def action(self, function: Function, stage: Stage, ends: tuple[int, int]) -> Action:
        """Its entry in the `chain` table. `ends` are the addresses of its switch and the last."""
        return "inspect", {}

    def undo(self, function: Function) -> Action | None:
        """Its entry in the last switch's `undo` table, if it changes the packet."""
        return None

    def header_bytes(self, function: Function) -> int:
        """The least that it adds to a frame, for which the functions before it must leave room."""
        return 0

    def predict(self, stage: Stage, packet: bytes, arrival: int, peak: int) -> bytes:
        """What its P4 makes of an IP packet: the right length, with zeros in the right places.

        `arrival` and `peak` are the frame's first and greatest lengths in this switch.
        """
        return packet


def scaled(length: int, ratio: int) -> int:
    return (length * ratio + RATIO_ONE // 2) // RATIO_ONE


def layer(header_bytes: int, padding: int) -> bytes:
    """A header, taken to hold no zero byte and to repeat no block, and its padding."""
    return bytes(range(255 - header_bytes, 255)) + bytes(max(0, padding))
