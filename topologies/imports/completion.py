"""Filling in the capacities, domains and middleboxes that a foreign file lacks."""

import math
import random
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from itertools import groupby, pairwise
from operator import attrgetter
from statistics import median_low

import networkx as nx

from p4steer_base.errors import warn
from p4steer_base.phrases import counted, figure
from topologies.imports.sketch import Demand, Sketch
from topologies.model import Controller, Link, Middlebox, Switch, Topology
from topologies.paper import FUNCTIONS, drawn_functions
from topologies.schema import within_limits

# A demand has no requests of its own. The largest gets this many, and the rest in proportion.
MOST_REQUESTS_A_DEMAND = 200
_DEFAULT_LINK_MBPS = 1000.0
_LARGEST_RATIO = 3.0
_DOMAINS, _FEWEST_SWITCHES_A_DOMAIN = 4, 3
_CONTROLLER_CAPACITY, _RULES, _RULES_A_DEMAND = 1600, 400, 20

_Mbps = dict[tuple[str, str], float]
_source_of = attrgetter("source")


def requests_of(demand: Demand, largest_mbps: float) -> int:
    return max(1, round(MOST_REQUESTS_A_DEMAND * demand.rate_mbps / largest_mbps))


def complete(sketch: Sketch, demands: Sequence[Demand], seed: int) -> Topology:
    """The defaults are sized for `demands`, and are stated in a warning."""
    draw, names = random.Random(seed), list(sketch.positions)
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from(sketch.links(1))
    speeds = sketch.known_speeds()
    loads = _shortest_path_loads(graph, demands)
    default_mbps = median_low(speeds) if speeds else _room_for(loads)
    links = sketch.links(default_mbps)
    sketch.note_changes(default_mbps)
    if speeds and sketch.module_mbps:
        links = _with_modules(sketch, links, loads)
    fastest = max(links.values(), default=math.inf)
    if too_large := sum(demand.rate_mbps > fastest for demand in demands):
        warn(
            f"{sketch.origin}: {too_large:,} of {counted(len(demands), 'demand')} "
            f"{'is' if too_large == 1 else 'are'}"
            f" larger than the fastest "
            f"link, of {figure(fastest, 6)} Mbit/s; check their unit"
        )
    delays_ms = sketch.delays_ms()
    total_mbps = math.fsum(demand.rate_mbps for demand in demands)
    box_mbps = max(median_low(list(links.values()) or [default_mbps]), _rounded_up(total_mbps / 2))
    linked = [name for name in names if graph[name]] or names
    places = draw.sample(linked, max(1, len(linked) // 3))
    boxes = {
        name: Middlebox(within_limits(box_mbps), drawn_functions(draw, turn))
        for turn, name in enumerate(places)
    }
    largest = max((demand.rate_mbps for demand in demands), default=0.0)
    capacity = max(_CONTROLLER_CAPACITY, sum(requests_of(demand, largest) for demand in demands))
    rules = max(_RULES, _RULES_A_DEMAND * len(demands))
    domain = _domains(graph, draw)
    controllers = tuple(Controller(f"c{n}", capacity) for n in range(1 + max(domain.values())))
    warn(
        f"{sketch.origin}: filled in with the seed {seed}: "
        f"{counted(len(controllers), 'controller')} of {capacity:,} requests/s, "
        f"{counted(len(boxes), 'middlebox')} of {figure(box_mbps, 6)} Mbit/s, and {rules:,} "
        "rules a switch; `p4steer convert` writes it out for editing"
    )
    return Topology(
        name=sketch.name,
        functions=FUNCTIONS,
        controllers=controllers,
        switches=tuple(
            Switch(n, f"c{domain[n]}", rules, boxes.get(n), sketch.positions[n]) for n in names
        ),
        links=tuple(
            Link(a, b, within_limits(mbps), delays_ms[a, b]) for (a, b), mbps in links.items()
        ),
        hosts=sketch.hosts(),
    )


def _with_modules(sketch: Sketch, links: _Mbps, loads: _Mbps) -> _Mbps:
    """SNDlib poses design problems, whose installed capacity may be far below their demands."""
    if all(
        max(loads.get((a, b), 0), loads.get((b, a), 0)) <= mbps
        for (a, b), mbps in links.items()
        if frozenset((a, b)) in sketch.module_mbps
    ):
        warn(f"{sketch.origin}: no modules are counted, since no demand needs one")
        return links
    room, bought = _room_for(loads), {}
    for ends, mbps in links.items():
        if mbps < room and (module := sketch.module_mbps.get(frozenset(ends))):
            bought[ends] = mbps + module * math.ceil((room - mbps) / module)
    warn(
        f"{sketch.origin}: the installed capacity cannot carry the demands, so on {len(bought):,} "
        f"of {counted(len(links), 'link')} the largest module is added until it reaches "
        f"{figure(room, 6)} Mbit/s"
    )
    return links | bought


def _room_for(loads: _Mbps) -> float:
    """A speed that carries the busiest link's load, even after the most expanding chain."""
    return _rounded_up(_LARGEST_RATIO * max(loads.values())) if loads else _DEFAULT_LINK_MBPS


def _shortest_path_loads(graph: "nx.Graph[str]", demands: Sequence[Demand]) -> _Mbps:
    loads: dict[tuple[str, str], float] = defaultdict(float)
    for source, own in groupby(sorted(demands, key=_source_of), _source_of):
        paths = nx.single_source_shortest_path(graph, source)
        for demand in own:
            for ends in pairwise(paths.get(demand.destination, ())):
                loads[ends] += demand.rate_mbps
    return loads


def _domains(graph: "nx.Graph[str]", draw: random.Random) -> dict[str, int]:
    """Connected domains of about one size: they start far apart, and take a switch each in turn."""
    largest = max(nx.connected_components(graph), key=len)
    core = [name for name in graph if name in largest]
    seeds = [draw.choice(core)]
    while len(seeds) < min(_DOMAINS, len(core) // _FEWEST_SWITCHES_A_DOMAIN):
        hops = nx.multi_source_dijkstra_path_length(graph, set(seeds))
        seeds.append(max(core, key=hops.__getitem__))
    domain = {name: number for number, name in enumerate(seeds)}
    frontiers = [deque(graph[name]) for name in seeds]
    while any(frontiers):
        for number, frontier in enumerate(frontiers):
            while frontier and frontier[0] in domain:
                frontier.popleft()
            if frontier:
                domain[frontier[0]] = number
                frontier.extend(graph[frontier[0]])
    sizes = Counter(domain.values())
    smallest = min(sizes, key=sizes.__getitem__)
    return {name: domain.get(name, smallest) for name in graph}


def _rounded_up(value: float) -> float:
    """The next of 1, 2, 5, 10, 20 and so on."""
    if not value:
        return 0.0
    unit = 10.0 ** math.floor(math.log10(value))
    return next(float(f"{step * unit:.1g}") for step in (1, 2, 5, 10) if step * unit >= value)
