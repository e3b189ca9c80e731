"""Readings that are equal but for the rounding of arithmetic, such as the rolling means of a coarse sensor.

Their last digits say nothing about the variable, yet a density would pile up on them and ranks would follow them.
"""

from __future__ import annotations

import numpy as np

from .._numerics.arrays import Floats

# The rounding errors of a running sum over many thousand rows reach a few thousand units in a double's last place.
# Single precision has too few digits to give up more than a short sum loses.
_DOUBLE_NOISE, _SINGLE_NOISE = 2.0**-40, 2.0**-19
_LADDER = (1 / 256, 1 / 16, 1.0)  # with a large offset, true steps can be smaller than the greatest noise
_APART = 16  # a group stands out as one value only if its neighbours are so many of its widths away
_CHANCE = 1e-3  # that a column of continuous readings has any merged
_VARIANTS = 32  # rounding gives few variants, so a group of more values that seldom recur is a narrow mode
_UNDERFLOW = 1e-280  # of the greatest value. Smaller ones count as 0, or the ratios of their distances would overflow
_LEAST = 1e-300  # the same for a column of any size, since a density among smaller values would overflow

SLACK_IN_ERRORS = 16.0
SLACK_IN_GAPS = 0.25


def merged(x: Floats) -> tuple[Floats, float | None]:
    """A column in which the variants of a value are all the commonest one, and the greatest error that this undoes.

    The error is None if nothing has changed. NaN stays NaN.
    """
    values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    if len(values) < 3:
        return x, None
    sizes = np.abs(values)
    meant = np.where(sizes < max(_UNDERFLOW * sizes.max(), _LEAST), 0.0, values)
    # A sum errs by a share of its terms, even where they cancel. The upper quartile stands for those.
    noise = _relative_noise(values) * np.maximum(sizes, np.quantile(sizes, 0.75))
    gaps = np.concatenate([[np.inf], np.diff(values), [np.inf]])
    for share in _LADDER:
        first = np.flatnonzero(gaps[:-1] > share * noise)
        if len(first) in (1, len(values)):
            continue
        after = np.append(first[1:], len(values))
        widths, variants = values[after - 1] - values[first], after - first
        rows, room = np.add.reduceat(counts, first), np.minimum(gaps[first], gaps[after])
        tied = (variants > 1) & (variants <= np.maximum(_VARIANTS, rows / 2))
        tied &= (widths <= noise[first]) & (widths <= room / _APART)
        # Each row after the first would fall so close by chance about once in room / width times.
        sure = (rows[tied] - 1) * (np.log(room[tied]) - np.log(widths[tied])) > np.log(len(values) / _CHANCE)
        if not sure.any():
            continue
        tied &= widths <= 2 * widths[tied][sure].max()  # a rare value needs no proof of its own for such errors
        commonest = values[np.lexsort((-counts, np.repeat(first, variants)))[first]]
        commonest[(values[first] <= 0) & (values[after - 1] >= 0)] = 0.0
        meant = np.where(np.repeat(tied, variants), np.repeat(commonest, variants), meant)
    if (meant == values).all() or meant[0] == meant[-1]:
        return x, None
    return np.append(meant, np.nan)[np.searchsorted(values, x)], float(np.abs(meant - values).max())


def _relative_noise(values: Floats) -> float:
    """Values are of single precision if it holds them all. Whole numbers fit it without having been rounded."""
    with np.errstate(over="ignore", under="ignore"):
        single = (values.astype(np.float32) == values).all() and (values != np.round(values)).any()
    return _SINGLE_NOISE if single else _DOUBLE_NOISE


def slack_of(
    values: Floats, error: float, error_multiple: float = SLACK_IN_ERRORS, gap_share: float = SLACK_IN_GAPS
) -> Floats:
    """How far a fresh reading may lie from each of these rising, merged values, and still be a variant of it."""
    gaps = np.concatenate([[np.inf], np.diff(values), [np.inf]])
    # Fresh errors can exceed those seen, but a quarter of the way to a neighbour is more than any variant has gone.
    return np.minimum(error_multiple * error, np.minimum(gaps[:-1], gaps[1:]) * gap_share)


def snapped(z: Floats, values: Floats, slack: Floats) -> Floats:
    """Replace each reading that lies within the slack of one of these rising values by that value."""
    nearest = np.searchsorted((values + slack)[:-1], z)
    return np.where(np.abs(z - values[nearest]) <= slack[nearest], values[nearest], z)
