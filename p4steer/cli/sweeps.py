"""`compare` and `reproduce`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import Demands, Flows, Out, Topology
from p4steer.inputs.defaults import DEFAULT_DEMANDS
from topologies.errors import InputError, unknown

if TYPE_CHECKING:
    from p4steer.evaluation.assumptions import Study
    from p4steer.evaluation.design import Experiment
    from p4steer.evaluation.sweep import Extra
    from traffic.packets.true_rates import Simulation

Quick = Annotated[bool, typer.Option("--quick", help="Three short runs, for a first look.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Worker processes. Default: one a core.")]
Scheduler = Annotated[str | None, typer.Option(help="Run on the Dask scheduler at this address.")]
Backend = Annotated[str | None, typer.Option(help="simulator: also run each plan on packets.")]
Duration = Annotated[
    float | None, typer.Option(help="On the simulator: virtual seconds a slot (1).")
]
Loads = Annotated[
    str | None,
    typer.Option(help="On the simulator: multiples of the planned rates, such as 1,2,3."),
]

_LOADS = "1,1.5,2,2.5,3"


def compare(
    topology: Topology,
    options: Options,
    flows: Flows = None,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(
            help="Repeat it, or separate names with commas. Default: all but opt. "
            "NAME@rate-blind and NAME@split-chains turn that option on for one."
        ),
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
    backend: Backend = None,
    duration: Duration = None,
    loads: Loads = None,
    only_load: Annotated[
        bool, typer.Option("--only-load", help="Vary only the load, at the most flows.")
    ] = False,
) -> None:
    """Sweep the algorithms over your network and flows. Run it again to resume."""
    from p4steer.evaluation.comparison import comparison
    from p4steer.evaluation.design import split_name
    from p4steer.evaluation.paper import QUICK_RUNS
    from p4steer.inputs.scenario import load_scenario
    from p4steer.output.results_folder import default_folder

    names = [
        name.strip()
        for given in algorithm or ()
        for name in ([given] if _is_file(split_name(given)[0]) else given.split(","))
    ]
    if quick:
        runs, slots = QUICK_RUNS, slots or (QUICK_RUNS if flows else 1)
    scenario = load_scenario(topology, flows, slots=slots, demands=demands, options=options)
    experiment = _on_packets(comparison(scenario, names, runs, slots), backend, duration, loads)
    if only_load:
        if not experiment.simulation:
            raise InputError("--only-load needs --backend simulator")
        most = [max(experiment.flow_counts)]
        experiment = replace(experiment, flow_counts=most, redirect_ratios=())
    _sweep([experiment], out or default_folder(experiment.topology, "compare"), jobs, scheduler)


def reproduce(
    quick: Quick = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    out: Out = None,
    backend: Backend = None,
    duration: Duration = None,
    loads: Loads = None,
    assumptions: Annotated[
        bool,
        typer.Option("--assumptions", help="Test each claim under other assumptions than ours."),
    ] = False,
    topology: Annotated[str | None, typer.Option(help="Only italynet, or only fattree.")] = None,
    runs: Annotated[int | None, typer.Option(help="Runs, each with its own seed.")] = None,
    slots: Annotated[int | None, typer.Option(help="Drawn slots a run.")] = None,
) -> None:
    """The paper's Figures 5 to 11 and Table III, with joint added. Run it again to resume."""
    from p4steer.evaluation import paper
    from p4steer.evaluation.comparison import check_size

    check_size(runs, slots)
    if topology is not None and topology not in paper.NETWORKS:
        raise InputError(unknown("network of the paper", topology, paper.NETWORKS))
    networks = [topology] if topology else list(paper.NETWORKS)
    name = "assumptions" if assumptions else "reproduce"
    out = out or Path("results", f"{name}-quick" if quick else name)
    if quick:
        runs, slots = (
            runs or paper.QUICK_RUNS,
            slots or (1 if assumptions else paper.QUICK_SLOTS_A_RUN),
        )
    if assumptions:
        from p4steer.evaluation.assumptions import QUICK_SETTINGS, RUNS, SETTINGS, Study

        if loads is not None:
            raise InputError("--assumptions sends the planned rates, so it takes no --loads")
        simulation = _simulation(backend, duration, loads)
        study = Study(
            networks, runs or RUNS, slots, simulation, QUICK_SETTINGS if quick else SETTINGS
        )
        _sweep_assumptions(study, out, jobs, scheduler)
        return
    experiments = paper.experiments(runs or paper.RUNS, slots or paper.SLOTS_A_RUN, networks)
    experiments = [_on_packets(each, backend, duration, loads) for each in experiments]
    _sweep(experiments, out, jobs, scheduler, [paper.write_claims])


def _is_file(algorithm: str) -> bool:
    return Path(algorithm.rpartition(":")[0] or algorithm).is_file()


def _simulation(
    backend: str | None, duration: float | None, loads: str | None
) -> "Simulation | None":
    from traffic.packets.true_rates import Simulation

    if backend is None:
        if duration is not None or loads is not None:
            raise InputError("--duration and --loads need --backend simulator")
        return None
    if backend != "simulator":
        raise InputError(f"a sweep can send packets only on the backend simulator, not {backend!r}")
    return Simulation() if duration is None else Simulation(duration)


def _on_packets(
    experiment: "Experiment", backend: str | None, duration: float | None, loads: str | None
) -> "Experiment":
    if not (simulation := _simulation(backend, duration, loads)):
        return experiment
    if programs := [each.id for each in experiment.topology.functions if each.kind == "program"]:
        raise InputError(f"a sweep runs no programs, and function {programs[0]} is one")
    try:
        levels = {replace(simulation, load=float(x)).load for x in (loads or _LOADS).split(",")}
    except ValueError:
        raise InputError(f"--loads takes numbers such as {_LOADS}, not {loads!r}") from None
    return replace(experiment, simulation=simulation, loads=sorted(levels))


def _sweep_assumptions(study: "Study", out: Path, jobs: int | None, scheduler: str | None) -> None:
    from p4steer.evaluation.assumptions import sweep_assumptions
    from p4steer.evaluation.display import print_grids, sweep_progress
    from p4steer.output.terminal import plain_console

    console = plain_console()
    with sweep_progress(console) as progress:
        grids = sweep_assumptions(study, out, progress, jobs, scheduler)
    print_grids(console, grids)
    console.print(f"Figure and tables: {out}")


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
