"""The settings of the studies: a field is a flag, and a keyword in Python."""

from dataclasses import dataclass, replace

from p4steer_base.errors import InputError, warn
from p4steer_base.phrases import listed
from p4steer_base.settings import Default, DefaultNumber, check_types, given_flags, setting
from topologies.schema import LARGEST, SMALLEST
from traffic.simulation import Simulation

DEFAULT_ALGORITHM = "headroom"
QUICK_RUNS = 3
_MOST_RUNS = 1000
_LOADS = "1,1.5,2,2.5,3"
# A microflow lasts a second, so only then does a flow have all of its microflows at once.
_WARM_UP_S = 1


@dataclass(frozen=True)
class Workers:
    """Where the plans are made."""

    jobs: int | None = setting(
        None, text="Worker processes. Default: one a core for long work; from Python, none."
    )
    scheduler: str | None = setting(None, text="Run on the Dask scheduler at this address.")

    def __post_init__(self) -> None:
        check_types(self)
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"--jobs must be at least 1, not {self.jobs}")
        if self.jobs and self.scheduler:
            warn("--jobs is for this machine, so it has no effect with --scheduler")


@dataclass(frozen=True)
class Sweeping:
    """How many runs `compare` and `reproduce` make, and whether they send packets."""

    runs: int | None = setting(
        None, text="Runs of drawn flows, each with its own seed. Default for compare: 10."
    )
    slots: int | None = setting(
        None, text="Drawn slots a run, or a file's first N. Default for compare: 2, or all."
    )
    quick: bool = setting(False, text="Three short runs, for a first look.")
    backend: str | None = setting(None, text="simulator: also run each plan on packets.")
    loads: str | None = setting(
        None, text="On the simulator: multiples of the planned rates, such as 1,2,3."
    )
    only_load: bool = setting(False, text="Vary only the load, at the most flows.")

    def __post_init__(self) -> None:
        check_count("runs", self.runs)
        if self.backend not in (None, "simulator"):
            raise InputError(
                "a sweep measures loss and delay, so it takes the backend simulator, "
                f"not {self.backend!r}"
            )

    def simulation(self, pace: Simulation, has_capture: bool = False) -> Simulation | None:
        """How packets are sent. None if they are not, and then no flag may be about them."""
        if not self.backend:
            loads = ["--loads"] * (self.loads is not None)
            refuse_without_packets(*given_flags(pace), *loads, *["--only-load"] * self.only_load)
            return None
        if isinstance(pace.warm_up_s, Default):
            return replace(pace, warm_up_s=DefaultNumber(0 if has_capture else _WARM_UP_S))
        return pace

    def load_levels(self) -> list[float]:
        try:
            return sorted(
                {Simulation(load=float(x)).load for x in (self.loads or _LOADS).split(",")}
            )
        except ValueError:
            raise InputError(
                f"--loads takes numbers such as {_LOADS}, not {self.loads!r}"
            ) from None


@dataclass(frozen=True)
class Addition:
    """The middleboxes that are to be placed."""

    add: int = setting(text="How many middleboxes to add, each at a switch that has none.")
    capacity_mbps: float | None = setting(
        None, text="The capacity of each. Default: the median of the middleboxes that there are."
    )
    functions: tuple[str, ...] = setting(
        (), metavar="F,G", text="The functions of each. Default: all of the topology's."
    )

    def __post_init__(self) -> None:
        check_types(self)
        if self.add < 1:
            raise InputError(f"--add must be at least 1, not {self.add}")
        if self.capacity_mbps is not None and not SMALLEST <= self.capacity_mbps <= LARGEST:
            raise InputError(
                f"--capacity-mbps must be between {SMALLEST:g} and {LARGEST:g}, "
                f"not {self.capacity_mbps:g}"
            )


def check_count(name: str, count: int | None) -> None:
    if count is not None and not 1 <= count <= _MOST_RUNS:
        raise InputError(f"the number of {name} must be from 1 to {_MOST_RUNS}, not {count}")


def refuse_without_packets(*flags: str) -> None:
    if flags:
        raise InputError(
            f"without --backend simulator a sweep sends no packets, so {listed(flags)} would do "
            "nothing"
        )
