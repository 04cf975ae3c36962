"""`plan` and `run`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import (
    Algorithm,
    AllowPrograms,
    Backend,
    Demands,
    Flows,
    Json,
    Out,
    Slots,
    Topology,
)
from p4steer.inputs.defaults import DEFAULT_ALGORITHM, DEFAULT_DEMANDS
from p4steer.output.exits import FAILED, interruptible
from topologies.errors import warn


def plan(
    topology: Topology,
    options: Options,
    flows: Flows = None,
    algorithm: Algorithm = DEFAULT_ALGORITHM,
    slots: Slots = None,
    demands: Demands = DEFAULT_DEMANDS,
    json: Json = False,
) -> None:
    """Choose each macroflow's report switch, middlebox and route, and validate the plan."""
    from control_plane.planning.planner import plan_slot
    from p4steer.inputs.scenario import load_scenario
    from p4steer.output.documents import as_json, plan_document
    from p4steer.output.terminal import plain_console, print_plan
    from traffic.packets.payloads import unproducible

    scenario = load_scenario(
        topology, flows, slots=slots, demands=demands, algorithm=algorithm, options=options
    )
    if problems := unproducible(scenario.topology, scenario.flows):
        warn(f"this can be planned but not run: {problems[0]}")
    plans = (
        plan_slot(scenario.topology, each, scenario.planner, options) for each in scenario.slots
    )
    if json:
        sys.stdout.write(as_json(plan_document(scenario, list(plans))))
    else:
        for each in plans:
            print_plan(plain_console(), each)


def run(
    topology: Topology,
    options: Options,
    flows: Flows = None,
    algorithm: Algorithm = DEFAULT_ALGORITHM,
    backend: Backend = "auto",
    slots: Slots = None,
    demands: Demands = DEFAULT_DEMANDS,
    pcap: Annotated[bool, typer.Option("--pcap", help="Capture every switch link.")] = False,
    fail: Annotated[
        list[str] | None,
        typer.Option(
            help="Break link:A,B, switch:S, middlebox:S or controller:C, or freeze:C, @SLOT. "
            "C can be root."
        ),
    ] = None,
    repair: Annotated[
        list[str] | None, typer.Option(help="Repair what --fail broke: WHAT@SLOT.")
    ] = None,
    continuous: Annotated[
        bool, typer.Option("--continuous", help="Keep sending while plans change.")
    ] = False,
    feedback: Annotated[
        bool, typer.Option("--feedback", help="Plan from measured rates and ratios.")
    ] = False,
    flat: Annotated[
        bool, typer.Option("--flat", help="Have the local controllers elect the root.")
    ] = False,
    serve_at_capacity: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="Measure set-up time, with a slot's second stretched to this."
        ),
    ] = None,
    duration: Annotated[
        float | None, typer.Option(help="On the simulator: virtual seconds a slot (1).")
    ] = None,
    arrivals: Annotated[
        str | None, typer.Option(help="On the simulator: poisson (the default) or even.")
    ] = None,
    load: Annotated[
        float | None, typer.Option(help="On the simulator: send this many times each rate (1).")
    ] = None,
    traffic: Annotated[
        Path | None,
        typer.Option(help="Send this capture's packets, each as the flow that matches it."),
    ] = None,
    allow_programs: AllowPrograms = False,
    out: Out = None,
    json: Json = False,
) -> None:
    """Install the plan on switches, send packets, and compare what they did with the plan."""
    from p4steer.inputs.dynamics import Dynamics
    from p4steer.inputs.scenario import load_scenario
    from p4steer.output.documents import as_json, result_document
    from p4steer.output.progress import observing
    from p4steer.output.results_folder import default_folder
    from p4steer.output.terminal import plain_console
    from p4steer.run import run_scenario
    from traffic.packets.true_rates import Simulation

    console = plain_console(stderr=json)
    scenario = load_scenario(
        topology, flows, slots=slots, demands=demands, algorithm=algorithm, options=options
    )
    out = out or default_folder(scenario.topology, Path(algorithm).name)
    dynamics = Dynamics(
        continuous, feedback, flat, tuple(fail or ()), serve_at_capacity, tuple(repair or ())
    )
    asked: dict[str, Any] = {"duration_s": duration, "arrivals": arrivals, "load": load}
    given = {name: value for name, value in asked.items() if value is not None}
    with observing(console) as observer:
        result = interruptible(
            run_scenario(
                scenario,
                backend,
                out=out,
                pcap=pcap,
                observer=observer,
                dynamics=dynamics,
                simulation=Simulation(**given) if given else None,
                traffic=traffic,
                allow_programs=allow_programs,
            )
        )
    if json:
        sys.stdout.write(as_json(result_document(scenario, result.backend, result.slots)))
    if not result.passed:
        console.print(f"FAIL: the packets contradicted the plan. Results: {out}", style="bold red")
        raise typer.Exit(FAILED)
    dropped = sum(verdict.dropped for _, verdict in result.slots)
    outcome = (
        f"full queues dropped {dropped:,} packets, and the rest did what the plan said"
        if dropped
        else "the packets did what the plan said"
    )
    console.print(f"PASS: {outcome}. Results: {out}", style="bold green")
