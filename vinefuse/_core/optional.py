"""Optional dependencies, and the progress bar that needs one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from threading import Lock
from types import ModuleType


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
