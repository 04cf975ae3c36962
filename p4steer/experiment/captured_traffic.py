"""Sending a user's capture in place of generated frames."""

import asyncio
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from control_plane.rules.labelling import LabelledFlow
from data_plane.emulation.network import Network
from p4steer.experiment.played import CaptureCounts, Played, Progress, Simulated
from p4steer.experiment.scaled_traffic import PACKETS_A_SECOND, new_sender
from p4steer.experiment.testbed import AnyTestbed, Testbed
from traffic.packets.distribution import Histogram
from traffic.packets.true_rates import BYTES_A_MEGABIT
from traffic.packets.user_traffic import Capture, UserTraffic

if TYPE_CHECKING:
    from data_plane.simulator.network import SimulatedNetwork


async def play_slot(
    testbed: AnyTestbed, flows: Sequence[LabelledFlow], capture: Capture, progress: Progress
) -> Played:
    traffic = UserTraffic(testbed.wiring, [each.flow for each in flows], capture)
    clock = asyncio.get_running_loop().time if testbed.simulation else time.perf_counter
    started, simulated = clock(), None
    if testbed.simulation:
        simulated = await _on_time(testbed, traffic, capture, progress)
    else:
        rejected = [each.flow.id for each in flows if not each.decision.accepted]
        await _at_a_safe_pace(testbed, traffic, rejected, capture, progress)
    feeds, seconds = {each.flow.id: each for each in traffic.streams}, clock() - started
    return Played(
        bytes_per_mbps=BYTES_A_MEGABIT * capture.seconds,
        seconds=seconds,
        paced_seconds=seconds,
        frame_bytes={name: round(f.bytes / max(1, f.packets)) for name, f in feeds.items()},
        tallies=traffic.tallies,
        unrecognised=traffic.unrecognised
        + (testbed.network.world.unrecognised if simulated else 0),
        setup_time=None,
        failed_at={},
        gaps={},
        simulated=simulated,
        capture=CaptureCounts(
            unmatched=traffic.unmatched,
            skipped=capture.skipped,
            sent_bytes={name: each.bytes for name, each in feeds.items()},
            delivered_bytes=traffic.delivered_bytes,
            microflows={name: len(each.microflows) for name, each in feeds.items()},
        ),
    )


async def _at_a_safe_pace(
    testbed: Testbed[Network],
    traffic: UserTraffic,
    rejected: Sequence[str],
    capture: Capture,
    progress: Progress,
) -> None:
    sender = new_sender(testbed, traffic.streams, rejected, receiver=traffic)
    sender.on_sent = lambda sent: progress(sent + traffic.unmatched, capture.packets)
    paced = ((n / PACKETS_A_SECOND, *entry[1:]) for n, entry in enumerate(traffic.timetable()))
    await testbed.guard(sender.play(paced))


async def _on_time(
    testbed: "Testbed[SimulatedNetwork]", traffic: UserTraffic, capture: Capture, progress: Progress
) -> Simulated:
    from data_plane.simulator.python_hosts import PythonHosts  # These load compiled code.
    from p4steer.experiment.simulated_traffic import SlotWatch, patience_s

    names, loop = [each.flow.id for each in traffic.streams], asyncio.get_running_loop()
    delays = {name: Histogram() for name in names}

    def receive(host: str, frame: bytes, index: int, number: int, delay_ms: float) -> None:
        tally = traffic.tallies[name := names[index]]
        before = tally.delivered
        traffic.check(host, testbed.middleboxes.as_sent(frame), (name, number))
        if tally.delivered > before:
            delays[name].add(delay_ms)

    async def send() -> None:
        start = loop.time()
        for due_s, index, number in traffic.timetable():
            await asyncio.sleep(start + due_s - loop.time())
            sender, _, frame = traffic.streams[index].frame(number)
            traffic.tallies[names[index]].sent += 1
            hosts.send(sender, frame, index, number)

    def show_progress() -> None:
        sent = sum(each.packets for each in traffic.streams)
        progress(sent + traffic.unmatched, capture.packets)

    hosts, watch = PythonHosts(testbed.network, len(names), receive), SlotWatch(testbed.network)
    await testbed.guard(asyncio.gather(send(), watch.over(capture.seconds, show_progress)))
    await testbed.guard(hosts.drain(patience_s(testbed.wiring.topology)))
    for name, dropped in zip(names, hosts.dropped, strict=True):
        traffic.tallies[name].dropped = dropped
    assert testbed.simulation is not None
    return watch.result(testbed.simulation, delays)
