"""What hosts make of a program's work: translated addresses, and marks for ECN."""

import pytest
from scapy.layers.inet import IP, TCP
from scapy.utils import rdpcap

from p4steer import P4Network, simulate
from tests.commands import ROOT
from tests.p4steer.own_p4.labs import CLASSES, PROGRAMS, star

H1, H2, SERVICE = "10.0.0.1", "10.0.0.2", "10.0.0.100"
TRANSFERS = {"source": "h1", "destination": "h2", "rate_mbps": 0.4, "transport": "tcp"}


def through_nat(to, entries, **flow):
    network = P4Network(PROGRAMS / "nat/main.p4", star())
    for entry in entries:
        network.switch("s1").add_entry("translations", *entry)
    match = f"dst={to} sport=1000 dport=80"
    flow = TRANSFERS | {"match": match, "transfer_bytes": 10_000} | flow
    return network.simulate([flow], arrivals="even")


@pytest.mark.parametrize(
    ("to", "there", "back"),
    [
        (
            SERVICE,
            ([H1, SERVICE, 80], "set_destination", [H2, 8080]),
            ([H2, H1, 1000], "set_source", [SERVICE, 80]),
        ),
        (
            H2,
            ([H1, H2, 80], "set_source", [SERVICE, 61000]),
            ([H2, SERVICE, 61000], "set_destination", [H1, 1000]),
        ),
    ],
    ids=["destination", "source"],
)
def test_flows_cross_a_nat_and_replies_go_to_the_translated_end(to, there, back):
    [row] = through_nat(to, [there, back]).rows("flows")
    assert (row["finished"], row["retransmitted"], row["lost"]) == (5, 0, 0)
    [row] = through_nat(to, [there], transport="udp", transfer_bytes=None).rows("flows")
    assert row["delivered"] == row["sent"] == 100


def test_a_nat_that_forgets_the_checksum_connects_nothing():
    results = through_nat(SERVICE, [([H1, SERVICE, 80], "forget_checksum", [H2])])
    assert results.flows.finished[0] == 0
    assert "arrived changed or with a wrong checksum" in repr(results)


def marking(threshold, size, **settings):
    """One transfer over 20 Mbit/s, whose round trip of 20 ms holds 33 segments."""
    links = [["h1", "s1-p1", 5], ["h2", "s1-p2", 5, 20]]
    pcap = settings.pop("pcap", False)
    network = P4Network(CLASSES, star() | {"hosts": ["h1", "h2"], "links": links}, pcap=pcap)
    for port, ip in enumerate((H1, H2), 1):
        network.switch("s1").add_entry("routes", [(ip, 32)], "forward", [port])
    network.switch("s1").add_entry("thresholds", [2], "mark_from", [threshold])
    flow = TRANSFERS | {"rate_mbps": 8e-6 * size / 8, "transfer_bytes": size, "requests": 1}
    return network, network.simulate([flow], arrivals="even", **settings)


def test_marks_take_the_place_of_drops_and_dctcp_keeps_the_link_full():
    def figures(**settings):
        [row] = marking(12, 20_000_000, **settings)[1].rows("flows")
        return row["dropped"], row["delay_p50_ms"], row["completion_mean_ms"] / 8296

    dropped, delay_ms, _ = figures(congestion_control="reno")
    assert dropped > 0 and delay_ms > 40
    dropped, delay_ms, reno_s_share = figures(congestion_control="reno", ecn=True)
    assert dropped == 0 and delay_ms < 15 and reno_s_share > 1.07
    dropped, delay_ms, share = figures(congestion_control="dctcp")
    assert dropped == 0 and share < 1.02
    assert delay_ms == pytest.approx(10 + 12 * 0.6, abs=1.5)


def test_ecn_s_flags_are_those_of_rfc_3168():
    network, _ = marking(12, 300_000, ecn=True, pcap=True)
    data, acks = (rdpcap(str(network.captures()[e])) for e in (("s1", "h2"), ("h2", "s1")))
    assert (data[0][TCP].flags, acks[0][TCP].flags) == ("SEC", "SAE")
    assert {each[IP].tos for each in (data[0], *acks)} == {0}
    assert {each[IP].tos for each in data if each[TCP].payload} == {2, 3}
    marked = next(each for each in data if each[IP].tos == 3)
    slowed = next(each for each in data[1:] if each[TCP].flags.C)
    between = [each for each in acks if marked.time + 0.005 <= each.time < slowed.time + 0.005]
    assert between and all(each[TCP].flags.E for each in between)
    assert not any(each[TCP].flags.E for each in acks[1 : acks.index(between[0])])
    assert not acks[-1][TCP].flags.E


def test_ecn_is_said_to_do_nothing_under_the_steering_program(caplog):
    inputs = (ROOT / "examples/overload" / name for name in ("network.yaml", "flows.csv"))
    assert simulate(*inputs, transport="tcp", ecn=True, duration=0.01).passed
    assert "only a program of your own, under run-p4, marks packets" in caplog.text
