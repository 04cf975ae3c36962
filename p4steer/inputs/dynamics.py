"""What changes during a run, besides its flows."""

from dataclasses import dataclass

from control_plane.controllers.messages import ControllerSettings
from topologies.errors import InputError

# With traffic that never stops, no slot's end clears the microflows away.
_CONTINUOUS_IDLE_TIMEOUT_S = 2.0
# Otherwise one does. A microflow's packets can be half a slot apart, and a slow machine stretches
# the slot: an entry that expired between them would double the controllers' work.
_SLOTTED_IDLE_TIMEOUT_S = 3600.0
_LONGEST_SLOT_S = 3600


@dataclass(frozen=True)
class Dynamics:
    """docs/dynamics.md describes each. `failures` and `repairs` are written as for --fail."""

    continuous: bool = False
    feedback: bool = False
    flat: bool = False
    failures: tuple[str, ...] = ()
    seconds_a_slot: float | None = None
    repairs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.seconds_a_slot is not None and not 0 < self.seconds_a_slot <= _LONGEST_SLOT_S:
            raise InputError(
                f"--serve-at-capacity takes above 0 and up to {_LONGEST_SLOT_S} seconds"
            )

    @property
    def holds_two_plans(self) -> bool:
        return self.continuous or bool(self.failures)

    def conduct(self) -> ControllerSettings:
        idle_s = _CONTINUOUS_IDLE_TIMEOUT_S if self.continuous else _SLOTTED_IDLE_TIMEOUT_S
        idle_s += self.seconds_a_slot or 0
        return ControllerSettings(self.flat, bool(self.failures), self.seconds_a_slot, idle_s)
