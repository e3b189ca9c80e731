"""The public channel: a link for all sensors, or one for each."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..._core.containers import (
    Names,
    is_series,
    named_parts,
    unwrap_separately,
)
from ..._core.named import are_positions
from ..._core.recordings import Readings, stacked_if_even
from ..._core.records import Record, from_record
from ..._core.settings import integer, numbers, one_or_each, read_names
from ..._core.summary import Summary
from ..._core.tables import Table, check_table
from ..._core.values import Shown, assembled
from ..._numerics.arrays import Booleans, Floats, Seed, frozen
from ._links import Flips, Link, NoisyBit, Transitions

_MAX_BITS = 8  # as for a quantizer


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Channel(Shown, kind="Channel"):
    """How each sensor's decision becomes what the fusion centre receives. Links are independent, and have no memory.

    Parameters
    ----------
    matrix : array_like of shape (decisions, symbols), or list or dict of those
        The probability of each received symbol, with a row for each decision. One matrix serves all sensors. A list has
        one for each sensor, and a dict has them by name. In both, a `Channel` for all sensors may stand for a matrix.

    References
    ----------
    Chen, Jiang, Kasetkasem and Varshney (2004), and Niu, Chen and Varshney (2006), give the rules for independent
    sensors over fading channels.

    Examples
    --------
    >>> stuck_at_times = [[1.0, 0.0], [0.2, 0.8]]
    >>> vf.Channel({"door": stuck_at_times, "mast": vf.Channel.rayleigh(5)})
    Channel
    sensor  link
    door    2 decisions to 2 symbols, wrong 0.1 of the time
    mast    Rayleigh fading at 5 dB, known gains
    """

    _links: tuple[Link, ...]
    _names: Names
    _shared: bool
    """Whether one link stands for that of any sensor."""

    def __init__(self, matrix: Any) -> None:
        is_list = isinstance(matrix, list | tuple) or getattr(matrix, "ndim", 0) == 3
        if isinstance(matrix, Mapping) or (is_list and any(map(_is_link, matrix))):
            self._set(**_link_for_each(_matrix_link, {"matrix": matrix}, [matrix]))
        else:
            self._set(**_link_for_all(_matrix_link, {"matrix": matrix}))

    @classmethod
    def _from_record(cls, record: Record) -> Channel:
        links = from_record(record["links"], tuple[Link, ...])
        names = from_record(record["names"], Names)
        if not links or (record["shared"] and len(links) > 1):
            raise ValueError("a channel needs one link for all sensors, or one for each")
        return assembled(cls, _links=links, _names=read_names(names, len(links)), _shared=bool(record["shared"]))

    @classmethod
    def flipping(cls, p: Any, bits: Any = 1) -> Channel:
        """Make a binary symmetric channel.

        Parameters
        ----------
        p : float, or list or dict of those
            The probability that a bit is flipped, for all sensors or for each.
        bits : int, or list or dict of those, default 1
            The bits of a decision. They are those of its binary number, and each is flipped on its own.

        Returns
        -------
        Channel
            The channel.

        Examples
        --------
        >>> vf.Channel.flipping([0.0, 1.0]).transmit([[1, 1]])
        array([[1, 0]], dtype=int16)
        """
        return assembled(cls, **_fields(_flipping_link, {"p": p, "bits": bits}))

    @classmethod
    def rayleigh(cls, snr_db: Any, *, known_gains: Any = True) -> Channel:
        """Make a fading channel for one-bit sensors.

        The symbol -1 or +1 is multiplied by a Rayleigh gain of unit power, and gains normal noise.

        Parameters
        ----------
        snr_db : float, or list or dict of those
            The signal-to-noise ratio, which is 1 over the noise variance, in decibels from -100 to 100.
        known_gains : bool, or list or dict of those, default True
            Whether the centre knows each gain. Otherwise it knows only their distribution.

        Returns
        -------
        Channel
            The channel, whose `transmit` gives the log-likelihood ratio of each bit.

        Examples
        --------
        >>> received = vf.Channel.rayleigh(snr_db=10).transmit(np.ones((10_000, 1)), rng=0)
        >>> float((received < 0).mean().round(2))
        0.04
        """
        return assembled(cls, **_fields(_rayleigh_link, {"snr_db": snr_db, "known_gains": known_gains}))

    @classmethod
    def gaussian(cls, snr_db: Any) -> Channel:
        """Make a channel for one-bit sensors that adds normal noise to the symbol -1 or +1.

        Parameters
        ----------
        snr_db : float, or list or dict of those
            The signal-to-noise ratio, which is 1 over the noise variance, in decibels from -100 to 100.

        Returns
        -------
        Channel
            The channel, whose `transmit` gives the log-likelihood ratio of each bit.

        Examples
        --------
        >>> round(float(vf.Channel.gaussian(0).transmit(np.ones((10_000, 1)), rng=0).mean()), 1)
        2.0
        """
        return assembled(cls, **_fields(_gaussian_link, {"snr_db": snr_db}))

    def transmit(self, decisions: Readings, rng: Seed = None) -> Any:
        """Simulate what the fusion centre receives.

        Parameters
        ----------
        decisions : array_like or frame, shape (..., sensors), or iterable of tables
            What the sensors sent. NaN is a lost report, and stays one.
        rng : int or Generator, optional
            By default the noise is fresh.

        Returns
        -------
        ndarray of shape (..., sensors), or list of ndarray
            Through a matrix, the number of the received symbol. Through noise, the logarithm of the likelihood of a 1
            over that of a 0, which a demodulator of your own may supply instead.

        Examples
        --------
        >>> vf.Channel([[1, 0, 0], [0, 0, 1]]).transmit([[0, 1, np.nan]])
        array([[ 0.,  2., nan]])
        """
        generator = np.random.default_rng(rng)
        sensors = None if self._shared else len(self._links)
        given = unwrap_separately(decisions, "decisions", sensors, self._names)
        received = [self._received(check_table(table, sensors), generator) for table in given.tables]
        return stacked_if_even(received) if given.listed else received[0]

    def _received(self, table: Table, generator: np.random.Generator) -> Floats:
        """What arrives of one array of decisions, once each is known to be one that its link takes."""
        values = table.values
        if not values.ndim:
            raise ValueError("decisions must have the sensors along its last axis, and is a single number")
        links = self._links * values.shape[-1] if self._shared else self._links
        invalid = ~is_symbol(values, [link.inputs for link in links])
        if invalid.any():
            j = int(np.argwhere(invalid)[0, -1])
            advice = f"The channel of {_sensor(table.names, j)} takes the decisions 0 to {links[j].inputs - 1}"
            table.refuse(invalid, "is no decision that its channel takes", advice)
        return sent_over(links, values, generator)

    def _summary(self) -> Summary:
        titles = ["all"] if self._shared else self._names or map(str, range(len(self._links)))
        rows = [[title, link.describe()] for title, link in zip(titles, self._links, strict=True)]
        return Summary("Channel", ["sensor", "link"], rows)


def links_for(channel: Channel, levels: Sequence[int], names: Names) -> tuple[Link, ...]:
    """The link of each of a detector's sensors, checked against their names and their numbers of quantizer levels."""
    if not isinstance(channel, Channel):
        raise ValueError(f"channel must be a Channel, such as Channel.flipping(0.05), not {type(channel).__name__}")
    links = channel._links * len(levels) if channel._shared else channel._links
    own_names = channel._names
    if own_names and names and own_names != names:  # decisions have no names, so `transmit` would mix the sensors up
        raise ValueError(f"the channel has the sensors {list(own_names)}, and must have {list(names)}, in that order")
    if len(links) != len(levels):
        raise ValueError(f"the channel has {len(links)} sensors, and the detector has {len(levels)}")
    for j, (link, count) in enumerate(zip(links, levels, strict=True)):
        if not link.takes(count):
            advice = ". Give flipping its bits" if isinstance(link, Flips) else ""
            raise ValueError(
                f"{_sensor(names or own_names, j)} has {count} decisions, and its channel takes {link.inputs}{advice}"
            )
    return links


