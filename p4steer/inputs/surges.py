"""`--surge`: from some time on, a flow sends a multiple of its rate."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from p4steer.inputs.failures import parse_time
from p4steer_base.errors import InputError, unknown
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.workloads import sending
from traffic.simulation import MOST_LOAD


class Surge(NamedTuple):
    """The `factor` is of the flow's own rate, so a later surge replaces an earlier one."""

    slot: int
    at_s: float
    flow: str
    factor: float


def parse_surges(texts: Sequence[str], slots: Sequence[Slot], slot_s: float) -> list[Surge]:
    """In order of time."""
    surges, problems, by_number = list[Surge](), [], {each.number: each for each in slots}
    for text in texts:
        try:
            what, slot, at_s = parse_time(text, list(by_number), slot_s)
            flow, factor = _flow_and_factor(what, {each.id: each for each in by_number[slot].flows})
            if any(each[:3] == (slot, at_s, flow) for each in surges):
                raise ValueError("the flow has another surge at that time")
            surges.append(Surge(slot, at_s, flow, factor))
        except ValueError as error:
            problems.append(f"--surge {text}: {error}")
    if problems:
        raise InputError(*problems)
    return sorted(surges)


def surges_of(flows: Iterable[Macroflow], texts: Sequence[str]) -> tuple[str, ...]:
    """Those of the `texts` that name one of these flows."""
    ids = {each.id for each in flows}
    return tuple(each for each in texts if each.rpartition("=")[0] in ids)


def surged(flows: Iterable[Macroflow], surges: Iterable[Surge]) -> tuple[Macroflow, ...]:
    """The flows as they send once all these surges have happened."""
    factors = {each.flow: each.factor for each in surges}
    return tuple(sending(e, e.rate_mbps * factors[e.id]) if e.id in factors else e for e in flows)


def _flow_and_factor(text: str, known: Collection[str]) -> tuple[str, float]:
    name, equals, times = text.rpartition("=")
    try:
        factor = float(times.strip().removesuffix("x") if equals else "")
    except ValueError:
        raise ValueError("write FLOW=X@SLOT:SECONDS, such as video=3@0:0.25") from None
    if name not in known:
        raise ValueError(unknown("flow", name, known))
    if not 0 < factor <= MOST_LOAD:
        raise ValueError(f"X takes above 0 and up to {MOST_LOAD}, not {factor:g}")
    return name, factor
