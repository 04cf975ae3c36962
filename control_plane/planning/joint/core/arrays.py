"""The problem and a solution of it, as the arrays that compiled code works on.

Links, middleboxes and rule budgets are numbered together as resources: first every arc, then every
switch's middlebox, then every switch's rules.

A stage is what of a chain must run on one middlebox: all of it, or with split chains one function.
A flow that has been through k stages is in layer k of the network.

Each route of a shared flow is a part of it. The local search sees a part as a flow of its own.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from control_plane.planning.joint import tuning
from control_plane.planning.model.network import IndexedTopology, allowed_delay_ms
from control_plane.planning.model.plan import Options
from traffic.flows.chain import ratios_along
from traffic.flows.macroflow import Macroflow

# Compiled code uses the elements of Ints as plain integers, which their NumPy type would forbid.
Ints = Annotated[NDArray[Any], numba.int32[::1]]
Longs = Annotated[NDArray[np.int64], numba.int64[::1]]
Floats = Annotated[NDArray[np.float64], numba.float64[::1]]
Flags = Annotated[NDArray[np.bool_], numba.boolean[::1]]
IntTable = Annotated[NDArray[np.int32], numba.int32[:, ::1]]
FloatTable = Annotated[NDArray[np.float64], numba.float64[:, ::1]]
FloatCube = Annotated[NDArray[np.float64], numba.float64[:, :, ::1]]
FlagTable = Annotated[NDArray[np.bool_], numba.boolean[:, ::1]]
FlagCube = Annotated[NDArray[np.bool_], numba.boolean[:, :, ::1]]

FAR = 1_000_000
NONE = -1


class Problem(NamedTuple):
    first_arc: Ints
    """The arcs that leave switch v are first_arc[v] to first_arc[v + 1]."""
    head: Ints
    master: Ints
    hops: IntTable
    capacity: Floats
    typical: Floats
    """What an average flow takes of each resource."""
    controller_capacity: Floats
    source: Ints
    destination: Ints
    rate: Floats
    ratios: FloatTable
    """Each flow's rate in each layer, over its `rate`. A row ends by repeating its last layer's."""
    requests: Floats
    rules: Floats
    stages: Ints
    chain: Ints
    capable: FlagCube
    """By a flow's `chain`, a stage and a switch, whether its middlebox can run that stage."""
    reach: Ints
    """The longest detour, in hops, on which each flow may report."""
    most_redirected: int
    simple_paths: bool
    lowers_peak: bool
    controller_scale: Floats
    """Controllers are compared by θ times this: 1 for η1, and else the inverse of their size."""
    arc_length: Floats
    """What a route's length is the sum of. It is about 1, and so is said to be in hops."""
    least_arc_length: float
    delay_ms: Floats
    max_delay_ms: Floats
    delay_table: Ints
    """A flow's table in `delay_to_go_ms`, or NONE if it has no limit."""
    delay_to_go_ms: FloatCube
    """By table, layer and switch, the least delay to the destination."""
    owner: Ints
    share: Floats
    """Which flow of the slot this is a part of, and how much of it."""

    def of_flows(self, flows: Ints) -> "Problem":
        return self._replace(**{name: getattr(self, name)[flows] for name in _FOR_EACH_FLOW})


_FOR_EACH_FLOW = [
    "source",
    "destination",
    "rate",
    "ratios",
    "requests",
    "rules",
    "stages",
    "chain",
    "reach",
    "max_delay_ms",
    "delay_table",
    "owner",
    "share",
]


class State(NamedTuple):
    """A flow whose length is NONE is not placed. Its route is the arcs in `arcs[flow, :length]`."""

    arcs: IntTable
    length: Ints
    stage_hops: IntTable
    controller: Ints
    load: Floats
    theta: Floats
    redirected: Ints
    kept: Flags
    """Whether a flow is still on its route of the slot before, where moves are limited."""
    allowance: Floats
    """The Mbit/s that may yet leave such routes."""

    def copy(self) -> "State":
        return State._make(array.copy() for array in self)

    def with_own_loads(self) -> "State":
        """A copy that shares the routes, and may move no kept flow."""
        return self._replace(
            load=self.load.copy(),
            theta=self.theta.copy(),
            redirected=self.redirected.copy(),
            allowance=np.zeros(1),
        )


