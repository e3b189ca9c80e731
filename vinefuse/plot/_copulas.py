"""Pictures of copulas. Densities are drawn with standard normal margins, on which they are easiest to read."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from scipy import special

from .._core.containers import Names
from .._core.copula import Copula
from .._core.observations import Sample, read_observations
from .._core.settings import integer, variable_number
from .._numerics.arrays import Floats, Seed
from .._numerics.folded import TINY, unfold, width
from .._numerics.kendall import kendall_tau, ranking
from ..joint._copula import JointCopula
from ..pair import PairCopula
from ..stationary._model import StationaryVine
from ..vine import Edge, Vine
from ..vine._edges import edge_label
from ._canvas import axes_or_new, figure_or_new, verbatim

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHORT_NAME = 10  # characters; three longer names in one node hide the edges around it
_LETTERS_PER_INCH = 13  # at 8 points, with room to spare
_REACH = 3.5
_SCORES = np.linspace(-_REACH, _REACH, 141)
_LEVELS = (0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.25)
_MOST_PANELS = 400
_MOST_VARIABLES = 15
_MOST_POINTS = 3000
_DRAWS = 200_000
_BLUR = 0.12  # of a normal score


def _read_vine(vine: Any) -> Vine:
    if not isinstance(vine, Vine | StationaryVine):
        raise ValueError(f"vine must be a Vine, not a {type(vine).__name__}. plot.pairs draws any copula")
    return vine.unrolled() if isinstance(vine, StationaryVine) else vine


def _variables(copula: Any, what: str) -> tuple[int, Names]:
    if not isinstance(copula, PairCopula | JointCopula):
        raise ValueError(f"{what} must be a PairCopula, Vine or StandardCopula, not a {type(copula).__name__}")
    return (2, None) if isinstance(copula, PairCopula) else (copula.dim, copula.names)


def _normal_scores(u: Sample, dim: int, names: Names, rng: Seed) -> tuple[Floats, Names]:
    """An interval is shown as a random point inside it, and a missing value not at all."""
    data = read_observations(u, dim, names)
    widths = width(data.low, data.high)
    points = unfold(data.low) + widths * np.random.default_rng(rng).random(widths.shape)
    return np.where(widths < 1, special.ndtri(points.clip(TINY, 1 - 2.0**-53)), np.nan), data.names


def _draw_density(ax: Axes, copula: Copula, **style: Any) -> None:
    grid = np.stack(np.meshgrid(_SCORES, _SCORES), axis=-1).reshape(-1, 2)
    density = copula.pdf(special.ndtr(grid)) * np.exp(-0.5 * (grid**2).sum(axis=1)) / (2 * np.pi)
    ax.contour(_SCORES, _SCORES, density.reshape(len(_SCORES), -1), levels=_LEVELS, **style)
    _square(ax)


def _square(ax: Axes) -> None:
    ax.set(xlim=(-_REACH, _REACH), ylim=(-_REACH, _REACH), aspect="equal")


def _family(copula: PairCopula) -> str:
    return copula.family + (f" {copula.rotation}°" if copula.rotation else "")


def trees(vine: Vine | StationaryVine, figure: Figure | None = None, *, depth: int = 3) -> Figure:
    """Draw the first trees of a vine, each edge with its family and Kendall's tau.

    Long names would cover the edges. The variables then go by their numbers, and a key below gives the names.

    Parameters
    ----------
    vine : Vine or StationaryVine
        The vine. A stationary one is shown on an instant and its predecessors.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default, a new one.
    depth : int, default 3
        The most trees to show.

    Returns
    -------
    matplotlib.figure.Figure
        What was drawn on.

    Examples
    --------
    >>> from vinefuse import plot
    >>> pair = vf.PairCopula("clayton", [2.0])
    >>> vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
    >>> plot.trees(vine).axes[0].get_title()
    'Tree 1'
    """
    vine = _read_vine(vine)
    depth = min(integer(depth, "depth"), vine.truncation)
    side = min(2.2 + 0.45 * vine.dim, 14)
    numbered = vine.names is not None and max(map(len, vine.names)) > _SHORT_NAME
    names, key = (None, _key(vine.names or (), side * depth)) if numbered else (vine.names, "")
    figure = figure_or_new(figure, (side * depth, side + 0.16 * len(key.splitlines())))
    if key:
        verbatim(figure.supxlabel(key, fontsize=8))
    labels = {frozenset([v]): names[v] if names else str(v) for v in range(vine.dim)}
    for level, ax in enumerate(figure.subplots(1, depth, squeeze=False)[0], 1):
        graph = nx.Graph()
        for edge in (edge for edge in vine.edges if edge.tree == level):
            graph.add_edge(*(frozenset([v, *edge.conditioning]) for v in edge.conditioned), edge=edge)
            labels[frozenset(edge.conditioned + edge.conditioning)] = edge_label(edge, names).replace(" | ", "\n| ")
        places = nx.kamada_kawai_layout(graph)
        for a, b, edge in graph.edges(data="edge"):
            _draw_edge(ax, np.array([places[a], places[b]]), edge)
        box = {"boxstyle": "round", "facecolor": "#e3eefa", "edgecolor": "C0"}
        for node, (x, y) in places.items():
            verbatim(ax.text(x, y, labels[node], ha="center", va="center", fontsize=8, bbox=box))
        ax.set_title(f"Tree {level}")
        ax.margins(0.12)
        ax.set_axis_off()
    return figure


def _key(names: Sequence[str], inches: float) -> str:
    """Each variable's number and name, on lines that fit the width."""
    lines = [""]
    for entry in (f"{v}: {name}" for v, name in enumerate(names)):
        if lines[-1] and len(lines[-1] + entry) > _LETTERS_PER_INCH * inches:
            lines.append("")
        lines[-1] += entry + "     "
    return "\n".join(line.rstrip() for line in lines)


