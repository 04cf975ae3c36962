"""`compare` and `reproduce`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import Only, Without
from p4steer.inputs.settings import Dynamics, Inputs, Setup
from p4steer_base.errors import InputError, unknown
from p4steer_base.phrases import listed
from p4steer_base.settings import Default, DefaultNumber, given_flags
from traffic.simulation import Simulation

if TYPE_CHECKING:
    from p4steer.evaluation.assumptions import Study
    from p4steer.evaluation.design import Experiment

Out = Annotated[Path | None, typer.Option(help="The results folder. Default: one under results/.")]
Quick = Annotated[bool, typer.Option("--quick", help="Three short runs, for a first look.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Worker processes. Default: one a core.")]
Scheduler = Annotated[str | None, typer.Option(help="Run on the Dask scheduler at this address.")]
Backend = Annotated[str | None, typer.Option(help="simulator: also run each plan on packets.")]
Pace = Annotated[Simulation, Without("load")]
Loads = Annotated[
    str | None,
    typer.Option(help="On the simulator: multiples of the planned rates, such as 1,2,3."),
]

_LOADS = "1,1.5,2,2.5,3"
# A microflow lasts a second, so only then does a flow have all of its microflows at once.
_WARM_UP_S = 1


def compare(
    inputs: Annotated[Inputs, Without("algorithm slots")],
    pace: Pace,
    setup: Annotated[Setup, Only("traffic allow_programs")],
    dynamics: Annotated[Dynamics, Only("failures repairs flat")],
    options: Options,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(
            help="Repeat it, or separate names with commas. Default: all but opt. "
            "NAME@rate-blind or NAME@max-routes=2 sets that option for one."
        ),
    ] = None,
    runs: Annotated[int, typer.Option(help="Runs of drawn flows, each with its own seed.")] = 10,
    slots: Annotated[
        int | None, typer.Option(help="Drawn slots a run (2), or a file's first N.")
    ] = None,
    quick: Quick = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    out: Out = None,
    backend: Backend = None,
    loads: Loads = None,
    only_load: Annotated[
        bool, typer.Option("--only-load", help="Vary only the load, at the most flows.")
    ] = False,
) -> None:
    """Sweep the algorithms over your network and flows. Run it again to resume."""
    from p4steer.evaluation.comparison import algorithm_names, comparison
    from p4steer.evaluation.paper import QUICK_RUNS
    from p4steer.inputs.failures import parse_outage
    from p4steer.inputs.scenario import load_scenario
    from p4steer.results.folder import default_folder
    from topologies.outage import degraded

    if quick:
        runs, slots = QUICK_RUNS, slots or (QUICK_RUNS if inputs.flows else 1)
    given = vars(replace(inputs, slots=slots))
    scenario = replace(load_scenario(**given, options=Options(seed=options.seed)), options=options)
    experiment = comparison(scenario, algorithm_names(algorithm or ()), runs, slots)
    experiment = _on_packets(
        replace(experiment, setup=setup), backend, pace, loads, scenario.is_drawn
    )
    if experiment.simulation:
        # A failure costs packets at any load, and TCP speeds up until it loses some.
        has_tcp = any(f.transport == "tcp" for run in experiment.runs for e in run for f in e.flows)
        finds_limit = not (dynamics.failures or has_tcp)
        experiment = replace(experiment, dynamics=dynamics, finds_limit=finds_limit)
    elif flags := [
        *given_flags(setup),
        *given_flags(replace(dynamics, failures=())),
        *["--only-load"] * only_load,
        *["--allow-overload"] * options.allow_overload,
    ]:
        raise _needs_packets(flags)
    else:
        outage = parse_outage(dynamics.failures, scenario.topology)
        experiment = replace(experiment, topology=degraded(scenario.topology, outage))
    if only_load:
        most = [max(experiment.flow_counts)]
        experiment = replace(experiment, flow_counts=most, redirect_ratios=())
    _sweep(
        [experiment],
        out or default_folder(experiment.topology, "compare"),
        jobs,
        scheduler,
        scenario.files,
    )


def reproduce(
    pace: Pace,
    quick: Quick = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    out: Out = None,
    backend: Backend = None,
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
        simulation = _simulation(backend, pace, loads)
        study = Study(
            networks, runs or RUNS, slots, simulation, QUICK_SETTINGS if quick else SETTINGS
        )
        _sweep_assumptions(study, out, jobs, scheduler)
        return
    experiments = paper.experiments(runs or paper.RUNS, slots or paper.SLOTS_A_RUN, networks)
    experiments = [_on_packets(each, backend, pace, loads, is_drawn=True) for each in experiments]
    _sweep(experiments, out, jobs, scheduler, more_files=paper.claims_file)


def _needs_packets(flags: Sequence[str]) -> InputError:
    return InputError(
        f"without --backend simulator a sweep sends no packets, so {listed(flags)} would do nothing"
    )


def _simulation(
    backend: str | None, pace: Simulation, loads: str | None, has_capture: bool = False
) -> Simulation | None:
    if backend is None:
        if flags := [*given_flags(pace), *["--loads"] * (loads is not None)]:
            raise _needs_packets(flags)
        return None
    if backend != "simulator":
        raise InputError(
            f"a sweep measures loss and delay, so it takes the backend simulator, not {backend!r}"
        )
    if isinstance(pace.warm_up_s, Default):
        return replace(pace, warm_up_s=DefaultNumber(0 if has_capture else _WARM_UP_S))
    return pace


def _on_packets(
    experiment: "Experiment",
    backend: str | None,
    pace: Simulation,
    loads: str | None,
    is_drawn: bool,
) -> "Experiment":
    from p4steer.inputs.scenario import Scenario
    from p4steer.inputs.transports import with_transports

    if not (simulation := _simulation(backend, pace, loads, bool(experiment.setup.traffic))):
        return experiment
    try:
        levels = {replace(simulation, load=float(x)).load for x in (loads or _LOADS).split(",")}
    except ValueError:
        raise InputError(f"--loads takes numbers such as {_LOADS}, not {loads!r}") from None
    experiment = replace(experiment, simulation=simulation, loads=sorted(levels))
    if experiment.setup.traffic:
        return experiment
    slots = tuple(slot for run in experiment.runs for slot in run)
    everything = Scenario(experiment.topology, slots, "", experiment.options, is_drawn=is_drawn)
    settled = iter(with_transports(everything, simulation).slots)
    return replace(experiment, runs=[[next(settled) for _ in run] for run in experiment.runs])


def _sweep_assumptions(study: "Study", out: Path, jobs: int | None, scheduler: str | None) -> None:
    from p4steer.evaluation.assumptions import sweep_assumptions
    from p4steer.evaluation.display import print_grids
    from p4steer.views.terminal import plain_console

    console = plain_console()
    grids = sweep_assumptions(study, out, jobs, scheduler)
    print_grids(console, grids)
    console.print(f"Figure and tables: {out}")


def _sweep(
    experiments: Sequence["Experiment"],
    out: Path,
    jobs: int | None,
    scheduler: str | None,
    inputs: Sequence[Path] = (),
    **more: Any,
) -> None:
    from p4steer.evaluation.display import print_summary
    from p4steer.evaluation.sweep import sweep, sweep_folder
    from p4steer.views.terminal import plain_console

    console = plain_console()
    summary = sweep(experiments, sweep_folder(out, inputs), jobs, scheduler, **more)
    for experiment in experiments:
        print_summary(console, experiment, summary)
    console.print(f"Figures and tables: {out}")
