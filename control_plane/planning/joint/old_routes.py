"""The routes of the slot before, and how much of a plan's traffic may leave them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from control_plane.planning.joint.core.arrays import Floats, empty_state
from control_plane.planning.joint.parts import Part, Path, Plan, plan_of
from control_plane.planning.joint.search import Search
from control_plane.planning.model.moves import PreviousSlot
from control_plane.planning.model.plan import TOLERANCE


class OldRoutes:
    """`shares` has each flow that goes on, with those of its routes that it may still take."""

    def __init__(self, search: Search, previous: PreviousSlot) -> None:
        problem, options = search.problem, search.options
        self._problem, self.most_moved = problem, options.max_moved or 0.0
        self._most_routes, self._longest = options.most_routes, empty_state(problem).arcs.shape[1]
        arc_of = {ends: arc for arc, ends in enumerate(search.network.ends_by_tail)}
        before = previous.accepted()
        self.shares: dict[int, dict[Path, float]] = {}
        for number, flow in enumerate(search.macroflows):
            if decision := before.get(flow.identity):
                shares = self.shares[number] = defaultdict(float)
                for route in decision.all_routes:
                    arcs = tuple(arc_of.get(each, -1) for each in pairwise(route.route))
                    hops = route.middlebox_hops
                    stages = int(problem.stages[number])
                    path = Path(
                        arcs, hops * stages if len(hops) < 2 else tuple(route.function_hops)
                    )
                    if bool(hops) == bool(stages) and self._is_allowed(number, path):
                        shares[path] += route.share

    def _is_allowed(self, flow: int, path: Path) -> bool:
        problem, (arcs, hops) = self._problem, path
        if -1 in arcs or len(hops) != problem.stages[flow] or len(arcs) > self._longest:
            return False
        switches = [problem.source[flow], *(problem.head[arc] for arc in arcs)]
        capable = problem.capable[problem.chain[flow]]
        return (
            all(capable[stage, switches[hop]] for stage, hop in enumerate(hops))
            and sum(problem.delay_ms[arc] for arc in arcs) <= problem.max_delay_ms[flow]
            and not (problem.simple_paths and len(set(switches)) < len(switches))
        )

    def restored(self, parts: Iterable[Part]) -> Iterator[Part]:
        """For whole flows' parts, their old routes where they have any. They report at the source.

        The share of a route that is gone joins the largest that is left.
        """
        for part in parts:
            old = sorted(self.shares.get(part.flow, {}).items(), key=lambda each: -each[1])
            if old := old[: self._most_routes]:
                home = int(self._problem.master[self._problem.source[part.flow]])
                others = [Part(part.flow, share, path, home) for path, share in old[1:]]
                yield Part(part.flow, 1 - math.fsum(p.share for p in others), old[0][0], home)
                yield from others
            else:
                yield part

    def put_back(self, parts: list[Part]) -> Plan:
        """A valid plan of whole flows, with each in turn on its old routes if those have room."""
        problem, result = self._problem, list[Part]()
        room = np.concatenate([problem.capacity, problem.controller_capacity]) * (1 + TOLERANCE / 4)
        room -= _loads(plan_of(problem, parts))
        for part in parts:
            old = list(self.restored([part]))
            left = room + _loads(plan_of(problem, [part])) - _loads(plan_of(problem, old))
            room, chosen = (left, old) if (left >= 0).all() else (room, [part])
            result += chosen
        return plan_of(problem, result)

    def mark(self, plan: Plan) -> Plan:
        """Set which parts are kept, and the allowance. That is negative if too much has moved."""
        rate, now = self._problem.rate.tolist(), defaultdict[tuple[int, Path], float](float)
        for row, part in enumerate(plan.parts()):
            plan.state.kept[row] = part.path in self.shares.get(part.flow, ())
            if part.flow in self.shares:
                now[part.flow, part.path] += part.share
        going_on = math.fsum(rate[flow] * share for (flow, _), share in now.items())
        moved = math.fsum(
            rate[flow] * max(0.0, share - self.shares[flow].get(path, 0.0))
            for (flow, path), share in now.items()
        )
        plan.state.allowance[0] = (self.most_moved + TOLERANCE / 1000) * going_on - moved
        return plan

    def lost_mbps(self, flow: int) -> float:
        """What of a flow that goes on has to move, because its route no longer exists."""
        return float(self._problem.rate[flow]) * (1 - math.fsum(self.shares[flow].values()))


def _loads(plan: Plan) -> Floats:
    return np.concatenate([plan.state.load, plan.state.theta])