def sent_over(links: Sequence[Link], decisions: Floats, rng: np.random.Generator) -> Floats:
    """Simulate what is received for checked decisions of shape (..., sensors).

    Each decision takes exactly two numbers of `rng`, row after row, so that a caller can skip ahead to any row.
    """
    rows = decisions.reshape(-1, len(links))
    uniforms = rng.random((*rows.shape, 2))
    received = np.empty(rows.shape)
    for j, link in enumerate(links):
        sent = np.nan_to_num(rows[:, j]).astype(int)
        received[:, j] = link.send(sent, uniforms[:, j, 0], uniforms[:, j, 1])
    missing = np.isnan(rows)
    received[missing] = np.nan

    whole_numbers = all(link.outputs for link in links) and not missing.any()
    return received.reshape(decisions.shape).astype(np.int16 if whole_numbers else float, copy=False)


def is_symbol(values: Floats, counts: Sequence[int]) -> Booleans:
    """Whether each entry of shape (..., sensors) is NaN, or a whole number from 0 that is below its sensor's count."""
    return np.isnan(values) | ((values >= 0) & (values < counts) & (values == np.floor(values)))


# One link, from the user's settings for it.


def _matrix_link(matrix: Any) -> Link:
    if not isinstance(matrix, Channel):
        return Transitions(frozen(numbers(matrix, "the matrix")))
    if len(matrix._links) > 1:
        raise ValueError(f"a Channel in place of a matrix must have one link, not {len(matrix._links)}")
    return matrix._links[0]


