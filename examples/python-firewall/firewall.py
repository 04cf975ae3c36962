"""A firewall that blocks Telnet."""

from scapy.layers.inet import TCP
from scapy.layers.l2 import Ether

BLOCKED_PORTS = {23}


def firewall(frame: bytes) -> bytes | None:
    packet = Ether(frame)
    return None if TCP in packet and packet[TCP].dport in BLOCKED_PORTS else frame
