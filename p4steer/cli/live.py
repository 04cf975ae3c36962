"""The commands for a network that stays up."""

import asyncio
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, cast

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import AsGiven, Json, Only, Without
from p4steer.inputs.settings import Dynamics, Inputs, Setup
from p4steer.views.exits import FAILED
from p4steer_base.errors import InputError, unknown

if TYPE_CHECKING:
    from p4steer.live.state import Live

DEFAULT_FOLDER = Path("results", "live")
Folder = Annotated[Path, typer.Option("--out", help="The network's folder, as given to up.")]
Flow = Annotated[str, typer.Argument(help="A macroflow's id.")]
What = Annotated[
    str,
    typer.Argument(
        help="link:A,B, switch:S, middlebox:S, controller:C or freeze:C. C can be root."
    ),
]
_STATUS_TIMEOUT_S = 3.5


def up(
    inputs: Annotated[Inputs, Without("slots")],
    setup: Annotated[Setup, Only("backend allow_programs")],
    dynamics: Annotated[Dynamics, Only("replan_every_s no_pinning")],
    options: Options,
    switches: Annotated[
        Path | None, typer.Option(help="Drive the switches that this file lists.")
    ] = None,
    shaping: Annotated[
        bool, typer.Option(help="In Mininet, give each link its capacity, delay and loss.")
    ] = True,
    out: Annotated[Path, typer.Option(help="A folder for this network alone.")] = DEFAULT_FOLDER,
    healing: Annotated[bool, typer.Option(help="Watch for failures, and plan around them.")] = True,
) -> None:
    """Start the network with the first slot's plan installed, and leave it running."""
    from data_plane.backends.catalogue import EXTERNAL, SIMULATOR, choose_backend
    from p4steer.experiment.choices import check_backend
    from p4steer.inputs.scenario import load_scenario
    from p4steer.live.lifecycle import start

    scenario = load_scenario(**vars(replace(inputs, slots=1)), options=options)
    if switches and setup.backend != "auto":
        raise InputError("--switches and --backend exclude each other")
    chosen = EXTERNAL if switches else choose_backend(setup.backend)
    if chosen is SIMULATOR:
        raise InputError("the simulator's time passes only in a run, so it cannot be left up")
    check_backend(scenario, chosen, setup.allow_programs)
    print(chosen.announcement(), flush=True)
    start(scenario, chosen, out, switches, shaping, healing, dynamics)
    print(f"{scenario.topology.name} is up in {out}")


def down(
    folder: Annotated[Path | None, typer.Argument(help="The same as --out.")] = None,
    out: Folder = DEFAULT_FOLDER,
) -> None:
    """Stop a network that `up` started."""
    from p4steer.live.lifecycle import stop

    if folder and out not in (folder, DEFAULT_FOLDER):
        raise InputError(f"--out names {out}, and the argument {folder}; give one folder")
    folder = folder or out
    print(f"The network in {folder} is down" if stop(folder) else f"No network was up in {folder}")


def status(out: Folder = DEFAULT_FOLDER, json: Json = False) -> None:
    """Show a live network's flows with their hosts and addresses, and what is out of order."""
    from control_plane.errors import ControlError
    from p4steer.live import display, state

    asking = state.find_live(out).ask(state.STATUS, None)
    try:
        found = asyncio.run(asyncio.wait_for(asking, _STATUS_TIMEOUT_S))
    except TimeoutError:
        raise ControlError(f"the process that keeps the network in {out} does not answer") from None
    display.show_status(state.find_live(out), found, json)


def fail(what: What, out: Folder = DEFAULT_FOLDER) -> None:
    """Break a part of a live network, and show how the controllers work around it."""
    _change(what, out, is_repair=False)


def repair(what: What, out: Folder = DEFAULT_FOLDER) -> None:
    """Repair a part of a live network, however it failed."""
    _change(what, out, is_repair=True)


def apply(
    inputs: Annotated[Inputs, Without("topology slots capacity_unit"), AsGiven()],
    options: Annotated[Options, AsGiven()],
    out: Folder = DEFAULT_FOLDER,
) -> None:
    """Move a live network to a new plan without losing a packet. Settings not given stay."""
    from p4steer.inputs.scenario import load_scenario
    from p4steer.live import display, lifecycle, state

    before, given = state.find_live(out), cast(dict[str, Any], inputs)
    kept: dict[str, Any] = {"flows": out / "flows.csv", "algorithm": before.algorithm}
    # These two are the last algorithm's own, and another may not take them.
    unset: dict[str, Any] = {"objective": None, "max_routes": None} if "algorithm" in given else {}
    settings = replace(before.options, **unset | cast(dict[str, Any], options))
    scenario = load_scenario(out / "topology.json", **kept | given, slots=1, options=settings)
    if scenario.options.allow_overload:
        raise InputError("--allow-overload needs the queues of `run --backend simulator`")
    if "seed" in cast(dict[str, Any], options):
        scenario.check_seed()
    writes = lifecycle.apply(scenario, out)
    print(f"The new plan is in force; it took {writes} rule writes")
    display.show_changes(before, state.find_live(out))


def _change(what: str, out: Path, is_repair: bool) -> None:
    from control_plane.errors import ControlError
    from p4steer.inputs.failures import parse_event
    from p4steer.live import display, state

    before = state.find_live(out)
    try:
        event = parse_event(what, before.topology, is_repair)
    except ValueError as error:
        raise InputError(f"{what}: {error}") from None
    changed = asyncio.run(before.ask(state.CHANGE, event))
    if changed.refusal:
        raise InputError(f"{what}: {changed.refusal}")
    done = {"fail": "has failed", "freeze": "is frozen", "repair": "is repaired"}[event.action]
    noticed = (
        f"; the controllers dealt with it in {changed.seconds:.2f} s"
        if changed.seconds is not None
        else ""
    )
    print(f"{changed.event.part} {done}{noticed}")
    display.show_changes(before, state.find_live(out))
    if changed.problem:
        raise ControlError(changed.problem)


