"""Finding what can be planned but not sent, before anything is started."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from ipaddress import ip_network
from pathlib import Path

from control_plane.p4runtime.client import schema_of
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.planner import plan_slot
from control_plane.rules.labelling import LabelledFlow, label_flows
from control_plane.rules.rulebook import Rulebook
from p4src.compiler import Program
from p4steer.experiment.networks.network import Network, Routes
from p4steer.experiment.workloads.workload import Workload
from p4steer.inputs.scenario import Scenario
from p4steer_base.errors import InputError
from topologies.wiring import Wiring, with_hosts_at
from traffic.flows.macroflow import Slot


def checked_wiring(
    scenario: Scenario,
    program: Program,
    network: Network,
    workload: Workload,
    plans_at_once: int = 1,
    captures: Path | None = None,
) -> Wiring:
    """The scenario's network with its hosts. Raises InputError if a slot could not be run.

    A slot is planned here only if the answer depends on its plan.
    """

    @lru_cache(maxsize=1)
    def planned(slot: Slot) -> list[LabelledFlow]:
        plan = plan_slot(scenario.topology, slot, scenario.planner, scenario.options)
        return label_flows(slot.flows, plan.decisions)

    def routes(slot: Slot) -> Routes:
        return {each.flow: each.decision.route for each in planned(slot) if each.decision.accepted}

    wiring = wiring_of(scenario)
    sizes = {table.alias: table.size // plans_at_once for table in schema_of(program).tables}
    for slot in scenario.slots:
        if not _fits_any_plan(wiring, slot, sizes, workload, scenario.options):
            workload.check(wiring, slot, list(routes(slot)))
            _check_tables(wiring, slot, planned(slot), sizes, workload)
    network.check_size(scenario, workload, routes, captures)
    return wiring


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
    return Wiring(with_hosts_at(scenario.planned_topology, ends))


def _fits_any_plan(
    wiring: Wiring,
    slot: Slot,
    sizes: dict[str, int],
    workload: Workload,
    options: Options,
) -> bool:
    """Whether the slot could run even with every flow accepted, and all through one switch."""
    label_flows(slot.flows, [Decision(flow.id) for flow in slot.flows])
    try:
        workload.check(wiring, slot, slot.flows)
    except InputError:
        return False
    routes = options.most_routes
    visits = sum(max(2, len(flow.chain) + 1) if options.split_chains else 2 for flow in slot.flows)
    return (
        not any(flow.match or flow.replies == "same" for flow in slot.flows)
        and not wiring.attachments
        and sum(workload.admitted(flow) for flow in slot.flows) <= sizes["admit"]
        and routes * sum(len(flow.chain) + 1 for flow in slot.flows) <= sizes["chain"]
        and routes * visits < min(sizes["classify"], sizes["redirect"], sizes["direct"])
    )


def _check_tables(
    wiring: Wiring,
    slot: Slot,
    flows: Sequence[LabelledFlow],
    sizes: dict[str, int],
    workload: Workload,
) -> None:
    rulebook, entries = Rulebook(wiring), Counter[tuple[str, str]]()
    for each in flows:
        entries.update((rule.switch, rule.table) for rule in rulebook.all_of(each))
        for route, branch in zip(each.decision.all_routes, each.branches, strict=True):
            microflows = math.ceil(route.share * workload.admitted(each.flow))
            entries[branch.report_switch, "admit"] += microflows
    if problems := [
        f"slot {slot.number}: switch {switch} would need {count} entries in its {table} table, "
        f"which has room for {sizes[table]}; the sizes are in p4src/sizes.p4"
        for (switch, table), count in entries.items()
        if count > sizes[table]
    ]:
        raise InputError(*problems)
