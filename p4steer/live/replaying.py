"""Sending one macroflow's packets through a live network."""

from contextlib import suppress
from dataclasses import replace

from control_plane.runtime.labelling import LabelledFlow
from p4steer.live.state import Replay, Replayed
from p4steer.measurement import PACKETS_A_SECOND
from p4steer.testbed import Testbed
from traffic.captures import CaptureStream
from traffic.packets import Source, Stream
from traffic.scaling import scale_down, token_burden
from traffic.sender import Sender
from traffic.timetable import evenly

_PATIENCE_S = 2.0


async def replay(testbed: Testbed, each: LabelledFlow, request: Replay) -> Replayed:
    """Generated packets have source ports of their own, so their microflows make new requests."""
    wiring, flow, decision = testbed.wiring, each.flow, each.decision
    skipped: dict[str, int] = {}
    stream: Source
    if request.capture:
        stream = capture = CaptureStream(wiring, flow, each.last_byte, request.capture)
        skipped = capture.skipped
    else:
        burden = token_burden(wiring.topology, flow)
        if request.only_one:
            burden = replace(burden, packets=1)
        elif decision.accepted:
            [burden] = scale_down(wiring.topology, [flow]).burdens
        stream = Stream(wiring, burden, each.last_byte, testbed.fresh_ports([flow]))
    for port in testbed.network.hosts.values():
        with suppress(BlockingIOError):  # What other programs sent since the last replay.
            while port.recv(1):
                pass
    unanswered = [] if decision.accepted else [flow.id]
    sender = Sender(testbed.network.hosts, [stream], unanswered, _PATIENCE_S)
    await sender.play(evenly([stream], stream.packets / PACKETS_A_SECOND))
    tally = sender.receiver.tallies[flow.id]
    trail = testbed.rulebook.trail(decision.route, decision.middlebox_hop, flow.chain)
    return Replayed(tally.sent, tally.delivered, tally.trails[trail], skipped)
