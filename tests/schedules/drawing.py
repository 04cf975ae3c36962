"""A seed's network, traffic, plan changes and faults."""

import random
from dataclasses import dataclass, replace
from itertools import pairwise

import networkx as nx

from control_plane.planning.model.plan import Route
from p4steer import Decision, Options, fits
from p4steer.inputs.failures import Event
from tests.builders import flow, network
from topologies.model import Host, Topology
from topologies.outage import Part, ranked_controllers

BUSY_S = 0.2


@dataclass(frozen=True)
class Fault:
    """It is repaired `seconds` after it began. A frozen controller may just wake instead."""

    at_s: float
    seconds: float
    event: Event
    wakes: bool


@dataclass(frozen=True)
class Change:
    at_s: float
    flows: tuple
    algorithm: object
    options: Options


@dataclass(frozen=True)
class Schedule:
    """Each control message is delayed by up to `jitter_s`, and in a storm by up to its own time.

    The first change is the plan that the network starts with. With `lingers`, the faults that are
    left when the busy time ends stay until the network has settled around them.

    With `surges`, the root plans again from its counters. Each is a time, a flow and its factor.
    In half of the topologies, the functions A and I are stateful.
    """

    seed: int
    topology: Topology
    flat: bool
    changes: tuple[Change, ...]
    faults: tuple[Fault, ...]
    jitter_s: float
    storms: tuple[tuple[float, float, float], ...]
    lingers: bool
    surges: tuple[tuple[float, str, int], ...]

    @property
    def is_calm(self):
        return not self.faults and not self.storms


def wandering(topology, flows, options):
    """A user's algorithm, which takes any middlebox and any report switch."""
    decisions = []
    for each in flows:
        draw = random.Random(f"{options.seed}/{each.id}")
        boxes = [s.id for s in topology.switches if s.middlebox or not each.chain]
        found = Decision(each.id, reason="no way")
        for box in draw.sample(boxes, len(boxes)):
            if all(
                nx.has_path(topology.graph, box, end) for end in (each.source, each.destination)
            ):
                there = nx.shortest_path(topology.graph, each.source, box)
                route = (*there, *nx.shortest_path(topology.graph, box, each.destination)[1:])
                if not each.chain and len(set(route)) < len(route):
                    continue
                hop = len(there) - 1 if each.chain else None
                tried = Decision(each.id, route, hop, draw.randrange(2) if len(there) > 1 else 0)
                for choice in (tried, replace(tried, report_hop=0)):
                    if not found.accepted and fits(topology, [each], [choice], options):
                        found = choice
        decisions.append(found)
    return decisions


def sharing(topology, flows, options):
    """Up to three of `wandering`'s routes a flow. Only the shares depend on the seed."""
    offers = [wandering(topology, flows, replace(options, seed=seed)) for seed in range(3)]
    draw, decisions = random.Random(options.seed), []
    for found in zip(*offers, strict=True):
        ways = {(each.route, each.middlebox_hop): each.report_hop for each in found if each.route}
        weights = [draw.randint(1, 9) for _ in ways]
        routes = tuple(
            Route(weight / sum(weights), *way, report_hop)
            for weight, (way, report_hop) in zip(weights, ways.items(), strict=True)
        )
        decisions.append(Decision(found[0].id, routes=routes) if len(routes) > 1 else found[0])
    return decisions


_MAX_ROUTES = {sharing: 3, "ecmp": 4}


def draw_schedule(seed):
    draw = random.Random(seed)
    topology, flat = _network(draw), draw.random() < 0.3
    pool = _flows(draw, list(topology.switch))
    times = [0.0, *sorted(draw.uniform(0, BUSY_S) for _ in range(draw.randrange(4)))]
    is_calm = draw.random() < 0.2
    times += [BUSY_S] * is_calm
    changes = tuple(
        Change(
            at_s,
            tuple(each for each in pool if each is pool[0] or draw.random() < 0.75),
            algorithm := draw.choice(["rl_rfrd", "shortest", "ecmp", wandering, sharing, sharing]),
            Options(seed=draw.randrange(100), stretch=4, max_routes=_MAX_ROUTES.get(algorithm)),
        )
        for at_s in times
    )
    storms = tuple(
        (start := draw.uniform(0, BUSY_S), start + draw.uniform(0.01, 0.08), draw.uniform(0, 0.04))
        for _ in range(0 if is_calm else draw.choice([0, 0, 1, 2]))
    )
    faults = () if is_calm else _faults(draw, topology, flat)
    jitter_s = draw.choice([0, 0, 0.001, 0.004])
    lingers = draw.random() < 0.4
    surges = tuple(
        (draw.uniform(0, BUSY_S * 0.8), draw.choice(pool).id, draw.choice([1, 5, 12]))
        for _ in range(draw.choice([0, 0, 2, 4]))
    )
    if idle_s := draw.choice([0, 0, 0.06, 0.15]):
        stateful = {"stateful": True, "idle_timeout_s": idle_s}
        functions = (replace(e, **stateful) if e.id in "AI" else e for e in topology.functions)
        topology = replace(topology, functions=tuple(functions))
    return Schedule(seed, topology, flat, changes, faults, jitter_s, storms, lingers, surges)


def _network(draw):
    names = "abcdef"[: draw.randint(4, 6)]
    chords = draw.sample(["ac", "bd"], draw.randint(0, 2))
    cuts = [0, *sorted(draw.sample(range(1, len(names)), draw.randint(1, 2))), len(names)]
    domains = " ".join(names[start:end] for start, end in pairwise(cuts))
    boxes = dict.fromkeys(draw.sample(names, draw.randint(2, 3)), "ABTI")
    paths = " ".join([names + names[0], *chords])
    made = network(paths, boxes, domains, mbps=1000, box_mbps=1000, requests=5000)
    return replace(
        made,
        links=tuple(replace(each, delay_ms=draw.choice([0, 1, 1, 3])) for each in made.links),
        controllers=tuple(replace(c, delay_ms=draw.choice([0, 0, 0.5])) for c in made.controllers),
        hosts=tuple(Host(f"{name}{n}", name) for name in names for n in range(draw.randint(1, 2))),
    )


def _flows(draw, switches):
    """Some share both ends, so that a label or an address of one could be taken for another's."""
    ends = ["".join(draw.sample(switches, 2)) for _ in range(3)]
    return [
        flow(
            draw.choice(ends),
            draw.choice(["A", "B", "AT", "I", ""]),
            requests=draw.choice([1, 3, 40]),
            name=f"f{number}",
            match=f"proto=udp dport={7000 + number}" if draw.random() < 0.3 else "",
            replies=draw.choice(["shortest", "shortest", "same"]),
        )
        for number in range(draw.randint(3, 5))
    ]


def _faults(draw, topology, flat):
    parts = {
        "link": [(each.a, each.b) for each in topology.links],
        "switch": [(name,) for name in topology.switch],
        "middlebox": [(each.id,) for each in topology.switches if each.middlebox],
        "controller": [(name,) for name in ranked_controllers(topology, flat)],
    }
    faults = []
    for _ in range(draw.randint(1, 6)):
        kind = draw.choice(["link", "switch", "middlebox", "controller", "controller"])
        action = "freeze" if kind == "controller" and draw.random() < 0.6 else "fail"
        event = Event(Part(kind, draw.choice(parts[kind])), action)
        seconds = draw.choice([0.01, 0.04, 0.2]) * draw.random()
        wakes = action == "freeze" and draw.random() < 0.8
        faults.append(Fault(draw.uniform(0, BUSY_S), seconds, event, wakes))
    return tuple(sorted(faults, key=lambda each: each.at_s))
