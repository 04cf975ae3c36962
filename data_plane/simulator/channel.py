"""P4Runtime in memory: the same messages and errors as over gRPC, after a delay each way."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from contextvars import Context, copy_context
from typing import Generic, TypeVar, cast

from finsy.proto import p4r
from grpclib.exceptions import GRPCError

from data_plane.simulator.clock import PROCESS, VirtualLoop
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
        self,
        service: Service,
        delay_s: Callable[[], float],
        on_election: Callable[[], object],
        before_call: Callable[[], object],
    ) -> None:
        """`on_election` is called whenever the switch's primary may have changed.

        `before_call` lets earlier packet-outs go first, so that no read or write overtakes them.
        """
        self._service, self._delay_s = service, delay_s
        self._on_election, self._before_call = on_election, before_call
        self._to_switch = _Pipe(delay_s, self._deliver)
        self._from_switch = _Pipe(delay_s, self._arrive)
        self._answer = self._from_switch.carry
        self._inbox: deque[Answer] = deque()
        self._listener: tuple[asyncio.Future[None], Callable[[Packets], float]] | None = None
        self._client, self._is_broken = Client(self._answer, 0, self._answer), False
        self._loop = cast(VirtualLoop, asyncio.get_running_loop())
        self._context, self._process = copy_context(), PROCESS.get(None)

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        await self._call(lambda: self._service.set_pipeline(request))

    async def write(self, request: p4r.WriteRequest) -> None:
        await self._call(lambda: self._service.write(request))

    async def read(self, request: p4r.ReadRequest) -> Sequence[p4r.ReadResponse]:
        return await self._call(lambda: list(self._service.read(request)))

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        self._to_switch.carry(message)

    def send_packets(self, packets: Sequence[tuple[bytes, bytes]]) -> None:
        self._to_switch.carry(list(packets))

    async def drain(self) -> None:
        """A pipe in memory is never full."""

    async def receive(
        self, on_packets: Callable[[Packets], float]
    ) -> p4r.StreamMessageResponse | None:
        while True:
            while not self._inbox:
                self._listener = (arrival := self._loop.create_future()), on_packets
                await arrival
            if isinstance(message := self._inbox.popleft(), Refusal):
                raise _as_grpc_error(message)
            if not isinstance(message, list):
                return message
            on_packets(message)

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
        if delay_s := self._delay_s():
            await asyncio.sleep(delay_s)
        try:
            if self._is_broken:
                raise ConnectionResetError("it has stopped")
            self._before_call()
            return work()
        except Refusal as refusal:
            raise _as_grpc_error(refusal) from None
        finally:
            if delay_s := self._delay_s():
                await asyncio.sleep(delay_s)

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

    def _arrive(self, message: Answer) -> float:
        """Packet-ins go straight to a client that waits for them, and what it says is passed on."""
        if self._listener and not self._listener[0].done():
            arrival, on_packets = self._listener
            if isinstance(message, list) and not self._loop.is_frozen(self._process):
                return self._context.run(on_packets, message)
            arrival.set_result(None)
        self._inbox.append(message)
        return 0.0


class _Pipe(Generic[Message]):
    """Keeps its messages in order, which asyncio's timers of one instant do not."""

    def __init__(
        self, delay_s: Callable[[], float], arrive: Callable[[Message], float | None]
    ) -> None:
        self._delay_s, self._arrive = delay_s, arrive
        self._on_the_way: deque[Message] = deque()

    def carry(self, message: Message) -> float:
        """Gives what `arrive` says of a message that takes no time, or else 0."""
        if (delay_s := self._delay_s()) or self._on_the_way:
            self._on_the_way.append(message)
            # A message that has left arrives even if its sender then freezes.
            asyncio.get_running_loop().call_later(delay_s, self._deliver_first, context=Context())
            return 0.0
        return self._arrive(message) or 0.0

    def _deliver_first(self) -> None:
        self._arrive(self._on_the_way.popleft())


def _as_grpc_error(refusal: Refusal) -> GRPCError:
    return GRPCError(refusal.code, str(refusal), [e for e in refusal.details if e.canonical_code])
