"""The `simulator` backend: the whole network in this process, on a loop in virtual time."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from data_plane.simulator.clock import VirtualLoop
from data_plane.simulator.network import SimulatedNetwork
from topologies.wiring import Wiring


@asynccontextmanager
async def simulate(
    wiring: Wiring, seed: int = 0, capture: bool = False
) -> AsyncIterator[SimulatedNetwork]:
    """The running loop must be a VirtualLoop, and have no other network."""
    loop = asyncio.get_running_loop()
    assert isinstance(loop, VirtualLoop) and loop.advance == loop.skip_to
    async with AsyncExitStack() as stack:
        scratch = capture and stack.enter_context(tempfile.TemporaryDirectory(prefix="p4steer-"))
        network = SimulatedNetwork(wiring, loop, seed, Path(scratch) if scratch else None)
        for service in network.services.values():
            stack.callback(asyncio.create_task(service.sweep()).cancel)
        loop.advance = network.advance
        try:
            yield network
        finally:
            loop.advance = loop.skip_to
            if not network.child.future.cancel():
                network.child.future.exception()  # It has been raised where it mattered.
