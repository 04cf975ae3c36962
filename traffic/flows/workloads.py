"""Macroflows that are drawn at random, or made from demands."""

import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from p4steer_base.errors import InputError
from topologies.imports.completion import MOST_REQUESTS_A_DEMAND, requests_of
from topologies.imports.sketch import Demand
from topologies.model import Topology, Workload
from topologies.schema import MAX_NAME_LENGTH, within_limits
from traffic.flows.macroflow import Macroflow, Slot, chain_ratio

_LONGEST_CHAIN = 4


def draw_slots(
    topology: Topology, seed: int, slots: int = 1, flows: int | None = None
) -> tuple[Slot, ...]:
    """Draw `slots` slots from the topology's workload; `flows` fixes the count in each.

    A slot depends only on the seed and its number, so a longer run extends a shorter one.
    """
    workload = workload_of(topology)
    ends = list(dict.fromkeys(host.switch for host in topology.hosts))
    if len(ends) < 2:
        ends = list(topology.switch)
    if len(ends) < 2:
        raise InputError(f"{topology.name}: drawing flows needs two switches; give a flows file")
    result = []
    for number in range(slots):
        draw = random.Random(f"{seed}/{number}")
        count = draw.randint(*workload.flows)
        drawn = (
            _draw_flow(draw, f"f{index}", topology, workload, ends)
            for index in range(count if flows is None else flows)
        )
        result.append(Slot(number, tuple(drawn)))
    return tuple(result)


def evolving(slots: Sequence[Slot], seed: int) -> tuple[Slot, ...]:
    """Let flows last: of the last slot's, half go on as they were, and a quarter at a new rate."""
    draw, result = random.Random(seed), [slots[0]]
    for slot in slots[1:]:
        earlier, flows = {flow.id: flow for flow in result[-1].flows}, []
        for flow in slot.flows:
            old, luck = earlier.get(flow.id, flow), draw.random()
            changed = replace(old, rate_mbps=flow.rate_mbps, requests=flow.requests)
            flows.append(old if luck < 0.5 else changed if luck < 0.75 else flow)
        result.append(Slot(slot.number, tuple(flows)))
    return tuple(result)


def slot_of_demands(topology: Topology, demands: Sequence[Demand], seed: int) -> Slot:
    """Each demand at its own rate, with requests in proportion, and a drawn chain and rule cost."""
    draw, largest = random.Random(seed), max(demand.rate_mbps for demand in demands)
    rules, flows = workload_of(topology).rules, []
    for number, each in enumerate(demands):
        requests = requests_of(each, largest)
        flow = Macroflow(f"f{number}", *each.ends, each.rate_mbps, requests, origin=each.origin)
        flows.append(_with_chain(draw, topology, rules, flow))
    return Slot(0, tuple(flows))


def slots_of_series(
    topology: Topology, series: Sequence[Sequence[Demand]], seed: int
) -> tuple[Slot, ...]:
    """A slot for each matrix. A pair of switches is the same flow in each, with one drawn chain."""
    # An id is the two switches' names, or their numbers where names would make it unclear.
    names = list(topology.switch)
    mark = next((each for each in "-:/" if not any(each in name for name in names)), None)
    are_plain = mark and 2 * max(map(len, names)) < MAX_NAME_LENGTH
    label = {name: name if are_plain else str(number) for number, name in enumerate(names)}
    pairs: dict[tuple[str, str], Macroflow] = {}
    slots = []
    for number, matrix in enumerate(series):
        flows, requests_a_mbps = [], _requests_a_mbps(topology, matrix)
        for demand in matrix:
            if demand.ends not in pairs:
                name = (mark or "-").join(label[end] for end in demand.ends)
                draw, bare = random.Random(f"{seed}/{name}"), Macroflow(name, *demand.ends, 1.0)
                pairs[demand.ends] = _with_chain(draw, topology, (1, 1), bare)
            pair, rate = pairs[demand.ends], demand.rate_mbps
            requests = max(1, round(requests_a_mbps * rate))
            flows.append(replace(pair, rate_mbps=rate, requests=requests, origin=demand.origin))
        slots.append(Slot(number, tuple(flows)))
    return tuple(slots)


def _requests_a_mbps(topology: Topology, matrix: Sequence[Demand]) -> float:
    """A matrix has no requests, and made-up ones must not reject a flow.

    So they are as for a single demand file, or fewer if that would half fill a controller.
    """
    mbps = defaultdict[str, float](float)
    for demand in matrix:
        mbps[topology.switch[demand.source].controller] += demand.rate_mbps
    room = (each.capacity / 2 / mbps[each.id] for each in topology.controllers if mbps[each.id])
    return min([MOST_REQUESTS_A_DEMAND / max((e.rate_mbps for e in matrix), default=1.0), *room])


def at_load(slot: Slot, load: float) -> Slot:
    """The slot with each flow's rate multiplied by `load`."""
    flows = (
        replace(e, rate_mbps=load * e.rate_mbps, actual_mbps=e.actual_mbps and load * e.actual_mbps)
        for e in slot.flows
    )
    return slot if load == 1 else replace(slot, flows=tuple(flows))


def sending(flow: Macroflow, mbps: float) -> Macroflow:
    """The flow as it is when it sends this rate. As TCP, it starts more or fewer transfers."""
    requests = flow.requests
    if flow.transport == "tcp":
        requests = type(requests)(max(1, round(requests * mbps / flow.rate_mbps)))
    return replace(flow, rate_mbps=mbps, requests=requests, actual_mbps=None)


def _draw_flow(
    draw: random.Random, name: str, topology: Topology, workload: Workload, ends: list[str]
) -> Macroflow:
    source, destination = draw.sample(ends, 2)
    requests = draw.randint(*workload.requests)
    rate = float(f"{draw.uniform(*workload.rate_mbps):.3g}") if workload.rate_mbps else requests
    origin = f"drawn for {topology.name}"
    flow = Macroflow(name, source, destination, within_limits(float(rate)), requests, origin=origin)
    return _with_chain(draw, topology, workload.rules, flow)


def _with_chain(
    draw: random.Random, topology: Topology, rules: tuple[int, int], flow: Macroflow
) -> Macroflow:
    chain = _draw_chain(draw, topology)
    # Extreme ratios can multiply to one that a flows file cannot hold.
    while (ratio := chain_ratio([topology.function[f] for f in chain])) != within_limits(ratio):
        chain = chain[:-1]
    return replace(flow, chain=chain, rules=draw.randint(*rules), ratio=ratio)


def _draw_chain(draw: random.Random, topology: Topology) -> tuple[str, ...]:
    """One to four functions that some middlebox has together, in the order of their names."""
    offers = [sorted(set(s.middlebox.functions)) for s in topology.switches if s.middlebox]
    longest = min(_LONGEST_CHAIN, max(map(len, offers), default=0))
    if not longest:
        return ()
    length = draw.randint(1, longest)
    chosen = draw.sample(draw.choice([offer for offer in offers if len(offer) >= length]), length)
    return tuple(sorted(chosen))


def workload_of(topology: Topology) -> Workload:
    """The topology's own, or ITALYNET's in proportion to its median link and rule budget."""
    if topology.workload:
        return topology.workload
    link_mbps = median([link.capacity_mbps for link in topology.links] or [1.0])
    budget = median(switch.rules for switch in topology.switches)
    most_rules = max(1, min(20, int(budget / 10)))
    return Workload(
        flows=(8, 20),
        requests=(10, 110),
        rules=(max(1, most_rules // 2), most_rules),
        rate_mbps=(0.08 * link_mbps, 0.2 * link_mbps),
    )
