"""Short simulated runs that the tests of the terminal and the report share. Each is made once."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import pairwise

import p4steer
from p4steer import Dynamics, Options, Simulation, Slot, load_scenario, read_results, run_scenario
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import WhatIf
from p4steer.planning import plan_scenario
from tests.builders import flow, network, slot_of
from tests.commands import ROOT
from topologies.model import Controller


def scenario_of(topology, *slots, algorithm="rl_rfrd", **options):
    """Each slot is a list of flows."""
    numbered = tuple(Slot(number, slot_of(*flows).flows) for number, flows in enumerate(slots))
    return Scenario(topology, numbered, algorithm, Options(**options))


def planned(scenario, **what_if):
    return plan_scenario(scenario, WhatIf(**what_if))


def simulate(scenario, dynamics=None, **settings):
    """In a thread, because an open browser keeps an event loop running in this one."""
    running = run_scenario(
        scenario, "simulator", dynamics=dynamics, simulation=Simulation(**settings)
    )
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, running).result().results


@cache
def healthy():
    """Links of 1,000 and 100 Mbit/s in a row. The wide one carries more, and is less full."""
    topology = network("abc", mbps={"ab": 1000})
    return simulate(scenario_of(topology, [flow("ac", rate=80), flow("ab")]), duration_s=0.1)


@cache
def overloaded():
    return simulate(load_scenario("italynet"), duration_s=0.15, load=2)


@cache
def broken():
    """In slot 0, f0 is rerouted and f1 is cut off. Slot 1 lacks both parts, until one is back."""
    flows = [flow("ac"), flow("ae"), flow("ad")]
    dynamics = Dynamics(failures=("switch:e@0:0.1", "link:a,c@0:0.2"), repairs=("switch:e@1:0.1",))
    return simulate(scenario_of(network("abc ac ad de"), flows, flows), dynamics, duration_s=0.4)


@cache
def day():
    """24 slots, of which three reject a flow. Slot 17 rejects the largest share."""
    slots = [[flow("ac", rate=1), flow("ab", rate=1), flow("bc", rate=1)] for _ in range(24)]
    for number, flows in ((5, 1), (17, 2), (20, 1)):
        slots[number] += [flow("ac", rate=500)] * flows
    return simulate(scenario_of(network("abc"), *slots), duration_s=0.02)


@cache
def held():
    """The flow's second microflow opens at 1 s, and waits for a controller that is 20 ms away."""
    topology = replace(network("ab"), controllers=(Controller("c0", 1000, delay_ms=20),))
    return simulate(scenario_of(topology, [flow("ab", rate=50, requests=1)]), duration_s=2)


@cache
def tcp():
    """Transfers of many sizes overflow the queue of the narrow link."""
    topology = with_links(network("abc", mbps={"bc": 20}), delay_ms=1, queue_bytes=15_000)
    flows = [flow("ac", rate=12, requests=40), flow("ab", rate=1, requests=20)]
    return simulate(scenario_of(topology, flows), transport="tcp")


def with_links(topology, **changes):
    return replace(topology, links=tuple(replace(each, **changes) for each in topology.links))


def released(commit="5d6d139"):
    """What an earlier release wrote, without the keys that have come since."""
    return read_results(ROOT / "tests/released" / commit)


def square(paths="abcda", mbps=10, **link):
    """Switches in a ring of slow links, as a user would declare them."""
    return {
        "controllers": [{"id": "c0", "capacity": 1000}],
        "switches": [{"id": name, "controller": "c0"} for name in dict.fromkeys(paths)],
        "links": [
            {"a": a, "b": b, "capacity_mbps": mbps, "delay_ms": 1} | (link if a == "a" else {})
            for a, b in pairwise(paths)
        ],
    }


def on_square(topology=None, flows=({},), slots=1, **settings):
    """Each flow is 2 Mbit/s from a to b, but for what its dict says."""
    plain = {"id": "f", "source": "a", "destination": "b", "rate_mbps": 2, "requests": 10}
    rows = [plain | each | {"slot": slot} for slot in range(slots) for each in flows]
    return p4steer.simulate(topology or square(), rows, **{"algorithm": "shortest"} | settings)


@cache
def repaired():
    """The link to the flow's middlebox is down for a while, so it takes the other one."""
    scenario = scenario_of(
        with_links(network("abd acd", {"b": "A", "c": "A"}), delay_ms=1),
        [flow("ad", "A", requests=40)],
        algorithm="shortest",
    )
    dynamics = Dynamics(failures=("link:a,b@0:0.1",), repairs=("link:a,b@0:0.3",))
    return simulate(scenario, dynamics, duration_s=0.5)


@cache
def own_program(duration_s=0.5):
    """The example's transfer lasts a second longer than its slot."""
    folder = ROOT / "examples/early-drop"
    flows = [{"source": "h1", "destination": "h3", "rate_mbps": 1, "transport": "tcp"}]
    with p4steer.P4Network(folder / "main.p4", folder / "topology.json") as switches:
        return switches.simulate(flows, duration=duration_s, transfer_bytes=4_000_000)
