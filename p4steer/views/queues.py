"""Which queue was the fullest, which dropped packets, and why.

Each middlebox has a queue, and so has each direction of a link. Here a queue is its row of the
`middleboxes` or the `links` table.
"""

from collections.abc import Iterable, Iterator

from control_plane.planning.model.plan import Route
from p4steer.results.tables import Row, SlotResult
from p4steer_base.phrases import byte_size, counted, figure, listed, percent
from topologies.outage import degraded
from traffic.flows.macroflow import MAX_FRAME_BYTES

# A queue that drops packets while it is less full than this, on average, has had a burst.
_BUSY = 0.9
_MOST_NAMES = 3
# Counting whole packets can put a queue that is just full a little over its capacity.
_OVERFULL = 1.005


def queues(slot: SlotResult) -> list[Row]:
    return [*slot.links, *slot.middleboxes]


def fullest(slot: SlotResult) -> Row | None:
    """The link or middlebox that carried the largest share of its own capacity."""
    return max(queues(slot), key=lambda each: each["utilisation"], default=None)


def dropping(slot: SlotResult) -> list[Row]:
    """Those that dropped packets, the most first."""
    return sorted((e for e in queues(slot) if e.get("dropped")), key=lambda e: -e["dropped"])


def lossy(slot: SlotResult) -> list[Row]:
    """The links that lost frames by chance, the most first."""
    found = (each for each in slot.links if each.get("randomly_lost"))
    return sorted(found, key=lambda each: -each["randomly_lost"])


def overfull(slot: SlotResult) -> list[Row]:
    """Those that were given more than their capacity, but dropped nothing."""

    def is_over(queue: Row) -> bool:
        if "offered_mbps" not in queue:
            return bool(queue["utilisation"] > _OVERFULL)
        has_backlog = queue["queue_max_bytes"] > 2 * MAX_FRAME_BYTES
        return bool(has_backlog and queue["offered_mbps"] > _OVERFULL * queue["capacity_mbps"])

    return [each for each in queues(slot) if is_over(each) and not each.get("dropped")]


def bottleneck(slot: SlotResult) -> Row | None:
    """The link or middlebox that dropped most, or else the fullest."""
    return next(iter(dropping(slot)), None) or fullest(slot)


def name_of(queue: Row) -> str:
    return names_of([switches_of(queue)])


def names_of(switches: Iterable[tuple[str, ...]]) -> str:
    """Such as "the middleboxes at a and b", from the `switches_of` each."""
    places = list(switches)
    names = [" to ".join(at) for at in places]
    if len(places) > 1 and all(len(at) == 1 for at in places[:_MOST_NAMES]):
        return f"the middleboxes at {listed(names, _MOST_NAMES)}"
    kinds = ("the middlebox at" if len(at) == 1 else "link" for at in places)
    return listed(map(" ".join, zip(kinds, names, strict=True)), _MOST_NAMES)


def switches_of(queue: Row) -> tuple[str, ...]:
    return (queue["switch"],) if "switch" in queue else (queue["from"], queue["to"])


def load_of(slot: SlotResult) -> float:
    """How many times the planned rates were sent. A capture has rates of its own."""
    return 1.0 if "skipped" in slot.row else float(slot.row.get("load", 1))


def due_mbps(slot: SlotResult, queue: Row) -> float:
    """What the plan gives it at the load that was sent."""
    return float(load_of(slot) * queue["planned_mbps"])


def wait_ms(queue: Row, which: str) -> float:
    """How long it takes to send its "mean" or its "max" length."""
    return float(8e-3 * queue[f"queue_{which}_bytes"] / queue["capacity_mbps"])


def why_it_dropped(slot: SlotResult, queue: Row) -> str:
    capacity = f"{figure(queue['capacity_mbps'], 6)} Mbit/s"
    due, load = due_mbps(slot, queue) / queue["capacity_mbps"], load_of(slot)
    used = f"it was {percent(queue['utilisation'])} full on average"
    is_busy = queue["utilisation"] >= _BUSY
    if due >= 1 and (is_busy or queue["queue_mean_bytes"] > queue["queue_max_bytes"] / 2):
        at = "" if load == 1 else f"at {figure(load)} times the planned rates, "
        return f"{at}the plan gives it {percent(due)} of its {capacity}"
    victims = list(_victims(slot, queue))
    departs = slot.row.get("actual_peak") or any(e["kind"] == "surge" for e in slot.events)
    if departs and not slot.transfers:
        return f"{used}, as flows did not keep to the forecast that gives it {percent(due)}"
    if any("finished" in counts for counts, _, _ in victims):
        return f"{used}, but TCP speeds up until a queue overflows"
    if is_busy and due < _BUSY * queue["utilisation"]:
        return f"{used}, though the plan gives it only {percent(due)} of its {capacity}"
    if is_busy:
        return f"{used}, which leaves too little room for bursts"
    switch = degraded(slot.topology, slot.outage).switch
    before = {
        switch[way.route[way.report_hop]].controller
        for _, way, hop in victims
        if hop >= way.report_hop
    }
    held = {e["id"]: e["packet_ins"] - e["requests"] for e in slot.controllers if e["id"] in before}
    if held and held[name := max(held, key=held.__getitem__)] >= queue["dropped"]:
        return (
            f"{used}, but controller {name} held {counted(held[name], 'packet')} while it "
            "admitted their microflows, and they left in a burst"
        )
    room = byte_size(queue["queue_max_bytes"])
    return f"{used}, but for a time packets came faster than it sends, and filled its {room} queue"


def _victims(slot: SlotResult, queue: Row) -> Iterator[tuple[Row, Route, int]]:
    """Of each flow that had drops and comes by here: its row, its route, and the hop."""
    at, hit = switches_of(queue), {each["id"]: each for each in slot.flows if each["dropped"]}
    for route in slot.routes:
        if counts := hit.get(route["flow"]):
            way = route["way"]
            hops = way.middlebox_hops if len(at) == 1 else range(len(way.route))
            yield from ((counts, way, hop) for hop in hops if way.route[hop : hop + len(at)] == at)
