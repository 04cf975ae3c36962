"""What the controllers are told at their start, and what they say to each other."""

from dataclasses import dataclass

from control_plane.planning.directing import Assignment, Directed
from control_plane.planning.plan import Options, Solution
from control_plane.runtime.rpc import Method
from control_plane.runtime.rule import Change, Reading, Rule
from control_plane.runtime.rulebook import LabelledFlow
from p4src.compiler import Program
from topologies.model import Topology
from traffic.macroflow import Macroflow

DEFAULT_IDLE_TIMEOUT_S = 30.0


@dataclass(frozen=True)
class Deployment:
    """The network, and the gRPC address of each switch and controller."""

    topology: Topology
    program: Program
    switch_addresses: dict[str, str]
    controller_addresses: dict[str, str]
    root_address: str
    idle_timeout_s: float = DEFAULT_IDLE_TIMEOUT_S


@dataclass(frozen=True)
class Planning:
    flows: tuple[Macroflow, ...]
    algorithm: str
    options: Options


@dataclass(frozen=True)
class Planned:
    solution: Solution
    seconds: float


@dataclass(frozen=True)
class Update:
    change: Change
    rules: tuple[Rule, ...]


@dataclass(frozen=True)
class Requests:
    """A local controller's count in this slot. A microflow can cause several packet-ins."""

    microflows: int
    packet_ins: int


@dataclass(frozen=True)
class Report:
    """Entries with their counters as the switches gave them, and the requests by controller."""

    readings: tuple[Reading, ...]
    requests: dict[str, Requests]


Flows = tuple[LabelledFlow, ...]
Tables = tuple[str, ...]

# The root passes these on to the local controllers.
START: Method[None, None] = Method("Start", None, None)
WRITE: Method[Update, None] = Method("Write", Update, None)
READ: Method[Tables, Report] = Method("Read", Tables, Report)
# The root's own.
PLAN: Method[Planning, Planned] = Method("Plan", Planning, Planned)
INSTALL: Method[Flows, None] = Method("Install", Flows, None)
# The local controllers' own.
DIRECT: Method[Assignment, Directed] = Method("Direct", Assignment, Directed)
END_SLOT: Method[None, None] = Method("EndSlot", None, None)
BEGIN_SLOT: Method[Flows, None] = Method("BeginSlot", Flows, None)
