"""How long a slot's TCP transfers took, in words.

A transfer's slowdown is its time over that of the same transfer alone in the network.
"""

from collections.abc import Iterator

from p4steer.results.completion import size_class
from p4steer.results.documents import Document
from p4steer.results.tables import SlotResult
from p4steer_base.phrases import counted, figure, milliseconds


def completion_of(slot: SlotResult) -> Document:
    """It is empty if no transfer started."""
    found: Document = slot.measured.get("completion", {})
    return found if found and count_of(found) else {}


def count_of(completion: Document) -> int:
    return int(completion["finished"] + completion["unfinished"])


def is_all_sent_again(slot: SlotResult) -> bool:
    """Whether only TCP lost packets, and each of its transfers finished nonetheless."""
    if not (whole := completion_of(slot)) or whole["unfinished"]:
        return False
    pairs = zip(slot.document["flows"], slot.measured["flows"], strict=True)
    return all("finished" in seen or not (e["accepted"] and seen["lost"]) for e, seen in pairs)


def time_text(completion: Document, rank: str) -> str:
    """`rank` is "p50" or "p99"."""
    time_ms = completion["completion_ms"][rank]
    return "unfinished" if time_ms is None else milliseconds(time_ms)


def times_clause(completion: Document) -> str:
    transfers = counted(count_of(completion), "TCP transfer")
    median, tail = time_text(completion, "p50"), time_text(completion, "p99")
    if completion["unfinished"]:
        return f"{completion['unfinished']:,} of {transfers} did not finish"
    if count_of(completion) == 1:
        return f"the one TCP transfer took {median}"
    return f"half of {transfers} finished within {median}, and 99% within {tail}"


def slowdowns(slot: SlotResult) -> Iterator[str]:
    if not (whole := completion_of(slot)) or whole["slowdown"]["p99"] is None:
        return
    median, tail = (figure(whole["slowdown"][rank]) for rank in ("p50", "p99"))
    text = f"The median transfer took {median} times as long as it would alone, and 99% at most"
    text += f" {tail} times"
    if count_of(whole) == 1:
        text = f"It took {median} times as long as it would alone"
    by_flow = {e["id"]: e["slowdown"]["p50"] for e in slot.measured["flows"] if e.get("finished")}
    if len(by_flow) > 1 and None not in by_flow.values():
        slowest = max(by_flow, key=by_flow.__getitem__)
        text += f"; {slowest} was slowed most, by a median of {figure(by_flow[slowest])} times"
    yield f"{text}."


def by_size(slot: SlotResult) -> list[dict[str, str]]:
    """A line of a table for each class of sizes."""

    def cells(each: Document) -> dict[str, str]:
        slowdown = each["slowdown"]
        ranks = [figure(slowdown[r]) if slowdown[r] else "-" for r in ("p50", "p99")]
        return {
            "Size": size_class(each["least_bytes"]),
            "Transfers": f"{count_of(each):,}",
            "Median": time_text(each, "p50"),
            "99%": time_text(each, "p99"),
            "Slowdown, median/99%": " / ".join(ranks),
        }

    return [cells(each) for each in completion_of(slot).get("sizes", ())]
