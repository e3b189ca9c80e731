"""Compilation on a second core. numba compiles one function at a time in a process, so it takes a second process."""

from __future__ import annotations

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from .disk import first_to_claim


@cache
def compile_ahead(module: str) -> None:
    """Once for each installation, run a module in another process, which leaves its machine code in the cache on disk.

    Nothing waits for that process, and it is stopped when this one ends.
    """
    ordinary = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    if not (ordinary and first_to_claim(module)):
        return
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_NUM_THREADS": "1"}
    with suppress(OSError):
        quiet = subprocess.DEVNULL
        helper = subprocess.Popen(
            [sys.executable, "-P", "-m", module], env=environment, stdin=quiet, stdout=quiet, stderr=quiet
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)