class Workspace(NamedTuple):
    """A search's settings and scratch space. `counters` is the random state and the work done."""

    limit: Floats
    weight: Floats
    toll: Floats
    """What a unit of each resource costs, in hops, however much of it is free."""
    counters: Longs
    wanted: Flags
    cost: Floats
    delay_ms: Floats
    previous: Ints
    by_arc: Ints
    seen: Longs
    settled: Flags
    heap_key: Floats
    heap_node: Ints


def problem_of(
    network: IndexedTopology,
    flows: Sequence[Macroflow],
    options: Options,
    slot_flows: int,
    is_hedged: bool = False,
) -> Problem:
    """`slot_flows` counts the slot's hopeless flows too, which the redirect ratio is a share of.

    Where rates are in doubt, a thin link counts as a long one: any surprise fills it first.
    """
    switches = len(network.names)
    arcs = [arc for leaving in network.leaving for _, arc in leaving]
    hops = np.minimum(network.all_hops, FAR).astype(np.int32)
    chains = {chain: row for row, chain in enumerate(dict.fromkeys(f.chain for f in flows))}
    chain = np.array([chains[flow.chain] for flow in flows], np.int32)
    stages, capable = _stages(network, list(chains), options.split_chains)
    source = np.array([network.number[flow.source] for flow in flows], np.int32)
    destination = np.array([network.number[flow.destination] for flow in flows], np.int32)
    rate = np.array([flow.rate_mbps for flow in flows], float)
    rules = np.array([flow.rules for flow in flows], float)
    means = [math.fsum(rate) / len(flows), math.fsum(rules) / len(flows)]
    controllers = np.array(network.requests, float)
    sizes = controllers.clip(1e-9, 1e15) if options.lowers_peak else np.ones(len(controllers))
    delay_ms = np.array([network.link_delay_ms[arc] for arc in arcs], float)
    arc_length = np.ones(len(arcs))
    if is_hedged and arcs:
        thinness = 1 / np.array([network.link_mbps[arc] for arc in arcs], float)
        arc_length = thinness / np.median(thinness)
    elif options.lowers_peak and delay_ms.any():
        arc_length = delay_ms * (len(arcs) / math.fsum(delay_ms)) + tuning.HOP_WITHOUT_DELAY
    delay_table, delay_to_go_ms = _delays(network, flows, options, 1 + capable.shape[1])
    return Problem(
        first_arc=np.cumsum([0, *map(len, network.leaving)]).astype(np.int32),
        head=np.array([network.arcs[arc][1] for arc in arcs], np.int32),
        master=np.array(network.master, np.int32),
        hops=hops,
        capacity=np.array(
            [*(network.link_mbps[arc] for arc in arcs), *network.middlebox_mbps, *network.rules],
            float,
        ),
        typical=np.repeat(means, [len(arcs) + switches, switches]),
        controller_capacity=controllers,
        source=source,
        destination=destination,
        rate=rate,
        ratios=_ratios(network, flows, stages[chain]),
        requests=np.array([flow.requests for flow in flows], float),
        rules=rules,
        stages=stages[chain],
        chain=chain,
        capable=capable,
        reach=np.minimum((1 + options.stretch) * hops[source, destination] + 1e-9, FAR - 1).astype(
            np.int32
        ),
        most_redirected=options.most_redirected(slot_flows),
        simple_paths=options.simple_paths,
        lowers_peak=options.lowers_peak,
        controller_scale=sizes.min() / sizes,
        arc_length=arc_length,
        least_arc_length=float(arc_length.min(initial=1.0)),
        delay_ms=delay_ms,
        max_delay_ms=np.array([allowed_delay_ms(flow) for flow in flows], float),
        delay_table=delay_table,
        delay_to_go_ms=delay_to_go_ms,
        owner=np.arange(len(flows), dtype=np.int32),
        share=np.ones(len(flows)),
    )


