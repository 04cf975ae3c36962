"""The settings of `run-p4` and of a P4Network."""

from dataclasses import dataclass
from pathlib import Path

from p4steer_base.errors import InputError
from p4steer_base.settings import check_types, setting
from topologies.model import QUEUE_BYTES
from topologies.wiring import CPU_PORT

LEAST_MBPS, MOST_MBPS, MOST_QUEUE_BYTES = 1e-3, 1e6, 10**10
LAST_PORT = 510
"""v1model's ports have nine bits, and the last of all drops a packet."""


@dataclass(frozen=True)
class NetworkSettings:
    """What the topology file leaves open."""

    link_mbps: float = setting(1000.0, text="The rate of each link that states none.")
    queue_bytes: int = setting(QUEUE_BYTES, text="The size of each queue that states none.")
    cpu_port: int = setting(CPU_PORT, text="The CPU port of each switch that states none.")
    seed: int = setting(0, text="Decides the traffic, links' losses and the program's `random`.")
    pcap: bool = setting(False, text="Capture every link, hosts' too.")

    def __post_init__(self) -> None:
        check_types(self)
        for flag, value, low, high in (
            ("--link-mbps", self.link_mbps, LEAST_MBPS, MOST_MBPS),
            ("--queue-bytes", self.queue_bytes, 0, MOST_QUEUE_BYTES),
            ("--cpu-port", self.cpu_port, 0, LAST_PORT),
        ):
            if not low <= value <= high:
                raise InputError(f"{flag} takes {low:g} to {high:g}, not {value:g}")


@dataclass(frozen=True)
class ProgramRun:
    """Where `run-p4` runs a program, what it sends, and where its results go."""

    topology: Path = setting(text="A topology.json of the P4 tutorials, or a p4app.json.")
    flows: Path | None = setting(None, text="A CSV of flows from host to host.")
    send: tuple[str, ...] = setting(
        (), metavar="HOST=FILE", text="Have a host send a capture's frames, at their times."
    )
    out: Path | None = setting(None, text="The results folder. Default: one under results/.")

    def __post_init__(self) -> None:
        check_types(self)
