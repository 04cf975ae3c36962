"""Finding, from their packets, the connections that passed one function at two middleboxes.

A packet's trail tells the receiving host which middleboxes it has passed. But a firewall drops the
packets of a connection that it does not know, so they reach no host. A flow with an attached
function is therefore followed at the first of those, by the label that its packets have there.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import REPLY, Rulebook, replies_of
from data_plane.middleboxes.frames import Handoff, is_ip
from topologies.wiring import ETHERNET_BYTES
from traffic.flows.buckets import connection_of
from traffic.flows.macroflow import Identity
from traffic.flows.match import microflow_of
from traffic.packets.receiver import Tally

Places = tuple[tuple[str, str], ...]
"""Each function of a chain, with the switch whose middlebox runs it."""
# A stay is a time in which a connection's packets came by one way. At a host, that is a flow's
# number and a trail. At an attached function, it is minus the function's mark, and a label.
_STAY = np.dtype([("connection", "u8"), ("way", "i8"), ("first_s", "f8"), ("last_s", "f8")])
_WAY_SHIFT, _PS_A_SECOND = 16, 1e12


@dataclass(frozen=True)
class Move:
    """A connection came to a `function` at another middlebox, `at` this time of the loop's clock.

    Less than `idle_s` before, it had passed that function elsewhere, on the way that it had `left`.
    A flow that `was_interrupted` had been rejected or given other stateful functions meanwhile.
    """

    flow: Identity
    connection: int
    function: str
    left: Places
    at: float
    idle_s: float
    was_interrupted: bool


class ConnectionLog:
    """`idle_s` is the timeout of a function that has none of its own."""

    def __init__(self, book: Rulebook, idle_s: float) -> None:
        self._book, self._clock = book, asyncio.get_running_loop().time
        self._functions = functions = book.wiring.topology.function
        self._idle_s = {name: each.idle_timeout_s or idle_s for name, each in functions.items()}
        self._numbers: dict[Identity, int] = {}
        self._may_change = self._is_needed = False
        self.forget()

    def forget(self) -> None:
        """For a slot that starts from empty tables, in which no connection goes on."""
        self._stays, self._moves = np.zeros(0, _STAY), set[Move]()
        self._noted: list[list[float]] = []
        self._latest: dict[tuple[int, ...], list[float]] = {}
        self._ways: dict[int, tuple[Identity, Places] | None] = {}
        self._treatments = defaultdict[Identity, dict[float, object]](dict)
        """By flow and time: its stateful functions and its replies' way, or None if it was out."""

    def begin(self, flows: Iterable[LabelledFlow], may_change: bool) -> None:
        """A slot's flows, whose plan `may_change`."""
        flows, now, self._may_change = list(flows), self._clock(), may_change
        self._is_needed = may_change or any(map(self._may_move, flows))
        for ended in self._treatments.keys() - {each.flow.identity for each in flows}:
            self._treatments[ended][now] = None
        self.learn(flows, now)

    def learn(self, flows: Iterable[LabelledFlow], at: float) -> None:
        """These flows had these routes from `at` on."""
        marks = self._book.wiring.function_marks
        for each in flows if self._is_needed else ():
            flow, number = each.flow, self.number_of(each)
            stateful = [name for name in flow.chain if self._functions[name].keeps_state]
            treatment = (*stateful, flow.replies) if each.decision.accepted else None
            self._treatments[flow.identity][at] = treatment
            attached = next((n for n in flow.chain if self._functions[n].is_attached), None)
            backs = replies_of(each).all_branches if number and flow.replies == "same" else ()
            for at_branch, branch in enumerate(each.all_branches):
                hops = branch.decision.hops_of_functions(len(branch.flow.chain))
                switches = (branch.decision.route[hop] for hop in hops)
                way = flow.identity, tuple(zip(branch.flow.chain, switches, strict=True))
                if attached:
                    self._ways[_way(-marks[attached], branch.label)] = way
                for one in (branch, *backs[at_branch : at_branch + 1]) if number else ():
                    key = _way(number, self._book.trail_of(one.decision, one.flow.chain))
                    self._ways[key] = way if self._ways.get(key, way) == way else None

    def number_of(self, each: LabelledFlow) -> int:
        """What the hosts log its packets as, or 0 if they need not."""
        chain = [self._functions[name] for name in each.flow.chain]
        if not (chain and self._may_move(each)) or any(e.is_attached for e in chain):
            return 0
        return self._numbers.setdefault(each.flow.identity, len(self._numbers) + 1)

    def follow(self, tallies: Mapping[str, Tally], flows: Iterable[LabelledFlow]) -> None:
        """Have hosts in Python log the packets that they count in these flows' tallies."""
        for each in flows:
            if (number := self.number_of(each)) and each.flow.id in tallies:
                # A tally is copied now and then, and a copy of a bound method would copy the log.
                def note(connection: int, trail: int, number: int = number) -> None:
                    self._note((connection, id(tallies)), _way(number, trail))

                tallies[each.flow.id].on_delivered = note

    def on_passed(self, handoff: Handoff, frame: bytes | None) -> None:
        """A reply is known by what the function makes of it, since that undoes a NAT's work."""
        if self._is_needed and not handoff.is_undo:
            seen = frame if frame and handoff.is_reply else handoff.frame
            connection = (
                connection_of(microflow_of(seen[ETHERNET_BYTES:]))
                if is_ip(seen)
                else handoff.microflow
            )
            key = connection, handoff.function_mark, handoff.is_reply
            self._note(key, _way(-handoff.function_mark, handoff.label & ~REPLY))

    def add(self, compiled: np.ndarray) -> None:
        """The stays that the simulator's compiled hosts have logged."""
        stays = np.zeros(len(compiled), _STAY)
        stays["connection"] = compiled["connection"]
        stays["way"] = compiled["flow"].astype(np.int64) << _WAY_SHIFT | compiled["trail"]
        for name in ("first", "last"):
            stays[f"{name}_s"] = compiled[f"{name}_ps"] / _PS_A_SECOND
        self._stays = np.concatenate([self._stays, stays])

    def moves(self, since: float, until: float) -> tuple[Move, ...]:
        """Those between these times. Stays that no later move can follow on are then dropped."""
        noted = np.array(list(map(tuple, self._noted)), _STAY)
        stays, self._noted, self._latest = np.concatenate([self._stays, noted]), [], {}
        oldest = min(until, self._clock()) - max(self._idle_s.values(), default=0)
        self._stays = stays[stays["last_s"] >= oldest]
        restless = self._restless(stays)
        restless.sort(order=("connection", "first_s"))
        for connection, own in groupby(restless.tolist(), lambda each: each[0]):
            self._moves.update(self._moves_of(connection, own))
        found = (each for each in self._moves if since <= each.at < until)
        return tuple(sorted(found, key=lambda each: (each.at, each.connection, each.function)))

    def _may_move(self, each: LabelledFlow) -> bool:
        """Otherwise the verdict holds each of its packets to the one route of its bucket."""
        is_answered = each.is_shared and each.flow.replies == "same"
        return self._may_change or is_answered or bool(each.pins)

    def _note(self, key: tuple[int, ...], way: int) -> None:
        """The `key` is a connection, and whatever tells its two directions apart."""
        now, stay = self._clock(), self._latest.get(key)
        if stay is None or stay[1] != way:
            stay = self._latest[key] = [key[0], way, now, now]
            self._noted.append(stay)
        stay[3] = now

    def _restless(self, stays: np.ndarray) -> np.ndarray:
        """The stays of the connections that have had several sets of middleboxes."""
        ways, way_at = np.unique(stays["way"], return_inverse=True)
        numbers: dict[object, int] = {None: 0}
        places = [numbers.setdefault(self._ways.get(each), len(numbers)) for each in ways.tolist()]
        place = np.array(places, np.int64)[way_at]
        stays, place = stays[place > 0], place[place > 0]
        order = np.argsort(stays["connection"], kind="stable")
        connection, place = stays["connection"][order], place[order]
        differs = (connection[1:] == connection[:-1]) & (place[1:] != place[:-1])
        return np.asarray(stays[np.isin(stays["connection"], connection[1:][differs])])

    def _moves_of(
        self, connection: int, stays: Iterable[tuple[int, int, float, float]]
    ) -> Iterator[Move]:
        latest: dict[tuple[Identity, str], tuple[list[str], Places, float]] = {}
        for _, way, first_s, last_s in stays:
            flow, places = self._ways[way] or (("", "", ""), ())
            for function in dict(places):
                here = [at for name, at in places if name == function]
                idle_s = self._idle_s[function]
                there, left, seen_s = latest.get((flow, function), (here, places, last_s))
                if here != there and first_s - seen_s < idle_s:
                    was_interrupted = self._was_interrupted(flow, seen_s - idle_s, first_s)
                    yield Move(flow, connection, function, left, first_s, idle_s, was_interrupted)
                latest[flow, function] = here, places, max(last_s, seen_s * (here == there))

    def _was_interrupted(self, flow: Identity, since: float, until: float) -> bool:
        treatments = self._treatments[flow]
        began = max((at for at in treatments if at <= since), default=since)
        return len({each for at, each in treatments.items() if began <= at <= until}) > 1


def _way(owner: int, trail_or_label: int) -> int:
    return owner << _WAY_SHIFT | trail_or_label
