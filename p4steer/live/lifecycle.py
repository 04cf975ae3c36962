"""Bringing a network up, and down again."""

import asyncio
import fcntl
import pickle
import subprocess
import sys
import time
from pathlib import Path

from control_plane.planning.planner import plan_slot
from data_plane.backends.catalogue import EXTERNAL, Backend
from data_plane.child import ProcessFailed
from p4src.compiler import compiled_program
from p4steer.inputs.preflight import check_live_addresses, checked_wiring
from p4steer.inputs.scenario import Scenario
from p4steer.live import state
from p4steer.live.daemon import DaemonConfig
from p4steer.output.documents import plan_document
from p4steer.output.results_folder import ResultsFolder
from topologies.endpoints import cabling_of, read_endpoints
from topologies.errors import InputError
from topologies.wiring import Wiring

_STOP_TIMEOUT_S = 60.0


def start(
    scenario: Scenario,
    backend: Backend,
    folder: Path,
    switches: Path | None = None,
    shaping: bool = True,
) -> None:
    """Returns once the first slot's plan is installed. `switches` is for the external backend."""
    program = compiled_program()
    wiring = checked_wiring(scenario, program)
    if backend.in_mininet:
        check_live_addresses(wiring)
    if external_switches := switches and read_endpoints(switches, wiring):
        wiring = Wiring(wiring.topology, cabling_of(external_switches))
    plan = plan_slot(scenario.topology, scenario.slots[0], scenario.planner, scenario.options)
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
        results.save(plan_document(scenario, [plan]))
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
                    plan,
                    external_switches or None,
                    shaping,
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


def stop(folder: Path) -> bool:
    """Whether there was a network to stop. Returns once its last process has gone."""
    if not state.is_up(folder):
        _remove_state(folder)
        return False

    async def ask() -> None:
        async with state.find_live(folder).daemon() as daemon:
            await daemon.call(state.STOP, None)

    asyncio.run(ask())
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
