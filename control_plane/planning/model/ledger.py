"""A planner's running account of links, middleboxes, rule budgets and controllers."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from control_plane.planning.model.network import IndexedTopology, Walk
from control_plane.planning.model.plan import TOLERANCE, Decision
from traffic.flows.chain import ratios_along
from traffic.flows.macroflow import Macroflow

Kind = Literal["link", "middlebox", "rules", "controller"]
# A resource is its kind, and the number of its arc, switch or controller.
Resource = tuple[Kind, int]
Demand = dict[Resource, float]
Loads = dict[Kind, list[float]]


@dataclass(frozen=True)
class Request:
    """A flow for a local controller to finish. `prefix` ends at its report switch."""

    flow: Macroflow
    prefix: Walk

    @property
    def report_hop(self) -> int:
        return len(self.prefix.switches) - 1


def at_source(network: IndexedTopology, flow: Macroflow) -> Request:
    """The request of a flow that is not redirected."""
    return Request(flow, Walk((network.number[flow.source],)))


class Ledger:
    """The loads so far, against the network's capacities, and what routes may do; see Options."""

    def __init__(
        self,
        network: IndexedTopology,
        loads: Loads | None = None,
        simple_paths: bool = False,
        split_chains: bool = False,
    ) -> None:
        self.network, self.simple_paths, self.split_chains = network, simple_paths, split_chains
        self.capacity: Loads = {
            "link": network.link_mbps,
            "middlebox": network.middlebox_mbps,
            "rules": list(network.rules),
            "controller": network.requests,
        }
        self.loads: Loads = {
            kind: list(loads[kind]) if loads else [0.0] * len(capacities)
            for kind, capacities in self.capacity.items()
        }

    def copy(self) -> "Ledger":
        return Ledger(self.network, self.loads, self.simple_paths, self.split_chains)

    def without_limits(self, *kinds: Kind) -> "Ledger":
        relaxed = self.copy()
        relaxed.capacity |= {kind: [math.inf] * len(self.capacity[kind]) for kind in kinds}
        return relaxed

    def with_plan(self, plan: Iterable[tuple[Macroflow, Decision]]) -> "Ledger":
        """This ledger, with all that these flows take entered in it."""
        for flow, decision in plan:
            self.add(self.whole_demand(flow, decision))
        return self

    def room(self, kind: Kind, number: int) -> float:
        return self.capacity[kind][number] * (1 + TOLERANCE / 2) - self.loads[kind][number]

    def utilisation(self, arc: int, more_mbps: float = 0.0) -> float:
        return (self.loads["link"][arc] + more_mbps) / self.network.link_mbps[arc]

    def shortage(self, demand: Demand) -> Resource | None:
        """The first resource that has no room for `demand`."""
        return next((each for each, amount in demand.items() if amount > self.room(*each)), None)

    def add(self, demand: Demand) -> None:
        for (kind, number), amount in demand.items():
            self.loads[kind][number] += amount

    def remove(self, demand: Demand) -> None:
        self.add({resource: -amount for resource, amount in demand.items()})

    def prefix_demand(self, request: Request) -> Demand:
        """What the wildcard rules take: everything before the report switch."""
        return self._demand(request.flow, request.prefix, range(request.report_hop))

    def rest_demand(self, request: Request, route: Walk) -> Demand:
        """What `route` takes from the report switch on, with the flow's requests."""
        demand = self._demand(request.flow, route, range(request.report_hop, len(route.switches)))
        demand["controller", self.network.master[request.prefix.switches[-1]]] = (
            request.flow.requests
        )
        return demand

    def whole_demand(self, flow: Macroflow, decision: Decision) -> Demand:
        """All that an accepted flow takes. Each of its routes takes the whole rule cost."""
        whole: Demand = defaultdict(float)
        for route in decision.all_routes:
            switches = tuple(self.network.number[name] for name in route.route)
            walk = Walk(switches, route.middlebox_hop, route.function_hops)
            demand = self._demand(flow, walk, range(len(switches)))
            demand["controller", self.network.master[switches[route.report_hop]]] = flow.requests
            for resource, amount in demand.items():
                whole[resource] += amount if resource[0] == "rules" else amount * route.share
        return dict(whole)

    def take(self, request: Request, route: Walk) -> Decision:
        """Enter the rest of a route, and give it as a decision."""
        self.add(self.rest_demand(request, route))
        names = tuple(self.network.names[switch] for switch in route.switches)
        hops = (route.middlebox_hop, request.report_hop)
        return Decision(request.flow.id, names, *hops, function_hops=route.function_hops)

    def _demand(self, flow: Macroflow, walk: Walk, hops: range) -> Demand:
        """(9) to (11) for the visits at `hops`, and the links that leave them."""
        demand: Demand = defaultdict(float)
        ratios = (
            ratios_along(self.network.topology, flow) if walk.function_hops else (1, flow.ratio)
        )
        switches, layer = walk.switches, walk.layer_after(hops.start - 1)
        for hop in hops:
            demand["rules", switches[hop]] += flow.rules
            if (after := walk.layer_after(hop)) > layer:
                demand["middlebox", switches[hop]] += flow.rate_mbps * ratios[layer]
                layer = after
            if hop + 1 < len(switches):
                arc = self.network.arc[switches[hop], switches[hop + 1]]
                demand["link", arc] += flow.rate_mbps * ratios[layer]
        return dict(demand)
