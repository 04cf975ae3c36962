"""Which client is primary, as BMv2's P4Runtime server (p4lang/PI) decides it.

The highest election id among the connected clients wins. Unlike in the specification, roles are
ignored, an unset id counts as 0, and an id is forgotten when its client leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass

from finsy.proto import U128, p4r, rpc_code

from data_plane.switch.p4runtime.values import invalid


@dataclass(eq=False)
class Client:
    """An open stream, and what writes a message to it.

    One in memory can also `take_packets`: each a serialised packet-in without its payload, and
    that. It says until what time more packets like the last one call for no action.
    """

    send: Callable[[p4r.StreamMessageResponse], object]
    election_id: int = 0
    take_packets: Callable[[list[tuple[bytes, bytes]]], float] | None = None


class Arbiter:
    def __init__(self, device_id: int) -> None:
        self._device_id = device_id
        self._clients: list[Client] = []
        self.primary: Client | None = None

    def bid(self, client: Client, election_id: int) -> None:
        if any(each is not client and each.election_id == election_id for each in self._clients):
            raise invalid("Election id already exists")
        if client in self._clients and client.election_id == election_id:
            return
        client.election_id = election_id
        if client not in self._clients:
            self._clients.append(client)
        if not self._elect():
            self._tell(client)

    def leave(self, client: Client) -> None:
        if client in self._clients:
            self._clients.remove(client)
            self._elect()

    def allows(self, request: p4r.WriteRequest | p4r.SetForwardingPipelineConfigRequest) -> bool:
        """While no client is connected, a request that has no election id needs none."""
        if self.primary is None:
            return not request.HasField("election_id")
        return self.primary.election_id == U128.decode(request.election_id)

    def _elect(self) -> bool:
        """Tell everyone if the primary has changed, and say whether it has."""
        before = self.primary
        self.primary = max(self._clients, key=lambda each: each.election_id, default=None)
        if self.primary is not before:
            for client in self._clients:
                self._tell(client)
        return self.primary is not before

    def _tell(self, client: Client) -> None:
        update = p4r.MasterArbitrationUpdate(device_id=self._device_id)
        update.status.code = rpc_code.NOT_FOUND
        if self.primary:
            update.election_id.CopyFrom(U128.encode(self.primary.election_id))
            update.status.code = rpc_code.OK if client is self.primary else rpc_code.ALREADY_EXISTS
        client.send(p4r.StreamMessageResponse(arbitration=update))
