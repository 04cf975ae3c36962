"""A network of processes, in real time. It stretches a slot to a pace that it can keep."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable
from contextlib import AbstractAsyncContextManager
from copy import deepcopy
from pathlib import Path
from typing import Any

from control_plane.controllers.messages import ControllerSettings
from p4src.compiler import Program
from p4steer.experiment.networks.network import Frames, Network, Result, Routes
from p4steer.experiment.observations import Background, Gap, Observations, Progress
from p4steer.experiment.setup_time import setup_time
from p4steer.experiment.testbed import AnyTestbed, open_testbed
from p4steer.experiment.timeline import Timeline
from p4steer.experiment.workloads.scaled import (
    GENTLE_PACKETS_A_SECOND,
    PACKETS_A_SECOND,
    SHORTEST_SLOT_S,
    ScaledDatagrams,
)
from p4steer.experiment.workloads.workload import BACKGROUND_PACKETS_A_SECOND, Workload
from p4steer.inputs.scenario import Scenario
from p4steer_base.errors import InputError, warn
from p4steer_base.settings import given_flags
from topologies.wiring import Wiring
from traffic.flows.macroflow import Slot
from traffic.packets.receiver import Tally
from traffic.packets.sender import PATIENCE_S, Sender
from traffic.simulation import Simulation
from traffic.synthetic.scaled_rates import MAX_PACKETS_A_SLOT
from traffic.synthetic.timetable import Timetable

_SHORTEST_FAILING_SLOT_S = 3.0
_SLOW = 1.5
_FLAGS_OF_FLOWS = ("--transport", "--transfer-bytes")


class Emulation(Network):
    patience_s = PATIENCE_S
    """How long the hosts wait for a frame when none arrives."""

    def generated_traffic(self, scenario: Scenario, simulation: Simulation) -> Workload:
        if flags := [f for f in given_flags(simulation) if f not in _FLAGS_OF_FLOWS]:
            raise InputError(
                f"the backend {self.backend.name} scales made-up traffic down to a pace of its "
                f"own, so {' and '.join(flags)} would change nothing; use --backend simulator"
            )
        return ScaledDatagrams(self, scenario.topology, scenario.flows)

    def check_warm_up(self, simulation: Simulation) -> None:
        if simulation.warm_up_s or simulation.warm_up_load:
            raise InputError(
                f"a warm-up fills queues, and the backend {self.backend.name} sends too slowly to "
                "have any; use --backend simulator"
            )

    def check_size(
        self,
        scenario: Scenario,
        workload: Workload,
        routes: Callable[[Slot], Routes],
        captures: Path | None,
    ) -> None:
        if any(link.loss for link in scenario.topology.links):
            warn(f"only the simulator has links' loss, and the backend is {self.backend.name}")
        if workload.captured_packets > MAX_PACKETS_A_SLOT:
            warn(
                f"each slot sends about {workload.captured_packets:,} packets, which takes "
                f"{workload.captured_packets / PACKETS_A_SECOND / 60:,.0f} minutes or more"
            )

    def on_its_clock(self, work: Coroutine[Any, Any, Result]) -> Awaitable[Result]:
        return work

    def open(
        self, wiring: Wiring, program: Program, settings: ControllerSettings, capture: bool
    ) -> AbstractAsyncContextManager[AnyTestbed]:
        return open_testbed(
            wiring, self.backend, capture=capture, program=program, settings=settings
        )

    async def send(
        self,
        testbed: AnyTestbed,
        frames: Frames,
        pace: Simulation,
        progress: Progress,
        timeline: Timeline,
    ) -> Observations:
        """Where time is measured, frames keep their stretched times. Else only their order."""
        sender = new_sender(testbed, frames, self.patience_s)
        serving_s = testbed.settings.seconds_a_slot
        sender.on_sent = lambda sent: progress(sent, frames.packets)
        gentle_s = max(_SHORTEST_FAILING_SLOT_S, frames.packets / GENTLE_PACKETS_A_SECOND)
        stretch = gentle_s / pace.duration_s if timeline.is_timed else serving_s
        paced_s = max(SHORTEST_SLOT_S, frames.packets / PACKETS_A_SECOND)

        async def play() -> None:
            for times in frames.timetables:
                if stretch:
                    await sender.play(_stretched(times, stretch), timed=True)
                else:
                    await sender.play(_steady(times, max(1, frames.packets) / paced_s))

        await timeline.begin_traffic(frames.bytes_a_second, stretch or 1)
        started = time.perf_counter()
        tallies = frames.receiver.tallies
        unfolding = timeline.unfold(lambda: deepcopy(tallies), stretch or 1)
        await testbed.guard(asyncio.gather(play(), unfolding))
        seconds, notes, setup = time.perf_counter() - started, [], None
        if serving_s and timeline.is_timed:
            notes.append("set-up time is not measured in a slot with events or --replan-every")
        elif serving_s:
            setup = setup_time(sender.latencies_s, frames.is_request, serving_s)
        served = (t for name, t in tallies.items() if name not in frames.rejected)
        if not stretch and seconds > _SLOW * paced_s + 1 and not any(t.lost for t in served):
            notes.append(
                f"this machine could not keep up with the offered packets, so the slot took "
                f"{seconds:.1f} s in place of {paced_s:.1f} s; that changes no load"
            )
        return Observations(
            seconds=seconds,
            bytes_per_mbps=pace.bytes_per_mbps,
            tallies=tallies,
            whole=tallies,
            frame_bytes={},
            unrecognised=frames.receiver.unrecognised,
            gaps=_gaps(sender),
            notes=tuple(notes),
            setup_time=setup,
        )

    async def keep_sending(self, testbed: AnyTestbed, frames: Frames) -> Background:
        return _Trickle(testbed, frames)


class _Trickle:
    def __init__(self, testbed: AnyTestbed, frames: Frames) -> None:
        self._testbed, self._is_stopping = testbed, False
        self._sender = new_sender(testbed, frames)
        times = _steady(itertools.chain(*frames.timetables), BACKGROUND_PACKETS_A_SECOND)
        self.playing = asyncio.create_task(
            self._sender.play(itertools.takewhile(lambda _: not self._is_stopping, times))
        )

    async def prepare_for(self, kept: Collection[str], rejected: Iterable[str]) -> None:
        self._sender.expect_nothing_of(rejected)

    def cancel(self) -> None:
        self.playing.cancel()

    async def stop(self) -> dict[str, Tally]:
        self._is_stopping = True
        await self._testbed.guard(self.playing)
        return self._sender.receiver.tallies


def new_sender(testbed: AnyTestbed, frames: Frames, patience_s: float = PATIENCE_S) -> Sender:
    """One that knows what the attached middleboxes do to its frames."""
    network, middleboxes = testbed.network, testbed.middleboxes
    is_lossless = network.backend.is_lossless and not network.attachments
    sender = Sender(
        network.hosts, frames.streams, frames.rejected, patience_s, is_lossless, frames.receiver
    )
    sender.as_sent, middleboxes.on_filtered = middleboxes.as_sent, sender.note_filtered
    return sender


def _steady(times: Timetable, packets_a_second: float) -> Timetable:
    return ((count / packets_a_second, *entry[1:]) for count, entry in enumerate(times))


def _stretched(times: Timetable, stretch: float) -> Timetable:
    """A burst is spread out, or it would overflow the short queues of an emulated switch."""
    last_s = -1.0
    for due_s, index, number in times:
        yield (last_s := max(due_s * stretch, last_s + 1 / PACKETS_A_SECOND)), index, number


def _gaps(sender: Sender) -> dict[str, Gap]:
    last_lost = {name: (number, at) for (name, number), at in sender.unarrived.items()}
    return {
        name: Gap(at, sender.arrived_at.get((name, number + 1)))
        for name, (number, at) in last_lost.items()
    }
