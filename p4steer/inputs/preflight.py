"""Finding what can be planned but not sent, before anything is started."""

import shlex
from collections import Counter
from collections.abc import Sequence
from ipaddress import ip_network

from control_plane.p4runtime.client import schema_of
from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import plan_slot, topology_for
from control_plane.rules.labelling import LabelledFlow, earlier_matches, label_flows
from control_plane.rules.rulebook import Rulebook
from data_plane.backends.catalogue import EXTERNAL, SIMULATOR, Backend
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
    has_capture: bool = False,
) -> Wiring:
    """The scenario's network with its hosts. Raises InputError if a slot could not be run.

    With `has_capture`, no frames will be made up.
    """
    if not has_capture and (problems := unproducible(scenario.topology, scenario.flows)):
        raise InputError(*problems)
    wiring = wiring_of(scenario)
    sizes = {table.alias: table.size // plans_at_once for table in schema_of(program).tables}
    for slot in scenario.slots:
        routes = None
        if has_capture or not _fits_any_plan(
            wiring, slot, sizes, simulated, scenario.options.split_chains
        ):
            plan = plan_slot(scenario.topology, slot, scenario.planner, scenario.options)
            flows = label_flows(slot.flows, plan.decisions)
            routes = {each.flow: each.decision.route for each in flows if each.decision.accepted}
            if not has_capture:
                _check_sendable(wiring, slot, list(routes), simulated)
            _check_tables(wiring, slot, flows, sizes, simulated)
        if simulated:
            simulated.add(slot, routes)
    if simulated:
        simulated.check_total()
    return wiring


def check_backend(scenario: Scenario, backend: Backend, allow_programs: bool) -> None:
    """Raise an InputError if the backend cannot run the scenario, or may not run its programs."""
    if scenario.options.allow_overload and backend is not SIMULATOR:
        raise InputError("--allow-overload needs the queues of `run --backend simulator`")
    problems = []
    for each in scenario.topology.functions:
        program = each.python or shlex.join(each.command)
        if each.kind == "program" and not allow_programs:
            problems.append(
                f"function {each.id} runs {program!r}; add --allow-programs if you trust it"
            )
        elif each.command and not backend.in_mininet:
            problems.append(
                f"function {each.id} is a Linux program; use the backend bmv2 or mininet"
            )
        elif each.is_attached and backend is EXTERNAL:
            problems.append(f"function {each.id} cannot be attached to switches that run elsewhere")
    if problems:
        raise InputError(*problems)


def check_live_addresses(wiring: Wiring) -> None:
    """A live host owns its whole built-in /24, so no other host's address may lie there."""
    owners = {ip_network((host.prefix, 24)): host.id for host in wiring.hosts.values()}
    for host in wiring.hosts.values():
        for text in (each for each in host.addresses if ":" not in each):
            prefix = ip_network((text.partition("/")[0], 24), strict=False)
            if owners.get(prefix, host.id) != host.id:
                raise InputError(
                    f"host {host.id}: {text} is in {prefix}, which a live network gives to host "
                    f"{owners[prefix]}; choose an address outside 10.0.0.0/8"
                )


def wiring_of(scenario: Scenario) -> Wiring:
    ends = (switch for flow in scenario.flows for switch in (flow.source, flow.destination))
    return Wiring(with_hosts_at(topology_for(scenario.topology, scenario.planner), ends))


def _fits_any_plan(
    wiring: Wiring,
    slot: Slot,
    sizes: dict[str, int],
    simulated: SimulatedLoad | None,
    split_chains: bool,
) -> bool:
    """Whether the slot could run even with every flow accepted, and all through one switch."""
    label_flows(slot.flows, [Decision(flow.id) for flow in slot.flows])
    try:
        _check_sendable(wiring, slot, slot.flows, simulated)
    except InputError:
        return False
    visits = sum(max(2, len(flow.chain) + 1) if split_chains else 2 for flow in slot.flows)
    return (
        not any(flow.match or flow.replies == "same" for flow in slot.flows)
        and not wiring.attachments
        and (not simulated or simulated.is_small(slot))
        and sum(_admitted(flow, simulated) for flow in slot.flows) <= sizes["admit"]
        and sum(len(flow.chain) + 1 for flow in slot.flows) <= sizes["chain"]
        and visits < min(sizes["classify"], sizes["redirect"], sizes["direct"])
    )


def _check_sendable(
    wiring: Wiring, slot: Slot, flows: Sequence[Macroflow], simulated: SimulatedLoad | None
) -> None:
    """`flows` are those that may be accepted. Any other sends only a few packets."""
    earlier, accepted = earlier_matches(slot.flows), set(flows)
    for flow in slot.flows:
        at_once = _admitted(flow, simulated) if flow in accepted else 1
        check_microflows(wiring, flow, at_once, earlier[flow.id])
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
