"""Bringing a network up, moving it to a new plan, and bringing it down again."""

import asyncio
import fcntl
import pickle
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

from control_plane.planning.model.moves import PreviousSlot
from control_plane.planning.planner import SlotPlan, plan_slot, topology_for
from data_plane.backends.catalogue import BACKENDS, EXTERNAL, Backend
from data_plane.child import ProcessFailed
from data_plane.emulation.shaping import warn_of_plain_links
from p4src.compiler import Program, compiled_program
from p4steer.experiment.networks.emulation import Emulation
from p4steer.experiment.preflight import check_live_addresses, checked_wiring
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import Dynamics
from p4steer.inputs.unused import warn_if_planned_once
from p4steer.inputs.user_algorithm import UserAlgorithm
from p4steer.live import state
from p4steer.live.daemon import DaemonConfig
from p4steer.results.documents import as_json
from p4steer.results.folder import ResultsFolder
from p4steer.results.tables import slot_result
from p4steer.views.results import Results
from p4steer_base.errors import InputError, warn
from topologies.endpoints import cabling_of, read_endpoints
from topologies.outage import Outage, degraded
from topologies.wiring import Wiring
from traffic.simulation import Simulation

_STOP_TIMEOUT_S = 60.0


def start(
    scenario: Scenario,
    backend: Backend,
    folder: Path,
    switches: Path | None = None,
    shaping: bool = True,
    healing: bool = True,
    dynamics: Dynamics | None = None,
) -> None:
    """Returns once the first slot's plan is installed. `switches` is for the external backend."""
    program = compiled_program()
    dynamics = dynamics or Dynamics()
    Emulation(backend).controller_settings(scenario.topology, dynamics, 0)  # It checks the period.
    dynamics.check_pinning(scenario.topology.keeps_state, may_change=True)
    wiring = _checked_wiring(scenario, program, backend, 1 + dynamics.holds_two_plans)
    if backend.in_mininet:
        check_live_addresses(wiring)
    if not (shaping or backend.in_mininet):
        warn(f"--no-shaping has no effect: the backend {backend.name} shapes no link")
    warn_if_planned_once(scenario.options, 1, healing or dynamics.replan_every_s)
    scenario.check_seed()
    if not switches:
        warn_of_plain_links(scenario.topology, backend, shaping)
    if external_switches := switches and read_endpoints(switches, wiring):
        wiring = Wiring(wiring.topology, cabling_of(external_switches))
    plan = plan_slot(
        scenario.topology, next(scenario.outlooks()).expected, scenario.planner, scenario.options
    )
    results = ResultsFolder(folder, scenario, "plan.json")
    with (folder / state.LOCK_FILE).open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder}: a network is already up there; take it down, or choose another --out"
            ) from None
        _remove_state(folder)
        if not switches and (folder / state.SWITCHES_FILE).exists():
            raise InputError(
                f"{folder / state.SWITCHES_FILE}: would be overwritten; choose another --out"
            )
        results.save(_plan_file(scenario, plan))
        with (folder / state.LOG_FILE).open("wb") as log:
            daemon = subprocess.Popen(
                [sys.executable, "-P", "-m", "p4steer.live"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                pass_fds=[lock.fileno()],
                start_new_session=True,
            )
    assert daemon.stdin is not None and daemon.stdout is not None
    try:
        with daemon.stdin:
            pickle.dump(
                DaemonConfig(
                    folder.absolute(),
                    wiring,
                    backend,
                    program,
                    _new_plan(scenario, plan, frozenset()),
                    external_switches or None,
                    shaping,
                    healing,
                    dynamics.replan_every_s,
                    not dynamics.no_pinning,
                ),
                daemon.stdin,
            )
        # If this process is killed first, the daemon's "ready" finds no reader, and it stops.
        with daemon.stdout:
            if not daemon.stdout.readline():
                daemon.wait()
                cause = (folder / state.LOG_FILE).read_text(errors="replace").strip()
                raise ProcessFailed(cause.removeprefix("error: the run failed: "))
    except KeyboardInterrupt:
        daemon.terminate()
        daemon.wait()
        raise


def apply(scenario: Scenario, folder: Path) -> int:
    """Move a live network to the plan of the scenario's first slot. Gives the rules written."""
    live = state.find_live(folder)
    scenario = replace(scenario, topology=live.topology)
    if topology_for(live.topology, scenario.planner).controllers != live.topology.controllers:
        raise InputError(
            f"{scenario.algorithm} runs with one controller, so it needs a network of its own"
        )
    hosts_at = live.rulebook.wiring.hosts_at
    ends = ((flow, end) for flow in scenario.flows for end in (flow.source, flow.destination))
    if problems := [
        f"{flow.place}: the live network has no host at {end}; give the topology one, and start "
        "it again"
        for flow, end in ends
        if not hosts_at[end]
    ]:
        raise InputError(*problems)
    _checked_wiring(scenario, live.program, BACKENDS.get(live.backend, EXTERNAL), plans_at_once=2)
    results = ResultsFolder(folder, scenario, "plan.json")
    left = degraded(live.topology, live.outage)
    old = PreviousSlot(tuple(e.flow for e in live.flows), tuple(e.decision for e in live.flows))
    plan = plan_slot(
        left, next(scenario.outlooks()).expected, scenario.planner, scenario.options, old
    )
    writes = asyncio.run(live.ask(state.APPLY, _new_plan(scenario, plan, live.outage)))
    results.save(_plan_file(scenario, plan, live.outage))
    return writes


def _checked_wiring(
    scenario: Scenario, program: Program, backend: Backend, plans_at_once: int
) -> Wiring:
    network = Emulation(backend)
    workload = network.generated_traffic(scenario, Simulation())
    return checked_wiring(scenario, program, network, workload, plans_at_once)


def _plan_file(scenario: Scenario, plan: SlotPlan, outage: Outage = frozenset()) -> dict[str, str]:
    results = Results.of(scenario)
    results.append(slot_result(results.topology, plan, outage, scenario.options.split_chains))
    return {"plan.json": as_json(results.document)}


def _new_plan(scenario: Scenario, plan: SlotPlan, outage: Outage) -> state.NewPlan:
    own = scenario.planner if isinstance(scenario.planner, UserAlgorithm) else None
    name = f"{own.path}:{own.function}" if own else scenario.algorithm
    return state.NewPlan(plan.slot.flows, plan.decisions, name, own, scenario.options, outage)


def stop(folder: Path) -> bool:
    """Whether there was a network to stop. Returns once its last process has gone."""
    if not state.is_up(folder):
        _remove_state(folder)
        return False
    asyncio.run(state.find_live(folder).ask(state.STOP, None))
    deadline = time.monotonic() + _STOP_TIMEOUT_S
    while state.is_up(folder):
        if time.monotonic() > deadline:
            raise ProcessFailed(
                f"the network in {folder} did not stop within {_STOP_TIMEOUT_S:g} s"
            )
        time.sleep(0.05)
    return True


def _remove_state(folder: Path) -> None:
    """What a daemon that was killed left behind."""
    if (file := folder / state.STATE_FILE).exists():
        if f'"backend":"{EXTERNAL.name}"'.encode() not in file.read_bytes():
            (folder / state.SWITCHES_FILE).unlink(missing_ok=True)
        file.unlink()
