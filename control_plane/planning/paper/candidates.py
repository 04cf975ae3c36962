"""A flow's candidate paths, P_f in the paper."""

import heapq

from control_plane.planning.model.network import IndexedTopology
from traffic.flows.macroflow import Macroflow

FEWEST_PATHS, MOST_PATHS = 3, 10
_MOST_TIED, _MOST_DEAD_ENDS = 32, 2000


def candidate_paths(
    network: IndexedTopology, flow: Macroflow, stretch: float
) -> list[tuple[int, ...]]:
    """The shortest loop-free paths: up to 10 within the stretch, and longer ones to make 3.

    Best-first search with exact distances to go reaches each path almost directly, where Yen's
    algorithm in NetworkX repeats a shortest-path search for every hop of every path.
    """
    source, destination = network.ends(flow)
    to_go: list[float] = network.hops(destination).tolist()
    longest = (1 + stretch) * to_go[source]
    paths: list[tuple[int, ...]] = []
    queue: list[tuple[float, int, tuple[int, ...]]] = [(to_go[source], 0, (source,))]
    for _ in range(MOST_PATHS * len(to_go) + _MOST_DEAD_ENDS):
        if not queue or len(paths) == _MOST_TIED:
            break
        length, _, path = heapq.heappop(queue)
        if len(paths) >= MOST_PATHS and length >= len(paths[-1]):
            break
        if length > longest and len(paths) >= FEWEST_PATHS:
            break
        if path[-1] == destination:
            paths.append(path)
            continue
        for neighbour, _ in network.leaving[path[-1]]:
            if neighbour not in path:
                heapq.heappush(
                    queue, (len(path) + to_go[neighbour], -len(path), (*path, neighbour))
                )
    return _spread(paths)


def _spread(paths: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Take evenly from the paths that tie for the last places: a fat-tree's first share cores."""
    if len(paths) <= MOST_PATHS:
        return paths
    shorter = [path for path in paths if len(path) < len(paths[-1])]
    tied, places = paths[len(shorter) :], MOST_PATHS - len(shorter)
    return shorter + [tied[place * len(tied) // places] for place in range(places)]
