"""Which controllers live, and so who is the root and who is master of each switch."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from control_plane.controllers.messages import LIVE, Deployment
from control_plane.controllers.rpc import Argument, Method, Result
from control_plane.controllers.transport import Transport
from control_plane.errors import ControlError
from topologies.outage import DEDICATED_ROOT, heirs


class Membership:
    """All see the same deaths and rank the living alike, so all elect the same root."""

    def __init__(self, deployment: Deployment, transport: Transport) -> None:
        self._topology = deployment.topology
        self._peers = {
            name: transport.peer(f"controller {name or 'root'}", address)
            for name, address in deployment.controller_addresses.items()
        }
        self.dead: set[str] = set()
        self._heirs = heirs(self._topology, self.dead)

    @property
    def root(self) -> str:
        return next(name for name in self._peers if name not in self.dead)

    def master(self, switch: str) -> str:
        return self._heirs[self._topology.switch[switch].controller]

    async def call(self, name: str, method: Method[Argument, Result], argument: Argument) -> Result:
        return await self._peers[name].call(method, argument)

    async def call_locals(
        self, method: Method[Argument, Result], argument: Argument
    ) -> list[Result]:
        living = (name for name in self._peers if name not in self.dead and name != DEDICATED_ROOT)
        return await asyncio.gather(*(self.call(name, method, argument) for name in living))

    async def watch(self, on_death: Callable[[], object]) -> None:
        """A process's sockets close when it dies, which ends the call that is held open to it."""

        async def watch_one(name: str) -> None:
            with suppress(ControlError):
                await self.call(name, LIVE, None)
            self.dead.add(name)
            self._heirs = heirs(self._topology, self.dead)
            on_death()

        await asyncio.gather(*map(watch_one, self._peers))
