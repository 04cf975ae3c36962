"""Finding what can be planned but not sent, before anything is started."""

from collections import Counter
from collections.abc import Sequence

from control_plane.p4runtime.client import schema_of
from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import plan_slot, topology_for
from control_plane.rules.labelling import LabelledFlow, label_flows
from control_plane.rules.rulebook import Rulebook
from p4src.compiler import Program
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.simulated_load import SimulatedLoad
from topologies.errors import InputError
from topologies.wiring import Wiring, with_hosts_at
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.payloads import unproducible
from traffic.packets.scaling import scale_down
from traffic.packets.streams import check_microflows


def checked_wiring(
    scenario: Scenario,
    program: Program,
    plans_at_once: int = 1,
    simulated: SimulatedLoad | None = None,
) -> Wiring:
    """The scenario's network with its hosts. Raises InputError if a slot could not be run."""
    if problems := unproducible(scenario.topology, scenario.flows):
        raise InputError(*problems)
    if scenario.options.allow_overload and not simulated:
        raise InputError("--allow-overload needs the queues of `run --backend simulator`")
    wiring = wiring_of(scenario)
    sizes = {table.alias: table.size // plans_at_once for table in schema_of(program).tables}
    for slot in scenario.slots:
        routes = None
        if not _fits_any_plan(wiring, slot, sizes, simulated):
            plan = plan_slot(scenario.topology, slot, scenario.planner, scenario.options)
            flows = label_flows(slot.flows, plan.decisions)
            routes = {each.flow: each.decision.route for each in flows if each.decision.accepted}
            _check_sendable(wiring, list(routes), simulated)
            _check_tables(wiring, slot, flows, sizes, simulated)
        if simulated:
            simulated.add(slot, routes)
    if simulated:
        simulated.check_total()
    return wiring


def wiring_of(scenario: Scenario) -> Wiring:
    ends = (switch for flow in scenario.flows for switch in (flow.source, flow.destination))
    return Wiring(with_hosts_at(topology_for(scenario.topology, scenario.planner), ends))


def _fits_any_plan(
    wiring: Wiring, slot: Slot, sizes: dict[str, int], simulated: SimulatedLoad | None
) -> bool:
    """Whether the slot could run even with every flow accepted, and all through one switch."""
    label_flows(slot.flows, [Decision(flow.id) for flow in slot.flows])
    try:
        _check_sendable(wiring, slot.flows, simulated)
    except InputError:
        return False
    return (
        (not simulated or simulated.is_small(slot))
        and sum(_admitted(flow, simulated) for flow in slot.flows) <= sizes["admit"]
        and sum(len(flow.chain) + 1 for flow in slot.flows) <= sizes["chain"]
        and 2 * len(slot.flows) < min(sizes["classify"], sizes["redirect"], sizes["direct"])
    )


def _check_sendable(
    wiring: Wiring, flows: Sequence[Macroflow], simulated: SimulatedLoad | None
) -> None:
    for flow in flows:
        check_microflows(wiring, flow, _admitted(flow, simulated))
    if not simulated:
        scale_down(wiring.topology, flows)


def _admitted(flow: Macroflow, simulated: SimulatedLoad | None) -> int:
    """The most microflows that it has in its report switch at once."""
    return simulated.admitted(flow) if simulated else flow.requests


def _check_tables(
    wiring: Wiring,
    slot: Slot,
    flows: Sequence[LabelledFlow],
    sizes: dict[str, int],
    simulated: SimulatedLoad | None,
) -> None:
    rulebook, entries = Rulebook(wiring), Counter[tuple[str, str]]()
    for each in flows:
        entries.update((rule.switch, rule.table) for rule in rulebook.all_of(each))
        if each.decision.accepted:
            entries[each.report_switch, "admit"] += _admitted(each.flow, simulated)
    if problems := [
        f"slot {slot.number}: switch {switch} would need {count} entries in its {table} table, "
        f"which has room for {sizes[table]}; the sizes are in p4src/sizes.p4"
        for (switch, table), count in entries.items()
        if count > sizes[table]
    ]:
        raise InputError(*problems)
