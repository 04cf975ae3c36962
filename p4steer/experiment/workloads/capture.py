"""A user's capture, sent in place of made-up frames."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from control_plane.controllers.messages import ControllerSettings
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import REPLY
from p4steer.experiment.networks.network import Frames, Network
from p4steer.experiment.observations import (
    Background,
    CaptureCounts,
    Observations,
    Progress,
    Replies,
)
from p4steer.experiment.routes import count_by_hash
from p4steer.experiment.testbed import AnyTestbed
from p4steer.experiment.timeline import Timeline
from p4steer.experiment.workloads.workload import (
    BACKGROUND_PACKETS_A_SECOND,
    TRIAL_PACKETS_A_FLOW,
    Workload,
)
from p4steer.inputs.scenario import Scenario
from p4steer_base.errors import InputError
from p4steer_base.phrases import counted, duration
from p4steer_base.settings import Default, DefaultNumber, given_flags
from topologies.wiring import ETHERNET_BYTES, HOST_MTU, Wiring
from traffic.captures.packets import packets_that_are
from traffic.captures.replay import CapturedTraffic, survey
from traffic.flows.macroflow import Macroflow, Slot
from traffic.simulation import Simulation

_FLAGS = ("--duration", "--load", "--warm-up", "--warm-up-load")


class Capture(Workload):
    repeats_microflows = True
    shorter = "a shorter capture or --duration"

    def __init__(
        self, network: Network, scenario: Scenario, simulation: Simulation, path: Path
    ) -> None:
        if flags := [f for f in given_flags(simulation) if f not in _FLAGS]:
            raise InputError(
                f"{' and '.join(flags)} shapes made-up packets, and a capture has its own"
            )
        if not any(flow.match for flow in scenario.flows):
            raise InputError(
                "--traffic needs flows with a match; `p4steer convert --traffic` writes some"
            )
        network.check_warm_up(simulation)
        duration_s = None if isinstance(simulation.duration_s, Default) else simulation.duration_s
        self._network, self.warm_up_s = network, simulation.warm_up_s
        self._playback = replace(
            survey(path, simulation.load, duration_s),
            warm_up_s=self.warm_up_s,
            warm_up_speed=simulation.warm_up_load or simulation.load,
        )
        self.slot_s, self.files = self._playback.seconds, (path,)
        if self.slot_s <= 0:
            raise InputError(
                f"{path}: lasts {duration(self._playback.span_s)}, and the warm-up would take all "
                "of it; shorten --warm-up, or give --duration to repeat the capture"
            )
        self.captured_packets = self._playback.packets
        self._pace = replace(simulation, duration_s=DefaultNumber(self.slot_s))
        self._shares: dict[int, dict[str, tuple[int, int]]] = {}

    async def play(
        self,
        testbed: AnyTestbed,
        flows: Sequence[LabelledFlow],
        seed: int,
        progress: Progress,
        timeline: Timeline,
    ) -> Observations:
        traffic = CapturedTraffic(testbed.wiring, [each.flow for each in flows], with_replies=True)
        count_by_hash(traffic.tallies, flows, timeline.plan_may_change)
        back = {name: traffic.tallies[each.flow.id] for name, each in traffic.replies.items()}
        for tallies in (traffic.tallies, back):
            testbed.connections.follow(tallies, flows)
        rejected = [each.flow.id for each in flows if not each.decision.accepted]
        rejected += [traffic.replies[name].flow.id for name in rejected if name in traffic.replies]
        frames = Frames(
            traffic.streams,
            traffic,
            [traffic.timetable(self._playback)],
            self.captured_packets,
            rejected,
            traffic.requests.__contains__,
            [each.flow.id for each in traffic.replies.values()],
        )
        seen = await self._network.send(
            testbed, frames, self._pace, lambda n, of: progress(n + traffic.unmatched, of), timeline
        )
        feeds = {each.flow.id: each for each in traffic.streams[: len(flows)]}
        for name, feed in feeds.items():
            seen.whole[name].microflows = len(feed.microflows)
        counts = CaptureCounts(
            traffic.unmatched, self._playback.skipped, dict(_replies(traffic, testbed, flows))
        )
        return replace(
            seen,
            tallies={name: seen.tallies[name] for name in feeds},
            whole={name: seen.whole[name] for name in feeds},
            frame_bytes={name: round(f.bytes / max(1, f.packets)) for name, f in feeds.items()},
            notes=(*_notes(counts), *seen.notes),
            capture=counts,
        )

    async def in_background(self, testbed: AnyTestbed, flows: Sequence[LabelledFlow]) -> Background:
        """The capture, again and again. A few packets of each flow go first, however rare it is."""
        traffic = CapturedTraffic(
            testbed.wiring, [each.flow for each in flows], [each.earlier for each in flows]
        )
        count_by_hash(traffic.tallies, flows, plan_may_change=True)
        testbed.connections.follow(traffic.tallies, flows)
        once = replace(self._playback, duration_s=None, warm_up_s=0)
        first = traffic.sample(once, TRIAL_PACKETS_A_FLOW)
        endless, lead_s = replace(once, duration_s=math.inf), 1 / BACKGROUND_PACKETS_A_SECOND
        packets = itertools.chain(
            ((count * lead_s, packet) for count, packet in enumerate(first)),
            ((len(first) * lead_s + due_s, packet) for due_s, packet in endless) if first else (),
        )
        frames = Frames(traffic.streams, traffic, [traffic.timetable(packets)])
        return await self._network.keep_sending(testbed, frames)

    def check(self, wiring: Wiring, slot: Slot, accepted: Sequence[Macroflow]) -> None:
        """Whatever a capture holds can be sent, or is counted as left out."""

    def frames(self, slot: Slot, flow: Macroflow) -> tuple[int, float]:
        if slot.number not in self._shares:
            self._shares = {slot.number: self._playback.shares(slot.flows)}
        packets, size = self._shares[slot.number][flow.id]
        return packets, size / max(1, packets)

    def admitted(self, flow: Macroflow) -> int:
        """No room need be kept: when a table is full, its oldest entries give way."""
        return 0

    def controller_settings(self, settings: ControllerSettings) -> ControllerSettings:
        """It may have more microflows than a table has room for at once."""
        return replace(settings, idle_timeout_s=ControllerSettings.idle_timeout_s)


def _replies(
    traffic: CapturedTraffic, testbed: AnyTestbed, flows: Sequence[LabelledFlow]
) -> Iterator[tuple[str, Replies]]:
    for each in flows:
        if (feed := traffic.replies.get(each.flow.id)) and feed.packets:
            tally, filtered = traffic.tallies[feed.flow.id], testbed.middleboxes.filtered
            tally.filtered += sum(filtered.pop(label | REPLY, 0) for label in each.numbers)
            yield each.flow.id, Replies("replies", tally, ETHERNET_BYTES + HOST_MTU)


def _notes(counts: CaptureCounts) -> Iterator[str]:
    if counts.unmatched:
        yield f"no flow matches {counted(counts.unmatched, 'packet')} of the capture"
    for cause, count in counts.skipped.items():
        yield f"left out of the capture: {packets_that_are(count, cause)}"
    if tallies := [each.tally for each in counts.replies.values()]:
        sent, arrived = sum(e.sent for e in tallies), sum(e.delivered for e in tallies)
        yield f"the capture's replies were sent back: {arrived:,} of {sent:,} arrived"
