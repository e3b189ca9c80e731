"""Readings that are equal but for the rounding of arithmetic, such as the rolling means of a coarse sensor.

Their last digits say nothing about the variable, yet a density would pile up on them and ranks would follow them. The
doubles that stand for one true value are called its *variants* here. docs/method/margins.md lists the rules.
"""

from __future__ import annotations

import numpy as np

from .._numerics.arrays import Floats

# The rounding errors of a running sum over many thousand rows reach a few thousand units in a double's last place.
# Single precision has too few digits to give up more than a short sum loses.
_DOUBLE_ERROR = 2.0**-40
_SINGLE_ERROR = 2.0**-19
_ERROR_SHARES = (1 / 256, 1 / 16, 1.0)  # with a large offset, true steps can be smaller than the greatest error
_ISOLATION = 16  # a group stands out as one value only if its neighbours are so many of its widths away
_FALSE_MERGE_RATE = 1e-3  # the probability that a column of continuous readings has any merged
_MOST_VARIANTS = 32  # rounding gives few variants, so a group of more values that seldom recur is a narrow mode
_RELATIVE_ZERO = 1e-280  # of the greatest value. Smaller ones count as 0, or the ratios of their distances overflow
_ABSOLUTE_ZERO = 1e-300  # the same for a column of any size, since a density among smaller values would overflow

SLACK_IN_ERRORS = 16.0
"""New rounding errors can exceed those in the sample, so a value's slack is this multiple of the greatest."""
SLACK_IN_GAPS = 0.25
"""The slack is at most this share of the gap to a neighbour, which is further than any variant has gone."""


def merge_variants(x: Floats) -> tuple[Floats, float | None]:
    """Replace the variants of each value in a column, of shape (rows,), by the commonest one. NaN stays NaN.

    Returns the column, and the greatest distance by which a value has moved, or None if none has.
    """
    values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    if len(values) < 3:
        return x, None
    magnitudes = np.abs(values)
    vanishing = magnitudes < max(_RELATIVE_ZERO * magnitudes.max(), _ABSOLUTE_ZERO)
    merged = np.where(vanishing, 0.0, values)
    # A sum errs by a share of its terms, even where they cancel. The upper quartile stands for those.
    error_bounds = _relative_error(values) * np.maximum(magnitudes, np.quantile(magnitudes, 0.75))
    gaps = _gaps_around(values)
    for share in _ERROR_SHARES:
        # 1. Group neighbouring values by single linkage. The arrays below have an entry for each group.
        starts = np.flatnonzero(gaps[:-1] > share * error_bounds)
        if len(starts) in (1, len(values)):
            continue
        stops = np.append(starts[1:], len(values))
        widths = values[stops - 1] - values[starts]
        variants = stops - starts
        rows = np.add.reduceat(counts, starts)
        clearances = np.minimum(gaps[starts], gaps[stops])

        # 2. Keep the groups that look like one value: few variants, close together, and far from the others.
        tied = (variants > 1) & (variants <= np.maximum(_MOST_VARIANTS, rows / 2))
        tied &= (widths <= error_bounds[starts]) & (widths <= clearances / _ISOLATION)

        # 3. Test them against chance, with Bonferroni's correction. In a continuous column, each row after the first
        # would fall so close about once in clearance / width times.
        minus_log_p = (rows[tied] - 1) * (np.log(clearances[tied]) - np.log(widths[tied]))
        significant = minus_log_p > np.log(len(values) / _FALSE_MERGE_RATE)
        if not significant.any():
            continue
        tied &= widths <= 2 * widths[tied][significant].max()  # a rare value needs no proof of its own for such errors

        # 4. Each group becomes its commonest value, or 0 if it spans 0.
        by_group_and_count = np.lexsort((-counts, np.repeat(starts, variants)))
        commonest = values[by_group_and_count[starts]]
        commonest[(values[starts] <= 0) & (values[stops - 1] >= 0)] = 0.0
        merged = np.where(np.repeat(tied, variants), np.repeat(commonest, variants), merged)
    if (merged == values).all() or merged[0] == merged[-1]:
        return x, None
    column = np.append(merged, np.nan)[np.searchsorted(values, x)]  # NaN sorts after all values
    return column, float(np.abs(merged - values).max())


def _gaps_around(values: Floats) -> Floats:
    """Shape (values + 1,): the gap before each of these increasing values, and after the last. Both ends are inf."""
    return np.concatenate([[np.inf], np.diff(values), [np.inf]])


def _relative_error(values: Floats) -> float:
    """The greatest relative rounding error to expect, given the precision that the values seem to have."""
    with np.errstate(over="ignore", under="ignore"):
        fit_single = (values.astype(np.float32) == values).all()
    # Whole numbers fit single precision without having been rounded to it.
    if fit_single and (values != np.round(values)).any():
        return _SINGLE_ERROR
    return _DOUBLE_ERROR


def slack_of(
    values: Floats, error: float, error_multiple: float = SLACK_IN_ERRORS, gap_share: float = SLACK_IN_GAPS
) -> Floats:
    """How far a new reading may lie from each of these increasing, merged values, and still be a variant of it.

    `error` is the greatest one that `merge_variants` has undone.
    """
    gaps = _gaps_around(values)
    nearer_gaps = np.minimum(gaps[:-1], gaps[1:])
    return np.minimum(error_multiple * error, nearer_gaps * gap_share)


def snapped(z: Floats, values: Floats, slack: Floats) -> Floats:
    """Replace each reading that lies within the slack of one of these increasing values by that value."""
    candidate = np.searchsorted((values + slack)[:-1], z)
    within_slack = np.abs(z - values[candidate]) <= slack[candidate]
    return np.where(within_slack, values[candidate], z)
