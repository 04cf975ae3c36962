"""What the controllers are told at their start, and what they say to each other."""

from dataclasses import dataclass, field

from control_plane.controllers.cluster.rpc import Method
from control_plane.controllers.cluster.view import View
from control_plane.planning.model.feedback import FlowStatistics
from control_plane.planning.model.plan import Decision, Options, Solution
from control_plane.planning.paper.directing import Assignment, Directed
from control_plane.planning.sites import Taken, without
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Change, Reading, Rule
from p4src.compiler import Program
from topologies.endpoints import Endpoints, cabling_of
from topologies.model import Topology
from topologies.outage import Outage, Part, degraded
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow
from traffic.packets.distribution import Distribution
from traffic.simulation import BYTES_A_MEGABIT

Flows = tuple[LabelledFlow, ...]
Tables = tuple[str, ...]


@dataclass(frozen=True)
class ControllerSettings:
    """How the control plane works.

    A `flat` one has no dedicated root. With `seconds_a_slot`, a controller of capacity α serves α
    requests in that time, with service times drawn from `seed`. With `recount_expired`, it forgets
    a microflow along with its entry, so that its memory does not grow with the slot.

    With `detect_failures`, it watches its parts and plans around those that fail. It then sends
    heartbeats every `round_s`, and probes too, but no more than `most_probes_a_second`. A
    controller that leaves a heartbeat unanswered for `silence_s` is frozen. Unless it is certain
    that `links_exist`, a link is monitored only after it has answered one probe. If `links_lose`
    frames as the topology says, a link may miss as many more probes as that explains.

    When a plan is replaced, packets that no counter has seen for `quiet_s` longer than their route
    can take are given up for lost.

    If it `replans`, the root can be told to watch the flows' rates. Where planning takes no time on
    the clock, a plan that is made under traffic waits `planning_s`.

    With `pinning`, a connection stays on its stateful middleboxes. It has ended once it has been
    silent for `connection_idle_s`, unless its function has a timeout of its own.
    """

    flat: bool = False
    detect_failures: bool = False
    seconds_a_slot: float | None = None
    idle_timeout_s: float = 30.0
    recount_expired: bool = False
    seed: int = 0
    round_s: float = 0.08
    most_probes_a_second: float = 400
    silence_s: float = 2.0
    links_exist: bool = True
    quiet_s: float = 1.0
    replans: bool = False
    planning_s: float = 0.0
    links_lose: bool = False
    pinning: bool = True
    connection_idle_s: float = 30.0


@dataclass(frozen=True)
class Deployment:
    """The network and its gRPC addresses.

    Users' algorithms are run by whoever listens at `planner_address`. `view` is what the testbed
    knew when it started the controller.
    """

    topology: Topology
    program: Program
    switches: Endpoints
    controller_addresses: dict[str, str]
    planner_address: str
    settings: ControllerSettings
    view: View

    def wiring(self) -> Wiring:
        return Wiring(self.topology, cabling_of(self.switches))


@dataclass(frozen=True)
class Watch:
    """The root reads the flows' counters every `period_s` of its clock.

    A flow of 1 Mbit/s sends `bytes_a_second` by that clock, on which a second takes `stretch`.
    """

    period_s: float
    bytes_a_second: float = BYTES_A_MEGABIT
    stretch: float = 1.0


@dataclass(frozen=True)
class Measured:
    """At `time_s` of its watch, the root had this `plan` in force, and links carried so much."""

    time_s: float
    plan: tuple[Decision, ...]
    link_mbps: tuple[tuple[str, str, float], ...]


@dataclass(frozen=True)
class Planning:
    """With `statistics`, the flows are planned as predicted from those, and not as declared.

    An `algorithm` that is not built in has the name that the testbed knows it by. If it
    `is_controller`, it decides by itself when to change the plan, from what is `measured`. The
    routes that drain have `taken` some of the network.
    """

    flows: tuple[Macroflow, ...]
    algorithm: str
    options: Options
    statistics: tuple[FlowStatistics, ...] = ()
    outcomes: tuple[dict[str, float], ...] = ()
    is_controller: bool = False
    measured: Measured | None = None
    taken: Taken = ()

    def network(self, topology: Topology, outage: Outage) -> Topology:
        """What is left to plan with."""
        return without(degraded(topology, outage), self.taken)


@dataclass(frozen=True)
class Planned:
    solution: Solution
    seconds: float
    outage: Outage


@dataclass(frozen=True)
class Installation:
    """`outage` is what the decisions were planned around.

    Without `hitless`, the last slot's rules and microflows are cleared away first. `moved` is the
    share of the traffic that it reroutes, if the rates are known better than by their forecast.
    """

    planning: Planning
    decisions: tuple[Decision, ...]
    outage: Outage
    hitless: bool
    moved: float | None = None


@dataclass(frozen=True)
class Installed:
    """`writes` counts the entries inserted, modified and deleted, but for admitted microflows."""

    flows: Flows
    writes: int


