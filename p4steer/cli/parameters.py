"""Turning a command's settings into flags.

A parameter whose type is a dataclass of settings stands for a flag for each field. The command
gets that dataclass, made of the flags that were given.
"""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from typer.core import TyperCommand

from p4steer.views.exits import reporting_errors
from p4steer_base.errors import warn
from p4steer_base.settings import flag_of

Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]


@dataclass(frozen=True)
class Only:
    """In `Annotated[Settings, Only(...)]`, the fields that a command takes."""

    names: str


@dataclass(frozen=True)
class Without:
    """The fields that it does not take, or declares in a way of its own."""

    names: str


@dataclass(frozen=True)
class AsGiven:
    """The command gets a dict of the given fields, to lay over other settings."""


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(each.partition("=")[0] for each in args)
        for parameter in self.params:
            flag = parameter.opts[0]
            if given[flag] > 1 and not (parameter.multiple or getattr(parameter, "is_flag", True)):
                warn(f"{flag} is given {given[flag]} times, and only the last counts")
        return super().parse_args(ctx, args)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Report a command's errors, and spell its settings out as flags."""
    signature, parameters = inspect.signature(function), list[inspect.Parameter]()
    groups: dict[str, tuple[Callable[..., Any], list[str]]] = {}
    for each in signature.parameters.values():
        kind, *marks = get_args(a) if get_origin(a := each.annotation) is Annotated else (a,)
        if is_dataclass(kind):
            taken = list(_fields_taken(kind, marks))
            make: Any = dict if AsGiven() in marks else kind
            groups[each.name] = make, [field.name for field in taken]
            parameters += map(_parameter, taken)
        else:
            parameters.append(each.replace(kind=each.KEYWORD_ONLY))

    @functools.wraps(function)
    def run(**arguments: Any) -> None:
        with reporting_errors():
            for group, (make, names) in groups.items():
                values = {name: arguments.pop(name) for name in names}
                arguments[group] = make(**{k: v for k, v in values.items() if v is not None})
            function(**arguments)

    run.__dict__["__signature__"] = signature.replace(parameters=parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _fields_taken(kind: Any, marks: list[Any]) -> Iterator["Field[Any]"]:
    for field in fields(kind):
        lists = (each for each in marks if isinstance(each, Only | Without))
        if all((field.name in each.names.split()) == isinstance(each, Only) for each in lists):
            yield field


def _parameter(field: "Field[Any]") -> inspect.Parameter:
    """Its default is None, so that a flag that was not given can be told from one that was."""
    kind: Any = list[str] if get_origin(field.type) is tuple else field.type
    literals = [each for each in (kind, *get_args(kind)) if get_origin(each) is Literal]
    metavar = "|".join(get_args(literals[0])) if literals else field.metadata["metavar"]
    kind = str if literals else kind  # Its settings answer a slip with the nearest choice.
    is_required, text = field.default is MISSING, field.metadata["text"]
    has_default = not is_required and field.default not in (None, ()) and kind is not bool
    if has_default and "Default:" not in text:
        text += f" Default: {field.default:{'g' if kind is float else ''}}."
    option = typer.Option(flag_of(field), help=text, metavar=metavar or None)
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if is_required else None,
        annotation=Annotated[kind if is_required else kind | None, option],
    )
