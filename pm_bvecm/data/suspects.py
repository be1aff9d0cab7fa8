"""Spot data that does not suit the model: gaps, returns, explosive, I(2) or seasonal series."""

import warnings

import numpy as np
import pandas as pd

from map_em.arrays import Array, column_norms, orthonormal_basis, project_out, unit_columns
from map_em.checks import MIN_ROWS, listed
from map_em.errors import DataWarning
from map_em.vecm.slips import SLIP, slips
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.support.text import when

#: How far above the largest t-statistic that chance gives a series counts as explosive.
EXPLOSIVE = 2.5
#: Changes that keep this much of their correlation, over up to `SPAN` rows, look like a walk.
PERSISTENT, SPAN = 0.4, 24
#: Seasons matter when they explain this share of the variance of the changes.
SEASONAL = 0.15


def doubts(
    levels: pd.DataFrame, logged: Array, seasons: int = 0, exog: pd.DataFrame | None = None
) -> list[str]:
    """Say which series look wrong for the model, and what to do about them.

    The model's ``seasons`` and ``exog``, which has the rows of ``levels``, may take up a pattern.
    """
    values = levels.to_numpy()
    said: list[str] = []
    if len(values) < MIN_ROWS or not values.size or not np.isfinite(values).all():
        return said
    axis = TimeAxis(levels.index)
    if remark := axis.remark():
        cure = " clean=True keeps the longest stretch without a long hole."
        said.append(remark + (cure if axis.gaps(axis.hole_length()) else ""))
    with np.errstate(all="ignore"):
        changes = np.diff(values, axis=0)
        forgetful = changes.var(axis=0) > 1.4 * values.var(axis=0)
        explosive, smooth = _explosive(values), _persistent(changes)
    if forgetful.mean() > 0.5:
        said.append(
            f"{forgetful.sum()} of {len(forgetful)} series look like returns or changes. "
            "Cointegration is about levels, such as prices: accumulate them first."
        )
    loggable = ~logged & (values > 0).all(axis=0)
    growing = loggable & (explosive | (smooth & (values[-1] > 2 * values[0])))
    for flags, looks, advice in (
        (
            growing,
            "to grow faster and faster",
            "Take their logs, with log=True or log='auto', unless they are logs.",
        ),
        (
            explosive & ~growing,
            "explosive",
            "Model their growth rates instead, or a shorter sample.",
        ),
        (
            smooth & ~explosive & ~growing,
            "I(2), with changes that wander",
            "Model their changes instead (inflation for a price level), or their ratios.",
        ),
    ):
        if flags.any():
            said.append(
                f"Series that appear {looks}: {listed(list(levels.columns[flags]))}. Relations "
                "among them may be missed or misleading, and they can hide relations among the "
                f"others. {advice}"
            )
    cycle = _yearly_cycle(axis)
    if cycle > 1 and (flags := _seasonal(changes, axis.periods[1:], cycle, seasons, exog)).any():
        said.append(
            f"Series that appear seasonal: {listed(list(levels.columns[flags]))}. A seasonal swing "
            "can pass for a relation, or hide one. Use seasonally adjusted series, or fit with "
            f"seasons={cycle} (the rank command's --seasons {cycle})."
        )
    if bad := _glaring_slips(values):
        places = [f"{levels.columns[series]} at {when(levels.index[row])}" for row, series in bad]
        said.append(
            f"Values that lie far from their neighbours: {listed(places)}. The search passes over "
            "them, but loadings, posteriors and forecasts do not. If they are errors, drop them."
        )
    return said


def warn_of_doubts(
    levels: pd.DataFrame, logged: Array, seasons: int = 0, exog: pd.DataFrame | None = None
) -> None:
    """Warn the caller's caller of each of `doubts`."""
    for message in doubts(levels, logged, seasons, exog):
        warnings.warn(message, DataWarning, stacklevel=3)


def _glaring_slips(values: Array) -> list[tuple[int, int]]:
    """Return the rows and series of slips that the volatility around them does not explain."""
    excess, found = np.abs(slips(values)), []
    for row, series in np.argwhere(excess):
        first = max(row - SPAN, 0)
        around = np.delete(values[first : row + SPAN + 1, series], row - first)
        limit = SLIP if 0 < row < len(values) - 1 else 2 * SLIP  # one jump is weaker evidence
        if excess[row, series] > limit * np.abs(np.diff(around)).mean() > 0:
            found.append((row, series))
    return found


def _yearly_cycle(axis: TimeAxis) -> int:
    """Return the seasons in a year of rows that are a week or some months apart, and else 0."""
    per_year = axis.spacing.per_year if axis.spacing else 0
    return round(per_year) if per_year in (2, 3, 4, 6, 12) or 52 <= per_year < 53 else 0


def _seasonal(
    changes: Array, periods: Array, cycle: int, seasons: int, exog: pd.DataFrame | None
) -> Array:
    """Flag series whose mean change differs over the ``cycle``, both much and beyond doubt.

    What the model's own ``seasons`` and ``exog`` take up does not count.
    """
    given, yearly = (
        (places[:, None] == np.unique(places)).astype(float)
        for places in (periods % max(seasons, 1), periods % cycle)
    )
    given = given if exog is None else np.c_[given, exog.to_numpy()[1:]]
    taken, whole = orthonormal_basis(given), orthonormal_basis(np.c_[given, yearly])
    share = column_norms(whole.T @ unit_columns(project_out(taken, changes))) ** 2
    # A bound on the chi-squared tail (Laurent and Massart, 2000), at 1 in 1,000 for all series
    freedom, rarity = max(whole.shape[1] - taken.shape[1], 0), np.log(1000 * changes.shape[1])
    bound = freedom + 2 * np.sqrt(freedom * rarity) + 2 * rarity
    spare = len(changes) - whole.shape[1]
    return share > (max(SEASONAL, -np.expm1(-bound / spare)) if spare else np.inf)


def _explosive(values: Array) -> Array:
    """Flag series whose changes rise with their level, by a t-test over spans of several rows.

    Spans allow for autocorrelation, and White's standard error for changing volatility.
    """
    values = values[:: max(1, len(values) // 100)]
    changes, levels = np.diff(values, axis=0), values[:-1]
    changes, levels = changes - changes.mean(axis=0), unit_columns(levels - levels.mean(axis=0))
    slopes = (levels * changes).sum(axis=0)
    left = changes - slopes * levels
    echo = np.clip((unit_columns(left)[1:] * unit_columns(left)[:-1]).sum(axis=0), 0, 0.95)
    errors = column_norms(levels * left) * np.sqrt((1 + echo) / (1 - echo))
    return slopes / errors > np.sqrt(2 * np.log(values.shape[1])) + EXPLOSIVE


def _persistent(changes: Array) -> Array:
    """Flag series by the variance of their changes' means over a span, beside that of one row."""
    span = int(np.clip(len(changes) // 8, 12, SPAN))
    ordered, tail = np.sort(changes.T.copy()), 1 + len(changes) // 100
    changes = np.clip(changes, ordered[:, tail], ordered[:, -1 - tail])
    sums = np.cumsum(changes - changes.mean(axis=0), axis=0)
    return ((sums[span:] - sums[:-span]) ** 2).mean(axis=0) > PERSISTENT * span**2 * changes.var(0)
