"""The rules that a topology and a plan call for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import networkx as nx

from control_plane.planning.model.plan import Decision, Route
from control_plane.rules.functions import applying, undoing
from control_plane.rules.labelling import KeptRoute, LabelledFlow
from control_plane.rules.matching import host_key, match_key
from control_plane.rules.rule import Rule, Value
from control_plane.rules.shares import blocks_of
from topologies.functions.kind import Action
from topologies.outage import Outage, degraded
from topologies.wiring import (
    HOST_SHIFT,
    MAX_HOSTS_A_SWITCH,
    OWN_ADDRESS_BYTE,
    SWITCH_PREFIX_LENGTH,
    Wiring,
)
from traffic.flows.buckets import BUCKETS
from traffic.flows.macroflow import Macroflow
from traffic.flows.match import parse_match

# These follow p4src/headers.p4.
TO_HOST = NO_MACROFLOW = 0
PACKET_OUT_BYTES = 2
_TRAIL_START, _TRAIL_FACTOR, _TRAIL_MASK = 1, 40503, 0xFFFF
# In `classify`, from the lowest: our addresses, the user's, replies, and from _RANKS on, flows.
_OWN_PRIORITY, _ALIAS_PRIORITY, _REPLY_PRIORITY = 1, 2, 3
_ANY_HOST_MASK = 0xFFFFFFFF ^ (MAX_HOSTS_A_SWITCH - 1) << HOST_SHIFT
# The tables whose entries belong to a slot.
SLOT_TABLES = (
    *("classify", "cells", "keep", "share", "redirect", "admit", "direct"),
    *("chain", "owner", "undo", "remember"),
)
REPLY = 0x8000
"""Set in the label of a flow's replies."""
_RANKS = 2048
TABLES = ("port", "probe", "route", "deliver", "outage", *SLOT_TABLES)


def is_standing(rule: Rule) -> bool:
    """Whether a rule belongs to the network and not to a slot."""
    is_plain = rule.action == "alias" or rule.parameters.get("label") == NO_MACROFLOW
    return is_plain or rule.table not in SLOT_TABLES


def is_reply(rule: Rule) -> bool:
    """Whether it steers a flow's replies, which are no part of the planned load."""
    label = rule.match.get("label", rule.parameters.get("label", 0))
    return isinstance(label, int) and label >= REPLY


