"""`compare` and `reproduce`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import Demands, Flows, Out, Topology
from p4steer.inputs.defaults import DEFAULT_DEMANDS

if TYPE_CHECKING:
    from p4steer.evaluation.design import Experiment
    from p4steer.evaluation.sweep import Extra

Quick = Annotated[bool, typer.Option("--quick", help="Three short runs, for a first look.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Worker processes. Default: one a core.")]
Scheduler = Annotated[str | None, typer.Option(help="Run on the Dask scheduler at this address.")]


def compare(
    topology: Topology,
    options: Options,
    flows: Flows = None,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(help="Repeat it, or separate names with commas. Default: all but opt."),
    ] = None,
    runs: Annotated[int, typer.Option(help="Runs of drawn flows, each with its own seed.")] = 10,
    slots: Annotated[
        int | None, typer.Option(help="Drawn slots a run (2), or a file's first N.")
    ] = None,
    demands: Demands = DEFAULT_DEMANDS,
    quick: Quick = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    out: Out = None,
) -> None:
    """Sweep the algorithms over your network and flows. Run it again to resume."""
    from p4steer.evaluation.comparison import comparison
    from p4steer.evaluation.paper import QUICK_RUNS
    from p4steer.inputs.scenario import load_scenario
    from p4steer.output.results_folder import default_folder

    names = [
        name.strip()
        for given in algorithm or ()
        for name in (
            [given] if Path(given.rpartition(":")[0] or given).is_file() else given.split(",")
        )
    ]
    if quick:
        runs, slots = QUICK_RUNS, slots or (QUICK_RUNS if flows else 1)
    scenario = load_scenario(topology, flows, slots=slots, demands=demands, options=options)
    experiment = comparison(scenario, names, runs, slots)
    _sweep([experiment], out or default_folder(experiment.topology, "compare"), jobs, scheduler)


def reproduce(
    quick: Quick = False, jobs: Jobs = None, scheduler: Scheduler = None, out: Out = None
) -> None:
    """The paper's Figures 5 to 11 and Table III, with joint added. Run it again to resume."""
    from p4steer.evaluation import paper

    size = (paper.QUICK_RUNS, paper.QUICK_SLOTS_A_RUN) if quick else (paper.RUNS, paper.SLOTS_A_RUN)
    out = out or Path("results", "reproduce-quick" if quick else "reproduce")
    _sweep(paper.experiments(*size), out, jobs, scheduler, [paper.write_claims])


def _sweep(
    experiments: Sequence["Experiment"],
    out: Path,
    jobs: int | None,
    scheduler: str | None,
    extras: Sequence["Extra"] = (),
) -> None:
    from p4steer.evaluation.display import print_summary, sweep_progress
    from p4steer.evaluation.sweep import sweep
    from p4steer.output.terminal import plain_console

    console = plain_console()
    with sweep_progress(console) as progress:
        summary = sweep(experiments, out, progress, jobs, scheduler, extras)
    for experiment in experiments:
        print_summary(console, experiment, summary)
    console.print(f"Figures and tables: {out}")
