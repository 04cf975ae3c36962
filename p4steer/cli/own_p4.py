"""`run-p4`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from p4steer.cli.parameters import Json
from p4steer.own_p4.settings import NetworkSettings, ProgramRun
from p4steer_base.errors import InputError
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
    json: Json = False,
) -> None:
    """Run your own P4 program on a simulated network, with true rates and queues."""
    from p4steer.own_p4.network import P4Network
    from p4steer.results.documents import as_json
    from p4steer.views.terminal import plain_console

    out, console = run.out or Path("results", f"{program.stem}-p4"), plain_console(stderr=json)
    with P4Network(program, run.topology, **vars(network)) as switches:
        if not (run.flows or run.send):
            raise InputError(
                "the program and its entries load, but give --flows or --send to run it"
            )
        results = switches.simulate(run.flows, send=run.send, out=out, simulation=simulation)
    if json:
        sys.stdout.write(as_json(results.document))
    console.print(repr(results))
    console.print(f"Results: {out / 'report.html'}")
