"""The settings of `run-p4` and of a P4Network."""

from dataclasses import dataclass
from pathlib import Path

from p4steer_base.errors import InputError
from p4steer_base.settings import check_types, setting
from topologies.model import QUEUE_BYTES
from topologies.schema import LONGEST_DELAY_MS
from topologies.wiring import CPU_PORT

LEAST_MBPS, MOST_MBPS, MOST_QUEUE_BYTES = 1e-3, 1e6, 10**10
MOST_PRIORITIES, MOST_TRACED = 32, 1000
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
    priority_queues: int = setting(1, text="The queues of each port, where a switch states none.")
    controller_delay_ms: float = setting(0.0, text="How long a callback's writes take to act.")
    answering: bool = setting(False, text="Have hosts answer ARP and echo requests at all times.")

    def __post_init__(self) -> None:
        check_types(self)
        for flag, value, low, high in (
            ("--link-mbps", self.link_mbps, LEAST_MBPS, MOST_MBPS),
            ("--queue-bytes", self.queue_bytes, 0, MOST_QUEUE_BYTES),
            ("--cpu-port", self.cpu_port, 0, LAST_PORT),
            ("--priority-queues", self.priority_queues, 1, MOST_PRIORITIES),
            ("--controller-delay-ms", self.controller_delay_ms, 0, LONGEST_DELAY_MS),
        ):
            if not low <= value <= high:
                raise InputError(f"{flag} takes {low:g} to {high:g}, not {value:g}")


@dataclass(frozen=True)
class Script:
    """What happens in a simulation besides its traffic."""

    trace: int = setting(0, text="Tell the story of each flow's first so many packets.")
    fail: tuple[str, ...] = setting(
        (),
        metavar="WHAT[@SLOT[:SECONDS]]",
        text="Break link:A,B or switch:NAME, by default mid-slot.",
    )
    repair: tuple[str, ...] = setting((), metavar="WHAT[@SLOT[:SECONDS]]", text="Repair it.")

    def __post_init__(self) -> None:
        check_types(self)
        if not 0 <= self.trace <= MOST_TRACED:
            raise InputError(f"--trace takes 0 to {MOST_TRACED:,} packets, not {self.trace}")


@dataclass(frozen=True)
class ProgramRun:
    """Where `run-p4` runs a program, what it sends, and where its results go."""

    topology: Path = setting(text="A topology.json of the P4 tutorials, or a p4app.json.")
    flows: Path | None = setting(None, text="A CSV of flows from host to host.")
    send: tuple[str, ...] = setting(
        (), metavar="HOST=FILE", text="Have a host send a capture's frames, at their times."
    )
    out: Path | None = setting(None, text="The results folder. Default: one under results/.")
    controller: Path | None = setting(
        None, text="A Python file, whose control(network) is called before any traffic."
    )

    def __post_init__(self) -> None:
        check_types(self)
