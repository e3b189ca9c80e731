"""The public channel: a link for all sensors, or one for each."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..._core.containers import Names, named_parts
from ..._core.labels import are_positions, is_series
from ..._core.recordings import Readings, gathered, is_list_of_tables, stacked_if_even
from ..._core.records import Record, from_record
from ..._core.settings import integer, numbers, one_or_each, read_names
from ..._core.summary import Summary
from ..._core.tables import read_table
from ..._core.values import Shown, assembled
from ..._numerics.arrays import Floats, Seed, frozen
from ._links import Flips, Link, NoisyBit, Transitions

_MAX_BITS = 8  # as for a quantizer


def sensor(names: Names, j: int) -> str:
    return f"sensor {names[j]!r}" if names else f"sensor {j}"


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
        listed = isinstance(matrix, list | tuple) or getattr(matrix, "ndim", 0) == 3
        each = isinstance(matrix, Mapping) or (listed and any(map(_is_link, matrix)))
        self._set(**_fields(_link, {"matrix": matrix}, each))

    @classmethod
    def _from_record(cls, record: Record) -> Channel:
        links, names = from_record(record["links"], tuple[Link, ...]), from_record(record["names"], Names)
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
        return assembled(cls, **_fields(_flips, {"p": p, "bits": bits}))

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

        def link(snr_db: Any, known_gains: Any) -> Link:
            if not isinstance(known_gains, bool | np.bool_):
                raise ValueError(f"known_gains must be True or False, not {known_gains!r}")
            return NoisyBit(_number(snr_db, "snr_db"), True, bool(known_gains))

        return assembled(cls, **_fields(link, {"snr_db": snr_db, "known_gains": known_gains}))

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
        return assembled(cls, **_fields(lambda x: NoisyBit(_number(x, "snr_db"), False, True), {"snr_db": snr_db}))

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
        generator, width = np.random.default_rng(rng), None if self._shared else len(self._links)
        if is_list_of_tables(decisions := gathered(decisions, "decisions", width)):
            return stacked_if_even([self.transmit(part, generator) for part in decisions])
        values, names, _ = table = read_table(decisions, "decisions", width, self._names)
        if not values.ndim:
            raise ValueError("decisions must have the sensors along its last axis, and is a single number")
        links = self._links * values.shape[-1] if self._shared else self._links
        valid = np.isnan(values) | ((values >= 0) & (values < [x.inputs for x in links]) & (values == np.floor(values)))
        if not valid.all():
            j = int(np.argwhere(~valid)[0, -1])
            advice = f"The channel of {sensor(names, j)} takes the decisions 0 to {links[j].inputs - 1}"
            table.refuse(~valid, "is no decision that its channel takes", advice)
        return sent_over(links, values, generator)

    def _summary(self) -> Summary:
        titles = ["all"] if self._shared else self._names or map(str, range(len(self._links)))
        rows = [[title, link.describe()] for title, link in zip(titles, self._links, strict=True)]
        return Summary("Channel", ["sensor", "link"], rows)


def _is_link(item: Any) -> bool:
    """Whether an item of a list is more than a row of numbers."""
    return isinstance(item, Channel) or getattr(item, "ndim", 1) > 1 or (np.iterable(item) and any(map(np.ndim, item)))


def _link(matrix: Any) -> Link:
    if not isinstance(matrix, Channel):
        return Transitions(frozen(numbers(matrix, "the matrix")))
    if len(matrix._links) > 1:
        raise ValueError(f"a Channel in place of a matrix must have one link, not {len(matrix._links)}")
    return matrix._links[0]


def _number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{what} must be a number, not {value!r}")
    return float(value)


def _flips(p: Any, bits: Any) -> Link:
    if not 0 <= _number(p, "p") <= 1:
        raise ValueError(f"p must be a probability, not {p!r}")
    matrix = np.ones((1, 1))
    for _ in range(integer(bits, "bits", 1, _MAX_BITS)):
        matrix = np.kron(matrix, [[1 - p, p], [p, 1 - p]])
    return Flips(frozen(matrix))


def _fields(make: Callable[..., Link], settings: dict[str, Any], each: bool | None = None) -> dict[str, Any]:
    """Of a channel whose settings are each given for all sensors, or for each."""

    def link(whose: str, *values: Any) -> Link:
        try:
            return make(*values)
        except ValueError as error:
            raise ValueError(f"the channel of {whose}: {error}") from None

    several = [x for x in settings.values() if (np.iterable(x) and not isinstance(x, str) if each is None else each)]
    if not several:
        return {"_links": (link("every sensor", *settings.values()),), "_names": None, "_shared": True}
    keys = (named_parts(x)[0] for x in several if isinstance(x, Mapping) or is_series(x))
    names = next((found for found in keys if found and not are_positions(found)), None)
    if not (width := len(several[0])):
        raise ValueError(f"{next(iter(settings))} is empty, so the channel has no sensor")
    columns = [one_or_each(x, what, width, names, lambda item, _: item) for what, x in settings.items()]
    links = tuple(link(sensor(names, j), *values) for j, values in enumerate(zip(*columns, strict=True)))
    return {"_links": links, "_names": names, "_shared": False}


def links_for(channel: Channel, levels: Sequence[int], names: Names) -> tuple[Link, ...]:
    """The link of each of a detector's sensors, which have so many decisions."""
    if not isinstance(channel, Channel):
        raise ValueError(f"channel must be a Channel, such as Channel.flipping(0.05), not {type(channel).__name__}")
    links, own = channel._links * len(levels) if channel._shared else channel._links, channel._names
    if own and names and own != names:  # decisions have no names, so `transmit` would mix the sensors up
        raise ValueError(f"the channel has the sensors {list(own)}, and must have {list(names)}, in that order")
    if len(links) != len(levels):
        raise ValueError(f"the channel has {len(links)} sensors, and the detector has {len(levels)}")
    for j, (link, count) in enumerate(zip(links, levels, strict=True)):
        if not link.takes(count):
            advice = ". Give flipping its bits" * isinstance(link, Flips)
            raise ValueError(
                f"{sensor(names or own, j)} has {count} decisions, and its channel takes {link.inputs}{advice}"
            )
    return links


def sent_over(links: Sequence[Link], decisions: Floats, rng: np.random.Generator) -> Floats:
    """What is received for checked decisions. Each takes two numbers of `rng`, in the order of the rows."""
    rows = decisions.reshape(-1, len(links))
    uniforms, lost, received = rng.random((*rows.shape, 2)), np.isnan(rows), np.empty(rows.shape)
    for j, link in enumerate(links):
        received[:, j] = link.send(np.nan_to_num(rows[:, j]).astype(int), *uniforms[:, j].T)
    received[lost] = np.nan
    whole = all(link.outputs for link in links) and not lost.any()
    return received.reshape(decisions.shape).astype(np.int16 if whole else float, copy=False)
