"""What each function of a macroflow's chain must do for the chain to have the flow's ratio."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from topologies.model import Function, Topology
from traffic.flows.macroflow import Macroflow, chain_ratio

_BISECTIONS = 80
_MAX_EXPONENT = 25.0
# The ratio that is raised to a power when a function's own ratio, 1, would not move.
_BASE = {"compress": 0.5, "encapsulate": 2.0}


def chain_of(topology: Topology, flow: Macroflow) -> tuple[Function, ...]:
    """The flow's functions, with their ratios adjusted if the flow gives its own.

    A lower ratio strengthens the compressors, and a higher one the padded tunnels. A chain without
    that kind has its other kind weakened. Raises ValueError if no adjustment gives the ratio.
    Nothing is adjusted where an attached function decides the ratio.
    """
    return _adjusted(tuple(topology.function[name] for name in flow.chain), flow)


def ratios_along(topology: Topology, flow: Macroflow) -> tuple[float, ...]:
    """The flow's rate after 0, 1, 2 and so on of its functions, over its rate at the source.

    The first is 1, and the last is the flow's own ratio.
    """
    if not flow.chain:
        return (1.0,)
    if len(flow.partial_ratios) == len(flow.chain) - 1:
        return (1.0, *flow.partial_ratios, flow.ratio)
    functions = tuple(topology.function[name] for name in flow.chain)
    return (1.0, *_partial_ratios(functions, flow.ratio, flow.frame_bytes), flow.ratio)


@lru_cache(maxsize=1 << 12)
def _partial_ratios(
    functions: tuple[Function, ...], ratio: float, frame_bytes: int | None
) -> tuple[float, ...]:
    """What no adjustment explains is shared evenly by the attached functions, or else by all."""
    with suppress(ValueError):
        flow = Macroflow("", "", "", 1, ratio=ratio, frame_bytes=frame_bytes)
        functions = _adjusted(functions, flow)
    unexplained = ratio / chain_ratio(functions, frame_bytes)
    sharing = [each.is_attached for each in functions]
    sharing = sharing if any(sharing) else [True] * len(functions)
    return tuple(
        chain_ratio(functions[:done], frame_bytes)
        * unexplained ** (sum(sharing[:done]) / sum(sharing))
        for done in range(1, len(functions))
    )


def _adjusted(functions: tuple[Function, ...], flow: Macroflow) -> tuple[Function, ...]:
    natural = chain_ratio(functions, flow.frame_bytes)
    is_a_guess = any(each.is_attached for each in functions)
    if is_a_guess or math.isclose(natural, flow.ratio, rel_tol=1e-9):
        return functions
    kinds = ("compress", "encapsulate") if flow.ratio < natural else ("encapsulate", "compress")
    for kind in kinds:
        low, high = 0.0, _MAX_EXPONENT
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_large = chain_ratio(_raised(functions, kind, middle), flow.frame_bytes) > flow.ratio
            low, high = (middle, high) if too_large == (kind == "compress") else (low, middle)
        adjusted = _raised(functions, kind, low)
        if math.isclose(chain_ratio(adjusted, flow.frame_bytes), flow.ratio, rel_tol=1e-3):
            return adjusted
    raise ValueError(
        f"the chain {flow.chain_text} cannot produce the ratio {flow.ratio:g}: its functions give "
        f"{natural:.4g}, and only compress lowers a ratio and only padded encapsulation raises it"
        if flow.chain
        else f"a flow with no chain has the ratio 1, not {flow.ratio:g}"
    )


def _raised(functions: Sequence[Function], kind: str, exponent: float) -> tuple[Function, ...]:
    return tuple(
        replace(each, ratio=(_BASE[kind] if each.ratio == 1 else each.ratio) ** exponent)
        if each.kind == kind and not each.overhead_bytes
        else each
        for each in functions
    )
