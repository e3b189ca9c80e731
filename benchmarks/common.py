"""What the benchmarks share: options, Markdown tables, clocks and a random mixed vine."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyvinecopulib as pv

import vinefuse as vf

CLASSIC = ["independence", "gaussian", "student", "clayton", "gumbel", "frank", "joe"]


def options(description: str | None, parts: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder of the public data sets; without it they are left out")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for pictures")
    parser.add_argument("--quick", action="store_true", help="fewer repetitions, and so rougher figures")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    arguments = parser.parse_args()
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"--data: {arguments.data} is not a folder")
    return arguments


def run(description: str | None, *parts: Callable[[argparse.Namespace], None]) -> None:
    """The main function of a benchmark. Each part prints under the first line of its docstring."""
    arguments = options(description, [part.__name__ for part in parts])
    for part in parts:
        if part.__name__ in arguments.only:
            print(f"\n## {part.__doc__.splitlines()[0]}\n", flush=True)
            part(arguments)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints each row as soon as it is there."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def save(figure: Any, arguments: argparse.Namespace, name: str) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / f"{name}.png", dpi=90)
    print(f"Wrote {arguments.out / name}.png")


def timed(work: Callable[[], Any], repeats: int = 5, patience: float = 4.0) -> tuple[float, Any]:
    """The best time of several runs, of which the first also warms up. Slow work is not repeated."""
    times = []
    while len(times) < repeats and sum(times) < patience:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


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
