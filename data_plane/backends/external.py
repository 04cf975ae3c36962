"""The `external` backend, for switches that something else runs: there is nothing to build."""

import socket

from data_plane.emulation.fabric import Blueprint
from topologies.wiring import Wiring


class NoFabric:
    """The emulator is then there only to remove the sockets' folder, however its parent ends."""

    def __init__(self) -> None:
        self.host_sockets: dict[str, socket.socket] = {}

    def check(self) -> None:
        """Only their controllers can tell whether such switches live."""


async def open_fabric(blueprint: Blueprint, wiring: Wiring) -> tuple[NoFabric, NoFabric]:
    return NoFabric(), NoFabric()
