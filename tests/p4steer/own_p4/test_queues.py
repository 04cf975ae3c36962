"""Priority queues and their rates, against theory and BMv2."""

import pytest
from scapy.layers.inet import IP

from p4steer import InputError, P4Network
from tests.p4steer.own_p4.labs import CLASSES, ROUTER, router, star, with_commands

BULK = {"id": "bulk", "source": "h1", "destination": "h3"}
URGENT = {"id": "urgent", "source": "h2", "destination": "h3"}


def test_the_urgent_flow_loses_nothing_and_the_other_gets_the_rest():
    flows = [BULK | {"rate_mbps": 6}, URGENT | {"rate_mbps": 2}]
    results = router({"bw": 4}, priority_queues=2).simulate(flows, duration=5, warm_up=1)
    assert results.flows.lost[1] == results.switches.dropped[0] == 0
    assert results.flows.goodput_mbps.tolist() == pytest.approx([2, 2], rel=0.01)


@pytest.mark.parametrize(("low", "high"), [(0.4, 0.4), (0.6, 0.1), (0.1, 0.6)])
def test_two_classes_wait_as_in_m_d_1_with_non_preemptive_priority(low, high):
    """Cobham's formula. A frame takes 40 us to send, and the hosts' own links next to nothing."""
    network = router({"bw": 100}, priority_queues=2, link_mbps=1e6)
    flows = [BULK | {"rate_mbps": 100 * low}, URGENT | {"rate_mbps": 100 * high}]
    waits_ms = network.simulate(flows, duration=40).flows.delay_mean_ms - 0.04
    high_ms = (low + high) * 0.04 / 2 / (1 - high)
    assert waits_ms.tolist() == pytest.approx([high_ms / (1 - low - high), high_ms], rel=0.05)


@pytest.mark.parametrize("key", ["priority_queues_num", "priority_queues"])
def test_a_topology_gives_a_switch_its_queues(key):
    network = P4Network(CLASSES, star(**{key: 8}), priority_queues=2)
    network.switch("s1").set_queue_rate(1, 3, 7)
    with pytest.raises(InputError, match="a port of s1 has 8 queues, and so no priority 8"):
        network.switch("s1").set_queue_depth(1, 3, 8)
    with pytest.raises(InputError, match=f"switches.s1.{key}: must be 1 to 32, not 0"):
        P4Network(CLASSES, star(**{key: 0}))


@pytest.mark.parametrize(
    ("commands", "arrived"),
    [
        ("set_queue_rate 50 2\nset_queue_depth 20 2", 70),
        ("set_queue_rate 50", 114),
        ("set_queue_rate 50 3\nset_queue_depth 1 2", 250),
        ("set_queue_rate 50 2\nset_queue_rate 0", 250),
    ],
)
def test_a_queue_s_rate_and_depth_let_through_what_bmv2_s_do(tmp_path, commands, arrived):
    """Of 250 packets in a second. This program's egress runs before its packets wait."""
    network = with_commands(tmp_path, f"table_set_default routes forward 1 2\n{commands}", ROUTER)
    flow = {"source": "h1", "destination": "h2", "rate_mbps": 1}
    assert network.simulate([flow], arrivals="even").flows.delivered[0] == arrived


def test_each_priority_keeps_to_its_own_rate_and_the_highest_that_is_due_goes_first():
    network = router(priority_queues=2)
    network.switch("s1").set_queue_rate(10, 3, 0)
    network.switch("s1").set_queue_rate(25, 3, 1)
    network.send("h1", [IP(dst="10.0.0.3", id=n) for n in range(4)])
    network.send("h2", [IP(dst="10.0.0.3", id=n) for n in range(10, 15)], after_s=0.03)
    network.run()
    left = [(each[IP].id, round(1000 * each.time)) for each in network.received("h3")]
    high = [(10, 30), (11, 70), (12, 110), (13, 150), (14, 190)]
    assert left == sorted([(0, 0), (1, 100), (2, 200), (3, 300), *high], key=lambda each: each[1])


def test_a_controller_limits_a_queue_in_which_packets_wait():
    network = router({"bw": 1})
    network.send("h1", [IP(dst="10.0.0.3", id=n) / bytes(91) for n in range(20)])
    network.run(0.0095)
    network.switch("s1").set_queue_rate(100, 3)
    network.run()
    arrived = network.received("h3")
    assert [each[IP].id for each in arrived] == list(range(20))
    assert arrived[-1].time - arrived[-2].time == pytest.approx(0.01)
