"""`compare` and `reproduce`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import Only, Without
from p4steer.inputs.settings import Dynamics, Forecasting, Inputs, Setup
from p4steer.studies.settings import (
    QUICK_RUNS,
    Sweeping,
    Workers,
    check_count,
    refuse_without_packets,
)
from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.settings import given_flags
from traffic.simulation import Simulation

Out = Annotated[Setup, Only("out")]
Pace = Annotated[Simulation, Without("load")]


def compare(
    inputs: Annotated[Inputs, Without("algorithm slots")],
    pace: Pace,
    setup: Annotated[Setup, Only("traffic allow_programs")],
    dynamics: Annotated[Dynamics, Only("failures repairs flat surges replan_every_s planning_ms")],
    forecasting: Forecasting,
    options: Options,
    sweeping: Sweeping,
    workers: Workers,
    saving: Out,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(
            help="Repeat it, or separate names with commas. Default: all but opt. "
            "NAME@rate-blind or NAME@max-routes=2 sets that option for one."
        ),
    ] = None,
) -> None:
    """Sweep the algorithms over your network and flows. Run it again to resume."""
    from p4steer.inputs.failures import parse_outage
    from p4steer.inputs.scenario import load_scenario
    from p4steer.inputs.surges import parse_surges
    from p4steer.inputs.unused import warn_if_planned_once
    from p4steer.results.folder import default_folder
    from p4steer.studies.display import print_answer
    from p4steer.studies.sweeps.comparison import (
        RUNS,
        algorithm_names,
        comparison,
        which_is_better,
        with_packets,
    )
    from p4steer.studies.sweeps.sweep import sweep, sweep_folder
    from topologies.outage import degraded
    from traffic.flows.macroflow import Slot

    runs, slots = sweeping.runs or RUNS, sweeping.slots
    if sweeping.quick:
        runs, slots = sweeping.runs or QUICK_RUNS, slots or (QUICK_RUNS if inputs.flows else 1)
    given = vars(replace(inputs, slots=slots))
    scenario = replace(load_scenario(**given, options=Options(seed=options.seed)), options=options)
    if not scenario.is_drawn:  # Which checks that there are earlier slots to forecast from.
        scenario = replace(scenario, forecasting=forecasting)
        if sweeping.runs:
            warn("--runs has no effect: it is for drawn flows, and each of these slots is a run")
    experiment = comparison(scenario, algorithm_names(algorithm or ()), runs, slots, forecasting)
    experiment = with_packets(replace(experiment, setup=setup), sweeping, pace, scenario.is_drawn)
    if experiment.simulation:
        flows = tuple(flow for run in experiment.runs for slot in run for flow in slot.flows)
        parse_surges(dynamics.surges, [Slot(0, flows)], experiment.simulation.duration_s)
        # A failure costs packets at any load, and TCP speeds up until it loses some.
        has_tcp = any(each.transport == "tcp" for each in flows)
        finds_limit = not (dynamics.failures or has_tcp)
        experiment = replace(experiment, dynamics=dynamics, finds_limit=finds_limit)
    else:
        refuse_without_packets(
            *given_flags(setup),
            *given_flags(replace(dynamics, failures=())),
            *["--allow-overload"] * options.allow_overload,
        )
        own = ((e, replace(options, **experiment.own[n])) for n, e in experiment.algorithms.items())
        scenario.check_seed(own)
        outage = parse_outage(dynamics.failures, scenario.topology)
        experiment = replace(experiment, topology=degraded(scenario.topology, outage))
    warn_if_planned_once(options, len(experiment.runs[0]), experiment.dynamics.holds_two_plans)
    if sweeping.only_load:
        most = [max(experiment.flow_counts)]
        experiment = replace(experiment, flow_counts=most, redirect_ratios=())
    out = saving.out or default_folder(experiment.topology, "compare")
    folder = sweep_folder(out, scenario.files)
    print_answer(*sweep([experiment], folder, workers, partial(which_is_better, experiment)))
    print(f"Figures and tables: {out}")


def reproduce(
    pace: Pace,
    sweeping: Annotated[Sweeping, Without("only_load")],
    workers: Workers,
    saving: Out,
    assumptions: Annotated[
        bool,
        typer.Option("--assumptions", help="Test each claim under other assumptions than ours."),
    ] = False,
    topology: Annotated[str | None, typer.Option(help="Only italynet, or only fattree.")] = None,
) -> None:
    """The paper's Figures 5 to 11 and Table III, with joint added. Run it again to resume."""
    from p4steer.studies.display import print_answer
    from p4steer.studies.paper import experiments as paper
    from p4steer.studies.paper.assumptions import (
        QUICK_SETTINGS,
        RUNS,
        SETTINGS,
        Study,
        sweep_assumptions,
    )
    from p4steer.studies.sweeps.comparison import with_packets
    from p4steer.studies.sweeps.sweep import sweep, sweep_folder

    runs, slots, quick = sweeping.runs, sweeping.slots, sweeping.quick
    check_count("slots", slots)
    if topology is not None and topology not in paper.NETWORKS:
        raise InputError(unknown("network of the paper", topology, paper.NETWORKS))
    networks = [topology] if topology else list(paper.NETWORKS)
    name = "assumptions" if assumptions else "reproduce"
    out = saving.out or Path("results", f"{name}-quick" if quick else name)
    if quick:
        runs, slots = runs or QUICK_RUNS, slots or (1 if assumptions else paper.QUICK_SLOTS_A_RUN)
    if assumptions:
        if sweeping.loads is not None:
            raise InputError("--assumptions sends the planned rates, so it takes no --loads")
        settings = QUICK_SETTINGS if quick else SETTINGS
        study = Study(networks, runs or RUNS, slots, sweeping.simulation(pace), settings)
        print_answer([], sweep_assumptions(study, out, workers))
        print(f"Figure and tables: {out}")
        return
    experiments = paper.experiments(runs or paper.RUNS, slots or paper.SLOTS_A_RUN, networks)
    experiments = [with_packets(each, sweeping, pace, is_drawn=True) for each in experiments]
    print_answer(*sweep(experiments, sweep_folder(out), workers, paper.against_the_paper))
    print(f"Figures and tables: {out}")
