"""A user's own planning function."""

import linecache
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, field, replace
from functools import cache
from inspect import signature
from operator import index
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from control_plane.errors import AlgorithmFailed
from control_plane.planning.model.plan import Algorithm, Decision, Options, Route
from p4steer_base.errors import InputError, unknown
from p4steer_base.text import read_text
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

DEFAULT_FUNCTION = "plan"
Way = TypeVar("Way", Decision, Route)


@dataclass(frozen=True)
class State:
    """What an algorithm gets if it has a keyword `state`.

    Under --replan-every it is then called every period, with the flows at their measured rates.
    `time_s` counts from when the slot's traffic began, and `plan` is the one in force. `link_mbps`
    is what each link carried in the last period, and `middlebox_mbps` what those rates give each
    middlebox. For any other plan, these are 0 or empty. `memory` is kept between all calls.
    """

    time_s: float = 0.0
    plan: tuple[Decision, ...] = ()
    link_mbps: Mapping[tuple[str, str], float] = field(default_factory=dict)
    middlebox_mbps: Mapping[str, float] = field(default_factory=dict)
    memory: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class UserAlgorithm:
    """It carries its source, so that a worker on another machine needs no copy of the file."""

    path: str
    function: str
    source: str
    memory: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def takes_state(self) -> bool:
        return _takes_state(load_function(self))

    def __call__(
        self,
        topology: Topology,
        flows: Sequence[Macroflow],
        options: Options,
        state: State | None = None,
    ) -> list[Decision]:
        function = load_function(self)
        try:
            with redirect_stdout(sys.stderr):  # Standard output may be for JSON alone.
                items = _items(function(topology, flows, options, **_keywords(self, state)))
        except (Exception, SystemExit) as error:
            raise AlgorithmFailed(f"{self.function} failed:\n{self.trace(error)}") from error
        return [_checked(item, f"{self.path}: {self.function}") for item in items]

    def trace(self, error: BaseException) -> str:
        """The traceback from the user's own code on."""
        frames = error.__traceback__
        while frames and frames.tb_frame.f_code.co_filename != self.path:
            frames = frames.tb_next
        return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


@dataclass(frozen=True)
class Checked:
    """A function that was passed in from Python, held to the same answers as one in a file."""

    function: Callable[..., Any]
    memory: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def takes_state(self) -> bool:
        return _takes_state(self.function)

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __call__(
        self,
        topology: Topology,
        flows: Sequence[Macroflow],
        options: Options,
        state: State | None = None,
    ) -> list[Decision]:
        try:
            items = _items(self.function(topology, flows, options, **_keywords(self, state)))
        except Exception as error:
            raise AlgorithmFailed(f"{self.name} failed: {error!r}") from error
        return [_checked(item, self.name) for item in items]


def _takes_state(function: Callable[..., Any]) -> bool:
    try:
        return "state" in signature(function).parameters
    except ValueError:  # It is not written in Python.
        return False


def _keywords(algorithm: UserAlgorithm | Checked, state: State | None) -> dict[str, State]:
    given = replace(state or State(), memory=algorithm.memory)
    return {"state": given} if algorithm.takes_state else {}


def _items(answer: Any) -> list[Any]:
    return list(answer) if isinstance(answer, Iterable) else [answer]


def _checked(item: Any, who: str) -> Decision:
    """The user's Decision, with tuples and Python's numbers in place of lists and NumPy's."""
    try:
        if not (isinstance(item, Decision) and isinstance(item.id + item.reason, str)):
            raise TypeError
        routes = tuple(replace(_plain(each), share=float(each.share)) for each in item.routes)
        return replace(_plain(item), routes=routes)
    except (TypeError, ValueError, AttributeError):
        raise AlgorithmFailed(
            f"{who} must give a p4steer.Decision for each flow, with switch ids as its route and "
            f"whole numbers as its hops, but gave {item!r:.200}"
        ) from None


def _plain(way: Way) -> Way:
    if not (isinstance(way.route, list | tuple) and all(isinstance(e, str) for e in way.route)):
        raise TypeError
    return replace(
        way,
        route=tuple(map(str, way.route)),
        middlebox_hop=None if way.middlebox_hop is None else index(way.middlebox_hop),
        report_hop=index(way.report_hop),
        function_hops=tuple(map(index, way.function_hops)),
    )


def resolve_algorithm(name: str) -> str | Algorithm:
    """FILE.py:FUNCTION, or FILE.py for its function `plan`. Any other name is left as it is."""
    file, _, function = (
        (name, "", DEFAULT_FUNCTION) if name.endswith(".py") else name.rpartition(":")
    )
    if not file.endswith(".py"):
        return name
    algorithm = UserAlgorithm(str(Path(file).absolute()), function, read_text(Path(file)))
    load_function(algorithm)
    return algorithm


@cache
def load_function(algorithm: UserAlgorithm) -> Callable[..., Any]:
    """Run the user's file, and give the function from it. Raises InputError."""
    path = Path(algorithm.path)
    module = ModuleType(f"p4steer_user_{path.stem}")
    sys.modules[module.__name__] = module
    module.__file__ = algorithm.path
    linecache.cache[algorithm.path] = (0, None, algorithm.source.splitlines(True), algorithm.path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # For the user's other modules; ours come first.
    try:
        with redirect_stdout(sys.stderr):
            exec(compile(algorithm.source, algorithm.path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{path}: cannot be loaded:\n{algorithm.trace(error)}") from error
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if algorithm.function not in functions:
        raise InputError(f"{path}: {unknown('function', algorithm.function, functions)}")
    found: Callable[..., Any] = functions[algorithm.function]
    return found
