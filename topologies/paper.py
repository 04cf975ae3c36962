"""The two networks of Liu et al. (IEEE TNSM 2021, section V-A), with the paper's parameters."""

import random

from p4steer_base.errors import InputError
from topologies.model import (
    Controller,
    Function,
    Host,
    Link,
    Middlebox,
    Switch,
    Topology,
    Workload,
)

MAX_FATTREE_K = 64
# The paper gives no delays. We assume 200 km of fibre between cities, and 200 m in a building.
_ITALYNET_DELAY_MS, _FATTREE_DELAY_MS = 1.0, 0.001

# The ratios, and ITALYNET's links and middleboxes, are from the data that the paper's authors
# published at github.com/iris0102/ModelTest. The domains are ours.
FUNCTIONS = (
    Function("A", "compress", 0.6),
    Function("B", "encapsulate", 1.5),
    Function("C", "compress", 0.8),
    Function("D", "encapsulate", 2.0),
)
_ITALYNET_NEIGHBOURS = {
    0: (1, 2, 4, 6, 7, 8), 1: (2, 5), 2: (3,), 3: (4,), 4: (9, 10, 11), 5: (6,), 6: (7,),
    7: (8,), 8: (9, 12), 9: (11,), 10: (11, 13), 11: (13, 14), 12: (14,), 13: (14, 17, 18),
    14: (15, 16), 15: (16, 18, 19), 16: (20,), 17: (18,), 18: (19,), 19: (20,),
}  # fmt: skip
_ITALYNET_MIDDLEBOXES = {
    0: "ABCD", 3: "AD", 4: "ABCD", 5: "AB", 9: "ABCD",
    11: "ABCD", 13: "CD", 14: "ABCD", 15: "AC", 18: "ABCD",
}  # fmt: skip
_ITALYNET_DOMAINS = (
    (0, 1, 2, 3, 5, 6),
    (4, 7, 8, 9, 12),
    (10, 11, 13, 14, 17),
    (15, 16, 18, 19, 20),
)


def italynet() -> Topology:
    """ITALYNET: 21 switches, 36 links, 10 middleboxes and 4 domains."""
    domain = {switch: index for index, group in enumerate(_ITALYNET_DOMAINS) for switch in group}
    boxes = {at: Middlebox(150, tuple(names)) for at, names in _ITALYNET_MIDDLEBOXES.items()}
    return Topology(
        name="italynet",
        functions=FUNCTIONS,
        controllers=tuple(Controller(f"c{index}", 1600) for index in range(4)),
        switches=tuple(Switch(f"s{n}", f"c{domain[n]}", 200, boxes.get(n)) for n in sorted(domain)),
        links=tuple(
            Link(f"s{a}", f"s{b}", 150, _ITALYNET_DELAY_MS)
            for a, ends in _ITALYNET_NEIGHBOURS.items()
            for b in ends
        ),
        workload=Workload(flows=(8, 20), requests=(10, 110), rules=(10, 20), rate_mbps=(12, 30)),
    )


def fattree(k: int = 8) -> Topology:
    """A k-ary fat-tree: the core first, then each pod's aggregation and edge switches.

    Four controllers (two for k = 2) share the pods and the core evenly, and a quarter of the
    switches have a middlebox.
    """
    if k % 2 or not 2 <= k <= MAX_FATTREE_K:
        raise InputError(f"fattree:{k}: K must be an even number from 2 to {MAX_FATTREE_K}")
    half, cores, domains = k // 2, (k // 2) ** 2, min(4, k)
    masters = [core * domains // cores for core in range(cores)]
    links: list[tuple[int, int]] = []
    edges: list[int] = []
    for pod in range(k):
        first = len(masters)
        masters += [pod * domains // k] * k
        edges += range(first + half, first + k)
        for row in range(half):
            links += [(row * half + column, first + row) for column in range(half)]
            links += [(first + row, edge) for edge in edges[-half:]]
    boxes = _scatter_middleboxes(len(masters))
    return Topology(
        name="fattree" if k == 8 else f"fattree:{k}",
        functions=FUNCTIONS,
        controllers=tuple(Controller(f"c{index}", 18000) for index in range(domains)),
        switches=tuple(Switch(f"s{n}", f"c{c}", 400, boxes.get(n)) for n, c in enumerate(masters)),
        links=tuple(Link(f"s{a}", f"s{b}", 2000, _FATTREE_DELAY_MS) for a, b in links),
        hosts=tuple(Host(f"h{n}", f"s{edges[n // half]}") for n in range(len(edges) * half)),
        workload=Workload(flows=(20, 40), requests=(100, 300), rules=(10, 20)),
    )


def _scatter_middleboxes(switches: int) -> dict[int, Middlebox]:
    """The paper gives no places, so they are drawn, the same every time."""
    draw = random.Random(0)
    return {
        switch: Middlebox(2000, drawn_functions(draw, turn))
        for turn, switch in enumerate(draw.sample(range(switches), switches // 4))
    }


def drawn_functions(draw: random.Random, turn: int) -> tuple[str, ...]:
    """Middleboxes have four, three, two and one of the functions in turn."""
    names = [function.id for function in FUNCTIONS]
    return tuple(sorted(draw.sample(names, len(names) - turn % len(names))))
