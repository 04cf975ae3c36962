"""Failure detection on a network that is slow to start."""

import asyncio
from types import SimpleNamespace

from control_plane.controllers import messages
from control_plane.controllers.messages import Configuration
from control_plane.controllers.probing import Prober
from control_plane.controllers.root import RootController
from tests.builders import network
from topologies.outage import Part
from topologies.wiring import Wiring

WIRING = Wiring(network("ab"))
LINK = Part("link", ("a", "b"))


def test_a_link_is_blamed_only_once_it_has_answered(runner):
    async def run():
        rounds = asyncio.Queue()
        switch = SimpleNamespace(name="a", packets_out=rounds.put)
        prober, failed = Prober(switch, WIRING, None), []
        probing = asyncio.create_task(prober.run())
        for _ in range(2):
            for _ in range(8):
                await rounds.get()
            failed.append(prober.failed)
            prober.on_answer(1)
        probing.cancel()
        return failed

    assert runner.run(run()) == [set(), {LINK}]


def test_the_root_recovers_from_nothing_until_it_has_started(runner):
    calls = []

    async def call_locals(method, argument):
        calls.append(method)
        await asyncio.sleep(0.3 if method is messages.CONNECT else 0)
        return [frozenset([LINK])] if method is messages.HEALTH else []

    async def run():
        deployment = SimpleNamespace(topology=WIRING.topology, wiring=lambda: WIRING)
        root = RootController(deployment, SimpleNamespace(call_locals=call_locals), Configuration())
        watching = asyncio.create_task(root.watch())
        await root.start(None)
        watching.cancel()

    runner.run(run())
    assert calls[:2] == [messages.CONNECT, messages.CONFIGURE]
