"""Pictures. Each function draws on the Axes or Figure that it is given, or on a new one, and returns it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from scipy import special

from ._core.optional import require
from ._core.settings import integer
from ._core.tables import Data, read_rows
from .fusion import Detector, FusionRule, Roc
from .fusion.models._statistic import model_of
from .fusion.models._table import table_of
from .pair import PairCopula
from .vine import Edge, Vine
from .vine._edges import edge_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["contour", "patterns", "roc", "trees"]

_pyplot = require("matplotlib.pyplot", "plot")


def _axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return ax or _pyplot.subplots(figsize=size, layout="constrained")[1]


def roc(curves: Roc | Mapping[str, Roc], ax: Axes | None = None, *, log: bool = False, **style: Any) -> Axes:
    """One ROC, or several under their labels. `log` makes the false-alarm axis logarithmic, from 1e-4."""
    ax = _axes(ax, (5, 4.5))
    if not ax.lines:
        ax.plot(*[np.geomspace(1e-6, 1, 200)] * 2, color="0.75", linewidth=0.8)
    for label, curve in (curves if isinstance(curves, Mapping) else {"": curves}).items():
        pf, pd = curve.pf, curve.pd
        if log:  # the lines between operating points are straight on a linear axis only
            places = np.searchsorted(pf, extra := np.geomspace(1e-6, 1, 400)[:-1])
            pf, pd = np.insert(pf, places, extra), np.insert(pd, places, np.interp(extra, pf, pd))
        ax.plot(pf, pd, **{"label": label and f"{label} (AUC {curve.auc:.3f})", **style})
    ax.set(xlabel="False-alarm rate $P_F$", ylabel="Detection rate $P_D$", ylim=(0, 1.02))
    ax.set(xscale="log" if log else "linear", xlim=(1e-4 if log else -0.02, 1))
    if ax.get_legend_handles_labels()[1]:
        ax.legend(loc="best" if log else "lower right", fontsize="small")
    return ax


def _family(copula: PairCopula) -> str:
    return copula.family + (f" {copula.rotation}°" if copula.rotation else "")


def trees(vine: Vine, figure: Figure | None = None, *, depth: int = 3) -> Figure:
    """The first `depth` trees, each edge with its family and Kendall's tau."""
    depth = min(integer(depth, "depth"), vine.truncation)
    side = min(2.2 + 0.45 * vine.dim, 14)
    figure = figure or _pyplot.figure(figsize=(side * depth, side), layout="constrained")
    labels = {frozenset([v]): vine.names[v] if vine.names else str(v) for v in range(vine.dim)}
    for level, ax in enumerate(figure.subplots(1, depth, squeeze=False)[0], 1):
        graph = nx.Graph()
        for edge in (edge for edge in vine.edges if edge.tree == level):
            graph.add_edge(*(frozenset([v, *edge.conditioning]) for v in edge.conditioned), edge=edge)
            labels[frozenset(edge.conditioned + edge.conditioning)] = edge_label(edge, vine.names).replace(
                " | ", "\n| "
            )
        places = nx.kamada_kawai_layout(graph)
        for a, b, edge in graph.edges(data="edge"):
            _draw_edge(ax, np.array([places[a], places[b]]), edge)
        box = {"boxstyle": "round", "facecolor": "#e3eefa", "edgecolor": "C0"}
        for node, (x, y) in places.items():
            ax.text(x, y, labels[node], ha="center", va="center", fontsize=8, bbox=box)
        ax.set_title(f"Tree {level}")
        ax.margins(0.12)
        ax.set_axis_off()
    return figure


def _draw_edge(ax: Axes, ends: Any, edge: Edge) -> None:
    tau, box = edge.copula.tau, {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.85}
    ax.plot(*ends.T, color="0.55", linewidth=0.6 + 4 * abs(tau))
    x, y = ends.mean(axis=0)
    ax.text(x, y, f"{_family(edge.copula)}\n$\\tau$ = {tau:.2f}", ha="center", va="center", fontsize=7, bbox=box)


def contour(copula: PairCopula, u: Data | None = None, ax: Axes | None = None) -> Axes:
    """A pair copula's density with standard normal margins, over the normal scores of the data `u`."""
    ax, z, names = _axes(ax, (4.5, 4.5)), np.linspace(-3.5, 3.5, 161), ("u1", "u2")
    if u is not None:
        data = read_rows(u, "u", 2).on_copula_scale()
        x, y = special.ndtri(data.values).T
        ax.scatter(x, y, s=4, color="0.6", alpha=0.5, linewidths=0)
    grid = np.stack(np.meshgrid(z, z), axis=-1).reshape(-1, 2)
    density = copula.pdf(special.ndtr(grid)) * np.exp(-0.5 * (grid**2).sum(axis=1)) / (2 * np.pi)
    ax.contour(z, z, density.reshape(len(z), -1), levels=[0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.25], colors="C0")
    first, second = (u is not None and data.names) or names
    ax.set(xlabel=f"Normal score of {first}", ylabel=f"Normal score of {second}", xlim=z[[0, -1]], ylim=z[[0, -1]])
    ax.set(title=f"{_family(copula)}, $\\tau$ = {copula.tau:.2f}", aspect="equal")
    return ax


def patterns(rule: FusionRule | Detector, ax: Axes | None = None, *, most: int = 32) -> Axes:
    """The probabilities of the `most` likeliest patterns under both hypotheses, by rising likelihood ratio."""
    rule = rule.rule if isinstance(rule, Detector) else rule
    p0, p1 = rule.p0.ravel(), rule.p1.ravel()
    shown = np.argsort(-(p0 + p1), kind="stable")[: integer(most, "most")]
    shown = shown[np.argsort(table_of(model_of(rule)).ratios.ravel()[shown], kind="stable")]
    ax, x = _axes(ax, (3.5 + 0.22 * len(shown), 4)), np.arange(len(shown))
    ax.bar(x - 0.2, p0[shown], 0.4, label="$H_0$")
    ax.bar(x + 0.2, p1[shown], 0.4, label="$H_1$")
    joiner = " " if max(rule.p0.shape) > 10 else ""
    digits = [joiner.join(map(str, pattern)) for pattern in zip(*np.unravel_index(shown, rule.p0.shape), strict=True)]
    ax.set_xticks(x, digits, rotation=90 * (len(shown) * rule.sensors > 30), family="monospace")
    sensors = f" of {', '.join(rule.names)}" if rule.names else ""
    ax.set(yscale="log", ylabel="Probability", xlabel=f"Decisions{sensors}")
    ax.legend()
    return ax
