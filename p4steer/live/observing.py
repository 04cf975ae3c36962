"""What replayed packets did, from the counters of the rules that they matched."""

from collections.abc import Iterator
from dataclasses import dataclass

from control_plane.errors import ControlError
from control_plane.rules.rule import Reading, Value, counted_between
from control_plane.rules.rulebook import PACKET_OUT_BYTES, SLOT_TABLES, is_reply
from data_plane.backends.catalogue import EXTERNAL
from p4steer.live import state
from p4steer.live.reading import Inspector
from p4steer_base.errors import InputError
from traffic.captures.readdressed import read_packets

_TABLES = ("port", *SLOT_TABLES)


@dataclass(frozen=True)
class Observation:
    """`hits` are the flow's rules whose counters moved, by how much, and its new microflows.

    `arrivals` are the switches and ports at which any frame came in.
    """

    replayed: state.Replayed
    hits: list[Reading]
    packet_ins: dict[str, int]
    arrivals: set[tuple[str, Value]]


@dataclass(frozen=True)
class TraceStep:
    """One thing that happened to a traced packet. Sizes are of the Ethernet frame."""

    switch: str
    what: str
    rule: str = ""
    bytes_in: int | None = None
    bytes_out: int | None = None


async def observe(live: state.Live, request: state.Replay) -> Observation:
    name, inspector = live.flow(request.flow).flow.id, Inspector(live)
    if live.backend == EXTERNAL.name:
        raise InputError("the hosts of switches that run elsewhere are not ours to send from")
    if request.capture and live.flow(name).flow.match:
        raise InputError(f"flow {name} has a match; send it a capture with `run --traffic`")
    if request.capture:
        read_packets(request.capture)  # So that a bad file is an input error here.
    before = await inspector.read(live.topology.switch, _TABLES)
    asked = await live.ask(state.REQUESTS, None)
    replayed = await live.ask(state.REPLAY, request)
    now = await live.ask(state.REQUESTS, None)
    known = {each.rule.key for each in before}
    moved = [
        each
        for each in counted_between(before, await inspector.read(live.topology.switch, _TABLES))
        if each.packets or each.rule.key not in known
    ]
    hits = [e for e in moved if inspector.flow_of(e.rule) == name and not is_reply(e.rule)]
    arrivals = {(e.rule.switch, e.rule.match["port"]) for e in moved if e.rule.table == "port"}
    packet_ins = {each: now[each].packet_ins - asked[each].packet_ins for each in now}
    return Observation(
        replayed, hits, {each: count for each, count in packet_ins.items() if count}, arrivals
    )


def function_sizes(live: state.Live, hits: list[Reading]) -> list[tuple[str, int, int]]:
    """In the chain's order: each function's name, and the bytes that entered and left it.

    Those of all a flow's routes are added up.
    """
    inspector, sizes = Inspector(live), dict[int, tuple[str, int, int]]()
    steps = {
        (each.rule.switch, each.rule.match["label"], _step(each)): each
        for each in hits
        if each.rule.table == "chain"
    }
    for (switch, label, step), each in steps.items():
        if each.rule.action != "finish" and (following := steps.get((switch, label, step + 1))):
            name, entered, left = sizes.get(step, (inspector.meaning(each.rule), 0, 0))
            sizes[step] = name, entered + each.bytes, left + following.bytes
    return [sizes[step] for step in sorted(sizes)]


def _step(hit: Reading) -> int:
    step = hit.rule.match["step"]
    assert isinstance(step, int)
    return step


def trace_events(live: state.Live, flow: str, seen: Observation) -> Iterator[TraceStep]:
    """Follow the rules that counted the packet, from port to port. The plan plays no part."""
    if any(each.packets > 1 and each.rule.table == "classify" for each in seen.hits):
        raise ControlError(
            f"other packets of {flow} passed at the same time; trace it when it is quiet"
        )
    inspector, left = Inspector(live), list(seen.hits)

    def take(switch: str, *tables: str, step: int | None = None) -> Reading | None:
        for each in left:
            rule = each.rule
            if rule.switch == switch and rule.table in tables and rule.match.get("step") == step:
                left.remove(each)
                return each
        return None

    switch: str | None = live.flow(flow).flow.source
    functions_done, is_reported = 0, False
    if switch and (hit := take(switch, "classify")):
        what = "is dropped: its flow is rejected" if hit.rule.action == "reject" else "is labelled"
        yield TraceStep(switch, what, str(hit.rule), hit.bytes, hit.bytes)
        switch = None if hit.rule.action == "reject" else switch
    if switch and (hit := take(switch, "keep", "share")):
        why = "for its hash" if hit.rule.table == "share" else "which its cell remembers"
        what = f"is sent {inspector.meaning(hit.rule)}, {why}"
        yield TraceStep(switch, what, str(hit.rule), hit.bytes, hit.bytes)
    while switch:
        hit, extra = take(switch, "redirect", "direct", step=functions_done), 0
        if not is_reported and (hit is None or hit.rule.table == "direct"):
            is_reported, master = True, live.master(switch)
            if master in seen.packet_ins:
                admitted, extra = take(switch, "admit"), PACKET_OUT_BYTES
                outcome = "admits it" if admitted else "does not admit it"
                yield TraceStep(
                    switch,
                    f"packet-in to {master}, which {outcome}",
                    str(admitted.rule) if admitted else "",
                )
        if hit is None:
            yield TraceStep(switch, "matches no rule, and is dropped")
            return
        size = hit.bytes // hit.packets - extra
        if hit.rule.action == "process_and_forward":
            step = take(switch, "chain", step=functions_done)
            while step and step.rule.action != "finish":
                name, functions_done = inspector.meaning(step.rule), functions_done + 1
                if not (following := take(switch, "chain", step=functions_done)):
                    yield TraceStep(switch, f"{name} does not give it back", str(step.rule))
                    return
                yield TraceStep(switch, name, str(step.rule), step.bytes, size := following.bytes)
                step = following
        yield TraceStep(switch, f"goes {inspector.meaning(hit.rule)}", str(hit.rule), size, size)
        if hit.packets > 1:
            yield TraceStep(switch, f"matched that rule {hit.packets} times: it is in a loop")
            return
        last, switch = switch, inspector.next_switch(hit.rule)
        if switch and (switch, live.rulebook.wiring.port[switch, last]) not in seen.arrivals:
            yield TraceStep(last, f"is lost on the link from {last} to {switch}")
            return
