"""Making many plans, here or on the workers that sweeps use."""

import time
import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

from p4steer.evaluation.workers import on_dask, on_this_machine
from p4steer.inputs.scenario import Scenario
from p4steer.questions.settings import Workers
from p4steer_base.errors import InputError

Outcome = TypeVar("Outcome")

# A worker takes a second or two to start, so less work than this is done sooner without one.
_WORTH_WORKERS_S = 8.0


def for_workers(scenario: Scenario, workers: Workers) -> Scenario:
    """A copy that can be sent to them. Each loads a user's algorithm from its file by itself."""
    if scenario.function and workers != Workers(jobs=1):
        raise InputError(
            "workers cannot be sent a function; name it as FILE.py:FUNCTION, or leave out jobs "
            "and scheduler"
        )
    return scenario if workers == Workers(jobs=1) else replace(scenario)


def in_order(
    tasks: Sequence[Callable[[], Outcome]], workers: Workers
) -> Generator[Outcome, None, None]:
    """The outcomes in the order of their tasks, so that no answer depends on who finished first."""
    done, started = 0, time.process_time()
    while done < len(tasks) and not workers.scheduler and workers.jobs in (None, 1):
        left_s = (time.process_time() - started) / max(1, done) * (len(tasks) - done)
        if workers.jobs is None and left_s > _WORTH_WORKERS_S and len(tasks) - done > 1:
            break
        yield tasks[done]()
        done += 1
    # A scheduler takes tasks with the same key to be the same task.
    rest, early = {uuid.uuid4().hex: task for task in tasks[done:]}, dict[str, Outcome]()
    if not rest:
        return
    scheduler = workers.scheduler
    finished = on_dask(rest, scheduler) if scheduler else on_this_machine(rest, workers.jobs)
    with closing(finished):
        for key in rest:
            while key not in early:
                early.update([next(finished)])
            yield early.pop(key)
