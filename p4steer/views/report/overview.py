"""What the page shows of all slots at once: a sentence, and a strip of bars for each figure."""

from collections.abc import Callable, Sequence

from p4steer.results.documents import Document
from p4steer.results.tables import SlotResult
from p4steer.views import findings
from p4steer.views.events import failures
from p4steer.views.queues import fullest
from p4steer.views.transfer_times import completion_of
from p4steer_base.phrases import figure, milliseconds, percent


def overview_of(slots: Sequence[SlotResult]) -> Document:
    rows, worst = [each.row for each in slots], findings.worst(slots)
    peaks = [top["utilisation"] if (top := fullest(each)) else 0 for each in slots]
    transfers = [completion_of(each).get("completion_p99_ms") for each in slots]
    delays = [] if any(transfers) else [row.get("delay_p99_ms") for row in rows]
    strips = [
        _strip("TCP transfers, 99th percentile", "time", transfers, milliseconds),
        _strip("Packets lost", "loss", [row.get("loss") for row in rows], percent),
        _strip("Flows rejected", "loss", [len(findings.rejections(e)) for e in slots], figure),
        _strip("Fullest link or middlebox", "load", peaks, percent),
        _strip("Delay, 99th percentile", "time", delays, milliseconds),
    ]
    return {
        "text": findings.overview(slots),
        "has_trouble": any(map(findings.has_trouble, slots)),
        "numbers": [each.number for each in slots],
        "worst": next(at for at, each in enumerate(slots) if each is worst),
        "failures": [at for at, each in enumerate(slots) if failures(each)],
        "strips": [each for each in strips if each["most"]],
    }


def _strip(
    title: str, kind: str, values: Sequence[float | None], words: Callable[[float], str]
) -> Document:
    most = max((each or 0 for each in values), default=0)
    return {"title": title, "kind": kind, "values": values, "most": most, "label": words(most)}
