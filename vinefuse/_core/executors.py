"""Long work on threads or on any executor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TypeVar

import numpy as np

from .._numerics.arrays import Seed
from .._numerics.threads import each
from .optional import progress_bar

Item = TypeVar("Item")
Result = TypeVar("Result")

_BATCHES = 100


def check_executor(executor: Executor | None) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()"
        )


def spread(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    executor: Executor | None,
    workers: int | None,
    advance: Callable[[int], None],
) -> list[Result]:
    """``[task(item) for item in items]`` on the executor, or else on threads, with a step of progress each."""
    check_executor(executor)

    def counted(result: Result) -> Result:
        advance(1)
        return result

    if executor is None:
        return each(lambda item: counted(task(item)), items, workers)
    return [counted(result) for result in executor.map(task, items)]


def _run_batch(task: Callable[[np.random.Generator], Result], seeds: Sequence[list[int]]) -> list[Result]:
    return [task(np.random.default_rng(seed)) for seed in seeds]


def repeat(
    task: Callable[[np.random.Generator], Result], count: int, rng: Seed, executor: Executor | None, progress: bool
) -> list[Result]:
    """Run a picklable task `count` times. Each run has its own seed, so it does not matter where it runs."""
    root, size = int(np.random.default_rng(rng).integers(2**63)), -(-count // _BATCHES)
    seeds = [[root, k] for k in range(count)]
    batches = [seeds[start : start + size] for start in range(0, count, size)]
    with progress_bar(progress, count, "run") as advance:
        sizes = iter([len(batch) for batch in batches])
        done = spread(partial(_run_batch, task), batches, executor, None, lambda _: advance(next(sizes)))
    return [result for results in done for result in results]
