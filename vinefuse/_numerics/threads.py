"""Work on several threads, with results in order and a prompt stop on Ctrl-C.

Threads live only as long as one call, so there is no pool for a fork to inherit.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()
_limit: ContextVar[int | None] = ContextVar("limit", default=None)


def _available() -> int:
    """The cores that this process may run on, or fewer if a job scheduler has said so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for variable in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        setting = os.environ.get(variable, "").partition(",")[0].strip()  # OpenMP takes a list, outermost level first
        if setting.isdecimal() and int(setting) > 0:
            cores = min(cores, int(setting))
    return cores


@contextmanager
def at_most(workers: int | None) -> Iterator[None]:
    """Let all work inside that names no number of threads use this many."""
    token = _limit.set(thread_count(workers))
    try:
        yield
    finally:
        _limit.reset(token)


def thread_count(workers: int | None) -> int:
    """The number of threads to use. None means as many as an enclosing `at_most`, or else the machine, allows."""
    if workers is None:
        return _limit.get() or _available()
    if not isinstance(workers, Integral) or workers < 1:
        raise ValueError(f"workers must be a positive integer or None, not {workers!r}")
    return int(workers)


def checkpoint() -> None:
    """Abandon the current task if the call that started it has failed or been interrupted."""
    stop = getattr(_worker, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


def each(task: Callable[[Item], Result], items: Sequence[Item], workers: int | None) -> list[Result]:
    """``[task(item) for item in items]``. Within another task it stays on that task's thread."""
    threads = min(thread_count(workers), len(items))
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))

    def drain() -> None:
        for position in queue:
            checkpoint()
            results[position] = task(items[position])

    if threads < 2 or hasattr(_worker, "stop"):
        drain()
        return results

    stop = threading.Event()

    def share() -> None:
        _worker.stop = stop
        try:
            drain()
        except CancelledError:
            pass  # the thread that failed reports why
        except BaseException:
            stop.set()
            raise
        finally:
            del _worker.stop

    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            helpers = [pool.submit(share) for _ in range(threads - 1)]
            share()
            for helper in helpers:
                helper.result()
        finally:
            stop.set()
    return results
