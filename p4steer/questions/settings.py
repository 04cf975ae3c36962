"""The settings of `whatif` and `place`: a field is a flag, and a keyword in Python."""

from dataclasses import dataclass

from p4steer_base.errors import InputError
from p4steer_base.settings import check_types, setting
from topologies.schema import LARGEST, SMALLEST

DEFAULT_ALGORITHM = "headroom"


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
            raise InputError("--jobs is for this machine, so it does not go with --scheduler")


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
