"""Where flows may report, and the lower bound on η1 that follows whatever their routes are."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from control_plane.planning.model.network import IndexedTopology
from control_plane.planning.model.plan import Options
from traffic.flows.macroflow import Macroflow

Floats = NDArray[np.float64]

_MOST_SUBSETS_OF = 8
_MOST_ENUMERATED = 60_000


def report_detours(
    network: IndexedTopology, flows: Sequence[Macroflow], options: Options
) -> Floats:
    """For each flow and controller, the fewest extra hops to report there, or infinity."""
    source = np.array([network.number[flow.source] for flow in flows])
    destination = np.array([network.number[flow.destination] for flow in flows])
    hops, master = network.all_hops, np.array(network.master)
    direct = hops[source, destination]
    detours = np.full((len(flows), len(network.requests)), np.inf)
    # So few at a time that their table stays in the processor's cache.
    batches = [slice(first, first + 1000) for first in range(0, len(flows), 1000)]
    for controller in set(network.master):
        domain = np.ascontiguousarray(hops[:, master == controller], np.float32)
        through = np.concatenate(
            [(domain[source[each]] + domain[destination[each]]).min(axis=1) for each in batches]
        )
        allowed = through <= (1 + options.stretch) * direct + 1e-9
        detours[allowed, controller] = (through - direct)[allowed]
    return detours


def least_eta1(
    network: IndexedTopology, flows: Sequence[Macroflow], options: Options, slot_flows: int
) -> float:
    """For any plan that accepts exactly `flows`, out of a slot of `slot_flows`."""
    if not flows:
        return 0.0
    requests = np.array([flow.requests for flow in flows])
    home = np.array([network.master[network.number[flow.source]] for flow in flows])
    allowed = np.isfinite(report_detours(network, flows, options))
    moves = options.most_redirected(slot_flows)
    if options.most_routes > 1:
        return (
            len(network.requests)
            * _shared_spread(requests, home, allowed, moves)
            / int(requests.sum())
        )
    spread = _spread_by_enumeration(requests, home, allowed, moves)
    if spread is None:
        spread = _spread_by_counting(requests, home, allowed, moves)
    return len(network.requests) * spread / int(requests.sum())


def _shared_spread(
    requests: NDArray[np.int64], home: NDArray[np.int64], allowed: NDArray[np.bool_], moves: int
) -> float:
    """Shares can even out anything but a controller that too few requests can reach."""
    controllers, total = allowed.shape[1], int(requests.sum())
    lowest = min(
        int(
            requests[home == c].sum()
            + np.sort(requests[(home != c) & allowed[:, c]])[::-1][:moves].sum()
        )
        for c in range(controllers)
    )
    return max(0.0, (total - lowest) / max(1, controllers - 1) - lowest)


def _spread_by_enumeration(
    requests: NDArray[np.int64], home: NDArray[np.int64], allowed: NDArray[np.bool_], moves: int
) -> int | None:
    """The least max θ − min θ of all assignments, if they are few enough to list."""
    controllers = allowed.shape[1]
    rows = np.zeros((1, controllers + 1), np.int64)  # Each θ, and the flows redirected.
    for count, own, choices in zip(requests, home, allowed, strict=True):
        steps = np.eye(controllers + 1, dtype=np.int64)[:-1] * count
        steps[:, -1] = np.arange(controllers) != own
        rows = (rows[:, None, :] + steps[choices]).reshape(-1, controllers + 1)
        if len(rows := rows[rows[:, -1] <= moves]) * controllers > 4 * _MOST_ENUMERATED:
            return None
    return int(np.ptp(rows[:, :-1], axis=1).min())


def _spread_by_counting(
    requests: NDArray[np.int64], home: NDArray[np.int64], allowed: NDArray[np.bool_], moves: int
) -> int:
    """A group of controllers must share what cannot leave it, and gets at most what can come in."""
    controllers, total = len(allowed[0]), int(requests.sum())
    sizes = range(1, controllers) if controllers <= _MOST_SUBSETS_OF else (1, controllers - 1)
    highest, lowest = max(-(-total // controllers), int(requests.max())), total // controllers
    for size in sizes:
        for group in map(list, combinations(range(controllers), size)):
            inside = np.isin(home, group)
            coming = np.sort(requests[~inside & allowed[:, group].any(axis=1)])[::-1][:moves]
            most = int(requests[inside].sum() + coming.sum())
            lowest = min(lowest, most // size)
            highest = max(highest, -(-(total - most) // (controllers - size)))
    if controllers > 1:
        lowest = min(lowest, (total - highest) // (controllers - 1))
    return highest - lowest
