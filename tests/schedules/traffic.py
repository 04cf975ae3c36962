"""Hosts that send without a pause, and judge every frame that reaches them."""

import asyncio
import hashlib
import random
from collections import defaultdict
from dataclasses import replace

from control_plane.rules.shares import UNDIVIDED
from data_plane.simulator.offers import HostSettings
from data_plane.simulator.python_hosts import PythonHosts
from tests.schedules.connections import Connections
from traffic.flows.buckets import BUCKETS, bucket_of
from traffic.flows.match import microflow_of
from traffic.packets.receiver import FROM_ETHER_TYPE, TRAIL
from traffic.synthetic.scaled_rates import token_traffic
from traffic.synthetic.streams import Stream

_GAP_S = 0.001


class Traffic(PythonHosts):
    """`trails` has, by flow and direction, each bucket's in each valid plan that a root sent."""

    def __init__(self, testbed, seed, surges=()):
        self._testbed, self._draw = testbed, random.Random(seed)
        super().__init__(testbed.network, ["all"], HostSettings(3600))
        self._streams, self._sent, self._surges = {}, [], sorted(surges)
        self.sending, self.trails = [], defaultdict(set)
        self.missing, self.problems, self.delivered = set(), [], 0
        self.excused = 0
        """The frames before this number may have been lost to a fault."""
        self.digest = hashlib.sha256()
        self.connections = Connections(testbed, asyncio.get_running_loop().time)

    @property
    def sent(self):
        return len(self._sent)

    def allow(self, each):
        book, chain = self._testbed.rulebook, each.flow.chain
        for number, way in enumerate(each.routes):
            hops = [len(way.route) - 1 - hop for hop in way.hops_of_functions(len(chain))]
            there = book.trail_of(way, chain)
            back = book.trail(way.route[::-1], hops[::-1], chain[::-1])
            buckets = [n for n, owner in enumerate(each.division or UNDIVIDED) if owner == number]
            buckets = range(BUCKETS) if each.pins else buckets
            self.connections.note_route(each.flow, way, (there, back))
            self.trails[each.flow.id, False].update((bucket, there) for bucket in buckets)
            self.trails[each.flow.id, True].update((bucket, back) for bucket in buckets)

    async def run(self):
        loop = asyncio.get_running_loop()
        began = loop.time()
        while True:
            factors = {name: x for at_s, name, x in self._surges if began + at_s <= loop.time()}
            await asyncio.sleep(self._draw.expovariate(sum(factors.values(), 1) / _GAP_S))
            if self.sending:
                each = self._draw.choice(
                    [e for e in self.sending for _ in range(3 * factors.get(e.flow.id, 0) or 1)]
                )
                self.send_one(each, each.flow.replies == "same" and self._draw.random() < 0.5)

    def send_one(self, each, is_reply=False):
        key, wiring = (each.flow, each.last_byte), self._testbed.wiring
        if key not in self._streams:
            frames = replace(token_traffic(wiring.topology, each.flow), packets=1 << 30)
            self._streams[key] = Stream(wiring, frames, each.last_byte, 0, each.earlier)
        sender, receiver, frame = self._streams[key].frame(number := len(self._sent))
        bucket = bucket_of(microflow_of(frame[14:]))  # A reply must go by that of its request.
        ends = frame[26:38]
        if is_reply:
            swapped = frame[30:34] + frame[26:30] + frame[36:38] + frame[34:36]
            sender, receiver, frame = receiver, sender, frame[:26] + swapped + frame[38:]
        self._sent.append((each.flow.id, is_reply, receiver, frame, bucket, each.flow, ends))
        self.missing.add(number)
        self.send(sender, frame, 0, number)

    def lost(self):
        return sorted({self._sent[number][:2] for number in self.missing if number >= self.excused})

    def receive(self, host, frame, _, tag):
        number = tag.number
        name, is_reply, receiver, sent, bucket, flow, ends = self._sent[number]
        now = asyncio.get_running_loop().time()
        self.digest.update(repr((now, host, frame)).encode())
        self.delivered += 1
        way = bucket, int.from_bytes(frame[TRAIL])
        for is_wrong, what in (
            (number not in self.missing, "twice"),
            (host != receiver, f"at the wrong host, {host}"),
            (frame[FROM_ETHER_TYPE] != sent[FROM_ETHER_TYPE], "damaged"),
            (way not in self.trails[name, is_reply], "by no planned way"),
        ):
            if is_wrong:
                which = "reply" if is_reply else "packet"
                self.problems.append(f"at {now:.4f} s a {which} of {name} arrived {what}")
        if problem := self.connections.problem(flow, ends, is_reply, tag.sent_ps / 1e12, way[1]):
            self.problems.append(problem)
        self.missing.discard(number)
