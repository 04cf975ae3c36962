"""`plan` and `run`."""

import sys
from dataclasses import replace
from pathlib import Path

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import Json
from p4steer.inputs.settings import Dynamics, Forecasting, Inputs, Saving, Setup, WhatIf
from p4steer.views.exits import FAILED, interruptible
from traffic.simulation import Simulation


def plan(
    inputs: Inputs,
    forecasting: Forecasting,
    what_if: WhatIf,
    saving: Saving,
    options: Options,
    json: Json = False,
) -> None:
    """Choose each macroflow's report switch, middlebox and route, and validate the plan."""
    from p4steer.inputs.scenario import load_scenario
    from p4steer.planning import plan_scenario
    from p4steer.results.documents import as_json
    from p4steer.views.terminal import SlotPrinter, plain_console

    scenario = load_scenario(**vars(inputs), options=options, forecasting=forecasting)
    if json:
        sys.stdout.write(as_json(plan_scenario(scenario, what_if, saving.out).document))
    else:
        printer = SlotPrinter(plain_console(), len(scenario.slots))
        printer.conclude(
            plan_scenario(scenario, what_if, saving.out, printer.show, printer.console)
        )
        if saving.out:
            printer.console.print(f"Results: {saving.out}")


def run(
    inputs: Inputs,
    forecasting: Forecasting,
    setup: Setup,
    simulation: Simulation,
    dynamics: Dynamics,
    options: Options,
    json: Json = False,
) -> None:
    """Install the plan on switches, send packets, and compare what they did with the plan."""
    from p4steer.inputs.scenario import load_scenario
    from p4steer.results.documents import as_json
    from p4steer.results.folder import default_folder
    from p4steer.run import run_scenario
    from p4steer.views.bar import progress_bar
    from p4steer.views.progress import ConsoleObserver
    from p4steer.views.terminal import SlotPrinter, plain_console, print_verdict

    scenario = load_scenario(**vars(inputs), options=options, forecasting=forecasting)
    console = plain_console(stderr=json)
    out = setup.out or default_folder(scenario.topology, Path(inputs.algorithm).name)
    printer, where = SlotPrinter(console, len(scenario.slots)), vars(replace(setup, out=out))
    with progress_bar(console, in_percent=True) as show:
        observer = ConsoleObserver(printer, show)
        results = interruptible(
            run_scenario(
                scenario, **where, observer=observer, dynamics=dynamics, simulation=simulation
            )
        ).results
    if json:
        sys.stdout.write(as_json(results.document))
    printer.conclude(results)
    print_verdict(console, results, out)
    if not results.passed:
        raise typer.Exit(FAILED)
