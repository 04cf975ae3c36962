"""A network's attached middleboxes, and the account of what they did."""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING

from data_plane.middleboxes.frames import Handoff, MiddleboxFailed, is_handoff, is_ip
from data_plane.middleboxes.linux_program import LinuxProgram
from data_plane.middleboxes.python_function import PythonFunction
from p4steer_base.errors import InputError
from topologies.model import Function
from topologies.wiring import LINK_MTU, Wiring

if TYPE_CHECKING:
    from data_plane.middleboxes.ipcomp import IpComp

_MOST_REWRITES = 20_000

# A switch, and one of its functions.
Place = tuple[str, str]


class AttachedMiddleboxes:
    """Each switch runs its own copy of a function. One that has failed lets nothing through."""

    def __init__(self, wiring: Wiring, stack: ExitStack) -> None:
        self.filtered = Counter[int]()
        """By label, the packets that programs have dropped."""
        self.failures: dict[Place, str] = {}
        self.on_filtered: Callable[[], object] = lambda: None
        self.on_passed: Callable[[Handoff, bytes | None], object] = lambda handoff, frame: None
        """Gets each frame that a function has worked on, and what became of it."""
        self.send: Callable[[str, bytes], object] = lambda switch, tagged: None
        """Gives a frame back to a switch."""
        self._rewrites: OrderedDict[bytes, deque[bytes]] = OrderedDict()
        functions = wiring.topology.function
        self._by_mark = {mark: functions[name] for name, mark in wiring.function_marks.items()}
        self._running: dict[Place, IpComp | PythonFunction | LinuxProgram] = {}
        self._functions = functions
        self._stacks = {
            (switch, function.id): stack.enter_context(ExitStack())
            for switch in wiring.attachments
            for function in wiring.attached_at(switch)
        }
        self._start_all(list(self._stacks))

    def restart(self, switch: str) -> None:
        """Start a switch's failed functions again. Raises InputError if one cannot be."""
        failed = [place for place in self.failures if place[0] == switch]
        for place in failed:
            self._stacks[place].close()
        self._start_all(failed)
        for place in failed:
            del self.failures[place]

    def _start_all(self, places: list[Place]) -> None:
        for switch, name in places:
            stack = self._stacks[switch, name]
            self._running[switch, name] = self._start(switch, self._functions[name], stack)
        for switch, name in places:
            try:
                if isinstance(each := self._running[switch, name], PythonFunction | LinuxProgram):
                    each.wait_until_loaded()
            except MiddleboxFailed as error:
                raise InputError(f"function {name} at {switch} cannot start: {error}") from None

    def take(self, switch: str, tagged: bytes) -> None:
        """Work on a frame from a switch. Only a Linux program answers after this has returned."""
        handoff = Handoff(tagged)
        if not (is_handoff(tagged) and (function := self._by_mark.get(handoff.function_mark))):
            return
        running = self._running.get(place := (switch, function.id))
        if running is None or place in self.failures:
            return
        try:
            if isinstance(running, LinuxProgram):
                running.give(handoff)
            elif isinstance(running, PythonFunction):
                self._done(switch, function, handoff, running.call(handoff.frame, handoff.is_undo))
            else:
                work = running.expand if handoff.is_undo else running.compress
                self._done(switch, function, handoff, work(handoff.frame))
        except MiddleboxFailed as error:
            self._fail(place, error)

    def answers(self, switch: str, tagged: bytes) -> list[bytes]:
        """For a network that waits: what `take` gives back at once."""
        answers: list[bytes] = []
        self.send = lambda _, answer: answers.append(answer)
        self.take(switch, tagged)
        return answers

    def as_sent(self, frame: bytes) -> bytes:
        """A delivered frame as it was before programs rewrote it, if it is what they gave back."""
        body = frame[12:]
        while body in self._rewrites:
            before = self._rewrites[body].popleft()
            if not self._rewrites[body]:
                del self._rewrites[body]
            body = before
        return frame[:12] + body

    def _start(
        self, switch: str, function: Function, stack: ExitStack
    ) -> "IpComp | PythonFunction | LinuxProgram":
        if function.codec:
            from data_plane.middleboxes.ipcomp import IpComp  # Most runs need no codec.

            return IpComp(function.codec)
        running: PythonFunction | LinuxProgram
        if function.python:
            running = PythonFunction(function)
        else:
            done = partial(self._done, switch, function)
            fail = partial(self._fail, (switch, function.id))
            running = LinuxProgram(function, done, fail)
        stack.callback(running.close)
        return running

    def _done(self, switch: str, function: Function, handoff: Handoff, frame: bytes | None) -> None:
        given = handoff.frame
        if (switch, function.id) in self.failures:
            return
        self.on_passed(handoff, frame)
        if frame is None:
            self.filtered[handoff.label] += 1
            self.on_filtered()
            return
        # What will be undone may have any form on the way.
        will_be_undone = function.has_attached_undo and not (handoff.is_undo or handoff.is_reply)
        if not 14 <= len(frame) <= LINK_MTU or (
            is_ip(given) and not will_be_undone and not is_ip(frame)
        ):
            cause = f"it gave back {len(frame)} bytes that are no Ethernet frame with an IP packet"
            self._fail((switch, function.id), MiddleboxFailed(cause))
            return
        if frame[12:] != given[12:] and not function.has_attached_undo:
            self._rewrites.setdefault(frame[12:], deque(maxlen=_MOST_REWRITES)).append(given[12:])
            if len(self._rewrites) > _MOST_REWRITES:
                self._rewrites.popitem(last=False)
        self.send(switch, handoff.back(frame))

    def _fail(self, place: Place, error: MiddleboxFailed) -> None:
        self.failures.setdefault(place, " ".join(str(error).split()))


@contextmanager
def attached_middleboxes(wiring: Wiring) -> Iterator[AttachedMiddleboxes]:
    with ExitStack() as stack:
        yield AttachedMiddleboxes(wiring, stack)
