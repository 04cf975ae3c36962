"""Turning a flow's share of the LP solution into one route (Algorithms 3 and 4)."""

import random
from collections import defaultdict
from collections.abc import Mapping

from control_plane.planning.model.network import Walk
from control_plane.planning.model.routing import Router, Step

# LP values that agree to this many decimals are a tie.
_DECIMALS = 6


def round_route(router: Router, shares: Mapping[Walk, float]) -> Walk | None:
    """A route that fits in the router's ledger, or None if there is none."""
    links: dict[Step, float] = defaultdict(float)
    middleboxes: dict[int, float] = defaultdict(float)
    for route, share in shares.items():
        for step in router.steps(route):
            links[step] += share
        if route.middlebox_hop is not None:
            middleboxes[route.switches[route.middlebox_hop]] += share
    path = routing_path_search(router, links)
    return path and middlebox_selection(router, path, middleboxes)


def draw_route(router: Router, shares: Mapping[Walk, float], seed: int) -> Walk | None:
    """Randomised rounding, as Lemmas 1 to 3 assume. None if the route drawn no longer fits."""
    if not shares:
        return None
    draw = random.Random(f"{seed}/{router.request.flow.id}")
    [route] = draw.choices(list(shares), list(shares.values()))
    return (
        None if router.ledger.shortage(router.ledger.rest_demand(router.request, route)) else route
    )


def routing_path_search(router: Router, links: Mapping[Step, float]) -> Walk | None:
    """Algorithm 3: add links by falling LP value until they hold a path that fits.

    The links that the LP left at zero come last, and among them lightly loaded ones are preferred.
    """
    values = {step: round(value, _DECIMALS) for step, value in links.items()}
    for least in sorted(set(values.values()), reverse=True):
        if path := router.cheapest(only={step for step in values if values[step] >= least}):
            return path
    ledger, rate = router.ledger, router.request.flow.rate_mbps
    arcs = range(len(ledger.network.arcs))
    return router.cheapest({("link", arc): ledger.utilisation(arc) / rate for arc in arcs})


def middlebox_selection(router: Router, path: Walk, middleboxes: Mapping[int, float]) -> Walk:
    """Algorithm 4: of the path's capable switches, by falling LP value, the first with room."""
    ledger, request, switches = router.ledger, router.request, path.switches
    if request.prefix.middlebox_hop is not None:
        return path
    capable = ledger.network.capable(request.flow.chain)
    choices = [
        Walk(switches, hop)
        for hop in range(request.report_hop, len(switches))
        if switches[hop] in capable
        and len(set(switches[: hop + 1])) + len(set(switches[hop:])) == len(switches) + 1
    ]

    def rank(choice: Walk) -> tuple[float, float]:
        value = middleboxes.get(switches[choice.middlebox_hop or 0], 0.0)
        return -round(value, _DECIMALS), router.hop_cost(choice)

    fitting = (each for each in choices if not ledger.shortage(ledger.rest_demand(request, each)))
    return min(fitting, key=rank, default=path)