class Rulebook:
    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self._trees: dict[Outage, dict[str, dict[str, str]]] = {}
        topology = wiring.topology
        self._link_mark = {ends: mark for mark, ends in enumerate(topology.capacity_mbps, 1)}
        self._aliases = [(host, each) for host in wiring.hosts.values() for each in host.addresses]

    def standing(self, switch: str, outage: Outage = frozenset()) -> Iterator[Rule]:
        """What a switch holds in every slot: its ports, its hosts, and shortest paths."""
        wiring = self.wiring
        for neighbour in wiring.topology.graph[switch]:
            port, mark = wiring.port[switch, neighbour], self._link_mark[neighbour, switch]
            yield Rule(switch, "port", {"port": port}, "from_switch", {"link": mark & _TRAIL_MASK})
            yield Rule(switch, "probe", {"port": port}, "answer")
        if wiring.hosts_at[switch]:
            plain = {"destination": (OWN_ADDRESS_BYTE, 0xFF)}
            yield Rule(
                switch, "classify", {**plain}, "join", {"label": NO_MACROFLOW}, _OWN_PRIORITY
            )
            for host, address in self._aliases:
                own = {"address": host.prefix | OWN_ADDRESS_BYTE}
                yield Rule(switch, "classify", host_key(address), "alias", own, _ALIAS_PRIORITY)
        if attachment := wiring.attachments.get(switch):
            yield Rule(switch, "port", {"port": attachment.port}, "from_middlebox")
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
        return [*self.opening(each), *self.steering(each)]

    def opening(self, each: LabelledFlow) -> list[Rule]:
        """The rules that let its packets in, and its replies if they take the same way.

        Such replies of a rejected flow are dropped too, or they would go round its middlebox.
        """
        flow, rules = each.flow, [self.classifying(each)]
        if flow.replies != "same":
            return rules
        back: dict[str, Value] = {
            "source": (self.wiring.prefix(flow.destination) | each.last_byte, _ANY_HOST_MASK),
            "destination": (self.wiring.prefix(flow.source) | OWN_ADDRESS_BYTE, _ANY_HOST_MASK),
        }
        match = match_key(parse_match(flow.match).reverse) if flow.match else back
        priority = _REPLY_PRIORITY + each.label % (_RANKS - _REPLY_PRIORITY)
        action = _joining(each, each.label | REPLY)
        return [*rules, Rule(flow.destination, "classify", match, *action, priority)]

    def classifying(self, each: LabelledFlow) -> Rule:
        """The wildcard rule that labels the flow at its first switch, or drops it there."""
        flow, address = each.flow, self.wiring.prefix(each.flow.destination) | each.last_byte
        own: dict[str, Value] = {"destination": (address, _ANY_HOST_MASK)}
        match = match_key(parse_match(flow.match)) if flow.match else own
        action = _joining(each, each.label)
        return Rule(flow.source, "classify", match, *action, each.generation * _RANKS + each.rank)

    def steering(self, each: LabelledFlow) -> list[Rule]:
        """Every rule that its packets and its replies meet once they have been let in."""
        if not each.decision.accepted:
            return []
        rules = []
        for way in [each, replies_of(each)] if each.flow.replies == "same" else [each]:
            for branch in way.all_branches:
                rules += self.route_rules(branch)
            rules += (*self.share_rules(way), *self._owner_rules(way), *_pin_rules(way))
        return rules

    def route_rules(self, branch: LabelledFlow) -> list[Rule]:
        """The wildcard rules up to the report switch, the directing rules on, and the chain."""
        hops = (self.hop_rule(branch, hop) for hop in range(len(branch.decision.route)))
        return [*hops, *self.chain_rules(branch), *self.undo_rules(branch)]

    def share_rules(self, each: LabelledFlow) -> list[Rule]:
        """The wildcard rules that give each packet of a shared flow the label of its route.

        No two overlap, so new ones can be inserted before the old are deleted, in any order.
        """
        rules = []
        for block, number in blocks_of(each.division):
            route = {"label": each.route_labels[number]}
            site = {"site": each.pins.sites[number]} if each.pins else {}
            action = "take_site" if site else "take_route", route | site
            rules.append(_bucket_rule(each, "share", {}, block, action))
        return rules

    def hop_rule(self, each: LabelledFlow, hop: int) -> Rule:
        """The one rule that takes an unshared flow, or one branch, onward from a visit."""
        decision, route = each.decision, each.decision.route
        is_redirect = hop < decision.report_hop
        port = self.wiring.port[route[hop], route[hop + 1]] if hop + 1 < len(route) else TO_HOST
        step = decision.functions_done(len(each.flow.chain), hop - 1)
        return Rule(
            route[hop],
            "redirect" if is_redirect else "direct",
            {"label": each.label, "step": step},
            "process_and_forward" if hop in decision.middlebox_hops else "forward",
            {"port": port},
            priority=int(is_redirect),
        )

    def chain_rules(self, each: LabelledFlow) -> list[Rule]:
        """The flow's settings in its middleboxes: one a function, and one to finish each visit."""
        if each.decision.middlebox_hop is None:
            return []
        route, rules = each.decision.route, []
        hops = each.decision.hops_of_functions(len(each.flow.chain))
        actions = applying(self.wiring, each.flow, each.decision, is_reply=each.label >= REPLY)
        for step, (hop, action) in enumerate(zip(hops, actions, strict=True)):
            rules.append(Rule(route[hop], "chain", {"label": each.label, "step": step}, *action))
            if hop not in hops[step + 1 :]:
                rules.append(
                    Rule(route[hop], "chain", {"label": each.label, "step": step + 1}, "finish")
                )
        return rules

    def undo_rules(self, each: LabelledFlow) -> list[Rule]:
        """What its last switch takes off a packet, if the layers do not say so themselves."""
        actions = [] if each.label >= REPLY else undoing(self.wiring, each.flow)
        return [
            Rule(each.flow.destination, "undo", {"label": each.label, "undone": undone}, *action)
            for undone, action in enumerate(actions)
        ]

    def _owner_rules(self, each: LabelledFlow) -> list[Rule]:
        hosts = self.wiring.hosts_at[each.flow.destination][1:] if each.flow.match else []
        return [
            Rule(each.flow.source, "owner", key, "owned_by", {"host": host.number}, priority=1)
            for host in hosts
            for address in (*host.addresses, host.address())
            if (key := {"label": each.label, **host_key(address)})
        ]

    def trail(
        self, route: Sequence[str], hops: Sequence[int] | int | None, chain: Sequence[str]
    ) -> int:
        """The trail that a frame has after this route, with each function of `chain` at its hop.

        One hop stands for them all.
        """
        trail, mark_of = _TRAIL_START, self.wiring.function_marks
        hops = [hops] * len(chain) if isinstance(hops, int) else hops or ()
        for hop, switch in enumerate(route):
            marks = [self._link_mark[route[hop - 1], switch]] if hop else []
            marks += [mark_of[f] for f, at in zip(chain, hops, strict=False) if at == hop]
            for mark in marks:
                trail = (trail * _TRAIL_FACTOR + mark) & _TRAIL_MASK
        return trail

    def trail_of(self, decision: Decision | Route, chain: Sequence[str]) -> int:
        """The trail of a frame that follows `decision`."""
        return self.trail(decision.route, decision.hops_of_functions(len(chain)), chain)

    def shortest_path(self, source: str, target: str, outage: Outage) -> list[str]:
        """The way of traffic that belongs to no macroflow, as far as it leads."""
        towards, route = self._next_switches(outage).get(target, {}), [source]
        while route[-1] in towards:
            route.append(towards[route[-1]])
        return route

    def _next_switches(self, outage: Outage) -> dict[str, dict[str, str]]:
        """For each switch with hosts, every other switch's next step on a shortest path to it."""
        if outage not in self._trees:
            graph = degraded(self.wiring.topology, outage).graph
            targets = (switch for switch, hosts in self.wiring.hosts_at.items() if hosts)
            self._trees = {
                outage: {each: dict(nx.bfs_predecessors(graph, each)) for each in targets}
            }
        return self._trees[outage]


