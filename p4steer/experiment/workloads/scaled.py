"""Made-up frames for an emulated network, at rates that are scaled down."""

from collections.abc import Sequence
from dataclasses import replace

from control_plane.rules.labelling import LabelledFlow
from p4steer.experiment.networks.network import Frames, Network
from p4steer.experiment.observations import Background, Observations, Progress
from p4steer.experiment.routes import count_by_hash
from p4steer.experiment.testbed import AnyTestbed
from p4steer.experiment.timeline import Timeline
from p4steer.experiment.workloads.datagrams import Datagrams
from topologies.model import Topology
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.receiver import Receiver
from traffic.simulation import Simulation
from traffic.synthetic import timetable
from traffic.synthetic.scaled_rates import scale_down, token_traffic
from traffic.synthetic.streams import Stream

PACKETS_A_SECOND, SHORTEST_SLOT_S = 8000, 0.1
# Where time itself is measured, packets go slowly, and whether or not the earlier ones arrived.
GENTLE_PACKETS_A_SECOND = 300
_NO_TCP = (
    "the TCP flows' rules were checked with scaled frames, and no transfer ran; "
    "--backend simulator runs TCP"
)
_BACKGROUND_PACKETS, _BACKGROUND_MICROFLOWS = 240_000, 4


class ScaledDatagrams(Datagrams):
    def __init__(self, network: Network, topology: Topology, flows: Sequence[Macroflow]) -> None:
        super().__init__(topology, flows, Simulation())
        self._network = network

    def check(self, wiring: Wiring, slot: Slot, accepted: Sequence[Macroflow]) -> None:
        super().check(wiring, slot, accepted)
        scale_down(wiring.topology, accepted)

    async def play(
        self,
        testbed: AnyTestbed,
        flows: Sequence[LabelledFlow],
        seed: int,
        progress: Progress,
        timeline: Timeline,
    ) -> Observations:
        surges = timeline.script.factors
        flows = [_at_mean_rate(each, surges.get(each.flow.id, ())) for each in flows]
        own = {each.flow.id: each.flow for each in flows}
        scale, streams = scaled_streams(
            testbed.wiring, flows, testbed.fresh_ports(own.values()), seed
        )
        total, times = sum(each.packets for each in streams), [timetable.evenly(streams, 1, surges)]
        if (serving_s := testbed.settings.seconds_a_slot) and not timeline.is_timed:
            times = [
                timetable.requests_at_random(streams, 1, seed),
                timetable.after_requests(streams, 2 * GENTLE_PACKETS_A_SECOND * serving_s),
            ]
        # Around a failure, traffic crowds onto the links that are left.
        seconds = (
            SHORTEST_SLOT_S if timeline.is_timed else max(SHORTEST_SLOT_S, total / PACKETS_A_SECOND)
        )
        await testbed.network.shape(scale / seconds)
        rejected = [each.flow.id for each in flows if not each.decision.accepted]
        receiver = Receiver(streams)
        count_by_hash(receiver.tallies, flows, timeline.plan_may_change)
        testbed.connections.follow(receiver.tallies, flows)
        frames = Frames(
            streams, receiver, times, total, rejected, lambda key: key[1] < own[key[0]].requests
        )
        frames = replace(frames, bytes_a_second=scale)
        seen = await self._network.send(testbed, frames, self.simulation, progress, timeline)
        for name, flow in own.items():
            seen.tallies[name].microflows = self.simulation.microflows(flow)
        has_tcp = any(each.transport == "tcp" for each in own.values())
        return replace(
            seen,
            bytes_per_mbps=scale,
            frame_bytes={each.flow.id: each.frame_bytes for each in streams},
            notes=(*seen.notes, *[_NO_TCP] * has_tcp),
        )

    async def in_background(self, testbed: AnyTestbed, flows: Sequence[LabelledFlow]) -> Background:
        """A few microflows of each flow."""
        thinned = [replace(e, flow=replace(e.flow, requests=_BACKGROUND_MICROFLOWS)) for e in flows]
        first_port = testbed.fresh_ports([each.flow for each in thinned])
        packets = _BACKGROUND_PACKETS // max(1, len(flows))
        streams = [small_frames(testbed.wiring, each, first_port, packets) for each in thinned]
        frames = Frames(streams, Receiver(streams), [timetable.evenly(streams, 1)])
        count_by_hash(frames.receiver.tallies, flows, plan_may_change=True)
        testbed.connections.follow(frames.receiver.tallies, flows)
        return await self._network.keep_sending(testbed, frames)


def _at_mean_rate(each: LabelledFlow, surges: timetable.Surges) -> LabelledFlow:
    mbps = each.flow.rate_mbps * timetable.mean_factor(surges, 1)
    return replace(each, flow=replace(each.flow, rate_mbps=mbps))


def scaled_streams(
    wiring: Wiring, flows: Sequence[LabelledFlow], first_port: int = 0, seed: int = 0
) -> tuple[float, list[Stream]]:
    """The bytes that stand for a Mbit/s, and each flow's frames. A rejected flow has only a few."""
    served = {each.flow: each.splits for each in flows if each.decision.accepted}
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
