"""Long work: optional packages, progress bars, and seeded repetitions on any executor."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from threading import Lock
from types import ModuleType
from typing import TypeVar

import numpy as np

from ._numerics.arrays import Seed
from ._numerics.parallel import each

Result = TypeVar("Result")

_BATCHES = 100


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = {"sklearn": "scikit-learn"}.get(module, module.partition(".")[0])
        raise ImportError(
            f"this part of vinefuse needs {package}. Install it with `pip install {package}`, "
            f"or with `pip install '.[{extra}]'` in vinefuse's source folder"
        ) from error


@contextmanager
def progress_bar(show: bool, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """Yields a function, safe in any thread, that advances the bar."""
    if not show:
        yield lambda steps: None
        return
    lock = Lock()
    with require("tqdm.auto", "progress").tqdm(total=total, unit=unit) as bar:

        def advance(steps: int) -> None:
            with lock:
                bar.update(steps)

        yield advance


def _run_batch(task: Callable[[np.random.Generator], Result], seeds: Sequence[list[int]]) -> list[Result]:
    return [task(np.random.default_rng(seed)) for seed in seeds]


def repeat(
    task: Callable[[np.random.Generator], Result], count: int, rng: Seed, executor: Executor | None, progress: bool
) -> list[Result]:
    """Run a picklable task `count` times. Each run has its own seed, so it does not matter where it runs."""
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()"
        )
    root, size = int(np.random.default_rng(rng).integers(2**63)), -(-count // _BATCHES)
    seeds = [[root, k] for k in range(count)]
    batches = [seeds[start : start + size] for start in range(0, count, size)]
    with progress_bar(progress, count, "run") as advance:

        def counted(results: list[Result]) -> list[Result]:
            advance(len(results))
            return results

        if executor is None:
            done = each(lambda batch: counted(_run_batch(task, batch)), batches, None)
        else:
            done = [counted(results) for results in executor.map(partial(_run_batch, task), batches)]
    return [result for results in done for result in results]
