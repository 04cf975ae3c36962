"""`convert`, `doctor` and `switch`."""

from pathlib import Path
from typing import Annotated

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import Demands, Flows, Slots, Topology
from p4steer.inputs.defaults import DEFAULT_DEMANDS
from topologies.errors import InputError


def convert(
    topology: Topology,
    out: Annotated[Path, typer.Option(help="A folder for topology.json and flows.csv.")],
    flows: Flows = None,
    slots: Slots = None,
    demands: Demands = DEFAULT_DEMANDS,
    kathara: Annotated[
        bool, typer.Option("--kathara", help="Write a Kathará lab around them.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Seeds what is filled in, and drawn flows.")] = 0,
) -> None:
    """Write a network and its flows in our formats, completed, for editing."""
    from p4steer.inputs.scenario import load_scenario
    from p4steer.output.results_folder import input_files

    scenario = load_scenario(
        topology, flows, slots=slots, demands=demands, options=Options(seed=seed)
    )
    files = input_files(scenario)
    if kathara:
        from p4steer.inputs.preflight import wiring_of
        from p4steer.output.kathara import lab_files

        files = lab_files(scenario, wiring_of(scenario))
    if taken := [out / name for name in files if (out / name).exists()]:
        raise InputError(
            *(f"{path}: exists, and may hold your edits; choose another --out" for path in taken)
        )
    try:
        for name, text in files.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (out / name).write_text(text, encoding="utf-8")
        print(f"Wrote {'a Kathará lab' if kathara else ' and '.join(files)} in {out}")
    except OSError as error:
        raise InputError(f"{out}: cannot write there: {error.strerror}") from None


def doctor() -> None:
    """Say what is installed, which backends can run, and how to get the rest."""
    from p4steer.cli.doctor import findings
    from p4steer.output.terminal import print_rows

    print_rows(
        [
            {"part": part, "state": "ok" if is_ok else "missing", "detail": detail}
            for part, is_ok, detail in findings()
        ]
    )


def switch(context: typer.Context) -> None:
    """Start one embedded switch, with simple_switch_grpc's flags."""
    from data_plane.switch.standalone import parse_arguments, serve_switch
    from p4steer.output.exits import interruptible

    interruptible(serve_switch(parse_arguments(context.args)))
