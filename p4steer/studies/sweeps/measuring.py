"""Doing one task of a sweep."""

import time
from dataclasses import asdict

from control_plane.errors import InvalidPlan
from control_plane.planning.actual import with_actual_peaks
from control_plane.planning.model.metrics import paper_objective
from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import SlotPlan, find_algorithm, plan_slot, topology_for
from p4steer.inputs.forecasts import Outlook, outlooks
from p4steer.studies.sweeps.tasks import Outcome, Row, Task


def perform(task: Task) -> Outcome:
    """Plan, validate and perhaps simulate each slot. CPU seconds are of all planning threads."""
    find_algorithm(task.algorithm)  # Loading it is not part of its time.
    rows: list[Row] = []
    shown: tuple[Decision, ...] = ()
    plan = None
    for outlook in outlooks(task.slots, task.forecasting, task.options.seed):
        slot, started = outlook.expected, time.process_time()
        try:
            plan = _plan(task, outlook, plan)
        except InvalidPlan as error:
            lines = (f"{task.name}, slot {slot.number}: {line}" for line in str(error).splitlines())
            raise InvalidPlan("\n".join(lines)) from None
        shown = shown or (plan.decisions if task.shown else ())
        claims = {
            "lower_bound": plan.lower_bound,
            "proven": None if plan.proven is None else int(plan.proven),
        }
        times = {"seconds": plan.seconds, "cpu_seconds": time.process_time() - started}
        whole = topology_for(task.topology, task.algorithm)
        plan = with_actual_peaks(whole, plan, outlook.actual, task.options, bound=False)
        more = {"rules": sum(plan.loads.rules.values()), "lp_eta2": plan.figures.get("lp_eta2")}
        # Algorithms may lower different objectives, and a column must hold one.
        more["paper_objective"] = paper_objective(
            plan.metrics.eta1, plan.metrics.eta2, task.options
        )
        rows.append(asdict(plan.metrics) | claims | more | times)
        if task.simulation:
            from p4steer.studies.sweeps import on_packets  # It is slow to import.

            measure = on_packets.load_limit if task.finds_limit else on_packets.simulated_figures
            rows[-1] |= measure(task, plan, outlook)
    return Outcome(rows, shown)


def _plan(task: Task, outlook: Outlook, previous: SlotPlan | None) -> SlotPlan:
    """An algorithm whose plans need not fit the network brings a check of its own."""
    if hasattr(task.algorithm, "checked_plan"):
        plan: SlotPlan = task.algorithm.checked_plan(task.topology, outlook.expected, task.options)
        return plan
    return plan_slot(
        task.topology, outlook.expected, task.algorithm, task.options, previous, outlook.outcomes
    )
