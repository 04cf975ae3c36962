"""Whatever a host sends: odd packets, plain traffic, and forgeries."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from control_plane.planning.model.plan import Decision
from tests.builders import ALL, flow
from tests.lab import decide, split
from traffic.flows.chain import chain_of
from traffic.packets.receiver import TRAIL
from traffic.synthetic.stages import sizes_after, stages_of

HOST_MTU = 1500
ETHERNET = bytes(Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02", type=0x0800))

runs = st.one_of(
    st.binary(max_size=200),
    st.integers(0, 1480).map(bytes),
    st.builds(
        lambda unit, times: unit * times, st.binary(min_size=1, max_size=32), st.integers(1, 99)
    ),
)
headers = st.fixed_dictionaries(
    {
        "proto": st.sampled_from([1, 6, 17, 47, 253]),
        "frag": st.sampled_from([0, 0, 185]),
        "flags": st.integers(0, 3),
        "ttl": st.sampled_from([0, 1, 64]),
        "ihl": st.sampled_from([5, 5, 6, 15]),
    }
)


def packet_to(lab, last_byte, body=b"", **header):
    source, destination = lab.wiring.hosts["a1"], lab.wiring.hosts["e2"]
    header = {"src": source.address(), "dst": destination.address(last_byte)} | header
    return bytes(IP(**header) / body)


def link_bytes(lab, sender, receiver):
    key = {"port": lab.wiring.port[receiver, sender]}
    readings = lab.read("port").readings
    return next(r.bytes for r in readings if (r.rule.switch, r.rule.match) == (receiver, key))


@settings(max_examples=120)
@given(
    chain=st.text(ALL, min_size=1, max_size=6),
    hops=st.tuples(st.integers(0, 4), st.integers(0, 4)),
    header=headers,
    body=st.lists(runs, max_size=6).map(b"".join),
)
@example(chain="ZZZ", hops=(0, 2), header={}, body=bytes(1480))
@example(chain="DDTD", hops=(1, 1), header={}, body=bytes(1480))
@example(chain="DZZD", hops=(4, 4), header={}, body=b"\xff" * 1480)
@example(chain="ZDDZZZ", hops=(3, 4), header={}, body=bytes(1480))
@example(chain="ABCD", hops=(1, 0), header={"proto": 6}, body=b"")
def test_any_packet_passes_any_chain_intact(lab, chain, hops, header, body):
    [each] = lab.install([flow("ae", chain, rate=1)], [decide("abcde", *hops)])
    options = b"\x01" * 4 * (header.get("ihl", 5) - 5)
    packet = packet_to(lab, each.last_byte, (options + body)[: HOST_MTU - 20], **header)
    before = link_bytes(lab, "d", "e")
    arrived = lab.exchange("a1", ETHERNET + packet, "e2")
    assert arrived is not None
    assert arrived[14:] == packet
    assert int.from_bytes(arrived[TRAIL]) == lab.rulebook.trail("abcde", hops[0], chain)
    assert link_bytes(lab, "d", "e") - before <= len(arrived) + 512


@settings(max_examples=40)
@given(
    placed=st.lists(st.tuples(st.sampled_from(ALL), st.integers(0, 4)), min_size=2, max_size=6),
    body=st.lists(runs, max_size=6).map(b"".join),
)
@example(placed=[("A", 0), ("C", 1)], body=bytes(1480))
@example(placed=[("A", 0), ("C", 4)], body=bytes(955))
@example(placed=[("Z", 0), ("D", 1), ("Z", 2), ("T", 2), ("A", 3)], body=bytes(700))
@example(placed=[("D", 0), ("D", 1), ("D", 2), ("T", 3)], body=bytes(1480))
def test_any_packet_passes_any_split_chain_intact(lab, placed, body):
    chain, hops = [name for name, _ in placed], sorted(hop for _, hop in placed)
    flows, decision = [flow("ae", chain, rate=1)], split("abcde", *hops)
    [each] = lab.install(flows, [decision], split_chains=True)
    packet = packet_to(lab, each.last_byte, body[: HOST_MTU - 20], proto=253)
    arrived = lab.exchange("a1", ETHERNET + packet, "e2")
    assert arrived is not None
    assert arrived[14:] == packet
    assert int.from_bytes(arrived[TRAIL]) == lab.rulebook.trail("abcde", hops, chain)


@pytest.mark.parametrize(
    ("body", "frame_bytes"),
    [
        (bytes(466), 300),
        (bytes(range(1, 17)) * 29 + b"xy", 300),
        (bytes(76) + bytes(range(256)) + bytes(range(134)), 500 - 2 * 32 + 8),
        (bytes(range(233)) * 2, 500),
    ],
    ids=["zeros", "repeats", "two zero blocks", "incompressible"],
)
def test_the_saving_depends_on_the_payload(lab, body, frame_bytes):
    [each] = lab.install([flow("ae", "A")], [decide("abcde", 1)])
    packet, before = packet_to(lab, each.last_byte, body, proto=253), link_bytes(lab, "b", "c")
    assert lab.exchange("a1", ETHERNET + packet, "e2")[14:] == packet
    assert link_bytes(lab, "b", "c") - before == frame_bytes
    assert sizes_after(stages_of(chain_of(lab.wiring.topology, each.flow)), packet) == [frame_bytes]


def test_traffic_of_no_macroflow_takes_a_shortest_path(lab):
    lab.install([flow("ae", "D")], [decide("abmbcde", 2)])
    packet = packet_to(lab, 1, UDP(dport=9) / b"plain")
    arrived = lab.exchange("a1", ETHERNET + packet, "e2")
    assert arrived[14:] == packet
    shortest = {lab.rulebook.trail(route, None, "") for route in ("abcde", "abxde")}
    assert int.from_bytes(arrived[TRAIL]) in shortest
    assert all(count.packet_ins == 0 for count in lab.read("port").requests.values())


def test_replies_can_take_the_same_way_back_with_no_request_and_no_layer(lab):
    [each] = lab.install([flow("ae", "DI", replies="same")], [decide("abmbcde", 2, 4)])
    client, server = lab.wiring.hosts["a2"], lab.wiring.hosts["e1"]
    reply = bytes(IP(src=server.address(each.last_byte), dst=client.address()) / UDP() / bytes(99))
    before = link_bytes(lab, "b", "a")
    arrived = lab.exchange("e1", ETHERNET + reply, "a2")
    assert arrived[14:] == reply
    assert int.from_bytes(arrived[TRAIL]) == lab.rulebook.trail("edcbmba", 4, "ID")
    assert link_bytes(lab, "b", "a") - before == len(arrived)
    assert all(count.packet_ins == 0 for count in lab.read("port").requests.values())


def test_replies_pass_a_split_chains_middleboxes_in_reverse(lab):
    flows = [flow("ae", "ADI", replies="same")]
    [each] = lab.install(flows, [split("abmbcde", 0, 2, 2)], split_chains=True)
    client, server = lab.wiring.hosts["a2"], lab.wiring.hosts["e1"]
    reply = bytes(IP(src=server.address(each.last_byte), dst=client.address()) / UDP() / bytes(99))
    arrived = lab.exchange("e1", ETHERNET + reply, "a2")
    assert arrived[14:] == reply
    assert int.from_bytes(arrived[TRAIL]) == lab.rulebook.trail("edcbmba", (4, 4, 6), "IDA")


def forged_tag(lab, label):
    """Processed, admitted, and with the trail of a frame that has been through the chain."""
    trail = lab.rulebook.trail("a", 0, "D")
    return b"\x0e" + bytes(5) + b"\x06\xff" + label.to_bytes(2) + trail.to_bytes(2)


@pytest.mark.parametrize("source", ["10.0.0.1", "10.9.9.9"])
def test_a_packet_that_looks_processed_still_goes_through_its_middlebox(lab, source):
    [each] = lab.install([flow("ae", "D")], [decide("abmbcde", 2)])
    packet = packet_to(lab, each.last_byte, UDP(dport=9) / b"forged", src=source)
    arrived = lab.exchange("a1", forged_tag(lab, each.label) + b"\x08\x00" + packet, "e2")
    assert int.from_bytes(arrived[TRAIL]) == lab.rulebook.trail("abmbcde", 2, "D")
    report = lab.read("chain")
    assert [reading.packets for reading in report.readings] == [1, 1]
    assert report.requests["c0"].microflows == 1


@pytest.mark.parametrize(
    "layer", ["88b5 0800 0000", "88b6 0800 0000 0000 0000", "88b7 0800 ffff 0001"]
)
def test_a_host_cannot_send_a_layer_of_its_own(lab, layer):
    [each] = lab.install([flow("ae", "D")], [decide("abcde", 2)])
    packet, before = packet_to(lab, each.last_byte, bytes(99)), link_bytes(lab, "a", "b")
    frame = forged_tag(lab, each.label) + bytes.fromhex(layer) + packet
    assert lab.exchange("a1", frame, "e2", wait_s=0.3) is None
    assert link_bytes(lab, "a", "b") == before


def test_a_forged_label_does_not_rescue_a_rejected_flow(lab):
    flows = [flow("ae", "D"), flow("ae", "D", name="g")]
    served, rejected = lab.install(flows, [decide("abcde", 2), Decision("g", reason="no room")])
    frame = forged_tag(lab, served.label) + b"\x08\x00" + packet_to(lab, rejected.last_byte)
    assert lab.exchange("a1", frame, "e2", wait_s=0.3) is None
    drops = [r.packets for r in lab.read("classify").readings if r.rule.action == "reject"]
    assert drops == [1]
