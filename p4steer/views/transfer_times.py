"""How long a slot's TCP transfers took, in words.

A transfer's slowdown is its time over that of the same transfer alone in the network.
"""

import math
from collections.abc import Iterator

from p4steer.results.completion import size_class
from p4steer.results.tables import Row, SlotResult
from p4steer_base.phrases import counted, duration, figure, milliseconds

_NOTABLY_LONGER = 1.1


def completion_of(slot: SlotResult) -> Row:
    """The slot's row, or an empty one if no transfer started."""
    return slot.row if count_of(slot.row) else {}


def count_of(completion: Row) -> int:
    return int(completion.get("finished", 0) + completion.get("unfinished", 0))


def is_all_sent_again(slot: SlotResult) -> bool:
    """Whether only TCP lost packets, and each of its transfers finished nonetheless."""
    if not (whole := completion_of(slot)) or whole["unfinished"]:
        return False
    return all("finished" in e or not (e.get("accepted", True) and e["lost"]) for e in slot.flows)


def time_text(completion: Row, rank: str) -> str:
    """`rank` is "p50" or "p99"."""
    time_ms = completion[f"completion_{rank}_ms"]
    return "unfinished" if time_ms is None else milliseconds(time_ms)


def times_clause(completion: Row) -> str:
    transfers = counted(count_of(completion), "TCP transfer")
    median, tail = time_text(completion, "p50"), time_text(completion, "p99")
    if completion["unfinished"]:
        return f"{completion['unfinished']:,} of {transfers} did not finish"
    if count_of(completion) == 1:
        return f"the one TCP transfer took {median}"
    return f"half of {transfers} finished within {median}, and 99% within {tail}"


def slowdowns(slot: SlotResult) -> Iterator[str]:
    if not (whole := completion_of(slot)) or whole["slowdown_p99"] is None:
        return
    median, tail = (figure(whole[f"slowdown_{rank}"]) for rank in ("p50", "p99"))
    text = f"The median transfer took {median} times as long as it would alone, and 99% at most"
    text += f" {tail} times"
    if count_of(whole) == 1:
        text = f"It took {median} times as long as it would alone"
    by_flow = {e["id"]: e["slowdown_p50"] for e in slot.flows if e.get("finished")}
    if len(by_flow) > 1 and None not in by_flow.values():
        slowest = max(by_flow, key=by_flow.__getitem__)
        text += f"; {slowest} was slowed most, by a median of {figure(by_flow[slowest])} times"
    yield f"{text}."


def span(slot: SlotResult) -> Iterator[str]:
    """If transfers outlasted the slot, which time its rates and queues are of."""
    ends_s = (e["start_s"] + (e["completion_ms"] or 0) / 1e3 for e in slot.transfers)
    if (last_s := max(ends_s, default=0)) > _NOTABLY_LONGER * slot.row.get("duration_s", math.inf):
        yield (
            f"Rates and queues are of the slot's {duration(slot.row['duration_s'])}; its last "
            f"transfer ended after {duration(last_s)}."
        )


def by_size(slot: SlotResult) -> list[dict[str, str]]:
    """A line of a table for each class of sizes."""

    def cells(each: Row) -> dict[str, str]:
        ranks = [figure(e) if e else "-" for e in (each["slowdown_p50"], each["slowdown_p99"])]
        return {
            "Size": size_class(each["least_bytes"]),
            "Transfers": f"{count_of(each):,}",
            "Median": time_text(each, "p50"),
            "99%": time_text(each, "p99"),
            "Slowdown, median/99%": " / ".join(ranks),
        }

    return [cells(each) for each in slot.sizes]
