"""Sending one macroflow's packets through a live network."""

import socket
from contextlib import suppress

from control_plane.errors import ControlError
from control_plane.rules.labelling import LabelledFlow
from data_plane.emulation.network import Network
from p4steer.experiment.networks.emulation import new_sender
from p4steer.experiment.networks.network import Frames
from p4steer.experiment.routes import count_by_hash, delivered_as_planned, traffic_by_route
from p4steer.experiment.testbed import Testbed
from p4steer.experiment.workloads.scaled import (
    PACKETS_A_SECOND,
    scaled_streams,
    small_frames,
)
from p4steer.live.state import Replay, Replayed
from traffic.captures.readdressed import CaptureStream
from traffic.packets.receiver import Receiver
from traffic.synthetic.streams import KnownSource
from traffic.synthetic.timetable import evenly

_PATIENCE_S = 2.0


async def replay(testbed: Testbed[Network], each: LabelledFlow, request: Replay) -> Replayed:
    """Generated packets have source ports of their own, so their microflows make new requests."""
    wiring, flow, decision = testbed.wiring, each.flow, each.decision
    skipped: dict[str, int] = {}
    stream: KnownSource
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
    sender = new_sender(
        testbed, Frames([stream], Receiver([stream]), [], 0, unanswered), _PATIENCE_S
    )
    count_by_hash(sender.receiver.tallies, [each])
    testbed.middleboxes.filtered.clear()
    try:
        await sender.play(evenly([stream], stream.packets / PACKETS_A_SECOND))
    except OSError as error:
        raise ControlError(f"a host at {flow.source} cannot send: {error.strerror}") from None
    testbed.count_filtered([each], sender.receiver.tallies)
    tally = sender.receiver.tallies[flow.id]
    by_plan = delivered_as_planned(testbed.rulebook, tally, each)
    routes = traffic_by_route(testbed.rulebook, each, tally) if each.is_shared else ()
    return Replayed(tally.sent, tally.delivered, by_plan, skipped, tally.filtered, tuple(routes))
