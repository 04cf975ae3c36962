"""The compiled queue of events: a heap with four children a place. Those past its end say NEVER."""

from typing import Any

from data_plane.simulator.compiled import inlined
from data_plane.simulator.records import EVENT_BYTES, NEVER, event_at

CHILDREN = 4


@inlined
def event_in(world: Any, place: int) -> Any:
    return event_at(world.events + place * EVENT_BYTES)


@inlined
def _earliest_child(world: Any, place: int) -> int:
    """It has no branch, since none could be predicted."""
    first = CHILDREN * place + 1
    a, b = event_in(world, first).time_ps, event_in(world, first + 1).time_ps
    c, d = event_in(world, first + 2).time_ps, event_in(world, first + 3).time_ps
    of_low, of_high = int(b < a), 2 + int(d < c)
    return first + of_low + (of_high - of_low) * int(min(c, d) < min(a, b))


@inlined
def schedule(world: Any, time_ps: int, subject: int, hint: int) -> None:
    """The event in hand keeps its place until a new one takes it. That saves a pass of the heap."""
    if world.has_gap:
        world.has_gap = 0
        here = _sifted_down(world, time_ps)
    else:
        world.event_count += 1
        here = _sifted_up(world, world.event_count - 1, time_ps)
    here.time_ps, here.subject, here.hint = time_ps, subject, hint


@inlined
def hasten(world: Any, time_ps: int, subject: int) -> None:
    """Bring this subject's event forward, if it is later. That takes a search of the heap."""
    close_gap(world)
    for place in range(world.event_count):
        if event_in(world, place).subject == subject and event_in(world, place).time_ps > time_ps:
            here = _sifted_up(world, place, time_ps)
            here.time_ps, here.subject, here.hint = time_ps, subject, 0


@inlined
def close_gap(world: Any) -> None:
    if world.has_gap:
        world.has_gap = 0
        world.event_count -= 1
        last = event_in(world, world.event_count)
        time_ps, last.time_ps = last.time_ps, NEVER
        if world.event_count:
            here = _sifted_down(world, time_ps)
            _copy(last, here)
            here.time_ps = time_ps


@inlined
def _sifted_up(world: Any, place: int, time_ps: int) -> Any:
    """Make room for an event of this time, at this place or nearer the first."""
    while place > 0 and event_in(world, (place - 1) >> 2).time_ps > time_ps:
        _copy(event_in(world, (place - 1) >> 2), event_in(world, place))
        place = (place - 1) >> 2
    return event_in(world, place)


@inlined
def _sifted_down(world: Any, time_ps: int) -> Any:
    """Make room for an event of this time, in place of the first."""
    place = level = 0
    while CHILDREN * place + 1 < world.event_count:
        child = _earliest_child(world, place)
        if time_ps <= event_in(world, child).time_ps:
            break
        _copy(event_in(world, child), event_in(world, place))
        world.risen[level], place, level = place, child, level + 1
    return event_in(world, place)


@inlined
def _copy(event: Any, to: Any) -> None:
    to.time_ps, to.subject, to.hint = event.time_ps, event.subject, event.hint
