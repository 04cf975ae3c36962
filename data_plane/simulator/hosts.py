"""The simulator's compiled hosts, from Python: setting them up, starting them and stopping them."""

import asyncio
import ctypes
import random
from collections.abc import Hashable, Sequence
from itertools import accumulate

import numpy as np

from data_plane.simulator import records
from data_plane.simulator.arrivals import ARRIVALS, start_shares
from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.network import SimulatedNetwork
from data_plane.simulator.offers import (
    DatagramOffer,
    HostSettings,
    Offer,
    Template,
    TransferOffer,
)
from data_plane.simulator.sources import Sources
from data_plane.switch.compiler.abi import WORD

# A duplicate is noticed if it comes within about this time, or so many TCP frames, of the original.
_REMEMBERED_S, _REMEMBERED_SEGMENTS = 4.0, 1 << 17
_MOST_ENTRY_PLACES = 1 << 14
_SCRATCH_BYTES = 2 * records.HEAD_BYTES


class Hosts(Sources):
    """Each offer has a source, whose index is in `places`. That of a TCP flow's replies follows."""

    def __init__(
        self, network: SimulatedNetwork, offers: Sequence[Offer], settings: HostSettings
    ) -> None:
        names = [[e.name, ""] if isinstance(e, TransferOffer) else [e.name] for e in offers]
        *self.places, _ = accumulate(map(len, names), initial=0)
        super().__init__(network, [name for each in names for name in each], settings)
        self._hosts = {name: number for number, name in enumerate(network.entrances)}
        self._offers = dict(zip(self.places, offers, strict=True))
        self._datagrams = {n: e for n, e in self._offers.items() if isinstance(e, DatagramOffer)}
        self._streams = {n: e for n, e in self._offers.items() if isinstance(e, TransferOffer)}
        self._inherited = dict.fromkeys(self._datagrams, 0)
        self._rows: dict[int, np.ndarray] = {}
        for turn, (index, offer) in enumerate(self._offers.items()):
            source = self.record(index)
            source.port_at = offer.port_at
            source.first_microflow = network.microflows_used[offer.series]
            source.first_port, source.port_count = offer.ports.start, len(offer.ports)
            source.pair_count, source.phase = len(offer.templates), (turn + 0.5) / len(offers)
            if offer.by_hash:
                self.count_by_hash(index)
            if offer.logged_as:
                network.log_stays()
                self.fields["logged_as"][index : index + len(names[turn])] = offer.logged_as
        for index, stream in self._streams.items():
            self._describe_stream(self.record(index), self.record(index + 1), stream)
        for index, datagrams in self._datagrams.items():
            self._describe_datagrams(self.record(index), datagrams)
        world = network.world
        world.scratch = self.new(_SCRATCH_BYTES)
        world.compared_from, world.trail_at = settings.compared_from, settings.trail_at

    @property
    def sent(self) -> int:
        """The frames so far, but for TCP's replies."""
        return int(self.fields["sent"][self.places].sum())

    async def open(self) -> None:
        if self.settings.opening_s is not None:
            await self._open(self.settings.opening_s)

    def start(self) -> None:
        start_ps = max(self.network.world.now_ps, self.steps.start_ps)
        self._send_datagrams(start_ps, self.settings.seconds, is_slot=True)
        end_ps = start_ps + round(self.settings.seconds * PS_A_SECOND)
        for index, offer in self._datagrams.items():
            for at_s, factor in offer.surges:
                a_second = factor * offer.packets / self.settings.seconds
                self.network.loop.call_later(at_s, self._change_rate, index, a_second, end_ps)

    def stop(self) -> None:
        self.fields["limit"] = 0
        self._note_microflows()
        if self.network.tcp and self.network.tcp.has_more_of(self):
            self.network.tcp.start_no_more()

    def abort(self) -> None:
        if self._rows and self.network.tcp and self in self._table.owners:
            self.network.tcp.abort(self.numbers)

    async def drain(self) -> None:
        aborting = self.network.loop.call_later(self.settings.unfinished_s, self.abort)
        try:
            await super().drain()
        finally:
            aborting.cancel()
        self._note_microflows()

    def close(self) -> None:
        super().close()
        if self._rows and self._is_busy():
            self.network.loop.call_later(self.settings.unfinished_s, self.abort)

    def transfers(self, index: int) -> np.ndarray:
        """A TCP source's Transfer records, in order of their start."""
        assert self.network.tcp is not None
        return self.network.tcp.rows_at(self._rows[index])

    def open_microflows(self) -> dict[Hashable, int]:
        """By series, how many of a UDP flow's latest microflows still get frames."""
        sending = ((e.series, self.record(index)) for index, e in self._datagrams.items() if e.name)
        return {series: min(each.opened, each.concurrent) for series, each in sending}

    def _note_microflows(self) -> None:
        used = self.network.microflows_used
        for index, offer in self._offers.items():
            if offer.series is not None:
                opened = self._inherited.get(index, 0) + sum(
                    e.microflows for e in self._counts[index]
                )
                used[offer.series] = max(
                    used[offer.series], self.record(index).first_microflow + opened
                )

    async def _open(self, seconds: float) -> None:
        """Send the first frame of each UDP flow that is not already sending, within this time."""
        earlier, now_ps, times_ps = self.network.left_running, self.network.world.now_ps, {}
        going_on = earlier.open_microflows() if isinstance(earlier, Hosts) else {}
        for index, offer in self._datagrams.items():
            if offer.series not in going_on:
                source = self.record(index)
                source.limit = source.is_due = source.packets = source.microflows = 1
                draw = random.Random(f"{offer.seed}/open")
                [share] = start_shares(self.settings.arrivals, 1, source.phase, draw)
                times_ps[self.numbers[index]] = now_ps + int(share * seconds * PS_A_SECOND)
        if times_ps:
            self.network.schedule_sources(self.numbers, times_ps)
            await asyncio.sleep(seconds)
            await super().drain()

    def _begin(self, earlier: object) -> None:
        going_on = earlier.open_microflows() if isinstance(earlier, Hosts) else {}
        for index, offer in self._offers.items():
            if not (source := self.record(index)).sent:
                inherited = min(going_on.get(offer.series, 0), source.concurrent)
                source.opened = self._inherited[index] = inherited
                source.first_microflow = self.network.microflows_used[offer.series] - inherited
        if self._streams:
            streams = {self.numbers[index]: each for index, each in self._streams.items()}
            rows = self.network.start_tcp(self.settings).begin(self, streams, self.steps.start_ps)
            self._rows = dict(zip(self._streams, rows, strict=True))
        if seconds := self.settings.warm_up_s:
            self.count_between(self.steps.start_ps)
            self._send_datagrams(self.network.world.now_ps, seconds, is_slot=False)

    def _is_busy(self) -> bool:
        fields, tcp = self.fields, self.network.tcp
        has_more = (fields["sent"] < fields["limit"]).any() or (tcp and tcp.has_more_of(self))
        return bool(has_more or fields["running"].any() or super()._is_busy())

    def _send_datagrams(self, start_ps: int, seconds: float, is_slot: bool) -> None:
        for index, offer in self._datagrams.items():
            source = self.record(index)
            source.packets = source.limit = offer.warm_up_packets + offer.packets * is_slot
            source.microflows = offer.warm_up_microflows + offer.microflows * is_slot
            source.microflows += self._inherited[index]
            source.sent_before, source.opened_before = source.sent, source.opened
            source.start_ps, source.span_ps = start_ps, seconds * PS_A_SECOND
            source.is_due = source.offset_ps = 0
        times_ps = {self.numbers[index]: start_ps for index in self._datagrams}
        self.network.schedule_sources(self.numbers, times_ps)

    def _change_rate(self, index: int, packets_a_second: float, end_ps: int) -> None:
        """Send at this rate from now to the slot's end, and open the microflows that are left."""
        source, now_ps = self.record(index), self.network.world.now_ps
        left = max(1, round(packets_a_second * (end_ps - now_ps) / PS_A_SECOND))
        source.packets = source.limit = source.sent + max(left, source.microflows - source.opened)
        source.sent_before, source.opened_before = source.sent, source.opened
        source.start_ps, source.span_ps = now_ps, end_ps - now_ps
        source.is_due = source.offset_ps = 0
        self.network.schedule_sources(
            self.numbers[index : index + 1], {self.numbers[index]: now_ps}
        )

    def _describe_datagrams(self, source: records.Source, offer: DatagramOffer) -> None:
        for name in ("head_bytes", "number_at", "has_checksum", "concurrent"):
            setattr(source, name, getattr(offer, name))
        self._describe_frames(source, offer.templates, offer.templates[0][2][offer.head_bytes :])
        places = min(1 << (offer.concurrent - 1).bit_length(), _MOST_ENTRY_PLACES)
        source.entry_lines, source.entry_mask = self.new(places * WORD), places - 1
        source.arrivals = ARRIVALS.index(self.settings.arrivals)
        source.random = random.Random(offer.seed).getrandbits(64)
        per_second = offer.packets / self.settings.seconds
        packets = min(offer.warm_up_packets + offer.packets, per_second * _REMEMBERED_S)
        packets *= max([1, *(factor for _, factor in offer.surges)])
        self._remember(source, 1 << max(10, int(packets).bit_length()))

    def _describe_stream(
        self, source: records.Source, replies: records.Source, offer: TransferOffer
    ) -> None:
        source.head_bytes = len(offer.templates[0][2])
        self._describe_frames(source, [*offer.templates, *offer.replies], offer.payload)
        for each in (source, replies):
            each.is_tcp = True
            self._remember(each, _REMEMBERED_SEGMENTS)

    def _describe_frames(
        self, source: records.Source, templates: Sequence[Template], body: bytes
    ) -> None:
        network, pairs = self.network, (records.Pair * len(templates))()
        for pair, (sender, receiver, frame) in zip(pairs, templates, strict=True):
            node, pair.port = network.entrances[sender]
            ctypes.memmove(pair.head, frame, source.head_bytes)
            pair.switch, pair.to_host = ctypes.addressof(network.nodes[node]), self._hosts[receiver]
        source.pairs = self.new(ctypes.sizeof(pairs), bytes(pairs))
        source.body, source.body_bytes = self.new(len(body), body), len(body)

    def _remember(self, source: records.Source, frames: int) -> None:
        source.seen_bits, source.seen = frames, self.new(frames // 8)
