"""What the controllers are told at their start, and what they say to each other."""

from dataclasses import dataclass

from control_plane.controllers.rpc import Method
from control_plane.planning.model.feedback import FlowStatistics
from control_plane.planning.model.plan import Decision, Options, Solution
from control_plane.planning.paper.directing import Assignment, Directed
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Change, Reading, Rule
from p4src.compiler import Program
from topologies.endpoints import Endpoints, cabling_of
from topologies.model import Topology
from topologies.outage import Outage, Part
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow
from traffic.packets.distribution import Distribution

Flows = tuple[LabelledFlow, ...]
Tables = tuple[str, ...]


@dataclass(frozen=True)
class ControllerSettings:
    """How the control plane works.

    A `flat` one has no dedicated root. With `detect_failures`, it probes for failures and plans
    around them. With `seconds_a_slot`, a controller of capacity α serves α requests in that time,
    with service times drawn from `seed`. With `recount_expired`, it forgets a microflow along with
    its entry, so that its memory does not grow with the slot.
    """

    flat: bool = False
    detect_failures: bool = False
    seconds_a_slot: float | None = None
    idle_timeout_s: float = 30.0
    recount_expired: bool = False
    seed: int = 0


@dataclass(frozen=True)
class Deployment:
    """The network and its gRPC addresses. Of the controllers, the first that lives is the root."""

    topology: Topology
    program: Program
    switches: Endpoints
    controller_addresses: dict[str, str]
    settings: ControllerSettings

    def wiring(self) -> Wiring:
        return Wiring(self.topology, cabling_of(self.switches))


@dataclass(frozen=True)
class Planning:
    """With `statistics`, the flows are planned as predicted from those, and not as declared."""

    flows: tuple[Macroflow, ...]
    algorithm: str
    options: Options
    statistics: tuple[FlowStatistics, ...] = ()


@dataclass(frozen=True)
class Planned:
    solution: Solution
    seconds: float
    outage: Outage


@dataclass(frozen=True)
class Installation:
    """Without `hitless`, the last slot's rules and microflows are cleared away first."""

    planning: Planning
    decisions: tuple[Decision, ...]
    outage: Outage
    hitless: bool


@dataclass(frozen=True)
class Installed:
    """`writes` counts the entries inserted, modified and deleted, but for admitted microflows."""

    flows: Flows
    writes: int


@dataclass(frozen=True)
class Configuration:
    """What the switches must hold. Every controller keeps it, so any can go on as the root.

    Packets are let into the `open` flows. The `staged` ones have every rule but that. `plan` is the
    newest that is open, and `history` has each decision that this slot has had. `recovered` says
    when, by the event loop's clock, each failure had been dealt with.
    """

    open: Flows = ()
    staged: Flows = ()
    plan: Flows = ()
    planning: Planning | None = None
    history: tuple[Decision, ...] = ()
    outage: Outage = frozenset()
    recovered: tuple[tuple[Part, float], ...] = ()


@dataclass(frozen=True)
class Update:
    change: Change
    rules: tuple[Rule, ...]


@dataclass(frozen=True)
class Requests:
    """A local controller's count in this slot. A microflow can cause several packet-ins.

    A packet-in is `refused` when too many are waiting, or when the switch's table is full.
    `response_ms` is a request's waiting and service, where service is given a time.
    """

    microflows: int
    packet_ins: int
    refused: int = 0
    response_ms: Distribution | None = None


@dataclass(frozen=True)
class Report:
    """Entries with their counters as the switches gave them, and the local controllers' counts."""

    readings: tuple[Reading, ...]
    requests: dict[str, Requests]
    admitted: int = 0


# The root's.
START: Method[None, None] = Method("Start", None, None)
PLAN: Method[Planning, Planned] = Method("Plan", Planning, Planned)
INSTALL: Method[Installation, Installed] = Method("Install", Installation, Installed)
STATE: Method[None, Configuration] = Method("State", None, Configuration)
WRITE: Method[Update, None] = Method("Write", Update, None)
READ: Method[Tables, Report] = Method("Read", Tables, Report)
RESET_COUNTS: Method[None, None] = Method("ResetCounts", None, None)
# The local controllers'.
CONNECT: Method[None, None] = Method("Connect", None, None)
DIRECT: Method[tuple[Assignment, Outage], Directed] = Method(
    "Direct", tuple[Assignment, Outage], Directed
)
CONFIGURE: Method[Configuration, int] = Method("Configure", Configuration, int)
HEALTH: Method[None, Outage] = Method("Health", None, Outage)
WRITE_DOMAIN: Method[Update, None] = Method("WriteDomain", Update, None)
READ_DOMAIN: Method[Tables, Report] = Method("ReadDomain", Tables, Report)
RESET_DOMAIN: Method[None, None] = Method("ResetDomain", None, None)
# Everyone's. It never returns, so that its failure tells of the controller's death.
LIVE: Method[None, None] = Method("Live", None, None)
