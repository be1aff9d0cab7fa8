"""Fit the weights of a relation whose series are settled, and pick one series to stand for it."""

import numpy as np

from map_em.arrays import Array, column_norms, project_out, svd, unit_columns
from map_em.calibrated.volatility import row_weights
from map_em.compiled import kernel, needed_by
from map_em.loops import combination, differences, multiply, orthogonalise, subtract
from map_em.vecm.lags import AMPLE
from map_em.vecm.loadings import CARRIES_WEIGHT
from map_em.vecm.outliers import overshoot
from map_em.vecm.system import System

#: The likelihood may refine a spread, but not replace it by one that correlates less than this.
SAME_SPREAD = 0.9


@needed_by("estimates", "d2 d1 d2 l0")
@kernel
def _net_levels(series: Array, weights: Array, controls: Array, order: int) -> Array:
    """Return the levels net of ``controls`` and lags, in a basis that starts with the changes.

    Rows are weighted by the spread's volatility, and those near an outlier are left out.
    """
    size, changes = len(series), differences(combination(series, weights))
    excess = overshoot(changes)
    subtract(changes, 1.0, differences(excess))
    rows = row_weights(changes)[order:]
    for outlier in range(len(excess)):
        if excess[outlier] != 0:
            for row in range(max(outlier - order - 1, 0), min(outlier + 1, len(rows))):
                rows[row] = 0.0
    first = len(controls) + size * order
    work = np.empty((first + 2 * size, len(rows)))
    for index in range(len(controls)):
        multiply(controls[index, order:], rows, work[index])
    for index in range(size):
        changes = differences(series[index])
        for lag in range(order + 1):
            multiply(changes[order - lag :], rows, work[first + index - lag * size])
        multiply(series[index, order:], rows, work[first + size + index])
    return orthogonalise(work)[first:, first + size :].copy()


def refined(system: System, others: Array, weights: Array) -> Array:
    """Move a relation's ``weights`` towards the reduced-rank regression on its own series.

    Those of the relations ``others`` that share a series with it join the regression, with their
    spreads and their equations. Two loose relations can add up to a far tighter one, as among three
    copies of a price, and fitted apart their sum would be mostly their errors, which wander.
    """
    own = np.flatnonzero(weights)
    if len(own) == 1:
        return weights
    linked = others[:, others[own].any(axis=0)]
    series = np.r_[own, np.flatnonzero(linked.any(axis=1) & (weights == 0))]
    size, rows = len(series), system.series[series]
    order = min(max(system.lags.orders[one] for one in own), system.n_obs // (AMPLE * size))
    controls = np.vstack([system.without_lags().controls.T, linked[series].T @ rows[:, :-1]])
    levels = _net_levels(rows, weights[series], controls, order)[:, : len(own)]
    norms = column_norms(levels) + 1e-150
    left, values, right = svd(levels / norms)
    if not values[-1] > 1e-7 * values[0]:  # the levels have nothing left to regress on
        return weights
    # Each step regresses the combination of changes that the spread predicts best on the levels.
    steps = np.linalg.matrix_power(left[:size].T @ left[:size], 3)
    better = (steps @ left.T @ levels @ weights[own] / values) @ right / norms
    old, new = unit_columns(system.net_levels[:, own] @ np.c_[weights[own], better]).T
    if not old @ new > SAME_SPREAD:
        return weights
    weights = weights.copy()
    weights[own] = better / np.abs(better).max()
    return weights


def pivot(system: System, weights: Array) -> int:
    """Pick the series to stand for a relation: one that weighs much and, if possible, adjusts."""
    own = np.flatnonzero(weights)
    weights, series = weights[own], system.series[own, system.lags.order :]
    spread = project_out(system.controls, (weights @ series[:, :-1])[:, None])
    closing = -(np.diff(series) @ spread[:, 0]) * weights
    adjusts = np.clip(closing / (np.abs(closing).sum() + 1e-300), 0, 1)
    share = np.abs(weights) * system.level_norms[own]
    return int(own[(share * (1 + CARRIES_WEIGHT * adjusts)).argmax()])
