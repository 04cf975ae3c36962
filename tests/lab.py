"""A running testbed that tests drive without `await`."""

import asyncio
from contextlib import AsyncExitStack, contextmanager, suppress
from dataclasses import replace

from control_plane.controllers.messages import ControllerSettings
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.planner import checked_plan
from p4steer.checking.verdict import judge
from p4steer.experiment.measurement import measure
from p4steer.experiment.testbed import open_simulation, open_testbed
from tests.builders import ALL, network
from topologies.model import Host
from topologies.wiring import Wiring
from traffic.flows.macroflow import Slot
from traffic.packets.sender import listening
from traffic.packets.true_rates import Simulation

#  a - b - c - d - e      Every switch has every function. a and e have two hosts each.
#      | \   /
#      m   x
LAB_NETWORK = replace(
    network("abcde bm bxd", dict.fromkeys("abcdemx", ALL), "abm cx de", mbps=1000, box_mbps=1000),
    hosts=(Host("a1", "a"), Host("a2", "a"), Host("e1", "e"), Host("e2", "e"), Host("m1", "m")),
)


def decide(route, middlebox_hop=None, report_hop=0, name="f"):
    return Decision(name, tuple(route), middlebox_hop, report_hop)


def split(route, *function_hops, name="f", **more):
    return Decision(name, tuple(route), function_hops=function_hops, **more)


class Lab:
    def __init__(self, runner, testbed):
        self.run, self.testbed, self.wiring = runner.run, testbed, testbed.wiring
        self.rulebook = testbed.rulebook

    def install(self, flows, decisions, **options):
        slot = Slot(0, tuple(flows))
        self.plan = checked_plan(self.wiring.topology, slot, decisions, Options(**options))
        self.flows = self.run(self.testbed.install(self.plan)).flows
        return self.flows

    def play(self, **options):
        """Send the installed flows' packets, and give the verdict."""
        self.seen = self.run(measure(self.testbed, self.flows, **options))
        return judge(self.rulebook, self.plan, self.flows, self.seen)

    def write(self, change, *rules):
        self.run(self.testbed.write(change, rules))

    def read(self, *tables):
        return self.run(self.testbed.read(*tables))

    def exchange(self, sender, frame, receiver, wait_s=5.0, accept=lambda frame: True):
        """Send one frame, and give the first that then reaches `receiver`, or None."""

        async def exchange():
            hosts, arrived = self.testbed.network.hosts, asyncio.Queue()

            def on_frame(host, got):
                if host == receiver and accept(got):
                    arrived.put_nowait(got)

            with listening(hosts, on_frame), suppress(TimeoutError):
                hosts[sender].send(frame)
                return await asyncio.wait_for(arrived.get(), wait_s)
            return None

        return self.run(self.testbed.guard(exchange()))


@contextmanager
def open_lab(runner, topology, backend, **options):
    """`backend` is an emulated one, or a Simulation if the runner's loop is in virtual time."""
    stack = AsyncExitStack()
    try:
        if isinstance(backend, Simulation):
            options["settings"] = ControllerSettings(recount_expired=True)
        start = open_simulation if isinstance(backend, Simulation) else open_testbed
        opening = stack.enter_async_context(start(Wiring(topology), backend, **options))
        yield Lab(runner, runner.run(opening))
    finally:
        runner.run(stack.aclose())
