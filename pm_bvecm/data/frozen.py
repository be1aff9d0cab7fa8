"""Find the series that do not move enough to be modelled."""

from typing import Any

import numpy as np

from map_em.arrays import Array
from map_em.checks import without_variation

#: A series is stale if it rests at a stretch for this share of the sample, and this many rows.
STALE_RUN, STALE_ROWS = 0.2, 10
#: A series is pegged if its whole range is below this share of its level, and of others' ranges.
PEG_RANGE, PEG_RATIO = 0.01, 0.05


def frozen_series(values: Array, max_stale: float, *, is_slow: bool = False) -> dict[Any, str]:
    """Map the column of each such series to the reason.

    If the data ``is_slow``, a long rest lasts for years. That is a regime, and no stale quote.
    """
    reasons = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        ranges = (np.nanmax(values, 0) - np.nanmin(values, 0)) / np.nanmax(np.abs(values), 0)
    pegged = ranges < min(PEG_RANGE, PEG_RATIO * np.median(np.nan_to_num(ranges)))
    repeats = (np.diff(values, axis=0) == 0).sum(axis=0)
    doubtful = np.isnan(ranges + values.sum(axis=0)) | pegged | without_variation(values)
    for series in np.flatnonzero(doubtful | (repeats > min(STALE_ROWS, max_stale * len(values)))):
        column = values[:, series]
        column = column[~np.isnan(column)]
        moves = np.flatnonzero(np.diff(column))
        rests = np.diff(np.r_[-1, moves, len(column) - 1]) - 1
        rests = rests[rests <= STALE_ROWS] if is_slow else rests
        if len(column) < 3:
            reasons[series] = "too many gaps"
        elif without_variation(column[:, None])[0]:
            reasons[series] = "a straight line" if len(moves) else "constant"
        elif max_stale < 1 and pegged[series]:
            reasons[series] = "pegged"
        elif max_stale < 1 and not _is_administered(column):
            at_rest = rests.sum() / (rests.sum() + len(moves))
            seldom = at_rest > max_stale and not _is_rounded(column)
            if seldom or rests.max(initial=0) > max(STALE_RUN * len(column), STALE_ROWS):
                reasons[series] = "stale"
    return reasons


def _is_administered(column: Array) -> bool:
    """Say whether a series rests by decision: it moves by round basis points, as a policy rate.

    A stale quote catches up in jumps of all sizes. The rate may be in percent or a fraction.
    """
    moves = np.abs(np.diff(column)[np.diff(column) != 0])
    steps = moves / np.array([[0.05], [0.0005]])[: 1 + (np.abs(column).max() < 0.3)]
    round_ = np.isclose(steps, steps.round(), 1e-3, 0) & (steps < 21)
    return len(moves) > 2 and round_.mean(axis=1).max() > 0.6


def _is_rounded(column: Array) -> bool:
    """Say whether a series only seems to rest: it moves often, and mostly by its last digit."""
    moves = np.abs(np.diff(column))
    often, moves = (moves > 0).mean() > 0.15, moves[moves > 0]
    digit = 10 ** np.round(np.log10(moves.min()))
    return bool(
        often and np.isclose(moves, digit, 1e-3, 0).mean() > 0.7 and np.ptp(column) > 5 * digit
    )
