"""What Python is to do in a user's network, and when: hosts' packets, callbacks, their writes."""

import heapq
import itertools
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from data_plane.errors import CallbackFailed, Runaway, SwitchFailed
from data_plane.simulator.clock import PS_A_SECOND
from p4steer_base.errors import InputError

if TYPE_CHECKING:
    from data_plane.simulator.network import SimulatedNetwork

Work = Callable[[], object]
Kind = Literal["send", "answer", "tick"]
"""Why work is done: the user has sent a packet, one has arrived, or a period is over."""

MOST_WRITES = 100_000
"""By callbacks at one instant, with the packets that they send. More are taken for a loop."""
_STEP_PS, _PROBING_PS = PS_A_SECOND // 1000, PS_A_SECOND
_WRITES_A_PACKET = 100


class Agenda:
    """Work runs between the network's events, and never while a frame is inside a switch."""

    def __init__(self, network: "SimulatedNetwork", delay_ms: float) -> None:
        self._network, self._world = network, network.world
        self.delay_ps = round(delay_ms * PS_A_SECOND / 1000)
        self._heap: list[tuple[int, int, Kind, Work]] = []
        self._order, self._waiting, self._done = itertools.count(), Counter[Kind](), Counter[Kind]()
        self.calling: Kind | None = None
        """Why the callback that is now running was called, if one is."""
        self._instant_ps = self._writes_now = self._answers = self._sent_ps = self._probed_ps = 0

    def add(self, due_ps: int, kind: Kind, work: Work) -> None:
        heapq.heappush(self._heap, (due_ps, next(self._order), kind, work))
        self._waiting[kind] += 1

    def is_due(self, by_ps: int) -> bool:
        return bool(self._heap) and self._heap[0][0] <= by_ps

    def tell(self, callback: Callable[[Any], object], message: object) -> None:
        """Call back as soon as the switch has finished with the packet in hand."""
        self.add(self._world.now_ps, "answer", partial(self._call, "answer", callback, message))

    def every(self, period_ps: int, callback: Work) -> None:
        def tick() -> None:
            self.every(period_ps, callback)
            self._call("tick", callback)

        self.add(self._world.now_ps + period_ps, "tick", tick)

    def write(self, work: Work, is_packet: bool = False) -> None:
        """Do it now; or if a callback asks for it, after the controller's delay."""
        self.count_write(is_packet)
        if not (self.calling and self.delay_ps):
            work()
            return
        callers = itertools.takewhile(_is_in_callback, traceback.walk_stack(None))
        stack = [(f.f_code.co_filename, line, f.f_code.co_name, None) for f, line in callers]
        late = partial(self._write_late, work, stack, self._when())
        self.add(self._world.now_ps + self.delay_ps, self.calling, late)

    def count_write(self, is_packet: bool) -> None:
        """Raises Runaway if callbacks have written too much at this instant."""
        if not self.calling:
            return
        now_ps = self._world.now_ps
        self._writes_now = 1 + self._writes_now * (now_ps == self._instant_ps)
        self._instant_ps = now_ps
        self._answers += self.calling == "answer"
        if is_packet and self.calling == "tick":
            self._probed_ps = now_ps
        if self._writes_now > MOST_WRITES:
            raise self._runaway("at that one instant")

    def advance(self, until_ps: int) -> None:
        """Do what is due, and run towards this time until Python is needed again."""
        network, heap = self._network, self._heap
        while self.is_due(self._world.now_ps) and not network.child.has_ended:
            due_ps, _, kind, work = heapq.heappop(heap)
            self._waiting[kind] -= 1
            self._done[kind] += 1
            if kind == "send":
                self._sent_ps, self._answers = due_ps, 0
            try:
                work()
            except SwitchFailed as error:
                network.stop(error)
        is_live = heap and not network.child.has_ended
        network.advance(min(until_ps, heap[0][0]) if is_live else until_ps)

    def until_quiet(self, with_sends: bool = False) -> Iterator[int]:
        """Times to run to, until no packet is under way or, `with_sends`, has yet to be sent.

        A network whose periodic callbacks send packets may never be quiet, so it gets a second.
        """
        from data_plane.simulator.records import NEVER

        self._sent_ps, self._answers = self._world.now_ps, 0
        yield self._world.now_ps
        while not self._network.child.has_ended:
            next_ps = self._network.next_event_ps
            if not (with_sends and self._waiting["send"]):
                is_probing = self._probed_ps > self._sent_ps + self.delay_ps + _PROBING_PS
                if is_probing or (next_ps == NEVER and not self._waiting["answer"]):
                    return
            if self._answers > MOST_WRITES + _WRITES_A_PACKET * self._done["send"]:
                self._network.stop(self._runaway("since a host last sent a packet"))
            yield min(next_ps, self._heap[0][0] if self._heap else NEVER) + _STEP_PS

    def _call(self, kind: Kind, callback: Callable[..., object], *arguments: object) -> None:
        self.calling = kind
        try:
            call_user(f"a callback failed after {self._when()}", callback, *arguments)
        finally:
            self.calling = None

    def _write_late(self, work: Work, stack: list[Any], asked: str) -> None:
        try:
            work()
        except InputError as error:
            lines = "".join(traceback.StackSummary.from_list(stack[::-1]).format())
            raise CallbackFailed(
                f"what a callback wrote after {asked} was refused after {self._when()}:\n"
                f"Traceback (most recent call last):\n{lines}InputError: {error}"
            ) from error

    def _runaway(self, span: str) -> Runaway:
        return Runaway(
            f"stopped after {self._when()}: callbacks have made over {MOST_WRITES:,} writes "
            f"{span}, so they are taken to loop for ever"
        )

    def _when(self) -> str:
        return f"{self._world.now_ps / PS_A_SECOND:.6g} s of virtual time"


def call_user(what_failed: str, function: Callable[..., object], *arguments: object) -> None:
    """Raises CallbackFailed, with the traceback from the user's function on."""
    try:
        function(*arguments)
    except (SwitchFailed, KeyboardInterrupt):
        raise
    except BaseException as error:
        own = error.__traceback__ and error.__traceback__.tb_next
        lines = "".join(traceback.format_exception(type(error), error, own)).rstrip()
        raise CallbackFailed(f"{what_failed}:\n{lines}") from error


def checked_callback(function: Any) -> Any:
    if not callable(function):
        raise InputError(f"a callback must be a function, not {function!r:.60}")
    return function


def _is_in_callback(caller: tuple[Any, int]) -> bool:
    return caller[0].f_code is not call_user.__code__
