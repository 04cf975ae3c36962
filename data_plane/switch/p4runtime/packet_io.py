"""The headers of a program's CPU port, between P4Runtime's metadata and a frame's first bytes.

A packet's *head* is its serialised stream message without the payload.
"""

from functools import lru_cache

from finsy.proto import p4i, p4r

from data_plane.switch.p4runtime.values import decode, encode, invalid

_HEADS_REMEMBERED = 512


class PacketIo:
    """The packets that wait for one answer have the same head, so heads are remembered."""

    def __init__(self, info: p4i.P4Info) -> None:
        fields = {
            header.preamble.name: [(field.id, field.bitwidth) for field in header.metadata]
            for header in info.controller_packet_metadata
        }
        self._in_fields, self._out_fields = (
            fields.get("packet_in", []),
            fields.get("packet_out", []),
        )
        self.in_header_bytes = (sum(bits for _, bits in self._in_fields) + 7) // 8
        self.in_head = lru_cache(_HEADS_REMEMBERED)(self._in_head)
        """The head of a packet-in whose frame begins with this header."""
        self.out_header = lru_cache(_HEADS_REMEMBERED)(self._out_header)
        """The bytes that go before the payload of a packet-out with this head."""

    def packet_in(self, frame: bytes) -> p4r.StreamMessageResponse:
        """The message for a frame that left by the CPU port."""
        message = p4r.StreamMessageResponse.FromString(self.in_head(frame[: self.in_header_bytes]))
        message.packet.payload = frame[self.in_header_bytes :]
        return message

    def packet_out(self, message: p4r.PacketOut) -> bytes:
        """The frame that enters by the CPU port. Metadata that is left out is zero."""
        return self.out_header(head_of(message)) + message.payload

    def _in_head(self, header: bytes) -> bytes:
        whole, left = int.from_bytes(header), 8 * self.in_header_bytes
        message = p4r.StreamMessageResponse()
        (packet := message.packet).SetInParent()
        add = packet.metadata.add
        for number, bits in self._in_fields:
            left -= bits
            add(metadata_id=number, value=encode(whole >> left & (1 << bits) - 1))
        return message.SerializeToString()

    def _out_header(self, head: bytes) -> bytes:
        metadata = p4r.StreamMessageRequest.FromString(head).packet.metadata
        given, header, width = {each.metadata_id: each.value for each in metadata}, 0, 0
        for number, bits in self._out_fields:
            header, width = header << bits | decode(given.pop(number, b"\0"), bits), width + bits
        if given:
            raise invalid("unknown metadata id in a packet-out")
        return (header << -width % 8).to_bytes((width + 7) // 8)


def head_of(packet: p4r.PacketOut) -> bytes:
    bare = p4r.PacketOut(metadata=packet.metadata)
    return p4r.StreamMessageRequest(packet=bare).SerializeToString()