@dataclass(frozen=True)
class PlanChange:
    """A plan replaced another `at` this time of the event loop's clock, and changed these `flows`.

    It `moved` this share of the traffic. The old plan's last rules were gone at `settled_at`.
    """

    at: float
    version: tuple[int, int]
    flows: Flows
    moved: float = 0.0
    settled_at: float | None = None


@dataclass(frozen=True)
class Configuration:
    """What the switches must hold, and all that a new root needs to go on.

    `plan` has the flows in force, as decided from `planning` with `planned_around` out of order.
    The `retiring` ones keep their rules, hidden by newer ones, until their last packet has left.
    The `staged` ones have every rule but those that let packets in. Plain traffic avoids `outage`.
    `changes` are the latest that were made under traffic.

    A `version` is the term of the root that sent it, and a serial number. While `is_starting`,
    switches are given their program.
    """

    version: tuple[int, int] = (0, 0)
    is_starting: bool = False
    plan: Flows = ()
    retiring: Flows = ()
    staged: Flows = ()
    last_label: int = 0
    planning: Planning | None = None
    planned_around: Outage = frozenset()
    changes: tuple[PlanChange, ...] = ()
    outage: Outage = frozenset()
    watch: Watch | None = None


@dataclass(frozen=True)
class Sender:
    """Who speaks, and which controllers it takes to be in service."""

    name: str
    view: View


@dataclass(frozen=True)
class Health:
    """What a controller knows of the switches that it is master of.

    It has no control of the `lost` ones, each for the cause given. The others are `reached`. Their
    `silent` links and middleboxes have missed a few probes, and the `overdue` ones more than any
    congestion explains.
    """

    sender: Sender
    reached: tuple[str, ...] = ()
    lost: dict[str, str] = field(default_factory=dict)
    silent: tuple[Part, ...] = ()
    overdue: tuple[Part, ...] = ()


@dataclass(frozen=True)
class Condition:
    """The root's account of the network.

    The switches are set up to avoid `outage`, and `changed_at` says when, by the event loop's
    clock, that first became so or ceased to be for each part. `failed` is what it now takes to be
    out of order, with a cause where it knows one. It `is_settled` if it has nothing left to do.
    `problem` is what went wrong in its last recovery. It has made so many `writes` in its term.
    `notice` says what its last change of plan had to wait for or leave undone.
    """

    view: View
    version: tuple[int, int]
    outage: Outage
    changed_at: tuple[tuple[Part, float], ...]
    failed: tuple[tuple[Part, str], ...]
    is_settled: bool
    problem: str
    planning_seconds: float
    writes: int = 0
    notice: str = ""


@dataclass(frozen=True)
class Update:
    change: Change
    rules: tuple[Rule, ...]


@dataclass(frozen=True)
class Requests:
    """A local controller's count in this slot. A microflow can cause several packet-ins.

    A packet-in is `refused` when too many are waiting.
    `response_ms` is a request's waiting and service, where service is given a time.
    """

    microflows: int
    packet_ins: int
    refused: int = 0
    response_ms: Distribution | None = None


@dataclass(frozen=True)
class Report:
    """Entries with their counters as the switches gave them, and the local controllers' counts.

    It accounts for `switches`: those that were read, and those that are known to be lost.
    Controllers hold packets with the `waiting` labels.
    """

    readings: tuple[Reading, ...]
    requests: dict[str, Requests]
    admitted: int = 0
    switches: tuple[str, ...] = ()
    waiting: tuple[int, ...] = ()


@dataclass(frozen=True)
class Written:
    """How many entries were written, and the switches accounted for, as in a Report."""

    writes: int
    switches: tuple[str, ...]


# The root's.
START = Method[None, None]("Start")
PLAN = Method[Planning, Planned]("Plan")
INSTALL = Method[Installation, Installed]("Install")
STATE = Method[None, Configuration]("State")
CONDITION = Method[None, Condition]("Condition")
WATCH = Method[Watch | None, None]("Watch")
AWAIT_CHANGE = Method[tuple[int, int], None]("AwaitChange")
WRITE = Method[Update, None]("Write")
READ = Method[Tables, Report]("Read")
RESET_COUNTS = Method[None, None]("ResetCounts")
# The local controllers'.
DIRECT = Method[tuple[Assignment, Outage, Taken], Directed]("Direct")
CONFIGURE = Method[tuple[Sender, Configuration], Written]("Configure")
FENCE = Method[Sender, None]("Fence")
COUNT_TRAFFIC = Method[tuple[Part, ...], list[int]]("CountTraffic")
WRITE_DOMAIN = Method[Update, list[str]]("WriteDomain")
READ_DOMAIN = Method[Tables, Report]("ReadDomain")
RESET_DOMAIN = Method[None, None]("ResetDomain")
# Every controller's.
HEARTBEAT = Method[Sender, Health]("Heartbeat")
VIEW = Method[None, View]("View")
# The testbed's, for users' algorithms.
PLAN_OWN = Method[tuple[Planning, Outage], Planned]("PlanOwn")
