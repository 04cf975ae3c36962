"""P4Runtime in memory: the same messages and errors as over gRPC, after a delay each way."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from contextvars import Context
from typing import Generic, TypeVar

from finsy.proto import p4r
from grpclib.exceptions import GRPCError

from data_plane.switch.p4runtime.arbitration import Client
from data_plane.switch.p4runtime.service import Service
from data_plane.switch.p4runtime.values import Refusal

Result = TypeVar("Result")
Message = TypeVar("Message")
Packets = list[tuple[bytes, bytes]]
Answer = p4r.StreamMessageResponse | Packets | Refusal | None


class MemoryConnection:
    """A client's end. It is what the control plane calls a Connection."""

    timeout_s = math.inf  # A simulated switch always answers.

    def __init__(
        self, service: Service, delay_s: Callable[[], float], on_election: Callable[[], object]
    ) -> None:
        """`on_election` is called whenever the switch's primary may have changed."""
        self._service, self._delay_s, self._on_election = service, delay_s, on_election
        self._to_switch = _Pipe(delay_s, self._deliver)
        self._from_switch = _Pipe(delay_s, self._arrive)
        self._answer = self._from_switch.carry
        self.can_wait: Callable[[bytes], bool] = lambda head: False
        self._inbox: deque[Answer] = deque()
        self._arrival: asyncio.Future[None] | None = None
        self._client, self._is_broken = Client(self._answer, 0, self._take_packet), False
        self._loop = asyncio.get_running_loop()

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        await self._call(lambda: self._service.set_pipeline(request))

    async def write(self, request: p4r.WriteRequest) -> None:
        await self._call(lambda: self._service.write(request))

    async def read(self, request: p4r.ReadRequest) -> Sequence[p4r.ReadResponse]:
        return await self._call(lambda: list(self._service.read(request)))

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        self._to_switch.carry(message)

    async def send_packets(self, packets: Sequence[tuple[bytes, bytes]]) -> None:
        self._to_switch.carry(list(packets))

    async def receive(self) -> p4r.StreamMessageResponse | Packets | None:
        while not self._inbox:
            self._arrival = self._loop.create_future()
            await self._arrival
        if isinstance(message := self._inbox.popleft(), Refusal):
            raise _as_grpc_error(message)
        return message

    def close(self) -> None:
        """As the client does."""
        self._to_switch.carry(None)

    def break_off(self) -> None:
        """As a dying switch does."""
        self._is_broken = True
        self._leave()
        self._answer(None)

    def _leave(self) -> None:
        self._service.leave(self._client)
        self._on_election()

    async def _call(self, work: Callable[[], Result]) -> Result:
        await asyncio.sleep(self._delay_s())
        try:
            if self._is_broken:
                raise ConnectionResetError("it has stopped")
            return work()
        except Refusal as refusal:
            raise _as_grpc_error(refusal) from None
        finally:
            await asyncio.sleep(self._delay_s())

    def _take_packet(self, head: bytes, payload: bytes) -> bool:
        """One that is delayed has a timer, which the loop must hear of."""
        return not (self._from_switch.carry([(head, payload)]) and self.can_wait(head))

    def _deliver(self, message: p4r.StreamMessageRequest | Packets | None) -> None:
        """None ends the stream."""
        if message is None:
            self._leave()
            return
        if isinstance(message, list):
            self._service.on_packets(self._client, message)
            return
        try:
            if not self._is_broken:
                self._service.on_message(self._client, message)
        except Refusal as refusal:
            self._answer(refusal)
        if message.HasField("arbitration"):
            self._on_election()

    def _arrive(self, message: Answer) -> None:
        if self._inbox and isinstance(last := self._inbox[-1], list) and isinstance(message, list):
            last += message
            return
        self._inbox.append(message)
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)


class _Pipe(Generic[Message]):
    """Keeps its messages in order, which asyncio's timers of one instant do not."""

    def __init__(self, delay_s: Callable[[], float], arrive: Callable[[Message], object]) -> None:
        self._delay_s, self._arrive = delay_s, arrive
        self._on_the_way: deque[Message] = deque()

    def carry(self, message: Message) -> bool:
        """Says whether it has arrived already."""
        if (delay_s := self._delay_s()) or self._on_the_way:
            self._on_the_way.append(message)
            # A message that has left arrives even if its sender then freezes.
            asyncio.get_running_loop().call_later(delay_s, self._deliver_first, context=Context())
            return False
        self._arrive(message)
        return True

    def _deliver_first(self) -> None:
        self._arrive(self._on_the_way.popleft())


def _as_grpc_error(refusal: Refusal) -> GRPCError:
    return GRPCError(refusal.code, str(refusal), [e for e in refusal.details if e.canonical_code])