def _draw_edge(ax: Axes, ends: Any, edge: Edge) -> None:
    tau, box = edge.copula.tau, {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.85}
    ax.plot(*ends.T, color="0.55", linewidth=0.6 + 4 * abs(tau))
    x, y = ends.mean(axis=0)
    ax.text(x, y, f"{_family(edge.copula)}\n$\\tau$ = {tau:.2f}", ha="center", va="center", fontsize=7, bbox=box)


def contour(copula: PairCopula | JointCopula, u: Sample | None = None, ax: Axes | None = None) -> Axes:
    """Draw the density of a copula of two variables, with standard normal margins.

    Parameters
    ----------
    copula : PairCopula, Vine or StandardCopula
        A copula of two variables. For more, see `contours` and `pairs`.
    u : array_like of shape (n, 2), or Intervals, optional
        Data on the copula scale, whose normal scores are drawn beneath.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.

    Examples
    --------
    >>> from vinefuse import plot
    >>> plot.contour(vf.PairCopula("clayton", [2.0])).get_xlabel()
    'Normal score of u1'
    """
    dim, names = _variables(copula, "copula")
    if dim > 2:
        raise ValueError(
            f"contour draws two variables, but this {type(copula).__name__} has {dim}. Use plot.contours(vine) for "
            "the copulas of a vine's edges, or plot.pairs(copula, u) for every pair of variables"
        )
    scores, names = (None, names) if u is None else _normal_scores(u, 2, names, 0)
    ax, (first, second) = axes_or_new(ax, (4.5, 4.5)), names or ("u1", "u2")
    if scores is not None:
        ax.scatter(scores[:, 0], scores[:, 1], s=4, color="0.6", alpha=0.5, linewidths=0)
    _draw_density(ax, copula, colors="C0")
    pair = copula.edges[0].copula if isinstance(copula, Vine) else copula
    verbatim(ax.set_xlabel(f"Normal score of {first}"))
    verbatim(ax.set_ylabel(f"Normal score of {second}"))
    ax.set_title(_caption(pair) if isinstance(pair, PairCopula) else getattr(pair, "family", ""))
    return ax


def _caption(copula: PairCopula) -> str:
    return f"{_family(copula)}, $\\tau$ = {copula.tau:.2f}"


def contours(vine: Vine | StationaryVine, figure: Figure | None = None, *, depth: int | None = None) -> Figure:
    """Draw a matrix of the densities of a vine's pair copulas, with a row for each tree.

    Each panel has standard normal margins from -3.5 to 3.5, and the first variable of its title runs across.

    Parameters
    ----------
    vine : Vine or StationaryVine
        The vine. A stationary one is shown on an instant and its predecessors.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default, a new one.
    depth : int, optional
        The most trees to show. By default, all up to the vine's truncation. There may be 400 panels.

    Returns
    -------
    matplotlib.figure.Figure
        What was drawn on.

    Examples
    --------
    >>> from vinefuse import plot
    >>> pair = vf.PairCopula("clayton", [2.0])
    >>> vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
    >>> len(plot.contours(vine).axes)
    2
    """
    vine = _read_vine(vine)
    depth = vine.truncation if depth is None else min(integer(depth, "depth"), vine.truncation)
    if (count := sum(vine.dim - tree for tree in range(1, depth + 1))) > _MOST_PANELS:
        raise ValueError(f"that would be {count} panels, and at most {_MOST_PANELS} are drawn: give a smaller depth")
    figure = figure_or_new(figure, (0.4 + 1.7 * (vine.dim - 1), 2.0 * depth))
    grid, edges = figure.add_gridspec(depth, vine.dim - 1), iter(vine.edges)
    for row in range(depth):
        for column in range(vine.dim - 1 - row):
            ax, edge = figure.add_subplot(grid[row, column], xticks=[], yticks=[]), next(edges)
            _draw_density(ax, edge.copula, colors="C0" if edge.copula.n_parameters else "0.7", linewidths=0.8)
            pair, _, given = edge_label(edge, vine.names).partition(" | ")
            given = given if len(given) <= 24 else f"{len(edge.conditioning)} others"
            title = pair + (given and f"{' ' if len(pair + given) < 22 else chr(10)}| {given}")
            verbatim(ax.set_title(title, fontsize=8))
            ax.set_xlabel(_caption(edge.copula), fontsize=8)
            ax.set_ylabel("" if column else f"Tree {edge.tree}")
    return figure


