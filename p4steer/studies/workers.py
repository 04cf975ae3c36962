"""Spreading tasks over this machine's cores, or over a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from functools import partial
from multiprocessing.connection import Connection
from typing import TypeVar

from data_plane.child import ProcessFailed
from p4steer.studies.settings import Workers
from p4steer.studies.source import source_digest
from p4steer_base.errors import InputError, warn, warn_only_once

# A worker takes a second or two to start, so less work than this is done sooner without one.
_WORTH_WORKERS_S = 8.0
_CONNECT_TIMEOUT_S = 10
_ONE_AT_A_TIME = threading.Lock()

Outcome = TypeVar("Outcome")
Finished = Generator[tuple[int, Outcome], None, None]


def spread(tasks: Sequence[Callable[[], Outcome]], workers: Workers) -> Finished[Outcome]:
    """Each task's number and outcome, as it finishes. No worker outlives this generator.

    Tasks are calls that can be pickled. By default they are done in this process, until the rest
    looks long enough for workers.
    """
    done, started = 0, time.process_time()
    while done < len(tasks) and not workers.scheduler and workers.jobs in (None, 1):
        left_s = (time.process_time() - started) / max(1, done) * (len(tasks) - done)
        if workers.jobs is None and left_s > _WORTH_WORKERS_S and len(tasks) - done > 1:
            break
        yield done, tasks[done]()
        done += 1
    if rest := dict(enumerate(tasks[done:], done)):
        address = workers.scheduler
        yield from _on_dask(rest, address) if address else _on_this_machine(rest, workers.jobs)


def in_order(
    tasks: Sequence[Callable[[], Outcome]], workers: Workers
) -> Generator[Outcome, None, None]:
    """The outcomes in the order of their tasks, so that no answer depends on who finished first."""
    early: dict[int, Outcome] = {}
    with closing(spread(tasks, workers)) as finished:
        for number in range(len(tasks)):
            while number not in early:
                early.update([next(finished)])
            yield early.pop(number)


def _on_this_machine(
    tasks: Mapping[int, Callable[[], Outcome]], jobs: int | None
) -> Finished[Outcome]:
    context = multiprocessing.get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    count = min(len(tasks), jobs or cores or 1)
    pool = ProcessPoolExecutor(count, context, _start_worker, (watched,))
    try:
        futures = {pool.submit(task): number for number, task in tasks.items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenProcessPool:
        raise ProcessFailed("a worker of the sweep died; run it again to resume") from None
    finally:
        lifeline.close()
        pool.shutdown()


def _start_worker(watched: Connection) -> None:
    """Leave Ctrl-C to the parent, and exit at once when the parent closes the pipe or dies."""

    def watch() -> None:
        watched.poll(None)
        os._exit(0)

    warn_only_once()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_dask(tasks: Mapping[int, Callable[[], Outcome]], scheduler: str) -> Finished[Outcome]:
    """The scheduler's workers need the same p4steer installed."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: .venv/bin/pip install -c constraints.txt -e '.[dask]'"
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    ours = source_digest()

    def perform(pickled: bytes) -> Outcome:
        """Nested, so that it travels whole: the worker's own p4steer is what is in doubt."""
        try:
            from p4steer.studies import source

            is_same = source.source_digest() == ours
        except (ImportError, AttributeError):
            is_same = False
        if not is_same:
            raise ImportError(name="p4steer", path=distributed.get_worker().address)
        outcome: Outcome = pickle.loads(pickled)()
        return outcome

    with client:
        if not client.nthreads():
            warn(f"the scheduler at {scheduler} has no workers yet; waiting for them")
        batch = uuid.uuid4().hex  # A scheduler takes tasks with the same key for the same task.
        futures = {
            client.submit(
                perform, pickle.dumps(partial(_alone, task)), key=f"p4steer-{batch}-{number}"
            ): number
            for number, task in tasks.items()
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            if isinstance(cause := future.exception(), ImportError) and cause.name == "p4steer":
                raise InputError(
                    f"the Dask worker at {cause.path} does not have the same p4steer as this "
                    "machine, so its figures would differ; install the same one there"
                )
            yield futures[future], future.result()


def _alone(task: Callable[[], Outcome]) -> Outcome:
    """A Dask worker may have many threads, and a task's CPU time is that of its whole process."""
    with _ONE_AT_A_TIME:
        return task()
