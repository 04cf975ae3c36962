"""Tests of the program with its controller. They need neither root nor p4c."""

from pathlib import Path

import pytest
from controller import control
from scapy.layers.inet import IP

import p4steer

HERE = Path(__file__).parent
DELAY_MS = 5


@pytest.fixture
def network():
    files = HERE / "main.p4", HERE / "topology.json"
    with p4steer.P4Network(*files, controller_delay_ms=DELAY_MS) as made:
        control(made)
        yield made


def test_every_host_reaches_every_other(network):
    assert all(network.ping_all().values())
    assert len(network.switch("s1").entries("destinations")) == 3


def test_the_first_ping_waits_for_the_controller(network):
    first, second = network.ping("h1", "h2"), network.ping("h1", "h2")
    assert second == pytest.approx(4, abs=0.01)  # It crosses the hosts' links four times.
    assert first - second == pytest.approx(DELAY_MS, abs=0.01)


def test_a_link_that_fails_is_routed_round(network):
    def switches():
        return network.trace("h1", IP(dst="10.0.0.2")).switch.unique().tolist()

    network.ping("h1", "h2")
    assert switches() == ["s1", "s2"]
    network.fail("link:s1,s2")
    assert network.ping("h1", "h2") is None
    assert network.ping("h1", "h2") is not None
    assert switches() == ["s1", "s3", "s2"]
