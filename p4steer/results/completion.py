"""TCP's transfers as rows: one for each, and their completion times by size."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from p4steer_base.phrases import byte_size
from traffic.packets.distribution import rounded

if TYPE_CHECKING:
    from p4steer.experiment.observations import Transfer

SIZE_CLASSES = (10**4, 10**5, 10**6, 10**7, None)
"""The most bytes of each. They are the same in every run, so that runs can be compared."""


def size_class(size: float) -> str:
    """The class that a transfer of this size is in, in words."""
    above = [byte_size(each) for each in SIZE_CLASSES if each and each >= size]
    below = [byte_size(each) for each in SIZE_CLASSES if each and each < size]
    return f"{below[-1] if below else 'up'} to {above[0]}" if above else f"over {below[-1]}"


def transfer_rows(flows: Mapping[str, Sequence["Transfer"]]) -> list[dict[str, Any]]:
    """In order of their start."""
    rows: list[dict[str, Any]] = [
        {
            "flow": name,
            "start_s": round(each.start_s, 9),
            "bytes": each.bytes,
            "completion_ms": each.completion_ms and round(each.completion_ms, 6),
            "slowdown": each.slowdown and rounded(each.slowdown),
            "retransmitted": each.retransmitted,
        }
        for name, transfers in flows.items()
        for each in transfers
    ]
    return sorted(rows, key=lambda row: row["start_s"])


def size_rows(transfers: Sequence["Transfer"]) -> list[dict[str, Any]]:
    """A row for each class of sizes that has any transfer."""
    rows, least = [], 1
    for most in SIZE_CLASSES:
        if some := [each for each in transfers if least <= each.bytes <= (most or math.inf)]:
            rows.append({"least_bytes": least, "most_bytes": most} | completion(some))
        least = (most or 0) + 1
    return rows


def completion(transfers: Sequence["Transfer"]) -> dict[str, Any]:
    finished = [each for each in transfers if each.completion_ms is not None]
    unfinished = len(transfers) - len(finished)
    return {
        "finished": len(finished),
        "unfinished": unfinished,
        "retransmitted": sum(each.retransmitted for each in transfers),
        **_summary("completion_{}_ms", [each.completion_ms for each in finished], unfinished),
        **_summary("slowdown_{}", [each.slowdown for each in finished], unfinished),
    }


def _summary(
    column: str, values: Sequence[float | None], unfinished: int
) -> dict[str, float | None]:
    """An unfinished transfer counts as the slowest, and a figure that depends on it is None."""
    ranked = sorted(each for each in values if each is not None) + [math.inf] * unfinished
    ranked = ranked or [math.inf]
    figures = {
        "mean": math.fsum(ranked) / len(ranked),
        "p50": ranked[(len(ranked) - 1) // 2],
        "p99": ranked[(99 * len(ranked) - 1) // 100],
    }
    return {column.format(n): rounded(e) if e < math.inf else None for n, e in figures.items()}
