"""Finding out which controllers live, and so who is the root and who is master of each switch."""

import asyncio
import math
from collections.abc import Callable
from typing import Any

from control_plane.controllers.cluster.rpc import Argument, Method, Result
from control_plane.controllers.cluster.tasks import all_of, unless
from control_plane.controllers.cluster.transport import Transport
from control_plane.controllers.cluster.view import View
from control_plane.controllers.messages import HEARTBEAT, Deployment, Health, Sender
from control_plane.errors import Unavailable
from topologies.outage import DEDICATED_ROOT, heirs

# A silent controller that is computing, or waiting for a processor, gets this many times as long.
_BUSY_FACTOR = 60


def title(name: str) -> str:
    return f"controller {name or 'root'}"


class Membership:
    """The root sends heartbeats to every controller, and every other controller to the root.

    One that does not answer is expelled, and ends when it hears of that. Heartbeats carry views, so
    that all come to agree. `on_change` is called when this one's view changes.
    """

    def __init__(
        self,
        name: str,
        deployment: Deployment,
        transport: Transport,
        on_change: Callable[[], object],
    ) -> None:
        self.name, self._topology, self._settings = name, deployment.topology, deployment.settings
        self._peers = {
            other: transport.peer(title(other), address)
            for other, address in deployment.controller_addresses.items()
        }
        self.view, self._on_change = deployment.view, on_change
        self._heirs = heirs(self._topology, self.view.expelled)
        self.health: dict[str, Health] = {}
        """The last answer of each controller in service that this one has sent heartbeats to."""
        self.expelled: asyncio.Future[None] = asyncio.Future()
        self._changed: dict[str, asyncio.Future[None]] = {n: asyncio.Future() for n in self._peers}

    @property
    def sender(self) -> Sender:
        return Sender(self.name, self.view)

    def master(self, switch: str) -> str:
        return self._heirs[self._topology.switch[switch].controller]

    async def call(self, name: str, method: Method[Argument, Result], argument: Argument) -> Result:
        """Call another controller. Raises Unavailable as soon as that one is expelled."""
        if name not in self.view.living:
            raise Unavailable(f"{title(name)} is out of service")
        work = self._peers[name].call(method, argument)
        return await unless(self._changed[name], work, f"{title(name)} stopped answering")

    async def call_locals(
        self, method: Method[Argument, Result], argument: Argument
    ) -> list[Result]:
        living = (name for name in self.view.living if name != DEDICATED_ROOT)
        return await all_of(*(self.call(name, method, argument) for name in living))

    def hear(self, sender: Sender) -> bool:
        """Merge a view into ours, unless it is an expelled controller's. Says whether it did."""
        name, theirs, ours = sender.name, sender.view, self.view
        if ours.counts[name] <= theirs.counts[name]:
            self._take(ours.merged(theirs))
            return True
        # Of two that have expelled each other, exactly one must go on.
        is_mutual = theirs.counts[self.name] > ours.counts[self.name]
        if is_mutual and theirs.precedence(name) > ours.precedence(self.name):
            self._take(ours.without(self.name))
        return False

    def obey(self, sender: Sender) -> None:
        """Raise Unavailable unless the sender is the root, and this controller is in service."""
        if not self.hear(sender) or self.view.root != sender.name or self.expelled.done():
            raise Unavailable(f"{title(sender.name)} is no longer the root")

    async def greet(self) -> None:
        """Exchange a heartbeat with every controller in service."""
        await all_of(*map(self._beat, self.view.living))

    async def watch(self) -> None:
        """Expelled ones get heartbeats too, so that one that wakes is told."""
        beats: dict[str, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as tasks:
            while True:
                for name in self._peers if self.view.root == self.name else [self.view.root]:
                    if name not in beats or beats[name].done():
                        beats[name] = tasks.create_task(self._beat(name))
                await asyncio.sleep(self._settings.round_s)

    async def _beat(self, name: str) -> None:
        """Silence is counted in rounds and not in seconds, so that our own stall blames no one."""
        peer, changed, settings = self._peers[name], self._changed[name], self._settings
        call = asyncio.create_task(peer.call(HEARTBEAT, self.sender))
        patience = math.inf if name == self.name else settings.silence_s / settings.round_s
        try:
            while not call.done() and not changed.done():
                if patience <= 0:
                    self._expel(name)
                either: list[asyncio.Future[Any]] = [call, changed]
                await asyncio.wait(
                    either, timeout=settings.round_s, return_when=asyncio.FIRST_COMPLETED
                )
                patience -= 1 / _BUSY_FACTOR if not call.done() and peer.is_busy() else 1
        finally:
            call.cancel()
        if call.done() and call.exception():
            if not changed.done():
                self._expel(name)
        elif call.done() and self.hear(call.result().sender):
            self.health[name] = call.result()

    def _expel(self, name: str) -> None:
        if name != self.name:
            self._take(self.view.without(name))

    def _take(self, view: View) -> None:
        if view == self.view or self.expelled.done():
            return
        if view.counts[self.name] != self.view.counts[self.name]:
            self.expelled.set_result(None)
            return
        if view.living in ([], [DEDICATED_ROOT]):
            return  # The last local controller has no heir, so it is waited for.
        before, self.view = self.view, view
        self._heirs = heirs(self._topology, view.expelled)
        if view.root != before.root:
            self.health.clear()
        for name, count in view.counts.items():
            if count != before.counts[name]:
                self.health.pop(name, None)
                self._changed[name].set_result(None)
                self._changed[name] = asyncio.Future()
        self._on_change()
