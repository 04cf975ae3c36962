"""Digests: values that the program sends to the controller, in lists and without repeats."""

import asyncio
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field

from finsy.proto import p4d, p4i, p4r
from grpclib.const import Status

from data_plane.switch.p4runtime.values import Refusal, check_presence, encode, invalid
from data_plane.switch.pipeline import Clock

Sample = tuple[int, ...]


@dataclass
class _Digest:
    """A sample is not sent again while it waits in `pending`, or its list is `unacknowledged`."""

    config: p4r.DigestEntry.Config
    pending: list[Sample] = field(default_factory=list)
    unacknowledged: dict[int, list[Sample]] = field(default_factory=dict)
    known: set[Sample] = field(default_factory=set)
    list_id: int = 1

    def forget(self, list_id: int) -> None:
        self.known.difference_update(self.unacknowledged.pop(list_id, ()))


class Digests:
    def __init__(
        self, info: p4i.P4Info, clock: Clock, send: Callable[[p4r.StreamMessageResponse], object]
    ) -> None:
        self._clock, self._send = clock, send
        self._infos = {each.preamble.id: each for each in info.digests}
        self._ids = {each.preamble.name: each.preamble.id for each in info.digests}
        self._enabled: dict[int, _Digest] = {}

    def write(self, change: int, entry: p4r.DigestEntry) -> None:
        if (number := entry.digest_id) not in self._infos:
            raise invalid(f"Invalid P4 id {number}")
        check_presence(change, f"digest {number}", number in self._enabled)
        if change == p4r.Update.DELETE:
            del self._enabled[number]
        else:
            config = copy(entry.config)
            self._enabled.setdefault(number, _Digest(config)).config = config

    def read(self, wanted: p4r.DigestEntry) -> Iterator[p4r.DigestEntry]:
        if not wanted.digest_id:
            raise Refusal(Status.UNIMPLEMENTED, "digests cannot be read by wildcard")
        check_presence(p4r.Update.MODIFY, "the digest", wanted.digest_id in self._enabled)
        yield p4r.DigestEntry(
            digest_id=wanted.digest_id, config=self._enabled[wanted.digest_id].config
        )

    def acknowledge(self, message: p4r.DigestListAck) -> None:
        if digest := self._enabled.get(message.digest_id):
            digest.forget(message.list_id)

    def learn(self, name: str, values: list[int]) -> None:
        number, sample = self._ids.get(name, 0), tuple(values)
        if (digest := self._enabled.get(number)) is None or sample in digest.known:
            return
        digest.pending.append(sample)
        if digest.config.ack_timeout_ns > 0:
            digest.known.add(sample)
        wait_s = digest.config.max_timeout_ns / 1e9
        if wait_s <= 0 or 0 < digest.config.max_list_size <= len(digest.pending):
            self._flush(number, digest, digest.list_id)
        elif len(digest.pending) == 1:
            asyncio.get_running_loop().call_later(
                wait_s, self._flush, number, digest, digest.list_id
            )

    def _flush(self, number: int, digest: _Digest, list_id: int) -> None:
        if digest is not self._enabled.get(number) or list_id != digest.list_id:
            return
        message = p4r.DigestList(digest_id=number, list_id=list_id, timestamp=self._clock())
        kind = self._infos[number].type_spec.WhichOneof("type_spec")
        for sample in digest.pending:
            data = [p4d.P4Data(bitstring=encode(value)) for value in sample]
            if kind in ("struct", "tuple"):
                getattr(message.data.add(), kind).members.extend(data)
            else:
                message.data.extend(data)
        digest.unacknowledged[list_id], digest.pending = digest.pending, []
        digest.list_id += 1
        wait_s = digest.config.ack_timeout_ns / 1e9
        asyncio.get_running_loop().call_later(wait_s, digest.forget, list_id)
        self._send(p4r.StreamMessageResponse(digest=message))
