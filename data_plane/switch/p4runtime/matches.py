"""A table's keys, between P4Runtime's messages and our integers."""

from typing import Any

from finsy.proto import p4i, p4r

from data_plane.switch.p4runtime.values import decode, encode, invalid
from data_plane.switch.tables import Match, TableSpec, prefix_mask


class KeyCodec:
    def __init__(self, info: p4i.Table, spec: TableSpec) -> None:
        shifts = {key.name: key.shift for key in spec.keys}
        self._fields = {
            field.id: (
                p4i.MatchField.MatchType.Name(field.match_type).lower(),
                field.bitwidth,
                shifts[field.name],
            )
            for field in info.match_fields
        }
        self._exact = {number for number, field in self._fields.items() if field[0] == "exact"}
        self._has_priority = any(
            kind not in ("exact", "lpm") for kind, _, _ in self._fields.values()
        )

    def decode(self, message: p4r.TableEntry) -> Match:
        if self._has_priority != bool(message.priority) or message.priority < 0:
            raise invalid(
                "ternary, range and optional entries, and no others, need a priority above 0"
            )
        given = {field.field_id for field in message.match}
        if len(given) < len(message.match) or not self._exact <= given <= self._fields.keys():
            raise invalid("a match field is missing, unknown or repeated")
        key, key_mask, ranges, length = 0, 0, [], 0
        for field in message.match:
            kind, bits, shift = self._fields[field.field_id]
            if not field.HasField(kind):  # type: ignore[arg-type]
                raise invalid(f"match field {field.field_id} is {kind}")
            part, mask = getattr(field, kind), (1 << bits) - 1
            if kind == "range":
                low, high = decode(part.low, bits), decode(part.high, bits)
                if low > high or (low, high) == (0, mask):
                    raise invalid("a range must not be empty, and a full one must be left out")
                ranges.append((mask << shift, low << shift, high << shift))
                continue
            value = decode(part.value, bits)
            if kind == "ternary":
                mask = decode(part.mask, bits)
            elif kind == "lpm":
                if not 0 < (length := part.prefix_len) <= bits:
                    raise invalid(f"a prefix of this field has 1 to {bits} bits")
                mask = prefix_mask(bits, length)
            if (kind == "ternary" and not mask) or value & ~mask:
                raise invalid("a mask must not be empty, and the value must lie within it")
            key, key_mask = key | value << shift, key_mask | mask << shift
        return Match(key, key_mask, message.priority, tuple(sorted(ranges)), length)

    def encode(self, match: Match, message: p4r.TableEntry) -> None:
        """Fill in the message's key, leaving out the fields that match anything."""
        message.priority = match.priority
        ranges = {bits: (low, high) for bits, low, high in match.ranges}
        for number, (kind, bits, shift) in self._fields.items():
            whole = (1 << bits) - 1
            mask = match.mask >> shift & whole
            low, high = (end >> shift for end in ranges.get(whole << shift, (0, whole << shift)))
            part: dict[str, Any] = {"value": encode(match.value >> shift & whole)}
            if kind == "range":
                part, mask = (
                    {"low": encode(low), "high": encode(high)},
                    int((low, high) != (0, whole)),
                )
            elif kind == "ternary":
                part["mask"] = encode(mask)
            elif kind == "lpm":
                part["prefix_len"] = mask = match.prefix_length
            if mask:
                message.match.add(field_id=number, **{kind: part})
