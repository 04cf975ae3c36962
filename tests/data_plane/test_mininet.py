"""What only the Mininet backends have: shaped links, and hosts with a kernel."""

import asyncio
import time

import pytest
from scapy.layers.inet import ICMP, IP
from scapy.layers.l2 import Ether

from tests.builders import flow
from tests.lab import LAB_NETWORK, decide
from traffic.packets.sender import Sender
from traffic.synthetic.scaled_rates import FlowTraffic
from traffic.synthetic.streams import Stream
from traffic.synthetic.timetable import evenly


@pytest.fixture(autouse=True)
def in_mininet(backend):
    if not backend.in_mininet:
        pytest.skip("links in memory have no speed, and their hosts no kernel")


def test_a_link_carries_no_more_than_its_scaled_capacity(lab):
    [each] = lab.install([flow("ae")], [decide("abcde")])
    streams = [Stream(lab.wiring, FlowTraffic(each.flow, 120, 1000, bytes(954)), 2)]
    sender = Sender(lab.testbed.network.hosts, streams)
    lab.run(lab.testbed.network.shape(100))  # 1,000 Mbit/s becomes 100,000 bytes a second.
    started = time.monotonic()
    lab.run(sender.play(evenly(streams, 0.01)))
    # A lower bound only, which a slow machine cannot break. The bucket starts with 16 KiB.
    assert time.monotonic() - started > 1
    assert sender.receiver.tallies["f"].delivered == 120


def test_a_host_answers_a_ping_that_came_through_a_chain(labs, backend):
    lab = labs(LAB_NETWORK, backend, is_live=True)
    [each] = lab.install([flow("ae", "AB")], [decide("abcde", 1)])
    source, target = lab.wiring.hosts["a1"], lab.wiring.hosts["e1"]
    ping = IP(src=source.address(), dst=target.address(each.last_byte)) / ICMP() / bytes(400)
    reply = lab.exchange("a1", bytes(Ether(src=source.mac, dst=target.mac) / ping), "a1")
    assert Ether(reply)[ICMP].type == 0


def test_idle_hosts_send_nothing(lab):
    before = lab.read("port").readings
    lab.run(asyncio.sleep(1.5))
    assert lab.read("port").readings == before
