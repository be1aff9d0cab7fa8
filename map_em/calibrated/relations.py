"""Turn a candidate into a relation: shed the series that it does not need, and fit its weights."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from map_em.arrays import (
    Array,
    least_squares,
    orthonormal_basis,
    project_out,
    triangular_factor,
    unit_columns,
)
from map_em.calibrated.search import BASKET, DENSE, PAIR, Search
from map_em.calibrated.volatility import standardise_all
from map_em.vecm.half_life import half_lives, typical_deviation
from map_em.vecm.lags import AMPLE, longest_lag
from map_em.vecm.loadings import CARRIES_WEIGHT
from map_em.vecm.slips import exact_weights, without_slips
from map_em.vecm.system import Lags, System

#: A series that no scan picked for its luck need only bring this much less than `Search.penalty`.
UNPICKED = 2.0
#: What a needless series adds to a log Bayes factor on average, and the slack for all together.
NEEDLESS, SLACK = 0.5, 2.0
#: The likelihood may refine a spread, but not replace it by one that correlates less than this.
SAME_SPREAD = 0.9


def sparsest(search: Search, series: Array, kind: int) -> tuple[Array, Array]:
    """Drop the least useful series in turn, and return the best set on the way, with weights.

    Only the spread's own equation counts: a series that merely adjusts has no place in it. A dense
    relation stays whole unless all that goes is needless, since many small weights add up.
    """
    path = list(search.shrinking(series, 2 if kind == PAIR else 1))  # a pair has beaten its series
    scores, sizes = np.array([(one.own_scores[0], len(series)) for series, one in path]).T
    costs = (search.penalty - UNPICKED * (kind != BASKET)) * sizes
    best = int((scores - costs).argmax())
    if kind == DENSE and scores[0] - scores[best] > NEEDLESS * best + SLACK:
        best = 0
    return path[best][0], path[best][1].weights[0]


def _row_weights(spread: Array) -> Array:
    """Return one over the local volatility of each of a spread's changes."""
    return standardise_all(np.diff(spread)[None])[1][0]


def _mended(spread: Array) -> Array:
    return without_slips(spread[:, None])[:, 0]


def refined(system: System, others: Array, weights: Array) -> Array:
    """Move ``weights`` towards the reduced-rank regression on their own series.

    Rows are weighted by the spread's volatility, and the ``others``' spreads are held fixed. Each
    step regresses the combination of changes that the spread predicts best on the levels.
    """
    series = np.flatnonzero(weights)
    if len(series) == 1 or exact_weights(system.panel[:, series], weights[series]) is not None:
        return weights
    order = max(system.lags.orders[one] for one in series)
    order = min(order, system.n_obs // (AMPLE * len(series)))
    own = System(system.panel[:, series], system.terms, Lags.uniform(order, len(series), True))
    spread = system.panel @ weights
    mended = _mended(spread)
    sound = sliding_window_view(mended == spread, order + 2).all(axis=1)
    rows = (_row_weights(mended)[order:] * sound)[:, None]
    given = system.panel[order:-1] @ others[:, others[series].any(axis=0)]
    controls = orthonormal_basis(np.c_[own.controls, project_out(own.controls, given)] * rows)
    changes = orthonormal_basis(project_out(controls, own.changes * rows))
    levels = project_out(controls, own.net_levels * rows)
    if np.linalg.cond(unit_columns(levels)) > 1e7:  # an exact identity has nothing to regress on
        return weights
    first, better = levels @ weights[series], weights[series]
    for _ in range(3):
        target = changes @ (changes.T @ (levels @ better))
        better = least_squares(levels, target[:, None])[:, 0]
        better /= np.linalg.norm(levels @ better)
    if not first @ levels @ better > SAME_SPREAD * np.linalg.norm(first):
        return weights
    weights = weights.copy()
    weights[series] = better
    return weights


def pivot(system: System, weights: Array, among: Array) -> int:
    """Pick the series to stand for a relation: one that weighs much and, if possible, adjusts."""
    share = np.abs(weights[among]) * system.level_norms[among]
    closing = -(system.net_levels @ weights) @ system.changes[:, among] * weights[among]
    adjusts = np.clip(closing / (np.abs(closing).sum() + 1e-300), 0, 1)
    return int(among[(share * (1 + CARRIES_WEIGHT * adjusts)).argmax()])


def own_half_lives(system: System, beta: Array) -> Array:
    """Return each spread's half-life, from an autoregression of that spread alone.

    The spread of a near copy or an identity is far smaller than the errors of any one equation, so
    a half-life that is put together from the equations can be absurd. Schwarz's criterion picks
    the lags with rows weighted by volatility. The fit itself counts all rows alike, as the loadings
    and the posterior do.
    """
    longest, found = longest_lag(len(system.panel)), []
    for weights in beta.T:
        panel, weights = system.panel[:, weights != 0], weights[weights != 0]
        if exact_weights(panel, weights) is not None:
            found.append(0.0)
            continue
        spread = _mended(panel @ weights)
        alone = System(spread[:, None], system.terms, Lags.uniform(longest, 1))
        order = _schwarz_order(alone, _row_weights(spread)[longest:, None])
        alone = replace(alone, lags=Lags.uniform(order, 1))
        regressors = np.hstack([alone.net_levels, *alone.lagged, alone.controls])
        slopes = least_squares(regressors, alone.changes)
        one, gamma = np.ones((1, 1)), slopes[1 : order + 1].reshape(1, order, 1, 1)
        start = typical_deviation(alone, one)
        found.append(half_lives(slopes[None, :1], one[None], gamma, start, system.n_obs)[0, 0])
    return np.array(found)


def _schwarz_order(alone: System, rows: Array) -> int:
    columns = np.hstack([alone.controls, alone.net_levels, *alone.lagged, alone.changes]) * rows
    last = triangular_factor(unit_columns(columns))[:, -1]
    left = np.cumsum(last[::-1] ** 2)[alone.lags.order :: -1]
    return int(
        (len(rows) * np.log(left + 1e-300) + np.log(len(rows)) * np.arange(len(left))).argmin()
    )
