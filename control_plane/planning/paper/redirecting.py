"""R_FR, flow redirecting by the root controller (Algorithm 1)."""

from collections.abc import Container, Sequence

from control_plane.planning.model.ledger import Ledger, Request, at_source
from control_plane.planning.model.network import IndexedTopology, Walk
from control_plane.planning.model.plan import Options
from control_plane.planning.model.routing import Router
from control_plane.planning.paper.candidates import candidate_paths
from traffic.flows.macroflow import Macroflow


def r_fr(
    ledger: Ledger, flows: Sequence[Macroflow], options: Options, pinned: Container[str] = ()
) -> list[Request]:
    """Choose each flow's report switch, and enter the redirected paths in `ledger`.

    Flows leave the most loaded controller first, and only where that narrows the spread, until the
    redirect ratio is used up. The flows named in `pinned` stay at their sources.
    """
    network = ledger.network
    requests = {flow.id: at_source(network, flow) for flow in flows}
    load = [round(requests) for requests in ledger.loads["controller"]]
    movable: list[list[_Candidate]] = [[] for _ in load]
    for flow in flows:
        master = network.master[network.number[flow.source]]
        load[master] += flow.requests
        if flow.id not in pinned:
            movable[master].append(_Candidate(network, flow, options.stretch))
    for _ in range(options.most_redirected(len(flows))):
        if (request := _redirect_one(ledger, load, movable)) is None:
            break
        requests[request.flow.id] = request
    return list(requests.values())


class _Candidate:
    """A flow, with the ways into each other domain that its candidate paths offer (line 1)."""

    def __init__(self, network: IndexedTopology, flow: Macroflow, stretch: float) -> None:
        self.flow = flow
        self.entries: dict[int, list[tuple[int, ...]]] = {}
        allowed = network.within_stretch(flow, stretch)
        master = network.master
        for path in candidate_paths(network, flow, stretch):
            for hop, switch in enumerate(path[1:], 1):
                if allowed[switch] and master[switch] not in (
                    master[path[0]],
                    master[path[hop - 1]],
                ):
                    ways = self.entries.setdefault(master[switch], [])
                    if path[: hop + 1] not in ways:
                        ways.append(path[: hop + 1])


def _redirect_one(
    ledger: Ledger, load: list[int], movable: list[list[_Candidate]]
) -> Request | None:
    for hot in sorted(range(len(load)), key=lambda controller: -load[controller]):
        while move := _best_move(ledger, load, hot, movable[hot]):
            candidate, target = move
            if request := _enter(ledger, candidate.flow, candidate.entries.pop(target)):
                movable[hot].remove(candidate)
                load[hot] -= candidate.flow.requests
                load[target] += candidate.flow.requests
                ledger.add(ledger.prefix_demand(request))
                return request
    return None


def _best_move(
    ledger: Ledger, load: list[int], hot: int, candidates: list[_Candidate]
) -> tuple[_Candidate, int] | None:
    """The flow that narrows the spread most by going to its least loaded controller (line 2)."""
    best, best_gain = None, 0
    for candidate in candidates:
        count = candidate.flow.requests
        roomy = [c for c in candidate.entries if load[c] + count <= ledger.network.requests[c]]
        if roomy:
            target = min(roomy, key=load.__getitem__)
            # Half the fall in the sum of squared loads. It is positive only if the two loads end
            # up closer, and unlike max - min it still moves when two controllers tie at the top.
            gain = count * (load[hot] - load[target] - count)
            if gain > best_gain:
                best, best_gain = (candidate, target), gain
    return best


def _enter(ledger: Ledger, flow: Macroflow, ways: list[tuple[int, ...]]) -> Request | None:
    """The way over the least loaded entry link (line 3) that leaves the flow able to finish."""
    arc = ledger.network.arc
    for way in sorted(ways, key=lambda way: (ledger.utilisation(arc[way[-2], way[-1]]), len(way))):
        for middlebox_hop in (*_middleboxes_on(ledger, flow, way), None):
            request = Request(flow, Walk(way, middlebox_hop))
            if _can_finish(ledger, request):
                return request
    return None


def _middleboxes_on(ledger: Ledger, flow: Macroflow, way: tuple[int, ...]) -> list[int]:
    """The hops before the report switch that have the chain (line 4), best first."""
    capable = ledger.network.capable(flow.chain)
    hops = [hop for hop, switch in enumerate(way[:-1]) if switch in capable]
    return hops if flow.ratio <= 1 else hops[::-1]


def _can_finish(ledger: Ledger, request: Request) -> bool:
    demand = ledger.prefix_demand(request)
    if ledger.shortage(demand):
        return False
    trial = ledger.copy()
    trial.add(demand)
    return Router(trial, request).cheapest() is not None
