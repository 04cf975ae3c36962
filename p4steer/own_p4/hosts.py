"""The hosts of a user's network, for packets that Python makes: sending, receiving and ping."""

import itertools
import struct
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from ipaddress import IPv4Address
from typing import Any

from data_plane.simulator.buffers import Tag
from data_plane.simulator.cabling import HOST_PORT
from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.network import SimulatedNetwork
from p4steer.own_p4.addresses import BROADCAST, Host
from p4steer.own_p4.agenda import Agenda, Kind
from p4steer.own_p4.switch import MOST_KEPT, checked_frame
from p4steer.own_p4.traffic import checksum, ipv4_packet

_IPV4, _ARP, _ICMP = b"\x08\x00", b"\x08\x06", 1
_ARP_HEAD, _ARP_BODY = bytes.fromhex("00010800060400"), struct.Struct("!B6s4s6s4s")
_WHO_HAS, _IS_AT, _ECHO_REPLY, _ECHO_REQUEST = 1, 2, 0, 8
_PING_DATA = bytes(range(56))  # As many as Linux's ping sends.


@dataclass
class Ping:
    """An echo request. `body` follows its ICMP checksum, and tells its reply from any other."""

    sender: Host
    receiver: Host
    body: bytes
    awaits_arp: bool
    answered_ps: int | None = None


