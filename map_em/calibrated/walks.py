"""Fit the model without relations from which the spread test's bootstrap panels are drawn.

It has the lags that were chosen, and beside them shrunk lags of all series for what those missed.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from map_em.arrays import (
    Array,
    column_norms,
    least_squares,
    orthonormal_basis,
    orthonormalise,
    project_out,
    svd,
)
from map_em.calibrated.drawn import Walks
from map_em.calibrated.lags import promising_spreads
from map_em.calibrated.search import PAIR, Search
from map_em.calibrated.shrinkage import (
    BOOTSTRAP_WIDENING,
    FEWEST_LAGS,
    MOST_REGRESSORS,
    SCALES,
    Regression,
    lag_order,
    lags_allowed,
    whitening,
)
from map_em.calibrated.volatility import common_weights, standardise_all
from map_em.vecm.outliers import ROUNDING, without_outliers
from map_em.vecm.system import Lags

#: A walk seen through noise has changes whose first autocorrelation is below this. Its lags die out
#: slowly, and too few of them make it look stationary, so its bootstrap takes `LONGER` times more.
NOISY, LONGER = -0.2, 3
#: Lags have rebuilt a relation when less than `LASTING` of some combination's changes lasts, and
#: `RESTORED` times as much does once they are fitted beside the levels.
LASTING, RESTORED = 0.25, 3.0


def fitted_walks(search: Search) -> Walks:
    """Fit it to the panel of a search.

    Outliers are left out, since random signs would turn them into lasting jumps.
    """
    system = search.system
    ties = [tie for group in search.data.groups for tie in group.ties]
    order, size = system.lags.order, system.n_series
    plain = replace(system, panel=without_outliers(system.panel)).without_lags()
    changes = project_out(plain.controls, plain.changes)
    own = np.zeros((0, size))
    full = np.zeros((0, size, size))
    shocks = changes
    if system.lags.full:
        full, shocks = _full_short_run(changes, plain.net_levels, order)
    elif order:
        own, shocks = _own_short_run(changes, system.lags, ties)
    if size * FEWEST_LAGS <= MOST_REGRESSORS:
        clear = plain.net_levels @ promising_spreads(search, [PAIR])
        missed, shocks = _missed_lags(changes, plain.net_levels, clear, shocks)
        chosen = full
        full = np.zeros((max(len(full), len(missed)), size, size))
        full[: len(chosen)] += chosen
        full[: len(missed)] += missed
    start = system.panel[: len(system.panel) - len(shocks)]
    # Rounding the shocks only adds a tiny random walk, and halves the memory to be read.
    return Walks(start, shocks.astype("f4", "C"), own, full)


def _missed_lags(changes: Array, levels: Array, clear: Array, shocks: Array) -> tuple[Array, Array]:
    """Regress the last rows' ``shocks`` on shrunk lags of all series' ``changes``.

    Returns the slopes (lag, series, equation) and the residuals. Error correction looks like long
    lags, so their prior is learnt beside the ``levels`` where the rows allow. If it is the
    tightest, there are none. The slopes are estimated beside the ``clear`` spreads, or they would
    rebuild those relations in every bootstrap panel.
    """
    n_obs, size = shocks.shape
    whitener = whitening(changes)
    order = max(lag_order(len(changes), size), 1)
    white = np.vstack([np.zeros((order, size)), changes @ whitener])
    lags = np.hstack([white[order - lag : -lag] for lag in range(1, order + 1)])[-n_obs:]
    weights = common_weights(shocks)[:, None]
    free = np.hstack([weights, clear[-n_obs:] * weights])
    regression = Regression(shocks @ whitener * weights, lags * weights, free)
    beside_levels = regression._replace(free=np.hstack([weights, levels[-n_obs:] * weights]))
    has_room = lags_allowed(len(changes), size) > 0
    prior = (beside_levels if has_room else regression).likeliest_prior()
    if prior.scale == SCALES[0]:
        return np.zeros((0, size, size)), shocks
    slopes = regression.gamma(prior.widened(BOOTSTRAP_WIDENING)) @ np.linalg.inv(whitener)
    return whitener @ slopes.reshape(order, size, size), shocks - lags @ slopes


def _own_short_run(changes: Array, lags: Lags, ties: list[Array]) -> tuple[Array, Array]:
    """Return own lags' slopes (lag, series) and their shocks.

    Series that share one of ``ties`` get the same own lags. Different ones would turn the small
    spread of a near copy into a large one that reverts.
    """
    n_series = changes.shape[1]
    shocks = standardise_all(changes.T)[0].T
    orders = np.array(lags.orders)
    noisy = (shocks[1:] * shocks[:-1]).mean(axis=0) < NOISY
    orders[noisy] = np.maximum(orders, np.minimum(LONGER * orders, len(changes) // 12))[noisy]
    windows = _windows(changes, orders.max())
    of_one_size = _windows(shocks, orders.max())
    grams = np.einsum("tsi,tsj->sij", of_one_size, of_one_size)

    # Tied series get one label, and pool their cross products.
    labels = np.arange(n_series)
    for tie in ties:
        labels[np.isin(labels, labels[tie])] = labels[tie[0]]
    pooled = np.zeros_like(grams)
    np.add.at(pooled, labels, grams)
    longest = np.zeros_like(orders)
    np.maximum.at(longest, labels, orders)

    gamma = np.zeros((orders.max(), n_series))
    for used in np.unique(longest[longest > 0]):
        series = longest[labels] == used
        gram = pooled[labels[series], 1 : used + 1, : used + 1]
        slopes = np.linalg.pinv(gram[:, :, 1:], hermitian=True) @ gram[:, :, :1]
        gamma[:used, series] = slopes[:, :, 0].T
    return gamma, windows[:, :, 0] - np.einsum("tsl,ls->ts", windows[:, :, 1:], gamma)


def _full_short_run(changes: Array, levels: Array, order: int) -> tuple[Array, Array]:
    """Return full lag matrices (lag, series, equation) and their shocks.

    Lags alone can rebuild a relation, as between a series and its copy dated a row late. Every
    bootstrap panel would then have it. If they do, they are fitted again beside the ``levels``.
    """
    size = changes.shape[1]
    windows = _windows(changes, order)
    rows = sliding_window_view(common_weights(changes), order + 1).min(axis=1, keepdims=True)
    now = windows[:, :, 0]
    lagged = windows[:, :, 1:].transpose(0, 2, 1).reshape(len(windows), -1)
    slopes = least_squares(lagged * rows, now * rows)
    whitener = orthonormalise(now * rows)[1]

    def least_lasting(slopes: Array) -> float:
        unwound = np.eye(size) - slopes.reshape(order, size, size).sum(axis=0)
        lasting = (now - lagged @ slopes) * rows @ np.linalg.pinv(unwound)
        return float(svd(lasting @ whitener)[1].min(initial=np.inf))

    if (least := least_lasting(slopes)) < LASTING:
        held = orthonormal_basis(np.c_[levels[order:], np.ones(len(rows))] * rows)
        norms = column_norms(lagged * rows) + 1e-150
        left, values, right = svd(project_out(held, lagged * rows / norms))
        new = values > ROUNDING  # what the levels reproduce of the lags is left to the levels
        beside = (right[new] / norms).T @ (left[:, new].T @ (now * rows) / values[new, None])
        slopes = beside if least_lasting(beside) > RESTORED * least else slopes
    return slopes.reshape(order, size, size), now - lagged @ slopes


def _windows(changes: Array, order: int) -> Array:
    """Return a view (time, series, lag) of each change and the ``order`` before it."""
    return sliding_window_view(changes, order + 1, axis=0)[:, :, ::-1]
