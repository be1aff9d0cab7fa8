"""Turn a candidate into a relation: shed the series that it does not need, and fit its weights."""

import numpy as np

from map_em.arrays import Array, column_norms, project_out, svd
from map_em.calibrated.search import BASKET, DENSE, PAIR, Search
from map_em.calibrated.volatility import row_weights
from map_em.compiled import kernel
from map_em.loops import combination, differences, multiply, orthogonalise, subtract
from map_em.vecm.lags import AMPLE
from map_em.vecm.loadings import CARRIES_WEIGHT
from map_em.vecm.slips import exact_weights, overshoot
from map_em.vecm.system import System

#: A series that no scan picked for its luck need only bring this much less than `Search.penalty`.
UNPICKED = 2.0
#: What a needless series adds to a log Bayes factor on average, and the slack for all together.
NEEDLESS, SLACK = 0.5, 2.0
#: The likelihood may refine a spread, but not replace it by one that correlates less than this.
SAME_SPREAD = 0.9
#: A spread nearly repeats earlier ones when they leave less than this share of its deviation.
REPEATS = 0.1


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


@kernel(("float64", 2))
def _net_levels(series: Array, weights: Array, controls: Array, order: int) -> Array:
    """Return the levels net of ``controls`` and lags, in a basis that starts with the changes.

    Rows are weighted by the spread's volatility, and those near a slip are left out.
    """
    size, changes = len(series), differences(combination(series, weights))
    excess = overshoot(changes)
    subtract(changes, 1.0, differences(excess))
    rows = row_weights(changes)[order:]
    for slip in range(len(excess)):
        if excess[slip] != 0:
            for row in range(max(slip - order - 1, 0), min(slip + 1, len(rows))):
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


def _linked(relations: Array, series: Array) -> Array:
    """Return the ``relations`` that share a series with ``series``, or with another that does."""
    used, linked = relations != 0, relations[series].any(axis=0)
    for _ in range(relations.shape[1]):
        if (wider := used[used[:, linked].any(axis=1)].any(axis=0)).sum() == linked.sum():
            break
        linked = wider
    return relations[:, linked]


def _tightest(system: System, others: Array, series: Array, weights: Array) -> Array | None:
    """Refit a spread of the rows ``series`` that nearly repeats those of ``others``, if it does.

    Two loose relations can add up to a far tighter one, as among three copies of a price. If each
    is fitted apart, their errors are most of that sum, and a walk comes to count as a relation. So
    the weights are those that leave least beside the others.
    """
    if not others.size:
        return None
    controls, spreads = system.without_lags().controls, system.panel[:-1] @ others
    plain, net = (
        _net_levels(series, weights, x.T, 0) for x in (controls, np.hstack([controls, spreads]))
    )
    norms = column_norms(plain) + 1e-150
    tightest = svd(net / norms)[2][-1] / norms
    old, new = plain @ weights, plain @ tightest
    size = np.linalg.norm(new)
    same = abs(old @ new) > SAME_SPREAD * np.linalg.norm(old) * size
    if not (same and np.linalg.norm(net @ tightest) < REPEATS * size):
        return None
    return tightest * (old @ new) / size**2


def refined(system: System, others: Array, series: Array, weights: Array) -> Array:
    """Move the ``weights`` of ``series`` towards the reduced-rank regression on those series.

    The spreads of the relations ``others`` are held fixed. Each step regresses the combination of
    changes that the spread predicts best on the levels.
    """
    size, own = len(series), system.series[series]
    if size == 1:
        return weights
    if (tight := _tightest(system, _linked(others, series), own, weights)) is not None:
        return tight
    if exact_weights(own, weights) is not None:
        return weights
    order = min(max(system.lags.orders[one] for one in series), system.n_obs // (AMPLE * size))
    controls, others = system.without_lags().controls, others[:, others[series].any(axis=0)]
    if others.size:
        controls = np.hstack([controls, system.panel[:-1] @ others])
    levels = _net_levels(own, weights, controls.T, order)
    norms = column_norms(levels) + 1e-150
    left, values, right = svd(levels / norms)
    if not values[-1] > 1e-7 * values[0]:  # an exact identity has nothing to regress on
        return weights
    first = left.T @ (levels @ weights)
    better = np.linalg.matrix_power(left[:size].T @ left[:size], 3) @ first
    better /= np.linalg.norm(better) + 1e-300
    if not first @ better > SAME_SPREAD * np.linalg.norm(first):
        return weights
    return (better / values) @ right / norms


def pivot(system: System, weights: Array, among: Array) -> int:
    """Pick the series to stand for a relation: one that weighs much and, if possible, adjusts."""
    share, used = np.abs(weights[among]) * system.level_norms[among], np.flatnonzero(weights)
    series = system.series[:, system.lags.order :]
    spread = project_out(system.controls, (weights[used] @ series[used, :-1])[:, None])
    closing = -(np.diff(series[among]) @ spread[:, 0]) * weights[among]
    adjusts = np.clip(closing / (np.abs(closing).sum() + 1e-300), 0, 1)
    return int(among[(share * (1 + CARRIES_WEIGHT * adjusts)).argmax()])
