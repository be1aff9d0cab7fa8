"""Engle and Granger's test for all pairs at once, as a baseline."""

import numpy as np
from statsmodels.tsa.adfvalues import mackinnonp

from map_em.arrays import Array

#: Statistics above this have p-values over 0.3, which no correction for many tests would pass.
HOPELESS = -2.4


def all_pairs(levels: Array) -> tuple[Array, Array]:
    """Return every pair (a, b) with a < b, and its t-statistic.

    That is the statistic of statsmodels' ``coint(a, b, maxlag=1, autolag=None)``.
    """
    levels = levels - levels.mean(axis=0)
    changes = np.diff(levels, axis=0)
    a, b = np.triu_indices(levels.shape[1], 1)
    hedge = (levels.T @ levels)[a, b] / (levels**2).sum(axis=0)[b]

    def product(left: Array, right: Array) -> Array:
        cross = left.T @ right
        return cross[a, a] - hedge * (cross[a, b] + cross[b, a]) + hedge**2 * cross[b, b]

    change, level, lag = changes[1:], levels[1:-1], changes[:-1]
    on_lag, change_lag, level_lag = (product(x, lag) for x in (lag, change, level))
    squares = product(change, change) - change_lag**2 / on_lag
    variance = product(level, level) - level_lag**2 / on_lag
    cross = product(change, level) - change_lag * level_lag / on_lag
    error = np.sqrt((squares - cross**2 / variance) / (len(change) - 2))
    return np.c_[a, b], cross / np.sqrt(variance) / error


def p_values(statistics: Array) -> Array:
    """Return MacKinnon's p-values, or 1 for a statistic that is hopeless."""
    return np.array([mackinnonp(t, N=2) if t < HOPELESS else 1.0 for t in statistics])