def pairs(
    copula: PairCopula | JointCopula,
    u: Sample,
    figure: Figure | None = None,
    *,
    variables: Sequence[int | str] | None = None,
    rng: Seed = 0,
) -> Figure:
    """Draw data against a model, for every pair of variables, as normal scores.

    Below the diagonal, the data lie under the contours of the model's density, which is estimated from a large
    sample of it. Above the diagonal, a sample of the model that is as large as the data is drawn on the same axes,
    with Kendall's tau of both. At most 3,000 rows are shown.

    Parameters
    ----------
    copula : PairCopula, Vine or StandardCopula
        The model.
    u : array_like of shape (n, dim), or Intervals
        Data on the copula scale. An interval is shown as a random point inside it.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default, a new one.
    variables : list of int or str, optional
        From 2 to 15 variables to show, by name or number. By default, all.
    rng : int or numpy.random.Generator, default 0
        The source of the samples.

    Returns
    -------
    matplotlib.figure.Figure
        What was drawn on.

    Examples
    --------
    >>> from vinefuse import plot
    >>> pair = vf.PairCopula("clayton", [2.0])
    >>> vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
    >>> len(plot.pairs(vine, vine.sample(100, rng=1), variables=[0, 2]).axes)
    4
    """
    (dim, names), generator = _variables(copula, "copula"), np.random.default_rng(rng)
    scores, names = _normal_scores(u, dim, names, generator)
    chosen = [variable_number(v, "variables", dim, names) for v in variables] if variables is not None else range(dim)
    if not 2 <= len(chosen) <= _MOST_VARIABLES:
        raise ValueError(f"pairs shows 2 to {_MOST_VARIABLES} variables, not {len(chosen)}: name some with variables=")
    batches = -(-dim // 50)
    drawn = special.ndtri(np.vstack([copula.sample(_DRAWS // batches, generator)[:, chosen] for _ in range(batches)]))
    scores, size = generator.permutation(scores[:, chosen]), len(chosen)
    shown = min(len(scores), _MOST_POINTS)
    figure = figure_or_new(figure, (0.6 + 1.8 * size, 0.8 + 1.8 * size))
    axes, dots = figure.subplots(size, size), {"s": 3, "alpha": 0.5, "linewidths": 0, "rasterized": True}
    for i, j in combinations(range(size), 2):
        axes[j, i].scatter(scores[:shown, i], scores[:shown, j], color="0.3", **dots)
        axes[j, i].contour(
            _SCORES, _SCORES, _smoothed(drawn[:, j], drawn[:, i]), _LEVELS[:5], colors="C0", linewidths=0.8
        )
        axes[i, j].scatter(drawn[:shown, i], drawn[:shown, j], color="C0", **dots)
        taus = f"$\\tau$: data {_tau(scores[:, [i, j]]):.2f}, model {_tau(drawn[:20_000, [i, j]]):.2f}"
        axes[i, j].text(0.03, 0.97, taus, transform=axes[i, j].transAxes, va="top", fontsize=7)
    for (row, column), ax in np.ndenumerate(axes):
        _square(ax)
        ax.set(xticks=[-2, 0, 2] if row == size - 1 > column else [], yticks=[-2, 0, 2] if row > column == 0 else [])
    for k, v in enumerate(chosen):
        verbatim(axes[k, k].text(0, 0, names[v] if names else str(v), ha="center", va="center"))
    figure.suptitle("Normal scores: data (grey) and model (blue)", fontsize=10)
    return figure


def _smoothed(first: Floats, second: Floats) -> Floats:
    """A kernel estimate of the density on the grid. The points shrink by as much as the kernel spreads them."""
    from scipy.ndimage import gaussian_filter  # slow to import

    step, shrink = _SCORES[1] - _SCORES[0], np.sqrt(1 - _BLUR**2)
    edges = np.append(_SCORES, _REACH + step) - step / 2
    counts = np.histogram2d(shrink * first, shrink * second, [edges, edges])[0]
    return gaussian_filter(counts, _BLUR / step) / (len(first) * step**2)


def _tau(points: Floats) -> float:
    first, second = points[~np.isnan(points).any(axis=1)].T
    return kendall_tau(ranking(first), ranking(second)) if len(first) > 1 else np.nan
