"""What the emulator process asks of each backend.

A backend's `open_fabric` builds its Links and its Switches. Both last until the process ends.
"""

import socket
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from topologies.model import Topology
from topologies.wiring import Wiring

# With offloads on, TCP checksums are never filled in, and frames can be over the MTU.
OFFLOADS_OFF = "rx off tx off sg off tso off gso off gro off"


@dataclass(frozen=True)
class Blueprint:
    """What the module `fabric` is to build. Its sockets, logs and captures go in `folder`.

    Only the hosts of a network that `is_live` have addresses, and so answer packets by themselves.
    """

    topology: Topology
    fabric: str
    folder: Path
    capture: bool = False
    is_live: bool = False

    def socket_path(self, wiring: Wiring, switch: str) -> Path:
        return self.folder / f"switch{wiring.number[switch]}.sock"

    def capture_path(self, wiring: Wiring, switch: str, port: int) -> Path:
        """Where the frames that a port receives are kept. The name is the one that BMv2 uses."""
        return self.folder / f"{interface_name(wiring, switch, port)}_in.pcap"


def interface_name(wiring: Wiring, switch: str, port: int) -> str:
    """Generated, because the kernel allows 15 characters whatever the user calls a switch."""
    return f"s{wiring.number[switch]}-eth{port}"


class Links(Protocol):
    """A running network's links and hosts."""

    @property
    def host_sockets(self) -> Mapping[str, socket.socket]:
        """For each of the wiring's terminals, a socket that sends and receives its frames."""

    def shape(self, bytes_per_second_per_mbps: float) -> None:
        """Limit each link to its capacity at this scale, where links have a speed."""

    def cut(self, a: str, b: str) -> None:
        """Have a link lose every frame from now on."""

    def join(self, a: str, b: str) -> None:
        """Have a link carry frames again."""


class Switches(Protocol):
    """A running network's switches."""

    def kill(self, switch: str) -> None:
        """End a switch without warning."""

    async def restart(self, switch: str) -> None:
        """End what is left of a switch, and start one with no program. Returns once it listens."""

    def check(self) -> None:
        """Bring the captures up to date.

        Raises SwitchFailed if a switch has stopped unasked, unless the network is live.
        """
