"""A middlebox function, as a topology declares it."""

from dataclasses import dataclass
from typing import Literal

FunctionKind = str
"""A row of `topologies.functions.KINDS`."""
TunnelProtocol = Literal["vxlan", "geneve", "gre"]
Codec = Literal["deflate", "zstd"]
TUNNEL_OVERHEAD_BYTES = {"vxlan": 50, "geneve": 50, "gre": 24}


@dataclass(frozen=True)
class Function:
    """A middlebox function, which multiplies a frame's size by `ratio` or adds `overhead_bytes`.

    A tunnel may follow a standard `protocol`, and a compressor use a real `codec`. A program is a
    `python` function, perhaps with an `undo`, or a `command`; their paths start from `folder`.

    A `stateful` one must see all of a connection, which has ended once it has been silent for
    `idle_timeout_s`. Where these are None, see `keeps_state` and the controllers' settings.
    """

    id: str
    kind: FunctionKind
    ratio: float = 1.0
    overhead_bytes: int = 0
    protocol: TunnelProtocol | None = None
    codec: Codec | None = None
    python: str | None = None
    undo: str | None = None
    command: tuple[str, ...] = ()
    folder: str | None = None
    stateful: bool | None = None
    idle_timeout_s: float | None = None

    @property
    def keeps_state(self) -> bool:
        """A program is taken to, unless it says otherwise."""
        return self.kind == "program" if self.stateful is None else self.stateful

    @property
    def is_attached(self) -> bool:
        """Whether it runs on a switch's port, not in its pipeline. Its ratio is then a guess."""
        return bool(self.codec or self.kind == "program")

    @property
    def has_attached_undo(self) -> bool:
        return bool(self.codec or self.undo)
