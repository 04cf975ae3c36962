"""Seeded random macroflows."""

import random
from statistics import median

from topologies.errors import InputError
from topologies.model import Topology, Workload
from traffic.macroflow import Macroflow, Slot, chain_ratio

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


def _draw_flow(
    draw: random.Random, name: str, topology: Topology, workload: Workload, ends: list[str]
) -> Macroflow:
    source, destination = draw.sample(ends, 2)
    requests = draw.randint(*workload.requests)
    rate = float(f"{draw.uniform(*workload.rate_mbps):.3g}") if workload.rate_mbps else requests
    chain = _draw_chain(draw, topology)
    return Macroflow(
        id=name,
        source=source,
        destination=destination,
        rate_mbps=float(rate),
        requests=requests,
        chain=chain,
        rules=draw.randint(*workload.rules),
        ratio=chain_ratio([topology.function[function] for function in chain]),
        origin=f"drawn for {topology.name}",
    )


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
