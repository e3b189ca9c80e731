"""Work on several threads, with results in order and a prompt stop on Ctrl-C.

Threads live only as long as one call, so there is no pool for a fork to inherit.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from numbers import Integral
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


def thread_count(workers: int | None) -> int:
    """The number of threads to use. None means one for each available core."""
    if workers is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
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
