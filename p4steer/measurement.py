"""Sending a slot's packets, and collecting what the switches, controllers and hosts saw."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from control_plane.runtime.messages import Report, Requests
from control_plane.runtime.rule import Reading
from control_plane.runtime.rulebook import LabelledFlow, is_standing
from p4steer.testbed import Testbed
from traffic.packets import Stream
from traffic.receiver import Tally
from traffic.scaling import scale_down, token_burden
from traffic.sender import PATIENCE_S, Sender

PACKETS_A_SECOND = 8000
_SHORTEST_SLOT_S = 0.1


@dataclass(frozen=True)
class Measurement:
    """One slot's observations. Nothing in it comes from the plan but the scale of the traffic."""

    bytes_per_mbps: float
    seconds: float
    frame_bytes: dict[str, int]
    tallies: dict[str, Tally]
    unrecognised: int
    link_bytes: dict[tuple[str, str], int]
    requests: dict[str, Requests]
    readings: tuple[Reading, ...]


async def measure(
    testbed: Testbed,
    flows: Sequence[LabelledFlow],
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    patience_s: float = PATIENCE_S,
) -> Measurement:
    """Play the installed flows. `progress` gets the packets sent so far and their total."""
    topology = testbed.wiring.topology
    scale = scale_down(topology, [each.flow for each in flows if each.decision.accepted], seed)
    burdens = {burden.flow.id: burden for burden in scale.burdens}
    rejected = [each.flow for each in flows if not each.decision.accepted]
    burdens |= {flow.id: token_burden(topology, flow) for flow in rejected}
    streams = [Stream(testbed.wiring, burdens[each.flow.id], each.last_byte) for each in flows]
    total = sum(stream.packets for stream in streams)
    seconds = max(_SHORTEST_SLOT_S, total / PACKETS_A_SECOND)
    await testbed.network.shape(scale.bytes_per_mbps / seconds)
    before = _link_bytes(testbed, await testbed.read("port"))
    sender = Sender(testbed.network.hosts, streams, [flow.id for flow in rejected], patience_s)
    started = time.perf_counter()
    await testbed.guard(sender.play(seconds, lambda sent: progress and progress(sent, total)))
    elapsed = time.perf_counter() - started
    report = await testbed.read("port", "classify", "redirect", "direct", "chain")
    after = _link_bytes(testbed, report)
    return Measurement(
        bytes_per_mbps=scale.bytes_per_mbps,
        seconds=elapsed,
        frame_bytes={stream.flow.id: stream.frame_bytes for stream in streams},
        tallies=sender.receiver.tallies,
        unrecognised=sender.receiver.unrecognised,
        link_bytes={ends: after[ends] - before[ends] for ends in after},
        requests=report.requests,
        readings=tuple(reading for reading in report.readings if not is_standing(reading.rule)),
    )


def _link_bytes(testbed: Testbed, report: Report) -> dict[tuple[str, str], int]:
    """A link's bytes are counted by the switch that receives them."""
    received = {
        (reading.rule.switch, reading.rule.match["port"]): reading.bytes
        for reading in report.readings
        if reading.rule.table == "port"
    }
    port = testbed.wiring.port
    return {(a, b): received.get((b, port[b, a]), 0) for a, b in port}
