"""Half-lives from an autoregression of each spread alone."""

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.volatility import row_weights
from map_em.compiled import kernel, loop, needed_by
from map_em.loops import differences, dot, multiply, orthogonalise, slopes_from, total
from map_em.vecm.dynamics import Dynamics, LagOperator
from map_em.vecm.half_life import deviations
from map_em.vecm.lags import longest_lag
from map_em.vecm.outliers import exact_weights, without_outliers
from map_em.vecm.system import System

#: A spread that varies by less than this share of its series' levels is a rounding error.
PRECISION = 1e-13


@loop
def _regression(spread: Array, changes: Array, controls: Array, order: int, rows: Array) -> Array:
    """Return R for the controls, the level, ``order`` lags and the change, weighted by ``rows``."""
    level = len(controls)
    work = np.empty((level + order + 2, len(changes) - order))
    for index in range(level):
        multiply(controls[index, order:], rows[order:], work[index])
    multiply(spread[order:], rows[order:], work[level])
    for lag in range(order + 1):
        multiply(changes[order - lag :], rows[order:], work[level + lag if lag else -1])
    return orthogonalise(work)


@needed_by("estimates", "d2 d2 d2 l0")
@kernel
def _autoregressions(
    spreads: Array, away: Array, controls: Array, longest: int
) -> tuple[Array, Array]:
    """Return each spread's slopes on its level and lags, and its changes before a unit deviation.

    ``away`` holds its deviations. Lags beyond its own order get 0.
    """
    slopes, recent = np.zeros((len(spreads), longest + 1)), np.zeros((len(spreads), longest))
    for index in range(len(spreads)):
        spread = spreads[index]
        changes = differences(spreads[index])
        factor = _regression(spread, changes, controls, longest, row_weights(changes))
        n_obs = len(changes) - longest
        order = 0
        least = np.inf
        left = 1e-300
        for lags in range(longest, -1, -1):
            left += factor[len(controls) + 1 + lags, -1] ** 2
            criterion = n_obs * np.log(left) + np.log(n_obs) * lags
            if criterion <= least:
                order, least = lags, criterion
        found = slopes_from(_regression(spread, changes, controls, order, np.ones(len(changes))))
        start = away[index, order:-1].copy()
        mean = total(start) / len(start)
        for row in range(len(start)):
            start[row] -= mean
        for lag in range(order + 1):
            slopes[index, lag] = found[len(controls) + lag]
            if lag:
                recent[index, lag - 1] = dot(start, changes[order - lag :]) / dot(start, start)
    return slopes, recent


def own_half_lives(system: System, beta: Array) -> Array:
    """Return each spread's half-life, from an autoregression of that spread alone.

    The spread of a near copy or an identity is far smaller than the errors of any one equation, so
    a half-life that is put together from the equations can be absurd. Schwarz's criterion picks
    the lags with rows weighted by volatility. The fit itself counts all rows alike, as the loadings
    and the posterior do.
    """
    found, series = np.zeros(beta.shape[1]), system.series
    is_inexact = [exact_weights(series[one != 0], one[one != 0]) is None for one in beta.T]
    sizes = np.abs(system.panel).max(axis=0) @ np.abs(beta)
    moving = np.array(is_inexact, bool) & (np.ptp(system.panel @ beta, axis=0) > PRECISION * sizes)
    if moving.any():
        spreads = without_outliers(system.panel @ beta[:, moving])
        controls = system.without_lags().controls
        longest = longest_lag(len(spreads))
        away = deviations(system, spreads)
        slopes, recent = _autoregressions(spreads.T, away.T, controls.T, longest)
        order = np.flatnonzero(slopes.any(axis=0)).max(initial=0)
        slopes, ones = slopes[:, : order + 1, None, None], np.ones((len(slopes), 1, 1))
        start = ones, recent.T[:order, :, None, None]
        each_alone = Dynamics(slopes[:, 0], ones, LagOperator.of(slopes[:, 1:]))
        found[moving] = each_alone.half_lives(start, system.n_obs)[:, 0]
    return found
