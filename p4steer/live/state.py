"""What a live network leaves in its folder for other commands, and what they can ask of it."""

import fcntl
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pydantic import TypeAdapter

from control_plane.controllers.cluster.rpc import Argument, Method, Peer, Result
from control_plane.controllers.messages import Condition, Requests
from control_plane.planning.model.plan import Decision, Options
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import Rulebook
from data_plane.backends.catalogue import BACKENDS
from p4src.compiler import Program
from p4steer.experiment.routes import RouteTraffic
from p4steer.inputs.failures import Event
from p4steer.inputs.user_algorithm import UserAlgorithm
from p4steer_base.errors import InputError, unknown
from topologies.endpoints import Endpoints, cabling_of
from topologies.model import Topology
from topologies.outage import Outage, degraded, ids_of
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow

STATE_FILE = "live.json"
SWITCHES_FILE = "switches.json"
LOCK_FILE = "live.lock"
LOG_FILE = "live.log"


@dataclass(frozen=True)
class Live:
    """`topology` has its hosts, and `address` is where the daemon of the network listens.

    `flows` are the plan in force, which `algorithm` made with `options`. The switches are set up to
    avoid `outage`. `notice` says what the last change of plan had to wait for or leave undone.
    """

    backend: str
    address: str
    topology: Topology
    program: Program
    switches: Endpoints
    flows: tuple[LabelledFlow, ...]
    algorithm: str
    options: Options
    outage: Outage
    notice: str = ""

    @property
    def working_switches(self) -> list[str]:
        dead = ids_of(self.outage, "switch")
        return [name for name in self.topology.switch if name not in dead]

    def master(self, switch: str) -> str:
        return degraded(self.topology, self.outage).switch[switch].controller

    @cached_property
    def rulebook(self) -> Rulebook:
        return Rulebook(Wiring(self.topology, cabling_of(self.switches)))

    @property
    def in_mininet(self) -> bool:
        return self.backend in BACKENDS and BACKENDS[self.backend].in_mininet

    def flow(self, name: str) -> LabelledFlow:
        flows = {each.flow.id: each for each in self.flows}
        if name not in flows:
            raise InputError(unknown("flow", name, flows))
        return flows[name]

    def switch(self, name: str) -> str:
        if name not in self.topology.switch:
            raise InputError(unknown("switch", name, self.topology.switch))
        return name

    async def ask(self, method: Method[Argument, Result], argument: Argument) -> Result:
        daemon = Peer("the network", self.address)
        try:
            return await daemon.call(method, argument)
        finally:
            await daemon.close()


def is_up(folder: Path) -> bool:
    """The daemon holds a lock for as long as it lives, so this is true even after a crash."""
    try:
        with (folder / LOCK_FILE).open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


def find_live(folder: Path) -> Live:
    if not is_up(folder):
        log = folder / LOG_FILE
        last_words = log.read_text(errors="replace").strip() if log.is_file() else ""
        cause = f"; it stopped with: {last_words}" if last_words else "; start one with `make up`"
        raise InputError(f"{folder}: no network is up there{cause}")
    try:
        return TypeAdapter(Live).validate_json((folder / STATE_FILE).read_bytes())
    except OSError:
        raise InputError(f"{folder}: the network there is still starting, or is stopping") from None


@dataclass(frozen=True)
class Replay:
    """A flow's generated packets, all or only the first of a new microflow; or a capture's."""

    flow: str
    only_one: bool = False
    capture: Path | None = None


@dataclass(frozen=True)
class Replayed:
    """`by_plan` counts the delivered packets whose trail shows the planned route and chain.

    For a shared flow that is the route which their hash selects, and `routes` has each one's part.
    """

    sent: int
    delivered: int
    by_plan: int
    skipped: dict[str, int]
    filtered: int = 0
    routes: tuple[RouteTraffic, ...] = ()


@dataclass(frozen=True)
class Status:
    """`failed_middleboxes` has the switch, the function and the cause of each.

    `condition` is None if no root answered.
    """

    requests: dict[str, int]
    silent_controllers: list[str]
    failed_middleboxes: list[tuple[str, str, str]]
    silent_switches: list[str]
    condition: Condition | None


@dataclass(frozen=True)
class NewPlan:
    """Decisions that were made around `outage`, and how to make them again.

    `own` is the user's function, if `algorithm` names one.
    """

    flows: tuple[Macroflow, ...]
    decisions: tuple[Decision, ...]
    algorithm: str
    own: UserAlgorithm | None
    options: Options
    outage: Outage


@dataclass(frozen=True)
class Changed:
    """What came of a failure or a repair.

    Nothing was done if there is a `refusal`. `seconds` passed until the root said that the switches
    were set up for it, if it did. `problem` is what went wrong in that.
    """

    event: Event
    refusal: str = ""
    seconds: float | None = None
    problem: str = ""


REQUESTS = Method[None, dict[str, Requests]]("Requests")
STATUS = Method[None, Status]("Status")
REPLAY = Method[Replay, Replayed]("Replay")
ENTER_HOST = Method[str | None, list[str]]("EnterHost")
CHANGE = Method[Event, Changed]("Change")
APPLY = Method[NewPlan, int]("Apply")
STOP = Method[None, None]("Stop")
