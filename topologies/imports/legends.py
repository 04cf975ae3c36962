"""Speeds in the legends of the Topology Zoo's maps, such as OC-192 or 4x1 Gbps."""

import re

from p4steer_base.units import MBPS_A_PREFIX

_MBPS_A_LEVEL = {"oc": 51.84, "sts": 51.84, "stm": 155.52}
_CARRIERS_MBPS = {
    "t1": 1.544, "ds1": 1.544, "t3": 44.736, "ds3": 44.736, "e1": 2.048, "e3": 34.368,
    "fe": 100.0, "fastethernet": 100.0, "ge": 1e3, "gbe": 1e3, "gige": 1e3, "gigabitethernet": 1e3,
}  # fmt: skip
_LONGEST_LABEL = 200
_SPEED_IN_A_LABEL = re.compile(
    r"""(?<![a-z\d.,]) (?:(?P<times>\d+)\ ?[x*]\ ?)?
    (?: (?P<family>oc|sts|stm)[-\ ]?(?P<level>\d+)c?
      | (?P<carrier>(?:t|ds-?|e)[13]|fe|ge|gbe|gige|(?:fast|gigabit)\ ?ethernet)
      | (?P<number>\d+(?:\.\d+|,\d\d?)?) (?:\ ?-\ ?[\d.]+)? \ ?
        (?: (?P<prefix>[kmgt]) (?:b(?:its?)?(?:ps|/s|/sec|s|e)?|(?<=g)(?:e|ige)|(?<=\d[kmgt]))
          | bps | bits?/s )
    ) (?:\ ?[x*]\ ?(?P<times_after>\d+))? (?![a-z\d])""",
    re.X | re.A,
)


def mbps_in_label(label: str) -> float | None:
    """The speed in a map's legend, such as "OC-192" or "4x1 Gbps + 2x STM-1".

    Of a range or a choice, it is the slowest.
    """
    parts = label[:_LONGEST_LABEL].casefold().split("+")
    slowest = (min(map(_mbps_of, _SPEED_IN_A_LABEL.finditer(part)), default=0) for part in parts)
    return sum(slowest) or None


def _mbps_of(found: re.Match[str]) -> float:
    if found["family"]:
        mbps = _MBPS_A_LEVEL[found["family"]] * int(found["level"])
    elif found["carrier"]:
        mbps = _CARRIERS_MBPS[re.sub("[- ]", "", found["carrier"])]
    else:
        mbps = float(found["number"].replace(",", ".")) * MBPS_A_PREFIX[found["prefix"] or ""]
    return mbps * int(found["times"] or found["times_after"] or 1)
