"""Connections that stay on their middlebox, packet by packet, on every emulated backend."""

import time
from dataclasses import replace

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6

from control_plane.planning.model.plan import Options
from control_plane.planning.planner import checked_plan
from control_plane.rules.rulebook import REPLY
from tests.builders import flow
from tests.capture_files import framed
from tests.lab import LAB_NETWORK, decide, open_lab, shared, split
from topologies.model import Function, Middlebox
from traffic.flows.macroflow import Slot, chain_ratio
from traffic.packets.receiver import TRAIL

STATEFUL = (
    Function("F", "inspect", stateful=True),
    Function("G", "inspect", stateful=True),
    Function("Q", "inspect", stateful=True, idle_timeout_s=0.3),
    Function("V", "encapsulate", overhead_bytes=50, protocol="vxlan"),
)
FUNCTIONS = (*LAB_NETWORK.functions, *STATEFUL)
BOX = Middlebox(1000, tuple(each.id for each in FUNCTIONS))
NETWORK = replace(
    LAB_NETWORK,
    functions=FUNCTIONS,
    switches=tuple(replace(each, middlebox=BOX) for each in LAB_NETWORK.switches),
)
BY_C, BY_X, BY_M = decide("abcde", 2), decide("abxde", 2), decide("abmbcde", 2)
PORTS = range(40000, 40012)


@pytest.fixture(scope="module")
def lab(runner, backend):
    with open_lab(runner, NETWORK, backend) as opened:
        yield opened


class Talker:
    """The two ends of a flow's connections, which tell where their packets have been."""

    def __init__(self, lab, chain, first, layer=IP, ends=("192.0.2.10", "198.51.100.20")):
        self._lab, self._layer, self._ends = lab, layer, ends
        self._flow = flow("ae", "", replies="same", match=f"dst={ends[1]}")
        self._sites = {}
        self.change_to(first, chain, hitless=False)

    def change_to(self, decision, chain=None, hitless=True):
        lab, chain = self._lab, chain or self._flow.chain
        ratio = chain_ratio([NETWORK.function[name] for name in chain])
        self._flow = replace(self._flow, chain=tuple(chain), ratio=ratio)
        options = Options(max_routes=8, split_chains=True)
        plan = checked_plan(NETWORK, Slot(0, (self._flow,)), [decision], options)
        [self.installed] = lab.run(lab.testbed.install(plan, hitless)).flows
        for way in self.installed.routes:
            hops = way.hops_of_functions(len(chain))
            site = "".join(way.route[n] for n, e in zip(hops, chain, strict=True) if e in "FGQ")
            back = [len(way.route) - 1 - hop for hop in reversed(hops)]
            self._sites[lab.rulebook.trail_of(way, chain)] = site
            self._sites[lab.rulebook.trail(way.route[::-1], back, chain[::-1])] = site

    def send(self, port):
        there = self._layer(src=self._ends[0], dst=self._ends[1])
        return self._site_of("a1", there / TCP(sport=port, dport=443), "e1")

    def reply(self, port):
        back = self._layer(src=self._ends[1], dst=self._ends[0])
        return self._site_of("e1", back / TCP(sport=443, dport=port), "a1")

    def _site_of(self, sender, packet, receiver):
        sent = framed(packet / bytes(200))
        frame = self._lab.exchange(sender, sent, receiver, accept=lambda e: e[12:] == sent[12:])
        return self._sites[int.from_bytes(frame[TRAIL])]


@pytest.mark.parametrize(
    "more", [{}, {"layer": IPv6, "ends": ("2001:db8:1::10", "2001:db8:2::20")}], ids=["v4", "v6"]
)
def test_a_new_plan_moves_only_new_connections(lab, more):
    talker = Talker(lab, "F", BY_C, **more)
    assert (talker.send(1), talker.reply(1)) == ("c", "c")
    talker.change_to(BY_X)
    assert (talker.reply(1), talker.send(1), talker.send(2), talker.reply(2)) == (*"ccxx",)
    talker.change_to(BY_M)
    assert [talker.reply(port) + talker.send(port) for port in (1, 2, 3)] == ["cc", "xx", "mm"]


@pytest.mark.parametrize("chain", ["FV", "VF", "FT", "FZ"])
def test_replies_find_the_middlebox_of_a_packet_that_came_in_layers(lab, chain):
    talker = Talker(lab, chain, BY_C)
    assert talker.send(1) == "c"
    talker.change_to(BY_X)
    assert (talker.reply(1), talker.reply(2)) == ("c", "x")


