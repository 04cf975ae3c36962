"""Reaching switches through their masters, which alone may write to them."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable

from control_plane.runtime.messages import WRITE, Deployment, Update
from control_plane.runtime.rpc import Peer
from control_plane.runtime.rule import Change, Rule


class Masters:
    def __init__(self, deployment: Deployment) -> None:
        self._switches = deployment.topology.switch
        self.peers = {
            name: Peer(f"controller {name}", address)
            for name, address in deployment.controller_addresses.items()
        }

    def of(self, switch: str) -> str:
        return self._switches[switch].controller

    async def write(self, change: Change, rules: Iterable[Rule]) -> None:
        shares: dict[str, list[Rule]] = defaultdict(list)
        for rule in rules:
            shares[self.of(rule.switch)].append(rule)
        await asyncio.gather(
            *(self.peers[name].call(WRITE, Update(change, tuple(shares[name]))) for name in shares)
        )
