"""The units that --capacity-unit and --rate-unit give to the numbers of a file that has none."""

from typing import Self

from p4steer_base.errors import InputError, warn
from p4steer_base.units import RATE, mbps_a_unit, quantity


class CapacityUnit:
    """The unit that the user gave for capacities that have none.

    As a context manager, it warns at its end if nothing needed it.
    """

    def __init__(self, name: str | None = None) -> None:
        self.name, self._is_used = name, False
        try:
            self._mbps = None if name is None else RATE.scale_of(name.strip())
        except ValueError as error:
            raise InputError(f"--capacity-unit: {error}") from None
        if name is not None and self._mbps is None:
            raise InputError(
                f"--capacity-unit must be a unit such as bit/s, Mbit/s or Gbps, not {name!r:.40}"
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if self.name and not (error or self._is_used):
            warn("--capacity-unit changes nothing: the topology has no capacity without a unit")

    def use(self) -> float | None:
        """Note that the unit was needed, and return its Mbit/s, or None if the user gave none."""
        self._is_used = True
        return self._mbps


class RateUnit:
    """What --rate-unit says, for rates whose file states no unit.

    Where it `is_required`, such a file is refused without it. Otherwise it counts in Mbit/s.
    """

    MISSING = "the rates have no unit; give one with --rate-unit, such as bit/s or Mbit/s"

    def __init__(self, text: str | None = None) -> None:
        self.mbps = None if text is None else mbps_a_unit(text) or quantity(text, mbps_a_unit)
        self.is_required, self.is_used = False, False
        if text is not None and not self.mbps:
            raise InputError(
                "--rate-unit takes a unit such as bit/s, Mbit/s or byte/s, or a multiple such as "
                f"2.5kbit/s, not {text!r:.40}"
            )

    def use(self) -> float | None:
        """Note that the unit was needed, and return its Mbit/s, or None if the user gave none."""
        self.is_used = True
        return self.mbps
