"""Spot data that does not suit the model: gaps, returns, or explosive, seasonal or late series."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from map_em.arrays import Array, column_norms, orthonormal_basis, project_out, unit_columns
from map_em.checks import MIN_ROWS, determined, determined_series, listed
from map_em.errors import DataWarning
from map_em.notes import release
from map_em.parallel import single_threaded_blas
from map_em.vecm.lags import AMPLE, longest_lag
from map_em.vecm.outliers import OUTLIER, outliers
from pm_bvecm.data.cycles import Cycles
from pm_bvecm.support.text import when

#: How far above the largest t-statistic that chance gives a series counts as explosive.
EXPLOSIVE = 2.5
#: Changes that keep this much of their correlation, over up to `SPAN` rows, look like a walk.
PERSISTENT, SPAN = 0.4, 24
#: A series is late when the others' past leaves under this share of the errors that its own does.
LATE = 0.3
#: That check takes no more lags than give this many regressors, but at least one.
MOST_LAGGED = 100
#: A series is interpolated if it runs straight through this share of its rows, and through so many.
STRAIGHT_SHARE, STRAIGHT_ROWS = 0.1, 6


def doubts(cycles: Cycles, logged: Array, seasons: int = 0) -> list[str]:
    """Say which series of a panel look wrong for the model, and what to do about them.

    A swing that the model's ``seasons`` take up does not count. In a panel with gaps, cycles are
    sought in all values, and the rest in the complete rows.
    """
    of_all_rows = cycles
    if cycles.levels.isna().any(axis=None):
        cycles = Cycles(cycles.levels.dropna())
    levels, values = cycles.levels, cycles.levels.to_numpy()
    said: list[str] = []
    if len(values) < MIN_ROWS or not values.size or not np.isfinite(values).all():
        return said
    axis, values = of_all_rows.axis, cycles.adjusted(seasons)
    if remark := axis.remark():
        cure = " clean=True keeps the longest stretch without a long hole."
        said.append(remark + (cure if axis.gaps(axis.hole_length()) else ""))
    with np.errstate(all="ignore"):
        changes = np.diff(values, axis=0)
        forgetful = changes.var(axis=0) > 1.4 * values.var(axis=0)
        explosive = _explosive(values)
        interpolated = _interpolated(levels.to_numpy(), logged)
        smooth = _persistent(changes) & ~interpolated
    if forgetful.mean() > 0.5:
        said.append(
            f"{forgetful.sum()} of {len(forgetful)} series look like returns or changes. "
            "Cointegration is about levels, such as prices: accumulate them first."
        )
    if interpolated.any():
        said.append(
            f"Series that appear interpolated: {listed(list(levels.columns[interpolated]))}. Their "
            "straight stretches have no shocks, so p-values and forecast intervals can be far off. "
            "Blank the interpolated values and fit with gaps='model', or keep the other rows alone."
        )
    loggable = ~logged & (levels.to_numpy() > 0).all(axis=0)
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
    if seasonal := of_all_rows.doubts(seasons):
        said += seasonal
    elif values.shape[1] <= MOST_LAGGED and (flags := determined_series(values)).any():
        said.append(determined(list(levels.columns[flags])))
    elif (flags := _late(values, changes)).any():  # one season can be another's, some rows later
        said.append(
            "Series that appear to repeat others' earlier changes: "
            f"{listed(list(levels.columns[flags]))}. That can hide every relation in the panel. "
            "If they are dated late, shift them back; otherwise compare with a fit without them."
        )
    if bad := _glaring_outliers(values):
        places = [f"{levels.columns[series]} at {when(levels.index[row])}" for row, series in bad]
        said.append(
            f"Values that lie far from their neighbours: {listed(places)}. The search passes over "
            "them, but loadings, posteriors and forecasts do not. If they are errors, drop them."
        )
    return said


def warn_of_doubts(cycles: Cycles, logged: Array, seasons: int) -> None:
    """Warn of each of `doubts`."""
    release(dict.fromkeys(doubts(cycles, logged, seasons), DataWarning))


def _glaring_outliers(values: Array) -> list[tuple[int, int]]:
    """Return the rows and series of outliers that the volatility around them does not explain."""
    excess, found = np.abs(outliers(values)), []
    for row, series in np.argwhere(excess):
        first = max(row - SPAN, 0)
        around = np.delete(values[first : row + SPAN + 1, series], row - first)
        limit = OUTLIER if 0 < row < len(values) - 1 else 2 * OUTLIER  # one jump is weaker evidence
        if excess[row, series] > limit * np.abs(np.diff(around)).mean() > 0:
            found.append((row, series))
    return found


def _interpolated(values: Array, logged: Array) -> Array:
    """Flag series with many straight stretches, as they are modelled or before their logs."""
    flags = _runs_straight(values)
    flags[logged] |= _runs_straight(np.exp(values[:, logged]))
    return flags


def _runs_straight(values: Array) -> Array:
    """Flag series that often repeat their last change, at a size that they have at no other time.

    Rounded series and policy rates repeat their changes too, but the same few sizes keep returning.
    """
    changes, tolerance = np.diff(values, axis=0), 1e-9 * np.ptp(values, axis=0)
    repeats = (abs(np.diff(changes, axis=0)) < tolerance) & (abs(changes[1:]) > tolerance)
    needed = max(STRAIGHT_SHARE * len(changes), STRAIGHT_ROWS)
    flags = (repeats.sum(axis=0) >= needed) & ~repeats.all(axis=0)  # one line has its own error
    for series in np.flatnonzero(flags):
        sizes = np.round(changes[:, series] / (1000 * tolerance[series]))
        run_sizes = sizes[np.r_[True, sizes[1:] != sizes[:-1]]]
        distinct, n_runs = np.unique(run_sizes, return_counts=True)
        is_one_off = np.isin(sizes[1:], distinct[n_runs == 1])
        flags[series] = (repeats[:, series] & is_one_off).sum() >= needed
    return flags


def _late(values: Array, changes: Array) -> Array:
    """Flag series that others' past changes predict far better than their own, or the levels, do.

    Only panels that can have full lag matrices are checked, since only those keep such a lead in
    their bootstrap. Quartiles are compared, because a regression can explain away one crash.
    """
    n_obs, size = changes.shape
    order = min(longest_lag(n_obs), n_obs // (AMPLE * size), max(MOST_LAGGED // size, 1))
    if not order or size < 2:
        return np.zeros(size, bool)
    windows = sliding_window_view(changes, order + 1, axis=0)
    windows = windows - windows.mean(axis=0)
    now, past = windows[:, :, -1], windows[:, :, :-1]
    levels = values[order:-1] - values[order:-1].mean(axis=0)
    with single_threaded_blas():
        own = project_out(np.linalg.qr(past.transpose(1, 0, 2))[0], now.T[..., None])[..., 0].T
        others = [
            project_out(orthonormal_basis(x), now) for x in (levels, past.reshape(len(now), -1))
        ]
    whole, own, corrected, left = np.quantile(np.abs([now, own, *others]), 0.75, axis=1)
    return (left < LATE * np.minimum(own, 2 * corrected)) & (own > LATE * whole)


def _explosive(values: Array) -> Array:
    """Flag series whose changes rise with their level, by a t-test over spans of several rows.

    Spans allow for autocorrelation, and White's standard error for changing volatility.
    """
    values = values[:: max(1, len(values) // 100)]
    changes, levels = np.diff(values, axis=0), values[:-1]
    changes = changes - changes.mean(axis=0)
    levels = unit_columns(levels - levels.mean(axis=0))
    slopes = (levels * changes).sum(axis=0)
    left = changes - slopes * levels
    echo = np.clip((unit_columns(left)[1:] * unit_columns(left)[:-1]).sum(axis=0), 0, 0.95)
    errors = column_norms(levels * left) * np.sqrt((1 + echo) / (1 - echo))
    return slopes / errors > np.sqrt(2 * np.log(values.shape[1])) + EXPLOSIVE


def _persistent(changes: Array) -> Array:
    """Flag series by the variance of their changes' means over a span, beside that of one row."""
    span = int(np.clip(len(changes) // 8, 12, SPAN))
    ordered = np.sort(changes.T.copy())
    tail = 1 + len(changes) // 100
    changes = np.clip(changes, ordered[:, tail], ordered[:, -1 - tail])
    sums = np.cumsum(changes - changes.mean(axis=0), axis=0)
    return ((sums[span:] - sums[:-span]) ** 2).mean(axis=0) > PERSISTENT * span**2 * changes.var(0)