class LabHosts:
    """They answer ARP and echo requests during a ping, and always if they are `answering`."""

    def __init__(
        self, network: SimulatedNetwork, hosts: Mapping[str, Host], agenda: Agenda, answering: bool
    ) -> None:
        self._network = network
        self._hosts = hosts
        self._agenda = agenda
        self._answering = answering
        self.counts = Counter[tuple[str, str]]()
        self.ping: Ping | None = None
        self._arrived = {name: deque[tuple[int, bytes]](maxlen=MOST_KEPT) for name in hosts}
        self._resolved: dict[tuple[str, str], str] = {}
        self._sequence = itertools.count(1)
        network.on_arrival = self._receive

    def frame(self, sender: Host, packet: Any) -> bytes:
        """scapy would ask this machine's own network for the addresses that a packet lacks."""
        if hasattr(packet, "getlayer"):
            from scapy.layers.inet import IP
            from scapy.layers.l2 import Ether

            packet = packet.copy() if packet.name in ("Ethernet", "802.3") else Ether() / packet
            if (ip := packet.getlayer(IP)) is not None:
                ip.fields.setdefault("src", sender.ip)
            if (arp := packet.getlayer("ARP")) is not None:
                arp.fields = {"hwsrc": sender.mac, "psrc": sender.ip} | arp.fields
            packet.fields.setdefault("src", sender.mac)
            if "dst" not in packet.fields:
                packet.dst = self._next_hop(sender, str(ip.dst) if ip is not None else "")
        return checked_frame(packet)

    def send(self, host: str, frame: bytes, due_ps: int, kind: Kind, number: int = 0) -> None:
        """A frame with a `number` is traced under it."""
        self._agenda.add(due_ps, kind, partial(self._leave, host, frame, number))

    def received(self, host: str) -> list[Any]:
        from scapy.layers import inet, inet6, l2  # noqa: F401 - importing a layer has it dissected

        arrived, packets = self._arrived[host], []
        while arrived:
            time_ps, frame = arrived.popleft()
            packets.append(l2.Ether(frame))
            packets[-1].time = time_ps / PS_A_SECOND
        return packets

    def start_ping(self, sender: Host, receiver: Host) -> Ping:
        body = next(self._sequence).to_bytes(4) + _PING_DATA
        needs_arp = (
            sender.asks_for(receiver.ip) and (sender.name, receiver.ip) not in self._resolved
        )
        self.ping = Ping(sender, receiver, body, needs_arp)
        if needs_arp:
            self._send_arp(sender, _WHO_HAS, BROADCAST, receiver.ip)
        else:
            self._send_echo(sender, _ECHO_REQUEST, receiver.ip, body)
        return self.ping

    def _leave(self, host: str, frame: bytes, number: int) -> None:
        self.counts[host, "sent"] += 1
        self._network.world.packet_hops += 1
        self._network.enter(host, HOST_PORT, frame, Tag(self._network.world.now_ps, number=number))

    def _receive(self, name: str, frame: bytes) -> None:
        host = self._hosts[name]
        is_arp = frame[12:21] == _ARP + _ARP_HEAD and len(frame) >= 21 + _ARP_BODY.size
        is_icmp = frame[12:15] == _IPV4 + b"\x45" and len(frame) >= 42 and frame[23] == _ICMP
        self.counts[name, "received"] += 1
        if not (self.ping and (is_arp or (is_icmp and frame[38:] == self.ping.body))):
            self._arrived[name].append((self._network.world.now_ps, frame))
        if (self.ping or self._answering) and not objection(host, frame):
            if is_arp:
                self._take_arp(host, *_ARP_BODY.unpack_from(frame, 21))
            elif is_icmp:
                self._take_icmp(host, frame[26:30], frame[34 : 14 + int.from_bytes(frame[16:18])])

    def _take_arp(self, host: Host, kind: int, mac: bytes, ip: bytes, _: bytes, to: bytes) -> None:
        if to != IPv4Address(host.ip).packed:
            return
        other, ping = str(IPv4Address(ip)), self.ping
        self._resolved[host.name, other] = mac.hex(":")
        if kind == _WHO_HAS:
            self._send_arp(host, _IS_AT, mac.hex(":"), other)
        elif ping and ping.awaits_arp and (ping.sender, ping.receiver.ip) == (host, other):
            ping.awaits_arp = False
            self._send_echo(host, _ECHO_REQUEST, other, ping.body)

    def _take_icmp(self, host: Host, source: bytes, message: bytes) -> None:
        if len(message) < 8 or checksum(message) != bytes(2):
            return
        if message[0] == _ECHO_REQUEST:
            self._send_echo(host, _ECHO_REPLY, str(IPv4Address(source)), message[4:])
        elif (ping := self.ping) and (ping.sender, ping.body) == (host, message[4:]):
            ping.answered_ps = ping.answered_ps or self._network.world.now_ps

    def _send_arp(self, host: Host, kind: int, mac: str, ip: str) -> None:
        own = _bytes_of(host.mac), IPv4Address(host.ip).packed
        asked = _bytes_of(mac) * (kind == _IS_AT), IPv4Address(ip).packed
        self._send_now(host, mac, _ARP + _ARP_HEAD + _ARP_BODY.pack(kind, *own, *asked))

    def _send_echo(self, host: Host, kind: int, ip: str, body: bytes) -> None:
        head = bytes([kind, 0])
        message = head + checksum(head + body) + body
        packet = ipv4_packet(IPv4Address(host.ip), IPv4Address(ip), _ICMP, message)
        self._send_now(host, self._next_hop(host, ip), _IPV4 + packet)

    def _send_now(self, host: Host, mac: str, rest: bytes) -> None:
        frame = _bytes_of(mac) + _bytes_of(host.mac) + rest
        self.send(host.name, frame, self._network.world.now_ps, "answer")

    def _next_hop(self, sender: Host, ip: str) -> str:
        owner = next((each for each in self._hosts.values() if each.ip == ip), None)
        answered = self._resolved.get((sender.name, ip)) if ip and sender.asks_for(ip) else None
        return answered or sender.next_hop_mac(ip, owner)


def objection(host: Host, frame: bytes) -> str:
    """Why Linux on this host would ignore a frame. It is empty if there is no such reason."""
    if not frame[0] & 1 and frame[:6] != _bytes_of(host.mac):
        return f"it is for the MAC address {frame[:6].hex(':')}"
    if frame[12:14] != _IPV4 or len(frame) < 34:
        return ""
    if checksum(frame[14 : 14 + 4 * (frame[14] & 15)]) != bytes(2):
        return "its IPv4 checksum is wrong"
    to = IPv4Address(frame[30:34])
    return "" if str(to) == host.ip else f"it is for {to}"


def _bytes_of(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))