def rules(
    switch: Annotated[str | None, typer.Option(help="Only this switch.")] = None,
    table: Annotated[str | None, typer.Option(help="Only this table.")] = None,
    flow: Annotated[str | None, typer.Option(help="Only this macroflow's entries.")] = None,
    diff: Annotated[bool, typer.Option("--diff", help="Only what differs from the plan.")] = False,
    out: Folder = DEFAULT_FOLDER,
    json: Json = False,
) -> None:
    """Read the switches' entries and counters over P4Runtime. A difference exits with 1."""
    from p4steer.live import display, state
    from p4steer.live.reading import Inspector

    live = state.find_live(out)
    inspector, wanted = Inspector(live), flow and live.flow(flow).flow.id
    switches = [live.switch(switch)] if switch else list(live.topology.switch)
    if switch and switch not in live.working_switches:
        raise InputError(f"switch {switch} is out of order; see `p4steer status`")
    tables = [inspector.table(table)] if table else inspector.tables
    found = asyncio.run(inspector.read(switches, tables))
    if not diff:
        chosen = [each for each in found if not wanted or inspector.flow_of(each.rule) == wanted]
        display.show_rules(inspector, chosen, json)
        return
    differences = [
        each
        for each in inspector.differences(found, switches, tables)
        if not wanted or inspector.flow_of(each.planned or each.rule) == wanted
    ]
    display.show_differences(inspector, differences, json)
    if differences:
        raise typer.Exit(FAILED)


def trace(flow: Flow, out: Folder = DEFAULT_FOLDER, json: Json = False) -> None:
    """Send one packet of a macroflow, and show each hop as the switches counted it."""
    from p4steer.live import display, state
    from p4steer.live.observing import observe, trace_events

    live = state.find_live(out)
    seen = asyncio.run(observe(live, state.Replay(flow, only_one=True)))
    if not display.show_trace(
        live, live.flow(flow), list(trace_events(live, flow, seen)), seen, json
    ):
        raise typer.Exit(FAILED)


def replay(
    flow: Flow,
    pcap: Annotated[
        Path | None, typer.Option(help="Send this capture's packets as the flow.")
    ] = None,
    out: Folder = DEFAULT_FOLDER,
    json: Json = False,
) -> None:
    """Send a macroflow's packets, and report the ratio that its chain achieved."""
    from p4steer.live import display, state
    from p4steer.live.observing import observe

    live = state.find_live(out)
    seen = asyncio.run(observe(live, state.Replay(flow, capture=pcap and pcap.absolute())))
    if not display.show_replay(live, live.flow(flow), seen, json):
        raise typer.Exit(FAILED)


def shell(
    switch: Annotated[str, typer.Argument(help="A switch's id.")], out: Folder = DEFAULT_FOLDER
) -> None:
    """Open p4runtime-shell on a switch, as a backup that can only read."""
    from p4steer.live.shell import shell_command
    from p4steer.live.state import find_live

    live = find_live(out)
    _become(shell_command(live, live.switch(switch)))


def host(
    name: Annotated[str, typer.Argument(help="A host's id, or a switch's for its first host.")],
    program: Annotated[list[str], typer.Argument(help="After --: the program and its arguments.")],
    out: Folder = DEFAULT_FOLDER,
) -> None:
    """Run a program on a host of a Mininet network."""
    from p4steer.live import state

    live = state.find_live(out)
    if not live.in_mininet:
        raise InputError(
            f"hosts on the {live.backend} backend cannot run programs; use mininet or bmv2"
        )
    wiring = live.rulebook.wiring
    hosts = {switch: at[0] for switch, at in wiring.hosts_at.items() if at} | wiring.hosts
    if name not in hosts:
        raise InputError(unknown("host", name, hosts))
    _become([*asyncio.run(_entering(live, hosts[name].id)), "--", *program])


def capture(
    a: Annotated[str, typer.Argument(help="The switch at one end of a link.")],
    b: Annotated[str, typer.Argument(help="The switch at its other end.")],
    out: Folder = DEFAULT_FOLDER,
) -> None:
    """Write a Mininet link's frames to standard output as pcap, for tshark or Wireshark."""
    from data_plane.emulation.fabric import interface_name
    from p4steer.live import state

    live = state.find_live(out)
    wiring, ends = live.rulebook.wiring, (live.switch(a), live.switch(b))
    if not live.in_mininet:
        raise InputError(
            f"links on the {live.backend} backend cannot be captured live; use mininet or bmv2"
        )
    if ends not in wiring.port:
        raise InputError(f"there is no link from {a} to {b}")
    if sys.stdout.isatty():
        raise InputError("a capture is binary: pipe it to `tshark -i -`, or redirect it to a file")
    tap = [sys.executable, "-P", "-m", "data_plane.emulation.tap"]
    _become(
        [
            *asyncio.run(_entering(live, None)),
            "--",
            *tap,
            interface_name(wiring, a, wiring.port[ends]),
        ]
    )


async def _entering(live: "Live", host: str | None) -> list[str]:
    from p4steer.live.state import ENTER_HOST

    return [*await live.ask(ENTER_HOST, host), f"--wd={Path.cwd()}"]


def _become(command: list[str]) -> NoReturn:
    os.execvp(command[0], command)
