"""The public stationary vine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.containers import Names
from .._core.copula import Copula
from .._core.observations import Observations, Sample, check_training, read_series
from .._core.records import Record, from_record
from .._core.settings import integer, read_names, variable_number
from .._core.summary import Summary
from .._core.values import assembled
from .._numerics.arrays import Floats, Integers, Seed
from .._numerics.folded import inside, unfold
from .._numerics.spans import spans_between
from ..pair._intervals import drawn_within, random_positions
from ..pair._model import PAIR_HEADER, PairCopula, describe, pair_of
from ..vine._controls import Controls
from ..vine._edges import Edge, edge_label, warn_of_bounds
from ..vine._model import SHOWN_EDGES, Vine, as_joint
from ..vine._structure import structure_from_columns, tree_edges
from ._lattice import Links, Section, VineLattice
from ._paths import Sampler
from ._selection import HIGHEST_SELECTED, check_size, nodes_of, section_of, select_stationary

_NAMED_CONDITIONS = 3  # in a printed edge


@dataclass(frozen=True, init=False, repr=False, eq=False)
class StationaryVine(Copula, kind="StationaryVine"):
    """The copula of a stationary Markov series: a vine on an instant and its `order` predecessors.

    Edges that differ only by a shift in time share one pair copula. `StationaryVine.fit` selects one from recordings,
    and a `Distribution` gives it margins.

    Parameters
    ----------
    cross_section : Vine, PairCopula or None
        The copula of one instant. None stands for a single variable.
    lags : sequence of dict
        For the lags 1, 2, ..., a dict from (earlier variable, later variable) to that edge's `PairCopula`. Edges that
        it leaves out are independent. Each is given the instants between the two, and the variables before its own
        in `links`.
    links : pair of sequences, optional
        The order in which an instant's variables are joined to the next instant, and that in which they are joined to
        the one before. Each must be an order in which `cross_section` can be sampled. Both default to its own.
    names : sequence of str, optional
        The names of the variables. The default is those of `cross_section`.

    Attributes
    ----------
    cross_section : Vine or None
    links : pair of tuple of int
    names : tuple of str or None

    References
    ----------
    Nagler, T., Krüger, D. and Min, A. (2022). Stationary vine copula models for multivariate time series. Journal of
    Econometrics 227.

    Examples
    --------
    >>> vf.StationaryVine(None, [{(0, 0): vf.PairCopula("clayton", [2.0])}], names=["flow"])
    StationaryVine of 1 variable(s) and order 1
    tree  edge               family   rotation  parameters  tau
    1     flow[t-1],flow[t]  clayton            2           0.500
    """

    cross_section: Vine | None
    links: Links
    _lags: tuple[Vine, ...]
    """For each lag, the D-vine between the backward and the forward residuals."""
    names: Names

    def __init__(
        self,
        cross_section: Vine | PairCopula | None,
        lags: Sequence[Mapping[Any, PairCopula]],
        links: Sequence[Sequence[int | str]] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        vine = None if cross_section is None else as_joint(cross_section)
        if vine is not None and not isinstance(vine, Vine):
            raise ValueError(f"cross_section must be a Vine, a PairCopula or None, not {cross_section!r}")
        if not isinstance(lags, Sequence) or not all(isinstance(lag, Mapping) for lag in lags):
            raise ValueError("lags must be a list with a dict for each lag, from two variables to their PairCopula")
        dim, own = (vine.dim, vine.names) if vine else (1, None)
        check_size(len(lags), dim)
        if (labels := read_names(names, dim) or own) != (own or labels):
            raise ValueError(f"names is {labels}, but the cross-section's variables are {own}")
        orders = _read_links(links, vine, labels)

        def lag_vine(pairs: Mapping[Any, PairCopula]) -> Vine:
            if not all(isinstance(key, tuple) and len(key) == 2 for key in pairs):
                raise ValueError(f"each key of a lag must be (earlier variable, later variable), not {list(pairs)}")
            ends = [[variable_number(end, "lags", dim, labels) for end in key] for key in pairs]
            return Vine(orders.structure, {(a, dim + b): x for (a, b), x in zip(ends, pairs.values(), strict=True)})

        self._set(cross_section=vine, links=orders, _lags=tuple(map(lag_vine, lags)), names=labels)

    @classmethod
    def fit(
        cls, u: Sample | Sequence[Sample], order: int | str = 1, *, weights: ArrayLike | None = None, **controls: Any
    ) -> StationaryVine:
        """Select the cross-section, the links between instants, and the family of each edge.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim), or list of those
            A recording on the copula scale, in time order, or a list of them. One variable may be a plain column.
            Rank all recordings together, so that they share their margins.
        order : int or "auto", default 1
            How many earlier rows a row depends on, up to 50. With its predecessors, an instant may have up to 500
            variables. "auto" adds lags for as long as that lowers BIC, up to 10.
        weights : array_like, optional
            How much each row counts given its past, for the rows of all recordings in turn. The default is 1.
        **controls
            Arguments of `Vine.fit`, such as `families`, `truncation`, `workers` and `progress`. `structure`, `given`
            and `tree_criterion` are for the cross-section. `truncation` counts the trees of the `unrolled` vine, in
            which lag k begins with tree ``(k - 1) * dim + 1``. "auto" truncates each lag on its own.

        Returns
        -------
        StationaryVine
            The selected model, with the names of the columns.

        Examples
        --------
        >>> chain = vf.StationaryVine(None, [{(0, 0): vf.PairCopula("clayton", [2.0])}])
        >>> fitted = vf.StationaryVine.fit(chain.sample(2000, rng=0), order="auto")
        >>> fitted.order, fitted.edges[0].copula.family
        (1, 'clayton')
        """
        settings, (data, lengths, _) = Controls.of_keywords(controls), read_series(u, weights=weights)
        check_training(data, wide=settings.truncation is not None, fewest=1)
        settings.warn_of_light_weights(data, settings.criterion)
        model = fitted_stationary(data, lengths, order, settings)
        warn_of_bounds(model.edges, lagged_names(model))
        return model

    @property
    def dim(self) -> int:
        """The number of variables in an instant."""
        return len(self.links.exit)

    @property
    def order(self) -> int:
        """The number of earlier rows that a row depends on."""
        return len(self._lags)

    @property
    def n_parameters(self) -> float:
        """The parameters of the distinct edges, counted."""
        return sum(vine.n_parameters for vine in (self.cross_section, *self._lags) if vine)

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        """The distinct edges, which are those of `unrolled` that touch its last instant, lag by lag."""
        dim, now = self.dim, self.order * self.dim
        own = self.cross_section.edges if self.cross_section else ()
        edges = [Edge(tree, (now + a, now + b), tuple(now + v for v in rest), x) for tree, (a, b), rest, x in own]
        for lag, vine in enumerate(self._lags, 1):
            place = [*range(now - lag * dim, now - (lag - 1) * dim), *range(now, now + dim)]
            between = range(now - (lag - 1) * dim, now)
            edges += [
                Edge(tree + len(between), (place[a], place[b]), tuple(sorted([*between, *(place[v] for v in rest)])), x)
                for tree, (a, b), rest, x in vine.edges
                if a < dim <= b
            ]
        return tuple(edges)

    def unrolled(self) -> Vine:
        """Give the ordinary vine of an instant and its `order` predecessors.

        Returns
        -------
        Vine
            Its variables are those of the earliest instant, then those of the next, and so on.

        Examples
        --------
        >>> vf.StationaryVine(None, [{(0, 0): vf.PairCopula("frank", [3.0])}]).unrolled().names
        ('0[t-1]', '0[t]')
        """
        dim, (exit_order, entry), starts = self.dim, self.links, range(0, (self.order + 1) * self.dim, self.dim)
        if len(starts) * dim < 2:
            raise ValueError("one variable of order 0 has no vine")
        trees = (tree_edges(self.cross_section.structure, k) for k in range(dim - 1)) if self.cross_section else ()
        level = {frozenset((a, b)): len(given) for tree in trees for a, b, given in tree}
        within = [sorted(entry[:k], key=lambda other: level[frozenset((v, other))]) for k, v in enumerate(entry)]
        partners = [
            [start + v for v in own] + [earlier + v for earlier in range(start - dim, -1, -dim) for v in exit_order]
            for start in starts
            for own in within
        ]
        pairs = {(a - k, b - k): x for _, (a, b), _, x in self.edges for k in starts if k <= min(a, b)}
        order = [start + v for start in starts for v in entry]
        return Vine(structure_from_columns(order, partners), pairs, lagged_names(self))

    def logpdf(self, u: Sample | Sequence[Sample], *, workers: int | None = None) -> Any:
        """The log-density of each row given the rows before it. The first rows of a recording use what past they have.

        Intervals get the likelihood of `Vine.logpdf`, in which no dependence passes through a missing value.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim), or list of those
            A recording on the copula scale, or a list of them. Named columns are matched by name.
        workers : int, optional
            The number of threads. The default is one for each core. No result depends on it.

        Returns
        -------
        ndarray of shape (rows,), or one for each recording
            Their sum is the log-density of the recording. Recordings of one length are stacked, and others listed.

        Examples
        --------
        >>> chain = vf.StationaryVine(None, [{(0, 0): vf.PairCopula("clayton", [2.0])}])
        >>> chain.logpdf([[0.3], [0.6]]).round(3)
        array([ 0.   , -0.148])
        """
        data, lengths, as_given = read_series(u, self.dim, self.names)
        return as_given(lag_logs(self, data, lengths, workers).sum(axis=0))

    def rosenblatt(self, u: Sample | Sequence[Sample], *, rng: Seed = 0, workers: int | None = None) -> Any:
        """Each variable's distribution function given the rows before it, and the variables before it in ``links[1]``.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim), or list of those
            A recording on the copula scale, or a list of them. Named columns are matched by name.
        rng : int, Generator or None, default 0
            For Intervals, the source of a uniform draw inside each interval of conditional probability.
        workers : int, optional
            The number of threads. The default is one for each core. No result depends on it.

        Returns
        -------
        ndarray of shape (rows, dim), or one for each recording
            Uniform, and independent across variables and in time, if the rows come from this model.

        Examples
        --------
        >>> chain = vf.StationaryVine(None, [{(0, 0): vf.PairCopula("clayton", [2.0])}])
        >>> chain.rosenblatt([[0.3], [0.6]]).round(3)
        array([[0.3],
               [0.8]])
        """
        data, lengths, as_given = read_series(u, self.dim, self.names)
        ends = lattice_of(self, data, lengths, workers).forward
        return as_given(drawn_within(spans_between(ends[0], ends[-1]), random_positions(data.low.shape, rng)))

    def sample(
        self,
        n: int,
        past: Sample | None = None,
        rng: Seed = None,
        *,
        paths: int | None = None,
        workers: int | None = None,
    ) -> Floats:
        """Draw a path, or many, from the stationary distribution or after a given past.

        Parameters
        ----------
        n : int
            The number of rows of each path.
        past : array_like, frame or Intervals of shape (rows, dim), optional
            The rows before, of which the last `order` count. If those hold intervals, the values in them are drawn
            too, given up to 100 earlier rows.
        rng : int or numpy.random.Generator, optional
            The source of randomness. By default the draws are fresh.
        paths : int, optional
            How many independent paths to draw. Their quantiles are a forecast with its intervals.
        workers : int, optional
            The number of threads. The default is one for each core. No result depends on it.

        Returns
        -------
        ndarray of shape (n, dim), or (paths, n, dim)
            The new rows, on the copula scale.

        Examples
        --------
        >>> chain = vf.StationaryVine(None, [{(0, 0): vf.PairCopula("gaussian", [0.9])}])
        >>> np.median(chain.sample(2, past=[[0.99]], rng=0, paths=10_000), axis=0).round(2).ravel()
        array([0.98, 0.97])
        """
        before = None if past is None else read_series(past, self.dim, self.names, what="past")[:2]
        return inside(unfold(folded_paths(self, n, before, rng, paths, workers)))

    def _weighted(self, u: Sample, weights: ArrayLike | None) -> tuple[float, float]:
        data, lengths, _ = read_series(u, self.dim, self.names, weights)
        logs = lag_logs(self, data, lengths).sum(axis=0)
        return float(logs.sum() if data.weights is None else logs @ data.weights), data.total

    @cached_property
    def _sections(self) -> list[Section]:
        return [section_of(vine, self.links, lag) for lag, vine in enumerate((self.cross_section, *self._lags))]

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self._sections)

    def _record(self) -> Record:
        lags = [
            [{"variables": (a, b - self.dim), "copula": x} for _, (a, b), _, x in vine.edges if a < self.dim <= b]
            for vine in self._lags
        ]
        return {"names": self.names, "cross_section": self.cross_section, "links": self.links, "lags": lags}

    @classmethod
    def _from_record(cls, record: Record) -> StationaryVine:
        lags = [{tuple(x["variables"]): from_record(x["copula"], PairCopula) for x in lag} for lag in record["lags"]]
        vine, links = from_record(record["cross_section"], Vine | None), from_record(record["links"], Links)
        return cls(vine, lags, links, from_record(record["names"], Names))

    def _summary(self) -> Summary:
        labels, shown = lagged_names(self), self.edges[:SHOWN_EDGES]
        rows = [[str(edge.tree), _short_label(edge, labels), *describe(pair_of(edge.copula))] for edge in shown]
        title = f"StationaryVine of {self.dim} variable(s) and order {self.order}"
        return Summary(title, ["tree", "edge", *PAIR_HEADER], rows, len(self.edges) - len(rows))


def lagged_names(model: StationaryVine) -> tuple[str, ...]:
    """Those of the unrolled vine's variables, such as "flow[t-1]"."""
    times = [f"t-{lag}" if lag else "t" for lag in range(model.order, -1, -1)]
    return tuple(f"{name}[{time}]" for time in times for name in model.names or range(model.dim))


