"""A flow's candidate paths, P_f in the paper."""

import heapq

from control_plane.planning.network import Network
from traffic.macroflow import Macroflow

FEWEST_PATHS, MOST_PATHS = 3, 10
_MOST_DEAD_ENDS = 2000


def candidate_paths(network: Network, flow: Macroflow, stretch: float) -> list[tuple[int, ...]]:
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
        if not queue or len(paths) == MOST_PATHS:
            break
        length, _, path = heapq.heappop(queue)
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
    return paths