def _delays(
    network: IndexedTopology, flows: Sequence[Macroflow], options: Options, layers: int
) -> tuple[Ints, FloatCube]:
    """One table for each chain and destination that a flow with a delay limit has."""
    limited = {(f.chain, f.destination): f for f in flows if f.max_delay_ms is not None}
    tables = np.zeros((len(limited), layers, len(network.names)))
    for table, flow in zip(tables, limited.values(), strict=True):
        ways = network.layers(flow, options.split_chains)
        to_go = network.delays_to_go_ms(ways, network.number[flow.destination])
        table[: len(to_go)] = to_go if flow.chain else to_go[-1]
    number = {kind: row for row, kind in enumerate(limited)}
    rows = [NONE if f.max_delay_ms is None else number[f.chain, f.destination] for f in flows]
    return np.array(rows, np.int32), tables


def _stages(
    network: IndexedTopology, chains: Sequence[tuple[str, ...]], split_chains: bool
) -> tuple[Ints, FlagCube]:
    """How many stages each chain has, and where each of them can run."""
    counts = np.array([len(each) if split_chains else bool(each) for each in chains], np.int32)
    capable = np.zeros((len(chains), max(1, counts.max()), len(network.names)), np.bool_)
    for row, chain in enumerate(chains):
        for stage in range(counts[row]):
            functions = chain[stage : stage + 1] if split_chains else chain
            capable[row, stage, network.capable(functions)] = True
    return counts, capable


def _ratios(network: IndexedTopology, flows: Sequence[Macroflow], stages: Ints) -> FloatTable:
    ratios = np.ones((len(flows), 1 + max(1, stages.max())))
    ratios[:, 1:] = np.array([flow.ratio for flow in flows])[:, None]
    ratios[stages == 0] = 1.0
    known: dict[object, tuple[float, ...]] = {}
    for number in np.flatnonzero(stages > 1).tolist():
        flow = flows[number]
        if (kind := (flow.chain, flow.ratio, flow.partial_ratios, flow.frame_bytes)) not in known:
            known[kind] = ratios_along(network.topology, flow)
        ratios[number, : len(flow.chain) + 1] = known[kind]
    return ratios


def empty_state(problem: Problem) -> State:
    flows, switches = len(problem.source), len(problem.master)
    diameter = int(problem.hops[problem.hops < FAR].max())
    layers = problem.ratios.shape[1]
    longest = min(layers * switches, max(64, (layers + 2) * diameter))
    return State(
        arcs=np.zeros((flows, longest), np.int32),
        length=np.full(flows, NONE, np.int32),
        stage_hops=np.full((flows, layers - 1), NONE, np.int32),
        controller=np.full(flows, NONE, np.int32),
        load=np.zeros(len(problem.capacity)),
        theta=np.zeros(len(problem.controller_capacity)),
        redirected=np.zeros(1, np.int32),
        kept=np.zeros(flows, np.bool_),
        allowance=np.zeros(1),
    )


def workspace_of(problem: Problem, seed: int) -> Workspace:
    layers, switches = problem.ratios.shape[1], len(problem.master)
    nodes = 2 * switches << (layers - 1).bit_length()
    pushes = 2 * layers * (len(problem.head) + layers * switches) + 1
    return Workspace(
        limit=problem.capacity.copy(),
        weight=np.ones(len(problem.capacity)),
        toll=np.zeros(len(problem.capacity)),
        counters=np.array([seed % (1 << 31), 0], np.int64),
        wanted=np.zeros(len(problem.controller_capacity), np.bool_),
        cost=np.zeros(nodes),
        delay_ms=np.zeros(nodes),
        previous=np.zeros(nodes, np.int32),
        by_arc=np.zeros(nodes, np.int32),
        seen=np.zeros(nodes, np.int64),
        settled=np.zeros(nodes, np.bool_),
        heap_key=np.zeros(pushes),
        heap_node=np.zeros(pushes, np.int32),
    )
