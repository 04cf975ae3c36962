"""The simulator's compiled hosts, from Python: setting them up, starting them and stopping them."""

import asyncio
import ctypes
import random
from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING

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
from data_plane.simulator.sources import Outcome, Sources

if TYPE_CHECKING:
    from data_plane.simulator.tcp.transfers import Transfers

# A duplicate is noticed if it comes within about this time, or so many TCP frames, of the original.
_REMEMBERED_S, _REMEMBERED_SEGMENTS = 4.0, 1 << 17
_SCRATCH_BYTES = 2 * records.HEAD_BYTES


class Hosts:
    """Plays a set of offers, one set at a time: `open`, `warm_up`, `start`, and then `drain`."""

    def __init__(
        self, network: SimulatedNetwork, offers: Sequence[Offer], settings: HostSettings
    ) -> None:
        self._network, self._settings = network, settings
        counts = (1 + isinstance(each, TransferOffer) for each in offers)
        *self._numbers, count = accumulate(counts, initial=0)
        self._sources = sources = Sources(network, count)
        self._hosts = {name: number for number, name in enumerate(network.entrances)}
        self._datagrams: dict[int, DatagramOffer] = {}
        streams: dict[int, TransferOffer] = {}
        for index, (number, offer) in enumerate(zip(self._numbers, offers, strict=True)):
            source = sources.records[number]
            source.port_at, source.first_microflow = offer.port_at, offer.first_microflow
            source.first_port, source.port_count = offer.ports.start, len(offer.ports)
            source.pair_count, source.phase = len(offer.templates), (index + 0.5) / len(offers)
            if offer.by_hash:
                sources.count_by_hash(number)
            if isinstance(offer, TransferOffer):
                self._describe_stream(source, sources.records[number + 1], offer)
                streams[number] = offer
            elif isinstance(offer, DatagramOffer):
                self._describe_datagrams(source, offer)
                self._datagrams[number] = offer
        world = network.world
        world.scratch = sources.new(_SCRATCH_BYTES)
        world.compared_from, world.trail_at = settings.compared_from, settings.trail_at
        world.warm_until_ps = records.NEVER if settings.warm_up_s else 0
        self.slot_ps = 0
        """When the slot starts, once the warm-up has."""
        self.tcp: Transfers | None = None
        if streams:
            from data_plane.simulator.tcp import transfers  # Only TCP needs its compiled code.

            network.tcp = self.tcp = transfers.Transfers(world, sources.records, streams, settings)

    @property
    def sent(self) -> int:
        """The frames so far, but for TCP's replies."""
        return int(self._sources.fields["sent"][self._numbers].sum())

    async def open(self, seconds: float) -> None:
        """Send each UDP flow's first frame, within this time."""
        now_ps, times_ps = self._network.world.now_ps, {}
        for number, offer in self._datagrams.items():
            source = self._sources.records[number]
            source.limit = source.is_due = source.packets = source.microflows = 1
            draw = random.Random(f"{offer.seed}/open")
            [share] = start_shares(self._settings.arrivals, 1, source.phase, draw)
            times_ps[number] = now_ps + int(share * seconds * PS_A_SECOND)
        self._network.schedule_sources(times_ps)
        await asyncio.sleep(seconds)

    async def warm_up(self) -> None:
        """Send the traffic that comes before the slot, if there is any."""
        world, seconds = self._network.world, self._settings.warm_up_s
        self.slot_ps = start_ps = world.now_ps + round(seconds * PS_A_SECOND)
        if self.tcp:
            self.tcp.begin(start_ps)
        if seconds:
            world.warm_until_ps = start_ps
            self._send_datagrams(world.now_ps, seconds, is_slot=False)
            await asyncio.sleep(seconds)

    def start(self) -> None:
        """Begin the slot."""
        start_ps = max(self._network.world.now_ps, self.slot_ps)
        self._send_datagrams(start_ps, self._settings.seconds, is_slot=True)

    def stop(self) -> None:
        """Send nothing more, not even what running transfers still have."""
        self._sources.fields["limit"] = 0
        if self.tcp:
            self.tcp.stop()

    async def drain(self, patience_s: float, transfers_s: float = 0.0) -> None:
        """Wait for every frame. Transfers that still run after `transfers_s` are stopped."""
        fields, loop = self._sources.fields, self._network.loop
        stopping = loop.call_later(transfers_s, self.tcp.stop) if self.tcp and transfers_s else None
        try:
            await self._sources.drain(
                patience_s,
                lambda: (fields["sent"] < fields["limit"]).any() or (self.tcp and self.tcp.is_busy),
            )
        finally:
            if stopping:
                stopping.cancel()

    def outcome(self, offer: int, with_warm_up: bool = True) -> Outcome:
        """Of the offer at this index. For TCP, it is that of all the segments from its senders."""
        return self._sources.outcome(self._numbers[offer], with_warm_up)

    def replies(self, offer: int) -> Outcome:
        """Of the segments from a TCP offer's receivers."""
        return self._sources.outcome(self._numbers[offer] + 1)

    def transfers(self, offer: int) -> np.ndarray:
        """A TCP offer's Transfer records, in order of their start."""
        assert self.tcp is not None
        return self.tcp.rows_of(self._numbers[offer])

    def _send_datagrams(self, start_ps: int, seconds: float, is_slot: bool) -> None:
        for number, offer in self._datagrams.items():
            source = self._sources.records[number]
            source.packets = source.limit = offer.warm_up_packets + offer.packets * is_slot
            source.microflows = offer.warm_up_microflows + offer.microflows * is_slot
            source.sent_before, source.opened_before = source.sent, source.opened
            source.start_ps, source.span_ps = start_ps, seconds * PS_A_SECOND
            source.is_due = source.offset_ps = 0
        self._network.schedule_sources(dict.fromkeys(self._datagrams, start_ps))

    def _describe_datagrams(self, source: records.Source, offer: DatagramOffer) -> None:
        for name in ("head_bytes", "number_at", "has_checksum", "concurrent"):
            setattr(source, name, getattr(offer, name))
        self._describe_frames(source, offer.templates, offer.templates[0][2][offer.head_bytes :])
        source.arrivals = ARRIVALS.index(self._settings.arrivals)
        source.random = random.Random(offer.seed).getrandbits(64)
        per_second = offer.packets / self._settings.seconds
        packets = min(offer.warm_up_packets + offer.packets, per_second * _REMEMBERED_S)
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
        network, pairs = self._network, (records.Pair * len(templates))()
        for pair, (sender, receiver, frame) in zip(pairs, templates, strict=True):
            node, pair.port = network.entrances[sender]
            ctypes.memmove(pair.head, frame, source.head_bytes)
            pair.switch, pair.to_host = ctypes.addressof(network.nodes[node]), self._hosts[receiver]
        source.pairs = self._sources.new(ctypes.sizeof(pairs), bytes(pairs))
        source.body, source.body_bytes = self._sources.new(len(body), body), len(body)

    def _remember(self, source: records.Source, frames: int) -> None:
        source.seen_bits, source.seen = frames, self._sources.new(frames // 8)
