"""Start-up and scale.

These have no counterpart in the peer. Times are the best of up to five runs.
"""

from __future__ import annotations

import compileall
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
from common import mixed_vine, run, table, timed

import vinefuse as vf

LONG_FIT = """
import vinefuse as vf
u = vf.StandardCopula("clayton", 8, theta=1).sample(1_000_000, rng=0)
vf.Vine.fit(u[:200], "all")
print(flush=True)
vf.Vine.fit(u, "all", workers={})
"""


def startup(arguments: Namespace) -> None:
    """The README's examples, each as a whole process.

    Python's bytecode is at hand, as it is in an installed package. The first example draws the picture below.
    """
    root = Path(__file__).parents[1]
    events, fusion, engine = re.findall(r"```python\n(.*?)```", (root / "README.md").read_text(), re.S)
    compileall.compile_dir(Path(vf.__file__).parent, quiet=1)

    def row(name, example):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(root / "examples", Path(folder, "examples"))
            command, environment = [sys.executable, "-c", example], {**os.environ, "NUMBA_CACHE_DIR": folder}
            work = partial(subprocess.run, command, cwd=folder, env=environment, capture_output=True, check=True)
            times = [f"{timed(work, count, patience=12)[0]:.1f}" for count in (1, 3)]
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, arguments.out / "pump.png")
            return [name, *times]

    libraries = "import numba, numpy, scipy.special"
    cases = {
        "From quiet recordings to events, with pandas and a plot": events,
        "Fusing decisions": fusion,
        'The same, and then `model="auto"`': fusion + 'vf.Detector.fit(h0, h1, model="auto", bits=2)',
        "The engine alone": engine,
        f"Only `{libraries}`": libraries,
    }
    table(["Program", "Empty cache (s)", "Afterwards (s)"], (row(*case) for case in cases.items()))
    print("![Events on a simulated pump](pump.png)\n")


def deciding(arguments: Namespace) -> None:
    """Scoring by a table.

    Millions of instants a second that `llr` takes for 10 sensors, by the type of the decisions.
    """
    rng = np.random.default_rng(0)
    rule = vf.FusionRule(*rng.dirichlet(np.ones(1024), 2).reshape(2, *[2] * 10))
    decisions, types = rng.integers(2, size=(5_000_000, 10)), ["bool", "int16", "int64", "float64"]
    table(types, [[f"{5 / timed(partial(rule.llr, decisions.astype(kind)))[0]:.0f}" for kind in types]])


def growth(arguments: Namespace) -> None:
    """Ten times the rows, on 10 variables."""
    vine = mixed_vine(10)
    u = vine.sample(1_000_000, rng=0)
    jobs = [("fit", vf.Vine.fit, 5000), ("fit", vf.Vine.fit, 50_000), ("log-density", vine.logpdf, 100_000)]
    jobs.append(("sampling", lambda x: vine.sample(len(x)), 100_000))

    def row(name, work, n):
        small, large = (timed(partial(work, u[:rows]), patience=8)[0] for rows in (n, 10 * n))
        return [name, n, f"{small:.3g}", f"{large:.3g}", f"{large / small:.1f}"]

    table(["Work", "Rows", "Time (s)", "At ten times (s)", "Factor"], (row(*job) for job in jobs))


def size(arguments: Namespace) -> None:
    """Large jobs."""
    vine, wide = mixed_vine(30), mixed_vine(200, depth=3).sample(2000, rng=0)
    u = vine.sample(1_000_000, rng=0)
    vine.logpdf(u[:1])

    def extra_memory(work):
        tracemalloc.start()
        result = work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return f"{(peak - result.nbytes) / 1e6:.1f} MB beyond input and output"

    rows = [
        ["Log-density of 1,000,000 x 30", extra_memory(partial(vine.logpdf, u))],
        ["Sampling 1,000,000 x 30", extra_memory(partial(vine.sample, len(u)))],
        ["Fit of 2,000 x 200, three trees", f"{timed(partial(vf.Vine.fit, wide, truncation=3))[0]:.1f} s"],
    ]
    table(["Job", "Cost"], rows)


def interruption(arguments: Namespace) -> None:
    """Interruption.

    The time from Ctrl-C to the end of the process, while all families are fitted to 1,000,000 x 8.
    """

    def delay(workers, wait):
        command = [sys.executable, "-c", LONG_FIT.format(workers)]
        listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job would ignore it
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, preexec_fn=listen) as child:
            child.stdout.readline()
            time.sleep(wait)
            child.send_signal(signal.SIGINT)
            return timed(child.wait, 1)[0]

    rows = ([workers, f"{max(delay(workers, wait) for wait in (1, 3, 5)):.2f}"] for workers in (1, 2))
    table(["Threads", "Longest of three (s)"], rows)


if __name__ == "__main__":
    run(__doc__, startup, deciding, growth, size, interruption)
