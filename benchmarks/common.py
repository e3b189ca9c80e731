"""What the benchmarks share: options, Markdown tables, clocks and a random mixed vine."""

from __future__ import annotations

import argparse
import inspect
import io
import os
import platform
import re
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import redirect_stdout
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyvinecopulib as pv
from scipy import signal, stats

import vinefuse as vf

CLASSIC = ["independence", "gaussian", "student", "clayton", "gumbel", "frank", "joe"]


def options(description: str | None, parts: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder of the public data sets; without it they are left out")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the page and its pictures")
    parser.add_argument("--quick", action="store_true", help="fewer repetitions, and so rougher figures")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    arguments = parser.parse_args()
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"--data: {arguments.data} is not a folder")
    return arguments


def run(description: str | None, *parts: Callable[[argparse.Namespace], None]) -> None:
    """The main function of a benchmark. What its parts print becomes a Markdown page, which the manual includes.

    A part's docstring gives its heading and its method. With --only, the page keeps its other sections.
    """
    arguments, script = options(description, [part.__name__ for part in parts]), Path(sys.argv[0])
    page = arguments.out / f"{script.stem}.md"
    earlier = page.read_text(encoding="utf-8") if page.exists() and len(arguments.only) < len(parts) else ""
    sections = dict(re.findall(r"<!-- (\w+) -->\n(.*?)(?=<!-- \w+ -->|\Z)", earlier, re.S))
    arguments.out.mkdir(parents=True, exist_ok=True)
    for part in (part for part in parts if part.__name__ in arguments.only):
        with redirect_stdout(copy := _Copy(sys.stdout)):
            print(_heading("##", part.__doc__), flush=True)
            part(arguments)
        sections[part.__name__] = copy.getvalue().rstrip() + "\n\n"
        origin = f"`benchmarks/{script.name}{' --quick' * arguments.quick}` wrote this page, on {_machine()}."
        body = (f"<!-- {p.__name__} -->\n{sections[p.__name__]}" for p in parts if p.__name__ in sections)
        text = f"{_heading('#', description)}\n{textwrap.fill(origin, 120)}\n\n{''.join(body)}"
        page.write_text(text.rstrip() + "\n", encoding="utf-8")


class _Copy(io.StringIO):
    """Keeps what is printed, and shows it too."""

    def __init__(self, screen: Any) -> None:
        super().__init__()
        self.screen = screen

    def write(self, text: str) -> int:
        print(text, end="", file=self.screen, flush=True)
        return super().write(text)


def _heading(level: str, docstring: str | None) -> str:
    title, _, method = inspect.cleandoc(docstring or "").partition("\n")
    return f"{level} {title.rstrip('.')}\n" + (f"\n{method.strip()}\n" if method.strip() else "")


def _machine() -> str:
    facts = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "scikit-learn", "pyvinecopulib")
    )
    processor = named[1] if named else platform.processor()
    system = f"{platform.system()}, with Python {platform.python_version()}"
    return f"{os.cpu_count()} cores of {processor} under {system}, {packages}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints each row as soon as it is there."""
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |", flush=True)
    print()


def save(figure: Any, arguments: argparse.Namespace, name: str, caption: str | None = None) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / f"{name}.png", dpi=90)
    print(f"![{caption or name}]({name}.png)\n")


def timed(work: Callable[[], Any], repeats: int = 5, patience: float = 4.0) -> tuple[float, Any]:
    """The best time of several runs, of which the first also warms up. Slow work is not repeated."""
    times = []
    while len(times) < repeats and sum(times) < patience:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def race(ours, peer, calls=1) -> tuple[list[str], object, object]:
    """The best time of each side in the same number of runs: five, or fewer once they have taken eight seconds."""
    ours()  # compiles, if need be
    times, results = [], [None, None]
    while len(times) < 5 and np.sum(times) < 8:
        times.append([])
        for side, work in enumerate((ours, peer)):
            start = time.perf_counter()
            for _ in range(calls):
                results[side] = work()
            times[-1].append(time.perf_counter() - start)
    our_time, peer_time = np.min(times, axis=0) / calls
    return [f"{our_time:.3g}", f"{peer_time:.3g}", f"{peer_time / our_time:.1f}"], *results


def peer_families(names: Iterable[str]) -> list[Any]:
    return [getattr(pv.BicopFamily, "indep" if name == "independence" else name) for name in names]


def mixed_vine(dim: int, seed: int = 0, depth: int | None = None) -> vf.Vine:
    """A random structure. Each edge has one of the six classic families, and a tau that fades with its tree."""
    empty = pv.Vinecop.from_structure(structure=pv.RVineStructure.sample(dim, seeds=[seed + 1]))
    structure, rng, pairs = vf.Vine.from_vinecopulib(empty.to_json()).structure, np.random.default_rng(seed), {}
    matrix = structure.matrix - 1
    for tree in range(1, (depth or dim - 1) + 1):
        for k in range(dim - tree):
            family, tau = rng.choice(CLASSIC[1:]), rng.uniform(0.3, 0.7) / tree * rng.choice([1, 1, -1])
            turn = rng.choice([0, 180] if tau > 0 else [90, 270]) if family in ("clayton", "gumbel", "joe") else 0
            fixed = {"nu": rng.uniform(3, 10)} if family == "student" else {}
            pairs[matrix[dim - tree, k], matrix[k, k]] = vf.PairCopula.from_tau(family, tau, turn, **fixed)
    return vf.Vine(structure, pairs)


def poisson_counts() -> vf.Intervals:
    """Six dependent Poisson columns of 3,000 rows, with means from 1 to 8."""
    margins = stats.poisson(np.linspace(1, 8, 6))
    x = margins.ppf(mixed_vine(6).sample(3000, rng=0))
    return vf.Intervals(margins.cdf(x - 1), margins.cdf(x))


def autoregression(rng: np.random.Generator, rows: int, sensors: int, memory: float) -> np.ndarray:
    """Standard normal sensors with a correlation of 0.36, and the autocorrelation `memory`."""
    shocks = 0.8 * rng.normal(size=(rows + 200, sensors)) + 0.6 * rng.normal(size=(rows + 200, 1))
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks, axis=0)[200:]
