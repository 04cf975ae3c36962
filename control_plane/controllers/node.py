"""One controller: a local controller, the root, or once elected, both."""

import asyncio
from typing import Any

from control_plane.controllers import messages
from control_plane.controllers.cluster.membership import Membership, title
from control_plane.controllers.cluster.rpc import Handler, Method
from control_plane.controllers.cluster.tasks import unless
from control_plane.controllers.cluster.transport import Transport
from control_plane.controllers.cluster.view import View
from control_plane.controllers.local.controller import LocalController
from control_plane.controllers.messages import Deployment, Health, Sender
from control_plane.controllers.root.controller import RootController
from control_plane.controllers.root.store import Store
from control_plane.errors import ControlError, Unavailable
from topologies.outage import DEDICATED_ROOT

_ROOT_METHODS: dict[Method[Any, Any], str] = {
    messages.START: "start",
    messages.PLAN: "plan",
    messages.INSTALL: "install",
    messages.STATE: "state",
    messages.CONDITION: "condition",
    messages.WATCH: "watch",
    messages.AWAIT_CHANGE: "await_change",
    messages.WRITE: "write",
    messages.READ: "read",
    messages.RESET_COUNTS: "reset_counts",
}


class Node:
    def __init__(
        self, name: str, deployment: Deployment, transport: Transport, store: Store
    ) -> None:
        self._store = store
        self._name, self._deployment, self._transport = name, deployment, transport
        self._members = Membership(name, deployment, transport, self._on_change)
        self._tasks = asyncio.TaskGroup()
        self._root: tuple[RootController, asyncio.Task[None]] | None = None
        self._has_joined = False
        self._is_spoken_to = asyncio.Event()
        self._local = (
            LocalController(deployment, self._members, self._tasks, transport.connector)
            if name != DEDICATED_ROOT
            else None
        )

    async def run(self) -> None:
        """Serve until this controller is expelled, or meets a failure that it is not to detect."""
        members, settings = self._members, self._deployment.settings
        handlers = [
            messages.HEARTBEAT.served_by(self._heartbeat),
            messages.VIEW.served_by(self._view),
            *(self._as_root(method, name) for method, name in _ROOT_METHODS.items()),
            *(self._local.handlers() if self._local else ()),
        ]
        address = self._deployment.controller_addresses[self._name]
        async with self._tasks, self._transport.serving(address, *handlers):
            if members.view.epoch:  # It has been restarted, and must learn what it has missed.
                self._is_spoken_to.set()
                await members.greet()
            self._has_joined = True
            self._on_change()
            if settings.detect_failures:
                self._tasks.create_task(self._watch())
            await asyncio.shield(members.expelled)
            raise ControlError("it was silent for too long, and another has taken its place")

    async def _watch(self) -> None:
        """Send heartbeats, but only after a first call: until then the others may not be up."""
        await self._is_spoken_to.wait()
        await self._members.watch()

    async def _heartbeat(self, sender: Sender) -> Health:
        self._is_spoken_to.set()
        self._members.hear(sender)
        return self._local.health() if self._local else Health(self._members.sender)

    async def _view(self, _: None) -> View:
        return self._members.view

    def _as_root(self, method: Method[Any, Any], name: str) -> Handler:
        async def handle(argument: Any) -> Any:
            refusal = f"{title(self._name)} is not the root"
            if self._root is None:
                raise Unavailable(refusal)
            self._is_spoken_to.set()
            root, term = self._root

            async def answer() -> Any:
                await root.is_ready.wait()
                return await getattr(root, name)(argument)

            return await unless(term, answer(), refusal)

        return method.served_by(handle)

    def _on_change(self) -> None:
        if not self._has_joined or self._members.expelled.done():
            return
        if self._local:
            self._local.adopt_switches()
        is_root = self._members.view.root == self._name
        if is_root and not self._root:
            planner = self._transport.peer("the testbed", self._deployment.planner_address)
            root = RootController(self._deployment, self._members, planner, self._store)
            self._root = root, self._tasks.create_task(root.run())
        elif self._root and not is_root:
            self._root[1].cancel()
            self._root = None
