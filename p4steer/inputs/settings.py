"""The settings of a run, each declared once: a field is a flag, and a keyword in Python.

The planners' settings are `Options`, and the traffic's are `Simulation`.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from p4steer_base.errors import InputError, warn
from p4steer_base.settings import DefaultCount, DefaultNumber, check_types, setting
from traffic.simulation import check_load

if TYPE_CHECKING:
    from control_plane.controllers.messages import ControllerSettings

DEFAULT_ALGORITHM = "rl_rfrd"
DEFAULT_DEMANDS: int = DefaultCount(40)
MAX_DRAWN_SLOTS = 100_000
# With traffic that never stops, no slot's end clears the microflows away.
_CONTINUOUS_IDLE_TIMEOUT_S = 2.0
# Otherwise one does. A microflow's packets can be half a slot apart, and a slow machine stretches
# the slot: an entry that expired between them would double the controllers' work.
_SLOTTED_IDLE_TIMEOUT_S = 3600.0
_CONNECTION_IDLE_S = 2.0
_LONGEST_SLOT_S = 3600
_MOST_SIGMA, _LONGEST_PLANNING_MS = 3, 10_000


@dataclass(frozen=True)
class Inputs:
    """What to plan. From Python, the first three may also be objects: see `load_scenario`."""

    topology: str = setting(text="fattree, fattree:K, italynet, a TopoHub name, or a file.")
    flows: Path | None = setting(
        None, text="A CSV or demand file, or a series of traffic matrices. Default: drawn flows."
    )
    algorithm: str = setting(
        DEFAULT_ALGORITHM,
        text="rl_rfrd, headroom, joint, opt, ecmp, rdmar, mat, shortest, greedy, or your "
        "FILE.py:FUNCTION. NAME@split-chains or NAME@max-routes=2 sets that option for it.",
    )
    slots: int | None = setting(
        None, text="Take the first N slots. Default: a file's all, or one drawn."
    )
    demands: int = setting(
        DEFAULT_DEMANDS,
        text="How many of the largest demands to take. A series keeps all unless this is given.",
    )
    rate_unit: str | None = setting(
        None, metavar="UNIT", text="The unit of --flows' rates that have none, as bit/s."
    )
    no_chains: bool = setting(False, text="Draw no chains for matrices and other demands.")
    capacity_unit: str | None = setting(
        None, metavar="UNIT", text="The unit of a topology's capacities that have none, as Gbps."
    )

    def __post_init__(self) -> None:
        check_types(self, but=("topology", "flows", "algorithm"))
        if self.slots is not None and not 1 <= self.slots <= MAX_DRAWN_SLOTS:
            raise InputError(
                f"the number of slots must be from 1 to {MAX_DRAWN_SLOTS}, not {self.slots}"
            )
        if self.demands < 1:
            raise InputError(f"the number of demands must be at least 1, not {self.demands}")


@dataclass(frozen=True)
class Forecasting:
    """How what the flows send differs from what the planner is told."""

    forecast: Literal["known", "last", "history"] = setting(
        "known", text="Where a slot's forecast comes from: itself, the last slot, or earlier slots."
    )
    forecast_error: float = setting(
        0.0, metavar="SIGMA", text="Each flow sends its rate times a lognormal of mean 1."
    )

    def __post_init__(self) -> None:
        check_types(self)
        if not 0 <= self.forecast_error <= _MOST_SIGMA:
            raise InputError(
                f"--forecast-error takes a sigma from 0 to {_MOST_SIGMA}, "
                f"not {self.forecast_error:g}"
            )


@dataclass(frozen=True)
class Setup:
    """Where a run happens, what it sends, and what it keeps."""

    backend: str = setting("auto", text="auto, bmv2, mininet, embedded or simulator.")
    traffic: Path | None = setting(
        None, text="Send this capture's packets, each as the flow that matches it."
    )
    allow_programs: bool = setting(False, text="Run the programs that the topology names.")
    pcap: bool = setting(False, text="Capture every switch link.")
    out: Path | None = setting(None, text="The results folder. Default: one under results/.")

    def __post_init__(self) -> None:
        check_types(self)

    @property
    def captures(self) -> Path | None:
        """The folder that gets captures, if there are to be any."""
        return self.out if self.pcap else None


@dataclass(frozen=True)
class WhatIf:
    """How a plan's network and traffic differ from the given ones."""

    load: float = setting(1.0, text="Plan for this many times each rate.")
    failures: tuple[str, ...] = setting(
        (),
        flag="--fail",
        metavar="PART",
        text="Plan without link:A,B, switch:S, middlebox:S or controller:C.",
    )

    def __post_init__(self) -> None:
        check_types(self)
        check_load(self.load)


