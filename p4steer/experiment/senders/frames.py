"""Frames that Python makes and checks one at a time, such as a capture's, on the simulator."""

import asyncio
import itertools
from copy import deepcopy
from operator import attrgetter

from data_plane.simulator.buffers import Tag
from data_plane.simulator.python_hosts import PythonHosts
from p4steer.experiment.networks.network import Frames
from p4steer.experiment.senders.playing import host_settings
from p4steer.experiment.senders.senders import Senders
from p4steer.experiment.testbed import AnyTestbed
from traffic.packets.distribution import Histogram
from traffic.packets.receiver import BucketCounts, Tally
from traffic.simulation import Simulation

_FATES = ("delivered", "corrupted", "duplicated", "at_wrong_host")
_fates_of = attrgetter(*_FATES)


class FrameSenders(Senders):
    def __init__(self, testbed: AnyTestbed, frames: Frames, simulation: Simulation) -> None:
        self.simulation, self.packets, self.frame_bytes = simulation, frames.packets, {}
        self.places = {each.flow.id: index for index, each in enumerate(frames.streams)}
        self._whole = frames.receiver.tallies
        self.hosts = self._timetabled = _Timetabled(testbed, frames, simulation)

    @property
    def sent(self) -> int:
        return self._timetabled.sent

    def tallies(self, with_warm_up: bool = False) -> dict[str, Tally]:
        tallies = self._whole if with_warm_up else deepcopy(self._timetabled.own)
        for name, index in self.places.items():
            tally, losses = tallies[name], self.hosts.outcome(index, with_warm_up)
            tally.dropped, tally.counters = losses.explained, losses.at_queues
            tally.filtered = losses.at_hosts["filtered"]
        return tallies

    def delays(self) -> dict[str, Histogram]:
        return self._timetabled.delays_ms


class _Timetabled(PythonHosts):
    """Sends each frame at its time. One whose time is below 0 is the warm-up's, and not `own`."""

    def __init__(self, testbed: AnyTestbed, frames: Frames, simulation: Simulation) -> None:
        self._frames, self._names = frames, [each.flow.id for each in frames.streams]
        unmeasured = {*frames.rejected, *frames.replies}
        names = [name * (name not in unmeasured) for name in self._names]
        super().__init__(testbed.network, names, host_settings(testbed, simulation))
        whole = frames.receiver.tallies
        self.own = {name: Tally(buckets=e.buckets and BucketCounts()) for name, e in whole.items()}
        self.delays_ms = {name: Histogram() for name in self._names}
        self.sent = 0
        self._playing: asyncio.Task[None] | None = None

    def stop(self) -> None:
        if self._playing and not self._playing.cancel() and not self._playing.cancelled():
            self._playing.result()

    def receive(self, host: str, frame: bytes, index: int, tag: Tag) -> bool:
        receiver, name = self._frames.receiver, self._names[index]
        before = _fates_of(receiver.tallies[name])
        receiver.check(host, frame, (name, tag.number))
        after, own = _fates_of(receiver.tallies[name]), self.own[name]
        fate = next((e for e, a, b in zip(_FATES, before, after, strict=True) if a != b), "")
        if fate == "delivered" and self.is_in_slot(index, tag.sent_ps):
            own.count_delivered(frame)
            self.delays_ms[name].add((self.network.world.now_ps - tag.sent_ps) / 1e9)
        elif fate and self.is_in_slot(index, tag.sent_ps):
            setattr(own, fate, getattr(own, fate) + 1)
        return fate == "delivered"

    def _begin(self, earlier: object) -> None:
        self._playing = asyncio.create_task(self._play())

    def _is_busy(self) -> bool:
        return bool(self._playing and not self._playing.done()) or super()._is_busy()

    async def _play(self) -> None:
        frames, loop = self._frames, self.network.loop
        start, is_warming_up = loop.time() + self.settings.warm_up_s, self.settings.warm_up_s > 0
        for due_s, index, number in itertools.chain(*frames.timetables):
            await asyncio.sleep(start + due_s - loop.time())
            if is_warming_up and due_s >= 0:
                is_warming_up = False
                self.count_between(loop.now_ps)
            host, _, frame = frames.streams[index].frame(number)
            frames.receiver.tallies[name := self._names[index]].count_sent(frame)
            if self.is_in_slot(index, loop.now_ps):
                self.own[name].count_sent(frame)
                self.own[name].microflows += frames.is_request((name, number))
            self.send(host, frame, index, number)
            self.sent += 1
