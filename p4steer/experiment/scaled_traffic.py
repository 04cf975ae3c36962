"""Sending packets through an emulated network, at rates that are scaled down."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace

from control_plane.rules.labelling import LabelledFlow
from data_plane.emulation.network import Network
from p4steer.experiment.failures import fail_after
from p4steer.experiment.played import Background, Gap, Played, Progress
from p4steer.experiment.setup_time import setup_time
from p4steer.experiment.testbed import Testbed
from p4steer.inputs.failures import Event
from topologies.wiring import Wiring
from traffic.packets import timetable
from traffic.packets.receiver import Checker, Tally
from traffic.packets.scaling import scale_down, token_traffic
from traffic.packets.sender import PATIENCE_S, Sender
from traffic.packets.streams import Source, Stream

PACKETS_A_SECOND = 8000
_SHORTEST_SLOT_S = 0.1
# Where time itself is measured, packets go slowly, and whether or not the earlier ones arrived.
_GENTLE_PACKETS_A_SECOND, _SHORTEST_FAILING_SLOT_S = 300, 3.0
BACKGROUND_PACKETS_A_SECOND, _LONGEST_BACKGROUND_S, _BACKGROUND_MICROFLOWS = 400, 600, 4


def new_sender(
    testbed: Testbed[Network],
    streams: Sequence[Source],
    unanswered: Collection[str] = (),
    patience_s: float = PATIENCE_S,
    receiver: Checker | None = None,
) -> Sender:
    """One that knows what the attached middleboxes do to its frames."""
    network, middleboxes = testbed.network, testbed.middleboxes
    is_lossless = network.backend.is_lossless and not network.attachments
    sender = Sender(network.hosts, streams, unanswered, patience_s, is_lossless, receiver)
    sender.as_sent, middleboxes.on_filtered = middleboxes.as_sent, sender.note_filtered
    return sender


def scaled_streams(
    wiring: Wiring, flows: Sequence[LabelledFlow], first_port: int = 0, seed: int = 0
) -> tuple[float, list[Stream]]:
    """The bytes that stand for a Mbit/s, and each flow's frames. A rejected flow has only a few."""
    served = {each.flow: each.decision.function_hops for each in flows if each.decision.accepted}
    scale = scale_down(wiring.topology, list(served), seed, list(served.values()))
    traffic = {each.flow.id: each for each in scale.flow_traffic}
    return scale.bytes_per_mbps, [
        Stream(wiring, traffic[each.flow.id], each.last_byte, first_port, each.earlier)
        if each.decision.accepted
        else small_frames(wiring, each, first_port)
        for each in flows
    ]


def small_frames(
    wiring: Wiring, each: LabelledFlow, first_port: int = 0, packets: int | None = None
) -> Stream:
    """The flow's smallest frames, whatever its rate: a few, or so many `packets`."""
    traffic = token_traffic(wiring.topology, each.flow)
    traffic = replace(traffic, packets=packets or traffic.packets)
    return Stream(wiring, traffic, each.last_byte, first_port, each.earlier)


async def play_slot(
    testbed: Testbed[Network],
    flows: Sequence[LabelledFlow],
    seed: int,
    progress: Progress,
    failing: Sequence[Event],
    patience_s: float,
    first_port: int,
) -> Played:
    network, rejected = testbed.network, [e.flow.id for e in flows if not e.decision.accepted]
    bytes_per_mbps, streams = scaled_streams(testbed.wiring, flows, first_port, seed)
    total, request_s = sum(stream.packets for stream in streams), testbed.settings.seconds_a_slot
    seconds = max(_SHORTEST_SLOT_S, total / PACKETS_A_SECOND)
    if failing:
        seconds = max(_SHORTEST_FAILING_SLOT_S, total / _GENTLE_PACKETS_A_SECOND)
    await network.shape(bytes_per_mbps / (_SHORTEST_SLOT_S if failing else seconds))
    sender = new_sender(testbed, streams, rejected, patience_s)
    sender.on_sent = lambda sent: progress(sent, total)
    started, failed_at, setup = time.perf_counter(), dict[Event, float](), None
    if failing:
        playing = sender.play(timetable.evenly(streams, seconds), timed=True)
        _, failed_at = await testbed.guard(
            asyncio.gather(playing, fail_after(testbed, failing, seconds / 2))
        )
    elif request_s:
        for times in (
            timetable.requests_at_random(streams, request_s, seed),
            timetable.after_requests(streams, 2 * _GENTLE_PACKETS_A_SECOND),
        ):
            await testbed.guard(sender.play(times, timed=True))
        setup = setup_time([each.flow for each in flows], sender.latencies_s, request_s)
    else:
        await testbed.guard(sender.play(timetable.evenly(streams, seconds)))
    elapsed = time.perf_counter() - started
    return Played(
        bytes_per_mbps=bytes_per_mbps,
        seconds=elapsed,
        paced_seconds=elapsed if failing or request_s else seconds,
        frame_bytes={stream.flow.id: stream.frame_bytes for stream in streams},
        tallies=sender.receiver.tallies,
        unrecognised=sender.receiver.unrecognised,
        setup_time=setup,
        failed_at=failed_at,
        gaps=_gaps(sender),
        simulated=None,
        capture=None,
    )


def _gaps(sender: Sender) -> dict[str, Gap]:
    last_lost = {name: (number, at) for (name, number), at in sender.unarrived.items()}
    return {
        name: Gap(at, sender.arrived_at.get((name, number + 1)))
        for name, (number, at) in last_lost.items()
    }


class _Trickle:
    def __init__(self, testbed: Testbed[Network], streams: Sequence[Stream]) -> None:
        self._testbed, self._is_stopping = testbed, False
        self._sender = new_sender(testbed, streams)
        times = timetable.evenly(streams, _LONGEST_BACKGROUND_S)
        self.playing = asyncio.create_task(
            self._sender.play(itertools.takewhile(lambda _: not self._is_stopping, times))
        )

    def expect_nothing_of(self, flows: Iterable[str]) -> None:
        self._sender.expect_nothing_of(flows)

    async def stop(self) -> dict[str, Tally]:
        self._is_stopping = True
        await self._testbed.guard(self.playing)
        return self._sender.receiver.tallies


@asynccontextmanager
async def in_background(
    testbed: Testbed[Network], flows: Sequence[LabelledFlow]
) -> AsyncIterator[Background]:
    """A few microflows of each flow, at a gentle pace."""
    thinned = [replace(e, flow=replace(e.flow, requests=_BACKGROUND_MICROFLOWS)) for e in flows]
    first_port = testbed.fresh_ports([each.flow for each in thinned])
    packets = BACKGROUND_PACKETS_A_SECOND * _LONGEST_BACKGROUND_S // max(1, len(flows))
    streams = [small_frames(testbed.wiring, each, first_port, packets) for each in thinned]
    trickle = _Trickle(testbed, streams)
    try:
        yield trickle
    finally:
        trickle.playing.cancel()
        await asyncio.gather(trickle.playing, return_exceptions=True)
