"""The rules that a topology and a plan call for."""

from collections.abc import Iterator, Sequence

import networkx as nx

from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule
from topologies.outage import Outage, degraded
from topologies.wiring import (
    HOST_SHIFT,
    MAX_HOSTS_A_SWITCH,
    OWN_ADDRESS_BYTE,
    SWITCH_PREFIX_LENGTH,
    Wiring,
)
from traffic.flows.chain import chain_of
from traffic.packets.stages import stages_of

# These follow p4src/headers.p4.
TO_HOST = NO_MACROFLOW = 0
PACKET_OUT_BYTES = 2
_TRAIL_START, _TRAIL_FACTOR, _TRAIL_MASK = 1, 40503, 0xFFFF
_ANY_HOST_MASK = 0xFFFFFFFF ^ (MAX_HOSTS_A_SWITCH - 1) << HOST_SHIFT
# The tables whose entries belong to a slot.
SLOT_TABLES = ("classify", "redirect", "admit", "direct", "chain")
TABLES = ("port", "probe", "route", "deliver", "outage", *SLOT_TABLES)


def is_standing(rule: Rule) -> bool:
    """Whether a rule belongs to the network and not to a slot."""
    return rule.table not in SLOT_TABLES or rule.parameters.get("label") == NO_MACROFLOW


class Rulebook:
    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self._trees: dict[Outage, dict[str, dict[str, str]]] = {}
        topology = wiring.topology
        self._link_mark = {ends: mark for mark, ends in enumerate(topology.capacity_mbps, 1)}
        self.function_marks = {name: _TRAIL_MASK - n for n, name in enumerate(topology.function)}

    def standing(self, switch: str, outage: Outage = frozenset()) -> Iterator[Rule]:
        """What a switch holds in every slot: its ports, its hosts, and shortest paths."""
        wiring = self.wiring
        for neighbour in wiring.topology.graph[switch]:
            port, mark = wiring.port[switch, neighbour], self._link_mark[neighbour, switch]
            yield Rule(switch, "port", {"port": port}, "from_switch", {"link": mark & _TRAIL_MASK})
            yield Rule(switch, "probe", {"port": port}, "answer")
        if wiring.hosts_at[switch]:
            plain = {"destination": (OWN_ADDRESS_BYTE, 0xFF)}
            yield Rule(switch, "classify", {**plain}, "join", {"label": NO_MACROFLOW}, priority=1)
        for host in wiring.hosts_at[switch]:
            yield Rule(switch, "port", {"port": host.port}, "from_host")
            delivery = {"port": host.port, "mac": int(host.mac.replace(":", ""), 16)}
            yield Rule(switch, "deliver", {"host": host.number}, "to_host", delivery)
        for target, towards in self._next_switches(outage).items():
            if switch == target or switch in towards:
                port = TO_HOST if switch == target else wiring.port[switch, towards[switch]]
                prefix = (wiring.prefix(target), SWITCH_PREFIX_LENGTH)
                yield Rule(switch, "route", {"destination": prefix}, "next_hop", {"port": port})

    def all_of(self, each: LabelledFlow) -> list[Rule]:
        """Every rule that a flow has, but for its admitted microflows."""
        return [self.classifying(each), *self.steering(each)]

    def classifying(self, each: LabelledFlow) -> Rule:
        """The wildcard rule that labels the flow at its first switch, or drops it there."""
        address = self.wiring.prefix(each.flow.destination) | each.last_byte
        action = ("join", {"label": each.label}) if each.decision.accepted else ("reject", {})
        match = {"destination": (address, _ANY_HOST_MASK)}
        return Rule(each.flow.source, "classify", {**match}, *action, priority=each.generation)

    def steering(self, each: LabelledFlow) -> list[Rule]:
        """The wildcard rules up to the report switch, the directing rules on, and the chain."""
        hops = range(len(each.decision.route))
        return [*(self.hop_rule(each, hop) for hop in hops), *self.chain_rules(each)]

    def hop_rule(self, each: LabelledFlow, hop: int) -> Rule:
        """The one rule that takes the flow onward from a visit."""
        decision, route = each.decision, each.decision.route
        is_redirect = hop < decision.report_hop
        port = self.wiring.port[route[hop], route[hop + 1]] if hop + 1 < len(route) else TO_HOST
        return Rule(
            route[hop],
            "redirect" if is_redirect else "direct",
            {"label": each.label, "processed": int(decision.is_processed_after(hop - 1))},
            "process_and_forward" if hop == decision.middlebox_hop else "forward",
            {"port": port},
            priority=int(is_redirect),
        )

    def chain_rules(self, each: LabelledFlow) -> list[Rule]:
        """The middlebox's settings for the flow, one for each function, and one to finish."""
        if each.decision.middlebox_hop is None:
            return []
        switch = each.decision.route[each.decision.middlebox_hop]
        stages = stages_of(chain_of(self.wiring.topology, each.flow))
        rules = []
        for step, (name, stage) in enumerate(zip(each.flow.chain, stages, strict=True)):
            parameters = {"function": self.function_marks[name]}
            if stage.kind != "inspect":
                parameters["ratio"] = stage.ratio
            if stage.kind == "encapsulate":
                parameters |= {"overhead": stage.overhead_bytes, "reserve": stage.reserve_bytes}
            match = {"label": each.label, "step": step}
            rules.append(Rule(switch, "chain", {**match}, stage.kind, parameters))
        return [*rules, Rule(switch, "chain", {"label": each.label, "step": len(rules)}, "finish")]

    def trail(self, route: Sequence[str], middlebox_hop: int | None, chain: Sequence[str]) -> int:
        """The trail that a frame has after this route, with this chain at this hop."""
        trail = _TRAIL_START
        for hop, switch in enumerate(route):
            marks = [self._link_mark[route[hop - 1], switch]] if hop else []
            if hop == middlebox_hop:
                marks += [self.function_marks[name] for name in chain]
            for mark in marks:
                trail = (trail * _TRAIL_FACTOR + mark) & _TRAIL_MASK
        return trail

    def _next_switches(self, outage: Outage) -> dict[str, dict[str, str]]:
        """For each switch with hosts, every other switch's next step on a shortest path to it."""
        if outage not in self._trees:
            graph = degraded(self.wiring.topology, outage).graph
            targets = (switch for switch, hosts in self.wiring.hosts_at.items() if hosts)
            self._trees = {
                outage: {each: dict(nx.bfs_predecessors(graph, each)) for each in targets}
            }
        return self._trees[outage]
