"""A table entry's key, between P4Runtime's messages and our integers."""

from finsy.proto import p4i, p4r

from data_plane.switch.compiler.layout import TableLayout
from data_plane.switch.p4runtime.values import decode, encode, invalid
from data_plane.switch.tables import Match, prefix_mask


class KeyCodec:
    """For one table. It refuses a key that BMv2 would."""

    def __init__(self, info: p4i.Table, layout: TableLayout) -> None:
        keys = {key.name: key for key in layout.keys}
        self._fields = {}
        for field in info.match_fields:
            kind, key = (
                p4i.MatchField.MatchType.Name(field.match_type).lower(),
                keys.pop(field.name),
            )
            # p4c writes an optional key into the JSON as a ternary one.
            if field.bitwidth > key.bits or key.kind not in (
                kind,
                kind.replace("optional", "ternary"),
            ):
                raise ValueError(f"{field.name} is another key in the P4Info")
            self._fields[field.id] = kind, field.bitwidth, key.shift
        # The bits of an exact key that the P4Info does not mention must be 0.
        self._exact_mask = sum(
            ((1 << k.bits) - 1) << k.shift for k in layout.keys if k.kind == "exact"
        )
        self._numbers = set(self._fields)
        self._exact = {number for number, field in self._fields.items() if field[0] == "exact"}
        self._has_priority = any(
            kind not in ("exact", "lpm") for kind, _, _ in self._fields.values()
        )

    def decode(self, message: p4r.TableEntry) -> Match:
        if self._has_priority != bool(priority := message.priority) or priority < 0:
            raise invalid(
                "ternary, range and optional entries, and no others, need a priority above 0"
            )
        given = {field.field_id: field for field in message.match}
        if len(given) < len(message.match) or not self._exact <= given.keys() <= self._numbers:
            raise invalid("a match field is missing, unknown or repeated")
        key, key_mask, ranges, length = 0, self._exact_mask, [], 0
        for number, field in given.items():
            kind, bits, shift = self._fields[number]
            if not field.HasField(kind):  # type: ignore[arg-type]
                raise invalid(f"match field {number} is {kind}")
            if kind == "exact":
                key |= decode(field.exact.value, bits) << shift
                continue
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
        return Match(key, key_mask, priority, tuple(sorted(ranges)), length)

    def encode(self, match: Match, message: p4r.TableEntry) -> None:
        """Fill in the message's key, leaving out the fields that match anything."""
        message.priority, add = match.priority, message.match.add
        for number, (kind, bits, shift) in self._fields.items():
            whole = (1 << bits) - 1
            value, mask = match.value >> shift & whole, match.mask >> shift & whole
            if kind == "range":
                for _, low, high in (each for each in match.ranges if each[0] == whole << shift):
                    if (low, high) != (0, whole << shift):
                        part = add(field_id=number).range
                        part.low, part.high = encode(low >> shift), encode(high >> shift)
            elif match.prefix_length if kind == "lpm" else mask:
                field = add(field_id=number)
                getattr(field, kind).value = encode(value)
                if kind == "ternary":
                    field.ternary.mask = encode(mask)
                elif kind == "lpm":
                    field.lpm.prefix_len = match.prefix_length
