"""Sending a slot's packets, and collecting what the switches, controllers and hosts saw."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from control_plane.controllers import messages
from control_plane.controllers.messages import Requests
from control_plane.planning.model.feedback import FlowStatistics
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Reading
from control_plane.rules.rulebook import is_standing
from p4steer.experiment.failures import Disruption, await_recovery, cause
from p4steer.experiment.setup_time import SetupTime, setup_time
from p4steer.experiment.testbed import Testbed
from topologies.outage import Part
from traffic.packets import timetable
from traffic.packets.receiver import Tally
from traffic.packets.scaling import scale_down, token_traffic
from traffic.packets.sender import PATIENCE_S, Sender
from traffic.packets.streams import Stream

PACKETS_A_SECOND = 8000
_SHORTEST_SLOT_S = 0.1
# Where time itself is measured, packets go slowly, and whether or not the earlier ones arrived.
_GENTLE_PACKETS_A_SECOND, _SHORTEST_FAILING_SLOT_S = 300, 3.0
_TABLES = ("port", "classify", "redirect", "direct", "chain")

Progress = Callable[[int, int], object]


@dataclass(frozen=True)
class Measurement:
    """One slot's observations. Nothing in it comes from the plan but the scale of the traffic."""

    bytes_per_mbps: float
    seconds: float
    paced_seconds: float
    frame_bytes: dict[str, int]
    tallies: dict[str, Tally]
    unrecognised: int
    link_bytes: dict[tuple[str, str], int]
    requests: dict[str, Requests]
    readings: tuple[Reading, ...]
    admitted: int
    statistics: tuple[FlowStatistics, ...]
    setup_time: SetupTime | None
    disruption: Disruption | None


async def measure(
    testbed: Testbed,
    flows: Sequence[LabelledFlow],
    seed: int = 0,
    progress: Progress | None = None,
    patience_s: float = PATIENCE_S,
    failing: Sequence[Part] = (),
    first_port: int = 0,
) -> Measurement:
    """Play the installed flows, and break the `failing` parts half-way.

    `progress` gets the packets sent so far and their total.
    """
    topology = testbed.wiring.topology
    scale = scale_down(topology, [each.flow for each in flows if each.decision.accepted], seed)
    flow_traffic = {traffic.flow.id: traffic for traffic in scale.flow_traffic}
    rejected = [each.flow for each in flows if not each.decision.accepted]
    flow_traffic |= {flow.id: token_traffic(topology, flow) for flow in rejected}
    streams = [
        Stream(testbed.wiring, flow_traffic[f.flow.id], f.last_byte, first_port) for f in flows
    ]
    total, request_s = sum(stream.packets for stream in streams), testbed.settings.seconds_a_slot
    seconds = max(_SHORTEST_SLOT_S, total / PACKETS_A_SECOND)
    if failing:
        seconds = max(_SHORTEST_FAILING_SLOT_S, total / _GENTLE_PACKETS_A_SECOND)
    await testbed.network.shape(scale.bytes_per_mbps / (_SHORTEST_SLOT_S if failing else seconds))
    await testbed.ask(messages.RESET_COUNTS, None)
    before = {reading.rule.key: reading for reading in (await testbed.read(*_TABLES)).readings}
    network, unanswered = testbed.network, [flow.id for flow in rejected]
    sender = Sender(network.hosts, streams, unanswered, patience_s, network.backend.is_lossless)
    sender.on_sent = lambda sent: progress and progress(sent, total)
    started, disruption, setup = time.perf_counter(), None, None
    if failing:
        disruption = await _play_and_fail(
            testbed, sender, timetable.evenly(streams, seconds), seconds / 2, failing
        )
    elif request_s:
        await testbed.guard(
            sender.play(timetable.requests_at_random(streams, request_s, seed), timed=True)
        )
        await testbed.guard(
            sender.play(timetable.after_requests(streams, 2 * _GENTLE_PACKETS_A_SECOND), timed=True)
        )
        setup = setup_time([each.flow for each in flows], sender.latencies_s, request_s)
    else:
        await testbed.guard(sender.play(timetable.evenly(streams, seconds)))
    elapsed = time.perf_counter() - started
    report = await testbed.read(*_TABLES)
    counted = {each.rule.key: each.since(before.get(each.rule.key)) for each in report.readings}
    return Measurement(
        bytes_per_mbps=scale.bytes_per_mbps,
        seconds=elapsed,
        paced_seconds=elapsed if failing or request_s else seconds,
        frame_bytes={stream.flow.id: stream.frame_bytes for stream in streams},
        tallies=sender.receiver.tallies,
        unrecognised=sender.receiver.unrecognised,
        link_bytes=_link_bytes(testbed, counted),
        requests=report.requests,
        readings=tuple(each for each in counted.values() if not is_standing(each.rule)),
        admitted=report.admitted,
        statistics=() if failing else _statistics(testbed, flows, counted, scale.bytes_per_mbps),
        setup_time=setup,
        disruption=disruption,
    )


async def _play_and_fail(
    testbed: Testbed,
    sender: Sender,
    times: timetable.Timetable,
    after_s: float,
    parts: Sequence[Part],
) -> Disruption:
    async def fail() -> dict[Part, float]:
        await asyncio.sleep(after_s)
        failed = {}
        for part in sorted(parts, key=lambda part: part.kind != "middlebox"):
            at = time.monotonic()
            failed[await cause(testbed, part)] = at
        return failed

    _, failed = await testbed.guard(asyncio.gather(sender.play(times, timed=True), fail()))
    return await await_recovery(testbed, failed, sender)


def _link_bytes(
    testbed: Testbed, counted: dict[tuple[object, ...], Reading]
) -> dict[tuple[str, str], int]:
    """A link's bytes are counted by the switch that receives them, so a dead one reports none."""
    received = {
        (r.rule.switch, r.rule.match["port"]): r.bytes
        for r in counted.values()
        if r.rule.table == "port"
    }
    port = testbed.wiring.port
    return {(a, b): received.get((b, port[b, a]), 0) for a, b in port}


def _statistics(
    testbed: Testbed,
    flows: Sequence[LabelledFlow],
    counted: dict[tuple[object, ...], Reading],
    scale: float,
) -> tuple[FlowStatistics, ...]:
    book, statistics = testbed.rulebook, []
    for each in filter(lambda each: each.decision.accepted, flows):
        chain = book.chain_rules(each)
        entered, *ends = (
            counted[rule.key].bytes if rule.key in counted else 0
            for rule in (book.classifying(each), *chain[:1], *chain[-1:])
        )
        statistics.append(FlowStatistics(each.flow, entered / scale, *(ends or (0, 0))))
    return tuple(statistics)
