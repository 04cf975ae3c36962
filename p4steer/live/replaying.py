"""Sending one macroflow's packets through a live network."""

import socket
from contextlib import suppress

from control_plane.errors import ControlError
from control_plane.rules.labelling import LabelledFlow
from data_plane.emulation.network import Network
from p4steer.experiment.scaled_traffic import (
    PACKETS_A_SECOND,
    new_sender,
    scaled_streams,
    small_frames,
)
from p4steer.experiment.testbed import Testbed
from p4steer.live.state import Replay, Replayed
from traffic.packets.captures import CaptureStream
from traffic.packets.streams import Source
from traffic.packets.timetable import evenly

_PATIENCE_S = 2.0


async def replay(testbed: Testbed[Network], each: LabelledFlow, request: Replay) -> Replayed:
    """Generated packets have source ports of their own, so their microflows make new requests."""
    wiring, flow, decision = testbed.wiring, each.flow, each.decision
    skipped: dict[str, int] = {}
    stream: Source
    if request.capture:
        stream = capture = CaptureStream(wiring, flow, each.last_byte, request.capture)
        skipped = capture.skipped
    elif request.only_one:
        stream = small_frames(wiring, each, testbed.fresh_ports([flow]), packets=1)
    else:
        _, [stream] = scaled_streams(wiring, [each], testbed.fresh_ports([flow]))
    for port in testbed.network.hosts.values():
        port.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # Forgets that it was once down.
        with suppress(BlockingIOError):  # What other programs sent since the last replay.
            while port.recv(1):
                pass
    unanswered = [] if decision.accepted else [flow.id]
    sender = new_sender(testbed, [stream], unanswered, _PATIENCE_S)
    testbed.middleboxes.filtered.clear()
    try:
        await sender.play(evenly([stream], stream.packets / PACKETS_A_SECOND))
    except OSError as error:
        raise ControlError(f"a host at {flow.source} cannot send: {error.strerror}") from None
    testbed.count_filtered([each], sender.receiver.tallies)
    tally = sender.receiver.tallies[flow.id]
    trail = testbed.rulebook.trail_of(decision, flow.chain)
    return Replayed(tally.sent, tally.delivered, tally.trails[trail], skipped, tally.filtered)
