"""The command line. Each command imports what it needs, so that --help stays quick."""

import io
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from p4steer.exits import interruptible, reporting_errors
from topologies.errors import warn

app = typer.Typer(
    help="Plan traffic-aware middlebox steering, and check the plan on P4 switches.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Topology = Annotated[str, typer.Option(help="fattree, fattree:K, italynet, or a JSON file.")]
Flows = Annotated[Path | None, typer.Option(help="A CSV file. Without it, flows are drawn.")]
Algorithm = Annotated[str, typer.Option(help="The planning algorithm.")]
Slots = Annotated[
    int | None, typer.Option(help="Take the first N slots. Default: a file's all, or one drawn.")
]
Seed = Annotated[int, typer.Option(help="Seeds the drawn flows and the payloads.")]
RedirectRatio = Annotated[float, typer.Option(help="The largest share of flows to redirect.")]
TimeLimit = Annotated[
    float | None, typer.Option(help="Seconds a slot, for an algorithm that can stop early.")
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]


@app.command()
def plan(
    topology: Topology,
    flows: Flows = None,
    algorithm: Algorithm = "rl_rfrd",
    slots: Slots = None,
    seed: Seed = 0,
    redirect_ratio: RedirectRatio = 1.0,
    time_limit: TimeLimit = None,
    json: Json = False,
) -> None:
    """Choose each macroflow's report switch, middlebox and route, and validate the plan."""
    from control_plane.planning.plan import Options
    from control_plane.planning.planner import plan_slot
    from p4steer.documents import as_json, plan_document
    from p4steer.scenario import load_scenario
    from p4steer.tables import plain_console, print_plan
    from traffic.shaping import unproducible

    with reporting_errors():
        options = Options(redirect_ratio=redirect_ratio, seed=seed, time_limit_s=time_limit)
        scenario = load_scenario(topology, flows, slots=slots, algorithm=algorithm, options=options)
        if problems := unproducible(scenario.topology, scenario.flows):
            warn(f"this can be planned but not run: {problems[0]}")
        plans = (plan_slot(scenario.topology, slot, algorithm, options) for slot in scenario.slots)
        if json:
            sys.stdout.write(as_json(plan_document(scenario, list(plans))))
        else:
            for each in plans:
                print_plan(plain_console(), each)


@app.command()
def run(
    topology: Topology,
    flows: Flows = None,
    algorithm: Algorithm = "rl_rfrd",
    backend: Annotated[str, typer.Option(help="auto, bmv2, mininet or embedded.")] = "auto",
    slots: Slots = None,
    seed: Seed = 0,
    redirect_ratio: RedirectRatio = 1.0,
    time_limit: TimeLimit = None,
    pcap: Annotated[bool, typer.Option("--pcap", help="Capture every switch link.")] = False,
    out: Annotated[
        Path | None, typer.Option(help="The results folder. Default: results/TOPOLOGY-ALGORITHM.")
    ] = None,
    json: Json = False,
) -> None:
    """Install the plan on switches, send packets, and compare what they did with the plan."""
    from control_plane.planning.plan import Options
    from p4steer.documents import as_json, result_document
    from p4steer.progress import observing
    from p4steer.results_folder import default_folder
    from p4steer.run import run_scenario
    from p4steer.scenario import load_scenario
    from p4steer.tables import plain_console

    console = plain_console(stderr=json)
    with reporting_errors(), observing(console) as observer:
        options = Options(redirect_ratio=redirect_ratio, seed=seed, time_limit_s=time_limit)
        scenario = load_scenario(topology, flows, slots=slots, algorithm=algorithm, options=options)
        out = out or default_folder(scenario)
        result = interruptible(
            run_scenario(scenario, backend, out=out, pcap=pcap, observer=observer)
        )
    if json:
        sys.stdout.write(as_json(result_document(scenario, result.backend, result.slots)))
    if not result.passed:
        console.print(f"FAIL: the packets contradicted the plan. Results: {out}", style="bold red")
        raise typer.Exit(1)
    console.print(f"PASS: the packets did what the plan said. Results: {out}", style="bold green")


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Names may not fit the terminal's code.
    app()
