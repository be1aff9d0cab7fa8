"""Choose and estimate lags so that neither a few wild weeks nor a common factor decides."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from map_em.arrays import (
    Array,
    column_norms,
    independent_columns,
    least_squares,
    orthonormal_basis,
    orthonormalise,
    project_out,
    svd,
    unit_columns,
)
from map_em.calibrated.search import DENSE, Search
from map_em.calibrated.volatility import common_weights, standardise_all
from map_em.vecm.lags import depend_on_spreads, lags_given
from map_em.vecm.outliers import ROUNDING, without_outliers
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms

#: A walk seen through noise has changes whose first autocorrelation is below this. Its lags die out
#: slowly, and too few of them make it look stationary, so its bootstrap takes `LONGER` times more.
NOISY, LONGER = -0.2, 3
#: Lags have rebuilt a relation when less than `LASTING` of some combination's changes lasts, and
#: `RESTORED` times as much does once they are fitted beside the levels.
LASTING, RESTORED = 0.25, 3.0


def lags_for(search: Search) -> Lags:
    """Choose lags beside the most promising spreads, whose error correction would mimic lags."""
    system, spreads = search.system, np.empty((search.system.n_series, 0))
    if depend_on_spreads(system.panel):
        plain = search.with_lags(Lags.uniform(0, system.n_series))
        likely = [
            scored.spread(index, system.n_series)
            for scored in plain.run(kinds=set(search.kinds) - {DENSE}).values()
            for index in np.argsort(-scored.scores)[: len(system.panel) // 20]
            if scored.scores[index] > 2 * np.log(system.n_series) + 4
        ]
        spreads = np.column_stack([spreads, *likely])
    return robust_lags(system.panel, system.terms, spreads)


def robust_lags(panel: Array, terms: Terms, beta: Array) -> Lags:
    """Apply `lags_given` to changes of uniform size, given ``beta``'s spreads."""
    n_series = panel.shape[1]
    system = System(panel, terms, Lags.uniform(0, n_series))
    changes = project_out(system.controls, system.changes)
    shocks = standardise_all(changes.T)[0].T
    spreads = system.net_levels @ beta if depend_on_spreads(panel) else system.net_levels
    spreads = unit_columns(spreads * common_weights(changes)[:, None])
    spreads = spreads[:, independent_columns(spreads)]
    # The first row of a panel has no change, so what stands there is never used.
    uniform, given = (np.vstack([np.zeros(x.shape[1]), x]) for x in (shocks.cumsum(0), spreads))
    none = np.empty((n_series, 0))
    return lags_given(uniform, Terms(exog=given), none, _largest_eigenvalue(shocks))


def robust_short_run(system: System, ties: list[Array]) -> tuple[Array, Array]:
    """Return Gamma, as `System.short_run` does, and the shocks, in a model without relations.

    Series that share one of ``ties`` get the same own lags. Different ones would turn the small
    spread of a near copy into a large one that reverts. Outliers are left out, since random signs
    would turn them into lasting jumps.
    """
    order, n_series = system.lags.order, system.n_series
    plain = replace(system, panel=without_outliers(system.panel)).without_lags()
    changes = project_out(plain.controls, plain.changes)
    if not order:
        return np.zeros((0, n_series, 1)), changes
    if system.lags.full:
        return _full_short_run(changes, plain.net_levels, order)
    shocks, orders = standardise_all(changes.T)[0].T, np.array(system.lags.orders)
    noisy = (shocks[1:] * shocks[:-1]).mean(axis=0) < NOISY
    orders[noisy] = np.maximum(orders, np.minimum(LONGER * orders, len(changes) // 12))[noisy]
    uniform, windows = (_windows(x, orders.max()) for x in (shocks, changes))
    grams = np.einsum("tsi,tsj->sij", uniform, uniform)
    labels, gamma = np.arange(n_series), np.zeros((orders.max(), n_series, 1))
    for tie in ties:
        labels[np.isin(labels, labels[tie])] = labels[tie[0]]
    pooled, longest = np.zeros_like(grams), np.zeros_like(orders)
    np.add.at(pooled, labels, grams)
    np.maximum.at(longest, labels, orders)
    for used in np.unique(longest[longest > 0]):
        series = longest[labels] == used
        gram = pooled[labels[series], 1 : used + 1, : used + 1]
        slopes = np.linalg.pinv(gram[:, :, 1:], hermitian=True) @ gram[:, :, :1]
        gamma[:used, series] = slopes.transpose(1, 0, 2)
    return gamma, windows[:, :, 0] - np.einsum("tsl,ls->ts", windows[:, :, 1:], gamma[:, :, 0])


def _full_short_run(changes: Array, levels: Array, order: int) -> tuple[Array, Array]:
    """Return full lag matrices and their shocks.

    Lags alone can rebuild a relation, as between a series and its copy dated a row late. Every
    bootstrap panel would then have it. If they do, they are fitted again beside the ``levels``.
    """
    windows, size = _windows(changes, order), changes.shape[1]
    rows = sliding_window_view(common_weights(changes), order + 1).min(axis=1, keepdims=True)
    now, lagged = windows[:, :, 0], windows[:, :, 1:].transpose(0, 2, 1).reshape(len(windows), -1)
    slopes, whitener = least_squares(lagged * rows, now * rows), orthonormalise(now * rows)[1]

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
    return slopes.reshape(order, size, size).transpose(0, 2, 1), now - lagged @ slopes


def _windows(changes: Array, order: int) -> Array:
    """Return a view (time, series, lag) of each change and the ``order`` before it."""
    return sliding_window_view(changes, order + 1, axis=0)[:, :, ::-1]


def _largest_eigenvalue(shocks: Array) -> float:
    """Return, roughly, the largest eigenvalue of the correlation matrix, by power iteration."""
    shocks = unit_columns(shocks - shocks.mean(axis=0))
    factor = shocks @ shocks[(shocks**2).sum(axis=1).argmax()]
    for _ in range(8):
        factor = shocks @ (factor @ shocks) / np.linalg.norm(factor)
    return float(np.linalg.norm(factor))
