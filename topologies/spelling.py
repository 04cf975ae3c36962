"""Keys and names as people type them: in any letter case, and by a plain synonym."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from p4steer_base.units import RATE, SIZE, TIME, Measure

SOURCE = "source src from"
DESTINATION = "destination dst dest to target"

_MEASURE_BY_SUFFIX = {"mbps": RATE, "ms": TIME, "bytes": SIZE}
_LONGEST_LABEL = 60


class Meaning(NamedTuple):
    """Our `key` for a label, and the `unit` that the label names, if any."""

    key: str
    unit: str = ""


class Vocabulary:
    """Our keys, each with its synonyms. A key such as `delay_ms` is also `delay` or `Delay (us)`.

    `measures` are those of the numbers whose keys do not end in a unit.
    """

    def __init__(self, synonyms: Mapping[str, str], **measures: Measure) -> None:
        self.keys, self.measures = tuple(synonyms), measures
        self._key_of: dict[str, str] = {}
        for key, others in synonyms.items():
            stem, _, suffix = key.rpartition("_")
            if has_unit := suffix in _MEASURE_BY_SUFFIX:
                self.measures[key] = _MEASURE_BY_SUFFIX[suffix]
            for name in (stem if has_unit else key, *others.split()):
                self._key_of[_squashed(name)] = key
        self.find = lru_cache(maxsize=1 << 10)(self._find)
        """The meaning of a label, or None."""

    def _find(self, label: str) -> Meaning | None:
        if len(label) > _LONGEST_LABEL:
            return None
        if key := self._key_of.get(_squashed(label)):
            return Meaning(key)
        for at in range(1, len(label)):
            key, rest = self._key_of.get(_squashed(label[:at]), ""), label[at:]
            if key in self.measures and rest not in ("s", "S"):  # A plural is no unit.
                unit = re.sub("^in[ _]", "", rest.strip(" _-,()[]\uff08\uff09"))
                if self.measures[key].has_unit(unit):
                    return Meaning(key, unit)
        return None


class Names:
    """The ids of one kind of thing. Letter case matters only where two differ by it alone."""

    def __init__(self, ids: Iterable[str]) -> None:
        self.ids = dict.fromkeys(ids)
        self._alike: dict[str, list[str]] = defaultdict(list)
        for each in self.ids:
            self._alike[each.casefold()].append(each)

    def meant(self, name: str) -> str:
        """The one id that `name` can be, or else `name` itself."""
        alike = self._alike.get(name.casefold(), [])
        return alike[0] if len(alike) == 1 else name


def _squashed(label: str) -> str:
    return "".join(label.casefold().split()).replace("_", "").replace("-", "")