def _bucket_rule(
    each: LabelledFlow, table: str, match: dict[str, Value], block: range, action: Action
) -> Rule:
    """It hides the rule of any larger block of buckets."""
    mask = BUCKETS - len(block)
    match = {"label": each.label, **match} | ({"bucket": (block.start, mask)} if mask else {})
    return Rule(each.flow.source, table, match, *action, priority=1 + mask.bit_count())


def _pin_rules(each: LabelledFlow) -> Iterator[Rule]:
    """Its cells, a route for each site that they may name, and the site of each route.

    A site's first route gets the buckets that are for none of its others.
    """
    if not (pins := each.pins):
        return
    idle = {"count": pins.cells, "idle_us": round(pins.idle_s * 1e6)}
    here, there = ({"first": first, **idle} for first in pins.first_cells)
    yield Rule(each.flow.source, "cells", {"label": each.label}, "use_cells", here)
    site_of = dict(zip(each.route_labels, pins.sites, strict=True))
    site_of |= {route.label: route.site for route in pins.kept}
    firsts = {site: label for label, site in reversed(site_of.items())}
    blocks = [(range(BUCKETS), label) for label in firsts.values()]
    for block, number in blocks_of(each.division):
        if each.route_labels[number] not in firsts.values():
            blocks.append((block, each.route_labels[number]))
    for block, label in blocks:
        action = "keep_route", {"label": label}
        yield _bucket_rule(each, "keep", {"site": site_of[label]}, block, action)
    for label, site in site_of.items() if each.flow.replies == "same" else ():
        noted = there | {"site": site}
        yield Rule(each.flow.destination, "remember", {"label": label}, "note_site", noted)


def _joining(each: LabelledFlow, label: int) -> tuple[str, dict[str, int]]:
    if not each.decision.accepted:
        return "reject", {}
    action = "join" + "_matched" * bool(each.flow.match) + "_shared" * each.is_shared
    return action, {"label": label}


def replies_of(each: LabelledFlow) -> LabelledFlow:
    """Its replies, as a flow of their own. They need no admission, so all their rules direct."""
    flow, pins = each.flow, each.pins

    def back(flow: Macroflow, way: Route) -> Route:
        hops = (len(way.route) - 1 - hop for hop in way.hops_of_functions(len(flow.chain)))
        return Route(way.share, way.route[::-1], function_hops=tuple(hops)[::-1])

    def reverse(flow: Macroflow) -> Macroflow:
        ends = flow.destination, flow.source
        return replace(flow, source=ends[0], destination=ends[1], chain=flow.chain[::-1])

    kept = tuple(
        KeptRoute(reverse(e.flow), back(e.flow, e.route), e.label | REPLY, e.site)
        for e in each.kept
    )
    return replace(
        each,
        flow=reverse(flow),
        decision=Decision(flow.id, routes=tuple(back(flow, e) for e in each.decision.all_routes)),
        label=each.label | REPLY,
        route_labels=tuple(label | REPLY for label in each.route_labels),
        pins=pins and replace(pins, first_cells=pins.first_cells[::-1], kept=kept),
    )
