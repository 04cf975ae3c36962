"""From rates to packets."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from p4steer_base.errors import InputError
from tests.builders import flow
from tests.lab import LAB_NETWORK
from topologies.wiring import Wiring
from traffic.flows.addressing import last_bytes
from traffic.synthetic.payloads import unproducible
from traffic.synthetic.scaled_rates import scale_down
from traffic.synthetic.streams import Stream


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["", "A", "BD", "Z", "T", "ABCD"]),
            st.floats(1, 200),
            st.integers(1, 50),
        ),
        min_size=1,
        max_size=6,
    )
)
def test_bytes_are_in_proportion_to_rates(rows):
    scale = scale_down(LAB_NETWORK, [flow("ae", *row) for row in rows])
    for traffic in scale.flow_traffic:
        wanted = traffic.flow.rate_mbps * scale.bytes_per_mbps
        assert traffic.packets * traffic.frame_bytes == pytest.approx(wanted, rel=0.005)
        assert traffic.packets >= 2 * traffic.flow.requests


def test_a_stream_has_as_many_microflows_as_requests():
    [traffic] = scale_down(LAB_NETWORK, [flow("ae", "A", requests=11)]).flow_traffic
    stream = Stream(wiring := Wiring(LAB_NETWORK), traffic, 2)
    frames = [stream.frame(number)[2] for number in range(stream.packets)]
    packets = [Ether(frame) for frame in frames]
    assert len({(p[IP].src, p[IP].dst, p[UDP].sport, p[UDP].dport) for p in packets}) == 11
    assert len(set(frames)) == stream.packets
    for number, packet in enumerate(packets):
        source, destination = (wiring.hosts[host] for host in stream.frame(number)[:2])
        assert (packet.src, packet.dst) == (source.mac, destination.mac)
        assert (packet[IP].src, packet[IP].dst) == (source.address(), destination.address(2))
        del packet[IP].chksum
        assert bytes(packet) == frames[number]
    assert {14 + packet[IP].len for packet in packets} == {len(frames[0])} == {traffic.frame_bytes}


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (flow("ae", "ZZ"), "ratio 0.04 of chain Z>Z at any frame size"),
        (flow("ae", "D", ratio=20), "ratio 20 of chain D at any frame size"),
        (
            flow("ae", "D", frame_bytes=1500),
            "in 1500-byte frames: a switch can add or remove at most",
        ),
        (flow("ae", "Z", frame_bytes=100), "would work"),
    ],
)
def test_a_ratio_that_the_pipeline_cannot_produce(bad, message):
    [problem] = unproducible(LAB_NETWORK, [flow("ae", "BD"), bad])
    assert message in problem


def test_rates_too_far_apart_are_refused():
    with pytest.raises(InputError, match=r"flow 'tiny'.*a run sends at most 2,000,000"):
        scale_down(LAB_NETWORK, [flow("ae", rate=1000), flow("ae", rate=1e-5, name="tiny")])


def test_flows_between_the_same_switches_get_their_own_addresses():
    flows = [flow("ae", name=str(number)) for number in range(254)]
    assert sorted(last_bytes(flows[:253]).values()) == list(range(2, 255))
    with pytest.raises(InputError, match="at most 253 flows from a to e"):
        last_bytes(flows)
