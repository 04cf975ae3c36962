"""Flows at their true rates, on the simulator's compiled hosts."""

import random
from collections.abc import Mapping, Sequence
from typing import Any

from data_plane.simulator.arrivals import start_shares
from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.hosts import Hosts
from data_plane.simulator.limits import MOST_TRANSFERS
from data_plane.simulator.offers import Offer, TransferOffer
from p4steer.experiment.observations import FlowTransfers, Transfer
from p4steer.experiment.senders.senders import Senders
from p4steer_base.errors import InputError
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.distribution import Histogram
from traffic.packets.receiver import BucketCounts, Tally
from traffic.simulation import Simulation
from traffic.synthetic.timetable import Surges, stretches
from traffic.transfers.arrivals import draw_size, transfer_count, transfer_sizes

_PS_A_MS = PS_A_SECOND / 1e3


class FlowSenders(Senders):
    """`offers` are by flow, in the order in which the `hosts` were given them."""

    def __init__(self, hosts: Hosts, offers: Mapping[str, Offer], simulation: Simulation) -> None:
        self.hosts = self._compiled = hosts
        self.simulation, self._offers = simulation, offers
        self.places = dict(zip(offers, hosts.places, strict=True))
        self.frame_bytes = {name: each.frame_bytes for name, each in offers.items()}
        self.packets = sum(each.frames for each in offers.values())

    @property
    def sent(self) -> int:
        return self._compiled.sent

    def tallies(self, with_warm_up: bool = False) -> dict[str, Tally]:
        """A flow with no name sends only a few frames, and they all count."""
        return {
            name: self._tally(index, with_warm_up or not self._offers[name].name)
            for name, index in self.places.items()
        }

    def delays(self) -> dict[str, Histogram]:
        return {name: Histogram(*self.hosts.delays(at)) for name, at in self.places.items()}

    def transfers(self) -> dict[str, FlowTransfers]:
        streams = (name for name, each in self._offers.items() if isinstance(each, TransferOffer))
        return {name: self._transfers(self.places[name]) for name in streams}

    def _tally(self, index: int, with_warm_up: bool) -> Tally:
        outcome = self.hosts.outcome(index, with_warm_up)
        counts: dict[str, Any] = outcome.at_hosts
        return Tally(
            **counts,
            trails=outcome.trails,
            dropped=outcome.explained,
            buckets=BucketCounts(*outcome.by_hash) if outcome.by_hash else None,
            counters=outcome.at_queues,
        )

    def _transfers(self, index: int) -> FlowTransfers:
        rows, slot_ps = self._compiled.transfers(index), self.hosts.steps.start_ps
        columns = ["start_ps", "bytes", "completion_ps", "alone_ps", "retransmitted"]
        in_slot = rows[rows["start_ps"] >= slot_ps][columns].tolist()
        transfers = tuple(
            Transfer(
                (start_ps - slot_ps) / PS_A_SECOND,
                size,
                completion_ps / _PS_A_MS if completion_ps >= 0 else None,
                max(completion_ps, 1) / max(alone_ps, 1) if alone_ps >= 0 else None,
                retransmitted,
            )
            for start_ps, size, completion_ps, alone_ps, retransmitted in in_slot
        )
        ends_ps = (rows["start_ps"] + rows["completion_ps"])[rows["completion_ps"] >= 0]
        before, after = (
            int((rows["start_ps"] < at_ps).sum() - (ends_ps < at_ps).sum())
            for at_ps in (slot_ps, slot_ps + self.simulation.duration_s * PS_A_SECOND)
        )
        replies = self._tally(index + 1, with_warm_up=True)
        return FlowTransfers(transfers, int(rows["timeouts"].sum()), (before, after), replies)


def datagram_counts(
    flow: Macroflow, packets: int, simulation: Simulation, warms_up: bool = True
) -> dict[str, Any]:
    """The fields of a DatagramOffer that count its frames and microflows."""
    early_microflows, early = max(1, round(flow.requests * simulation.warm_up_s)), 0
    if warms_up and simulation.warm_up_s:
        early = max(early_microflows, round(packets * simulation.warm_up_scale))
    return {
        "packets": packets,
        "microflows": min(packets, simulation.microflows(flow)),
        "concurrent": flow.requests,
        "warm_up_packets": early,
        "warm_up_microflows": min(early, early_microflows),
    }


def drawn_transfers(
    flow: Macroflow,
    simulation: Simulation,
    seed: str,
    phase: float,
    at_once: bool = False,
    surges: Surges = (),
) -> list[tuple[float, int]]:
    """Those of the warm-up and of the slot. The slot's first may start `at_once`."""

    def drawn(count: int, seconds: float, name: str) -> list[tuple[float, int]]:
        draw = random.Random(f"{seed}/{name}")
        shares = start_shares(simulation.arrivals, count, phase, draw)
        return [(share * seconds, draw_size(sizes, draw)) for share in shares]

    sizes = transfer_sizes(flow)
    seconds, load, warm_up_s = simulation.duration_s, simulation.load, simulation.warm_up_s
    transfers: list[tuple[float, int]] = []
    for start_s, length_s, factor in stretches(surges, seconds):
        count = max(int(not transfers), transfer_count(flow, factor * load, length_s))
        some = drawn(count, length_s, f"surge {start_s}" if start_s else "slot")
        transfers += ((start_s + at_s, size) for at_s, size in some)
    if at_once:
        transfers[0] = 0.0, transfers[0][1]
    early_count = transfer_count(flow, simulation.warm_up_load or load, warm_up_s)
    early = drawn(early_count, warm_up_s, "warm-up")
    return [*((start_s - warm_up_s, size) for start_s, size in early), *transfers]


def transfers_with_warm_up(flow: Macroflow, simulation: Simulation) -> int:
    seconds = simulation.duration_s * (1 + simulation.warm_up_scale)
    return max(1, transfer_count(flow, simulation.load, seconds))


def check_transfers(slot: Slot, flows: Sequence[Macroflow], simulation: Simulation) -> None:
    tcp = (each for each in flows if each.transport == "tcp")
    if (count := sum(transfers_with_warm_up(each, simulation) for each in tcp)) > MOST_TRANSFERS:
        raise InputError(
            f"slot {slot.number}: would have {count:,} transfers, and the limit is "
            f"{MOST_TRANSFERS:,}; try a shorter --duration, or larger transfers"
        )
