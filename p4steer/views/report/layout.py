"""Where each switch is drawn."""

import math

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from topologies.model import Topology

WIDTH = 1400.0
_MARGIN = 45.0
_LAYER_GAP = 210.0
_MOST_LAYERS, _FEWEST_LAYERED = 3, 12
_MOST_FOR_STRESS, _MOST_TO_SEPARATE = 300, 1500

Points = NDArray[np.float64]


def layout(topology: Topology) -> tuple[dict[str, tuple[float, float]], float, str]:
    """Each switch's place, the drawing's height, and a note on how the places were found."""
    if sum(switch.position is not None for switch in topology.switches) * 2 > len(
        topology.switches
    ):
        points = _separated(_fitted(_geographic(topology)))
        note = "Places follow the map, with crowded areas spread out."
    elif layers := _layers(topology):
        place = {
            name: (
                _MARGIN + (WIDTH - 2 * _MARGIN) * (at + 0.5) / len(layer),
                _MARGIN + _LAYER_GAP * row,
            )
            for row, layer in enumerate(reversed(layers))
            for at, name in enumerate(layer)
        }
        points, note = np.array([place[name] for name in topology.switch]), ""
    else:
        points, note = _separated(_fitted(_by_distance(topology))), ""
    places = {
        name: (round(x, 1), round(y, 1))
        for name, (x, y) in zip(topology.switch, points.tolist(), strict=True)
    }
    return places, round(float(points[:, 1].max()) + _MARGIN + 10), note


def _layers(topology: Topology) -> list[list[str]] | None:
    """A Clos network's layers from its edge up: every link joins one layer to the next."""
    graph = topology.graph
    least = min(len(graph[name]) for name in graph)
    layers = [
        set(layer)
        for layer in nx.bfs_layers(graph, [name for name in graph if len(graph[name]) == least])
    ]
    level = {name: number for number, layer in enumerate(layers) for name in layer}
    is_layered = len(level) == len(graph) and all(
        level[link.a] != level[link.b] for link in topology.links
    )
    if not is_layered or not 2 <= len(layers) <= _MOST_LAYERS or len(graph) < _FEWEST_LAYERED:
        return None
    return [[name for name in graph if name in layer] for layer in layers]


def _geographic(topology: Topology) -> Points:
    """Half by position and half by rank, so that one far city does not squeeze all the others."""
    known = {switch.id: switch.position for switch in topology.switches if switch.position}
    centre = np.mean(list(known.values()), axis=0)
    for layer in list(nx.bfs_layers(topology.graph, list(known)))[1:]:
        near = {name: [known[n] for n in topology.graph[name] if n in known] for name in layer}
        known |= {name: tuple(np.mean(points, axis=0)) for name, points in near.items()}
    points = np.array([known.get(name, centre) for name in topology.switch]) * (1, -1)
    ranks = points.argsort(axis=0, kind="stable").argsort(axis=0) / len(points)
    blended: Points = (points - points.min(axis=0)) / np.maximum(
        np.ptp(points, axis=0), 1e-9
    ) + ranks
    return blended


def _by_distance(topology: Topology) -> Points:
    graph = topology.graph
    if nx.is_connected(graph) and len(graph) <= _MOST_FOR_STRESS:
        places = nx.kamada_kawai_layout(graph)
    else:
        places = nx.spring_layout(
            graph, seed=0, iterations=50 if len(graph) <= _MOST_TO_SEPARATE else 5
        )
    points = np.array([places[name] for name in topology.switch], float)
    # Turn the longest extent across the page.
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=len(points) < 2)[2]
    turned: Points = points @ axes.T
    return turned


def _fitted(points: Points) -> Points:
    height = min(900.0, 200 + 100 * math.sqrt(len(points)))
    shares = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-6)
    fitted: Points = (2 * _MARGIN, _MARGIN) + shares * (WIDTH - 4 * _MARGIN, height)
    return fitted


def _separated(points: Points) -> Points:
    """Push apart the switches that would overlap."""
    if len(points) > _MOST_TO_SEPARATE:
        return points
    gap = min(70.0, 0.55 * WIDTH / math.sqrt(len(points)))
    turn = np.arange(len(points))
    points = points.copy()
    points += 0.1 * np.column_stack([np.cos(turn), np.sin(turn)])
    for _ in range(30):
        offsets = points[:, None] - points[None, :]
        distance = np.maximum(np.hypot(offsets[..., 0], offsets[..., 1]), 1e-6)
        points += (offsets * (np.maximum(gap - distance, 0) / distance)[..., None]).sum(axis=1) / 4
        np.clip(points, _MARGIN, (WIDTH - _MARGIN, np.inf), out=points)
    return points
