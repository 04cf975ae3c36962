"""One controller: a local controller, the root, or once elected, both."""

import asyncio
from contextlib import aclosing, nullcontext
from typing import Any

from control_plane.controllers import messages
from control_plane.controllers.local import LocalController
from control_plane.controllers.membership import Membership
from control_plane.controllers.messages import Configuration, Deployment
from control_plane.controllers.root import RootController
from control_plane.controllers.rpc import Handler, Method
from control_plane.controllers.transport import Transport
from topologies.outage import DEDICATED_ROOT

_ROOT_METHODS: dict[Method[Any, Any], str] = {
    messages.START: "start",
    messages.PLAN: "plan",
    messages.INSTALL: "install",
    messages.STATE: "state",
    messages.WRITE: "write",
    messages.READ: "read",
    messages.RESET_COUNTS: "reset_counts",
}


class Node:
    def __init__(self, name: str, deployment: Deployment, transport: Transport) -> None:
        self._name, self._deployment, self._transport = name, deployment, transport
        self._members, self._tasks = Membership(deployment, transport), asyncio.TaskGroup()
        self._root: asyncio.Future[RootController] = asyncio.Future()
        is_local = name != DEDICATED_ROOT
        self._local = (
            LocalController(name, deployment, self._members, self._tasks, transport.connector)
            if is_local
            else None
        )

    async def run(self) -> None:
        """Serve until a switch's requests can no longer be served."""
        handlers = [
            messages.LIVE.served_by(lambda _: asyncio.Future()),
            *(self._as_root(method, name) for method, name in _ROOT_METHODS.items()),
            *(self._local.handlers() if self._local else ()),
        ]
        async with (
            self._transport.serving(self._deployment.controller_addresses[self._name], *handlers),
            aclosing(self._local) if self._local else nullcontext(),
            self._tasks,
        ):
            self._stand_for_root()
            if self._deployment.settings.detect_failures:
                await self._members.watch(self._on_death)
            await asyncio.Future()

    def _as_root(self, method: Method[Any, Any], name: str) -> Handler:
        """A call for the root waits until this controller has been elected."""

        async def handle(argument: Any) -> Any:
            return await getattr(await asyncio.shield(self._root), name)(argument)

        return method.served_by(handle)

    def _on_death(self) -> None:
        if self._local:
            self._tasks.create_task(self._local.adopt_switches())
        self._stand_for_root()

    def _stand_for_root(self) -> None:
        if self._members.root == self._name and not self._root.done():
            configuration = self._local.configuration if self._local else Configuration()
            self._root.set_result(
                root := RootController(self._deployment, self._members, configuration)
            )
            if self._deployment.settings.detect_failures:
                self._tasks.create_task(root.watch())