@dataclass(frozen=True)
class Saving:
    """Where an answer that needs no packets is kept."""

    out: Path | None = setting(None, text="A folder for the inputs, JSON, tables and a figure.")

    def __post_init__(self) -> None:
        check_types(self)


@dataclass(frozen=True)
class Dynamics:
    """What changes during a run, besides its flows. docs/dynamics.md describes each."""

    continuous: bool = setting(False, text="Keep sending while plans change.")
    feedback: bool = setting(False, text="Plan from measured rates and ratios.")
    flat: bool = setting(False, text="Have the local controllers elect the root.")
    failures: tuple[str, ...] = setting(
        (),
        flag="--fail",
        metavar="PART",
        text="Break link:A,B, switch:S, middlebox:S or controller:C, or freeze:C. C can be root. "
        "Add @SLOT for the middle of that slot, or @SLOT:SECONDS.",
    )
    seconds_a_slot: float | None = setting(
        None,
        flag="--serve-at-capacity",
        metavar="SECONDS",
        text="Measure set-up time, with a slot's second stretched to this.",
    )
    repairs: tuple[str, ...] = setting(
        (), flag="--repair", metavar="PART", text="Repair what --fail broke: PART@SLOT[:SECONDS]."
    )
    surges: tuple[str, ...] = setting(
        (),
        flag="--surge",
        metavar="FLOW=X@SLOT:SECONDS",
        text="From then on, the flow sends X times its rate.",
    )
    replan_every_s: float | None = setting(
        None,
        flag="--replan-every",
        metavar="SECONDS",
        text="Have the root measure the flows this often, and plan again where that helps.",
    )
    planning_ms: float = setting(
        DefaultNumber(50), text="The virtual time that a plan takes while traffic flows."
    )
    no_pinning: bool = setting(
        False, text="Let a new plan move connections between stateful middleboxes."
    )

    def __post_init__(self) -> None:
        check_types(self)
        if self.seconds_a_slot is not None and not 0 < self.seconds_a_slot <= _LONGEST_SLOT_S:
            raise InputError(
                f"--serve-at-capacity takes above 0 and up to {_LONGEST_SLOT_S} seconds"
            )
        if self.replan_every_s is not None and not 0 < self.replan_every_s < math.inf:
            raise InputError(f"--replan-every takes seconds above 0, not {self.replan_every_s:g}")
        if not 0 <= self.planning_ms <= _LONGEST_PLANNING_MS:
            raise InputError(
                f"--planning-ms takes 0 to {_LONGEST_PLANNING_MS}, not {self.planning_ms:g}"
            )

    @property
    def holds_two_plans(self) -> bool:
        return self.continuous or bool(self.failures or self.replan_every_s)

    def check_pinning(self, stateful: bool, may_change: bool) -> None:
        """Warn if --no-pinning has no effect, given a `stateful` function and changes of plan."""
        if self.no_pinning and not stateful:
            warn("--no-pinning has no effect without a stateful function")
        elif self.no_pinning and not may_change:
            warn("--no-pinning has no effect without --fail, --continuous or --replan-every")

    def controller_settings(self, seed: int = 0) -> "ControllerSettings":
        from control_plane.controllers.messages import ControllerSettings  # Slow to import.

        idle_s = _CONTINUOUS_IDLE_TIMEOUT_S if self.continuous else _SLOTTED_IDLE_TIMEOUT_S
        idle_s += self.seconds_a_slot or 0
        return ControllerSettings(
            *(self.flat, bool(self.failures), self.seconds_a_slot, idle_s),
            seed=seed,
            replans=bool(self.replan_every_s),
            pinning=not self.no_pinning,
            connection_idle_s=_CONNECTION_IDLE_S,
        )

    conduct = controller_settings  # Its released name.