def _short_label(edge: Edge, labels: Names) -> str:
    """The later trees are given whole instants, whose names would not fit on a line."""
    if len(edge.conditioning) <= _NAMED_CONDITIONS:
        return edge_label(edge, labels)
    return f"{edge_label(edge._replace(conditioning=()), labels)} | {len(edge.conditioning)} others"


def _read_links(links: Any, cross_section: Vine | None, names: Names) -> Links:
    own = cross_section.structure.order if cross_section else (0,)
    if links is None:
        return Links(own, own)
    if not (isinstance(links, Sequence) and len(links) == 2 and all(map(np.iterable, links))):
        raise ValueError(f"links must be two orders of the variables, not {links!r}")
    nodes = nodes_of(cross_section, len(own))
    orders = [tuple(variable_number(key, "links", len(own), names) for key in order) for order in links]
    for order in orders:
        if sorted(order) != sorted(own) or not nodes.issuperset(accumulate(1 << v for v in order)):
            raise ValueError(
                f"links: {list(order)} is no order in which the cross-section can be sampled, as {list(own)} is"
            )
    return Links(*orders)


def fitted_stationary(
    data: Observations, lengths: Integers, order: Any, controls: Controls, most: int = HIGHEST_SELECTED
) -> StationaryVine:
    """`StationaryVine.fit` for rows and controls that have been checked."""
    cross_section, links, lags = select_stationary(data, lengths, order, controls, most)
    return assembled(StationaryVine, cross_section=cross_section, links=links, _lags=tuple(lags), names=data.names)


def lattice_of(model: StationaryVine, data: Observations, lengths: Integers, workers: int | None = None) -> VineLattice:
    """After the last lag."""
    lattice = VineLattice(data, lengths, model._sections[0], workers)
    for section in model._sections[1:]:
        lattice.advance(section)
    return lattice


def lag_logs(model: StationaryVine, data: Observations, lengths: Integers, workers: int | None = None) -> Floats:
    """Shape (order + 1, rows): what the cross-section and each lag add to the log-density of each row."""
    return np.array(lattice_of(model, data, lengths, workers).logs)


def folded_paths(
    model: StationaryVine,
    n: int,
    past: tuple[Observations, Integers] | None,
    rng: Seed,
    paths: int | None = None,
    workers: int | None = None,
) -> Floats:
    """`StationaryVine.sample`, for a past that has been read with the lengths of its recordings."""
    if past and len(past[1]) > 1:
        raise ValueError(f"past must be one recording, not {len(past[1])}")
    n, count = integer(n, "n", least=0), 1 if paths is None else integer(paths, "paths")
    u = model._sampler.paths(n, count, past[0] if past else None, np.random.default_rng(rng), workers)
    return u[0] if paths is None else u
