"""Spreading tasks over this machine's cores, or over a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from multiprocessing.connection import Connection
from typing import TypeVar

from data_plane.child import ProcessFailed
from p4steer.evaluation.source import source_digest
from p4steer_base.errors import InputError, warn

_CONNECT_TIMEOUT_S = 10
_ONE_AT_A_TIME = threading.Lock()

Outcome = TypeVar("Outcome")
Tasks = Mapping[str, Callable[[], Outcome]]
"""By its key, a call that can be pickled."""
Finished = Generator[tuple[str, Outcome], None, None]


def on_this_machine(tasks: Tasks[Outcome], jobs: int | None) -> Finished[Outcome]:
    """Each task's key and outcome, as it finishes. No worker outlives this generator."""
    context = multiprocessing.get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    count = min(len(tasks), jobs or cores or 1)
    pool = ProcessPoolExecutor(count, context, _start_worker, (watched,))
    try:
        futures = {pool.submit(task): key for key, task in tasks.items()}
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

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def on_dask(tasks: Tasks[Outcome], scheduler: str) -> Finished[Outcome]:
    """The same on a Dask scheduler's workers, which need the same p4steer installed."""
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
            from p4steer.evaluation import source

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
        futures = {
            client.submit(perform, pickle.dumps(partial(_alone, task)), key=f"p4steer-{key}"): key
            for key, task in tasks.items()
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