def _flipping_link(p: Any, bits: Any) -> Link:
    if not 0 <= _number(p, "p") <= 1:
        raise ValueError(f"p must be a probability, not {p!r}")
    # The bits flip independently, so the matrix is the Kronecker product of one for each.
    matrix = np.ones((1, 1))
    for _ in range(integer(bits, "bits", 1, _MAX_BITS)):
        matrix = np.kron(matrix, [[1 - p, p], [p, 1 - p]])
    return Flips(frozen(matrix))


def _rayleigh_link(snr_db: Any, known_gains: Any) -> Link:
    if not isinstance(known_gains, bool | np.bool_):
        raise ValueError(f"known_gains must be True or False, not {known_gains!r}")
    return NoisyBit(_number(snr_db, "snr_db"), fading=True, known_gain=bool(known_gains))


def _gaussian_link(snr_db: Any) -> Link:
    return NoisyBit(_number(snr_db, "snr_db"), fading=False, known_gain=True)


def _number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{what} must be a number, not {value!r}")
    return float(value)


# The fields of a `Channel`. `make` is one of the functions above, and `settings` has its arguments by name.


def _fields(make: Callable[..., Link], settings: dict[str, Any]) -> dict[str, Any]:
    """The fields for settings of which each is a single value for all sensors, or a collection with one for each."""
    collections = [value for value in settings.values() if np.iterable(value) and not isinstance(value, str)]
    return _link_for_each(make, settings, collections) if collections else _link_for_all(make, settings)


def _link_for_all(make: Callable[..., Link], settings: dict[str, Any]) -> dict[str, Any]:
    """The fields of a channel whose one link serves any number of sensors."""
    link = _made(make, list(settings.values()), "every sensor")
    return {"_links": (link,), "_names": None, "_shared": True}


def _link_for_each(make: Callable[..., Link], settings: dict[str, Any], collections: Sequence[Any]) -> dict[str, Any]:
    """The fields of a channel with a link for each sensor. `collections` are the settings that list the sensors."""
    names = _names_in(collections)
    sensors = len(collections[0])
    if not sensors:
        raise ValueError(f"{next(iter(settings))} is empty, so the channel has no sensor")
    columns = [one_or_each(value, what, sensors, names, lambda item, _: item) for what, value in settings.items()]
    links = tuple(_made(make, values, _sensor(names, j)) for j, values in enumerate(zip(*columns, strict=True)))
    return {"_links": links, "_names": names, "_shared": False}


def _names_in(collections: Sequence[Any]) -> Names:
    """The keys of the first dict or series whose keys are more than positions."""
    for collection in collections:
        if isinstance(collection, Mapping) or is_series(collection):
            keys = named_parts(collection)[0]
            if keys and not are_positions(keys):
                return keys
    return None


def _made(make: Callable[..., Link], values: Sequence[Any], whose: str) -> Link:
    """The link for these settings, or an error that says whose they are."""
    try:
        return make(*values)
    except ValueError as error:
        raise ValueError(f"the channel of {whose}: {error}") from None


def _is_link(item: Any) -> bool:
    """Whether an item of a list is a whole matrix or channel, and not just one row of a matrix."""
    if isinstance(item, Channel) or getattr(item, "ndim", 1) > 1:
        return True
    return np.iterable(item) and any(map(np.ndim, item))


def _sensor(names: Names, j: int) -> str:
    return f"sensor {names[j]!r}" if names else f"sensor {j}"
