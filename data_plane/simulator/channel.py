"""P4Runtime in memory: the same messages and errors as over gRPC, after a delay each way."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import Context
from functools import partial
from typing import TypeVar

from finsy.proto import p4r
from grpclib.exceptions import GRPCError

from data_plane.switch.p4runtime.arbitration import Client
from data_plane.switch.p4runtime.service import Service
from data_plane.switch.p4runtime.values import Refusal

Result = TypeVar("Result")


class MemoryConnection:
    """A client's end. It is what the control plane calls a Connection."""

    def __init__(
        self, service: Service, delay_s: Callable[[], float], on_election: Callable[[], object]
    ) -> None:
        """`on_election` is called whenever the switch's primary may have changed."""
        self._service, self._delay_s, self._on_election = service, delay_s, on_election
        self._to_switch, self._to_client = _Pipe(delay_s), _Pipe(delay_s)
        self._inbox: asyncio.Queue[p4r.StreamMessageResponse | Refusal | None] = asyncio.Queue()
        self._client, self._is_broken = Client(self._answer), False

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        await self._call(lambda: self._service.set_pipeline(request))

    async def write(self, request: p4r.WriteRequest) -> None:
        await self._call(lambda: self._service.write(request))

    async def read(self, request: p4r.ReadRequest) -> Sequence[p4r.ReadResponse]:
        return await self._call(lambda: list(self._service.read(request)))

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        self._to_switch.carry(partial(self._deliver, message))

    async def receive(self) -> p4r.StreamMessageResponse | None:
        with _as_grpc_errors():
            if isinstance(message := await self._inbox.get(), Refusal):
                raise message
        return message

    def close(self) -> None:
        """As the client does."""
        self._to_switch.carry(self._leave)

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
            with _as_grpc_errors():
                return work()
        finally:
            await asyncio.sleep(self._delay_s())

    def _deliver(self, message: p4r.StreamMessageRequest) -> None:
        try:
            if not self._is_broken:
                self._service.on_message(self._client, message)
        except Refusal as refusal:
            self._answer(refusal)
        if message.HasField("arbitration"):
            self._on_election()

    def _answer(self, message: p4r.StreamMessageResponse | Refusal | None) -> None:
        self._to_client.carry(partial(self._inbox.put_nowait, message))


class _Pipe:
    """Keeps its messages in order, which asyncio's timers of one instant do not."""

    def __init__(self, delay_s: Callable[[], float]) -> None:
        self._delay_s = delay_s
        self._on_the_way: deque[Callable[[], object]] = deque()

    def carry(self, arrive: Callable[[], object]) -> None:
        if (delay_s := self._delay_s()) or self._on_the_way:
            self._on_the_way.append(arrive)
            # A message that has left arrives even if its sender then freezes.
            asyncio.get_running_loop().call_later(delay_s, self._deliver_first, context=Context())
        else:
            arrive()

    def _deliver_first(self) -> None:
        self._on_the_way.popleft()()


@contextmanager
def _as_grpc_errors() -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        failed = [each for each in refusal.details if each.canonical_code]
        raise GRPCError(refusal.code, str(refusal), failed) from None
