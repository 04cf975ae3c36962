"""Planning a scenario's slots one after another, without packets."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path

from rich.console import Console

from control_plane.planning.actual import with_actual_peaks
from control_plane.planning.planner import SlotPlan, plan_slot
from p4steer.inputs.failures import parse_outage
from p4steer.inputs.forecasts import Outlook
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import WhatIf
from p4steer.inputs.unused import warn_if_planned_once
from p4steer.results.columns import PLAN_TABLES
from p4steer.results.folder import ResultsFolder
from p4steer.results.tables import SlotResult, slot_result
from p4steer.views.bar import progress_bar
from p4steer.views.results import Results
from p4steer_base.errors import warn
from topologies.outage import Outage, degraded
from traffic.synthetic.payloads import unproducible

_PLAN, _FIGURE = "plan.json", "peak.png"
_FILES = ("report.html", _FIGURE, *(f"tables/{name}.csv" for name in PLAN_TABLES))


def plans(
    scenario: Scenario,
    load: float = 1.0,
    outage: Outage = frozenset(),
    intact: SlotPlan | None = None,
) -> Iterator[SlotPlan]:
    """Each slot's plan in turn, without the parts in `outage`.

    They fail under the first slot's `intact` plan, so that is what its moves count from. Only
    --max-moved needs that plan, and makes it if it is not given.
    """
    return (plan for plan, _ in _with_outlooks(scenario, load, outage, intact))


def _with_outlooks(
    scenario: Scenario,
    load: float = 1.0,
    outage: Outage = frozenset(),
    intact: SlotPlan | None = None,
) -> Iterator[tuple[SlotPlan, Outlook]]:
    whole, options = scenario.planned_topology, scenario.options
    topology, plan = degraded(whole, outage), intact
    for each in scenario.outlooks(load):
        case = each.expected, scenario.planner, options
        if not plan and outage and options.max_moved is not None:
            plan = plan_slot(whole, *case)
        plan = plan_slot(topology, *case, previous=plan, outcomes=each.outcomes)
        yield plan, each


def plan_scenario(
    scenario: Scenario,
    what_if: WhatIf,
    out: Path | None = None,
    on_slot: Callable[[SlotResult], object] = lambda _: None,
    console: Console | None = None,
) -> Results:
    """With a progress bar on `console`. With `out`, the results are saved there at the end."""
    if problems := unproducible(scenario.topology, scenario.flows):
        warn(f"this can be planned but not run: {problems[0]}")
    outage, count = parse_outage(what_if.failures, scenario.planned_topology), len(scenario.slots)
    warn_if_planned_once(scenario.options, count, outage)
    scenario.check_seed()
    results, split_chains = Results.of(scenario), scenario.options.split_chains
    if what_if.load != 1:
        results.head["load"] = what_if.load
    folder = ResultsFolder(out, scenario, _PLAN, _FILES) if out else None
    with folder.locked() if folder else nullcontext(), progress_bar(console) as show:
        show("planning slots", 0, count)
        left = degraded(results.topology, outage)
        for done, (plan, outlook) in enumerate(_with_outlooks(scenario, what_if.load, outage), 1):
            plan = with_actual_peaks(left, plan, outlook.actual, scenario.options)
            tables = slot_result(
                results.topology, plan, outage, split_chains, actual=outlook.actual
            )
            on_slot(results.append(tables))
            show("planning slots" if done < count or not folder else "saving", done, count)
        if folder:
            _save(results, folder)
    return results


def _save(results: Results, folder: ResultsFolder) -> None:
    from p4steer.views.plots import as_png  # Slow to import.

    results.head = {"tables": list(PLAN_TABLES)} | results.head
    draw = results.plot_slots if len(results.by_slot) > 1 else results.draw_network
    figure, files = as_png(lambda axes: draw(ax=axes)), results.files()
    document = files.pop("result.json")
    folder.save({_FIGURE: figure, **files, _PLAN: document})
