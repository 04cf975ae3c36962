"""`run-p4`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from p4steer.cli.parameters import Json
from p4steer.own_p4.settings import NetworkSettings, ProgramRun, Script
from p4steer_base.errors import InputError, warn
from traffic.simulation import Simulation

Program = Annotated[
    Path,
    typer.Argument(
        metavar="PROGRAM", help="A v1model .p4 file, or p4c's JSON with its P4Info beside it."
    ),
]


def run_p4(
    program: Program,
    run: ProgramRun,
    network: NetworkSettings,
    simulation: Simulation,
    script: Script,
    json: Json = False,
) -> None:
    """Run your own P4 program on a simulated network, with true rates and queues."""
    from p4steer.inputs.user_algorithm import UserAlgorithm, load_function
    from p4steer.own_p4.agenda import call_user
    from p4steer.own_p4.network import P4Network
    from p4steer.results.documents import as_json
    from p4steer.views.terminal import plain_console
    from p4steer_base.text import read_text

    out, console = run.out or Path("results", f"{program.stem}-p4"), plain_console(stderr=json)
    if network.controller_delay_ms and not run.controller:
        warn("--controller-delay-ms has no effect without --controller")
    with (
        P4Network(program, run.topology, **vars(network)) as switches,
        redirect_stdout(sys.stderr if json else sys.stdout),  # A controller may print.
    ):
        if not (run.flows or run.send or run.controller):
            raise InputError(
                "the program and its entries load, but give --flows or --send to run it"
            )
        if file := run.controller:
            control = load_function(UserAlgorithm(str(file.absolute()), "control", read_text(file)))
            call_user(f"{file}: control failed", control, switches)
        results = switches.simulate(
            run.flows, send=run.send, out=out, simulation=simulation, script=script
        )
    if json:
        sys.stdout.write(as_json(results.document))
    console.print("\n".join([repr(results), *results.stories()]))
    console.print(f"Results: {out / 'report.html'}")
