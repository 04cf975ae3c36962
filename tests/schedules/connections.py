"""Following each connection's packets, to find one that changes middlebox without cause."""

import math

import networkx as nx

from topologies.outage import degraded


class Connections:
    """A cause is that the root, or the truth, had the middlebox out of reach or the flow out."""

    def __init__(self, testbed, clock):
        self._testbed, self._clock, self._topology = testbed, clock, testbed.wiring.topology
        self._sites, self._latest, self._configurations = {}, {}, []
        self.kept = 0
        """The packets that took a route which their flow's plan no longer had."""

    def note_route(self, flow, way, trails):
        hops = zip(flow.chain, way.hops_of_functions(len(flow.chain)), strict=True)
        if site := [way.route[at] for n, at in hops if self._topology.function[n].keeps_state]:
            self._sites.update(dict.fromkeys(((flow.id, trail) for trail in trails), site))

    def note_configuration(self, configuration):
        """One is in force until the one after the next is sent, since switches take it in turn."""
        served = {each.flow.id: each for each in configuration.plan if each.decision.accepted}
        for each in self._configurations[-2:-1]:
            each[1] = self._clock()
        self._configurations.append([self._clock(), math.inf, configuration.outage, served])

    def problem(self, flow, ends, is_reply, sent_at, trail):
        """A reply counts only if it was sent after a packet of its connection had arrived."""
        if not (site := self._sites.get((flow.id, trail))):
            return None
        idle_s, now = self._topology.function["A"].idle_timeout_s, self._clock()
        old, last_at, opened_at = self._latest.get((flow.id, ends), (site, -math.inf, now))
        is_live = sent_at - last_at < idle_s
        if is_reply and not (is_live and sent_at > opened_at):
            return None
        self._latest[flow.id, ends] = site, max(last_at, sent_at), opened_at if is_live else now
        if planned := self._configurations[-1][3].get(flow.id):
            self.kept += any(e.route.route[e.route.middlebox_hop] in site for e in planned.draining)
        if is_live and site != old and not self._has_cause(flow, (old, site), sent_at - 2 * idle_s):
            return f"at {now:.4f} s a connection of {flow.id} went from {old} to {site}"
        return None

    def _has_cause(self, flow, sites, since):
        recent = [each for each in self._configurations if each[1] >= since]
        outages = [each[2] for each in recent]
        outages += (each.parts for each in self._testbed.outages if each.until >= since)
        outages = [frozenset(p for p in each if p.kind != "controller") for each in outages]
        return any(flow.id not in each[3] for each in recent) or any(
            not left.switch[box].middlebox
            or not all(nx.has_path(left.graph, box, end) for end in flow.identity[1:])
            for left in (degraded(self._topology, each) for each in outages)
            for site in sites
            for box in site
        )