def test_new_shares_leave_connections_where_they_are(lab):
    talker = Talker(lab, "F", shared((0.9, "abcde", 2), (0.1, "abxde", 2)))
    before = [talker.send(port) for port in PORTS]
    talker.change_to(shared((0.1, "abcde", 2), (0.9, "abxde", 2)))
    assert [talker.reply(port) for port in PORTS] == before == [talker.send(e) for e in PORTS]
    assert before.count("c") > 8 > 4 > [talker.send(port + 100) for port in PORTS].count("c")


def test_a_connection_follows_its_middlebox_onto_another_route(lab):
    talker = Talker(lab, "F", decide("abcde", 1))
    talker.send(1)
    old = talker.installed.route_labels[0]
    talker.change_to(decide("abxde", 1))
    assert (talker.send(1), talker.reply(1)) == ("b", "b")
    counts = {e.rule.match["label"]: e.packets for e in lab.read("direct").readings}
    assert (counts.get(old, 1), counts.get(old | REPLY, 0), talker.installed.draining) == (1, 0, ())


def test_a_split_chain_keeps_each_of_its_stateful_functions(lab):
    talker = Talker(lab, "FIG", split("abcde", 1, 2, 3))
    assert talker.send(1) == "bd"
    talker.change_to(split("abxde", 1, 1, 2))
    assert (talker.send(1), talker.reply(1), talker.send(2), talker.reply(2)) == (
        *("bd", "bd", "bx", "bx"),
    )


def test_a_connection_keeps_its_middlebox_when_its_chain_gets_a_stateless_function(lab):
    talker = Talker(lab, "F", BY_C)
    talker.send(1)
    talker.change_to(BY_X, "FI")
    assert (talker.send(1), talker.reply(1), talker.send(2)) == (*"ccx",)
    assert {each.flow.chain for each in talker.installed.draining} == {("F", "I")}


def test_a_silent_connection_has_ended_and_its_middlebox_drains(lab):
    talker = Talker(lab, "Q", BY_C)
    talker.send(1)
    talker.change_to(BY_X)
    deadline = time.monotonic() + 30
    while any(each.rule.switch == "c" for each in lab.read("chain").readings):
        assert time.monotonic() < deadline
    assert (talker.reply(1), talker.send(1)) == ("x", "x")


def test_the_cells_of_a_slot_before_do_not_steer_the_next(lab):
    sites = []
    for first, second in (("abcde", "abxde"), ("abxde", "abcde")):
        talker = Talker(lab, "F", shared((0.996, first, 2), (0.004, second, 2)))
        sites.append(talker.send(1))
    assert sites == ["c", "x"]


NAT = """
def translate(frame):
    at = 36 if frame[5] == 1 else 34
    return frame[:at] + bytes([frame[at] ^ 0x40]) + frame[at + 1 :]
"""


def test_replies_to_a_translated_port_find_the_nat_that_translated_it(labs, backend, tmp_path):
    (tmp_path / "nat.py").write_text(NAT)
    nat = Function("N", "program", python="nat.py:translate", folder=str(tmp_path))
    switches = (
        replace(each, middlebox=Middlebox(1000, ("N",)) if each.id in "cx" else None)
        for each in NETWORK.switches
    )
    lab = labs(replace(NETWORK, functions=(nat,), switches=tuple(switches)), backend)
    each = replace(flow("ae", replies="same", match="dst=198.51.100.20"), chain=("N",))
    lab.install([each], [shared((0.5, "abcde", 2), (0.5, "abxde", 2))], max_routes=2)
    site_of = {
        lab.rulebook.trail(way, 2, "N"): route[2]
        for route in ("abcde", "abxde")
        for way in (route, route[::-1])
    }
    sites = []
    for port in PORTS:
        packet = IP(src="192.0.2.10", dst="198.51.100.20") / TCP(sport=port, dport=443)
        there = lab.exchange("a1", framed(packet), "e1", accept=lambda e: e[23] == 6)
        answer = IP(src="198.51.100.20", dst="192.0.2.10") / TCP(sport=443, dport=port ^ 0x4000)
        back = lab.exchange("e1", framed(answer), "a1", accept=lambda e: e[23] == 6)
        assert (there[34:36], back[36:38]) == ((port ^ 0x4000).to_bytes(2), port.to_bytes(2))
        sites.append("".join(site_of[int.from_bytes(frame[TRAIL])] for frame in (there, back)))
    assert set(sites) == {"cc", "xx"}
