"""Compiled scans that propose candidates from cross products alone.

They only shortlist: `reversion` has the last word. A combination that keeps less than ``floor`` of
its variance is rounding error, and is skipped.
"""

import heapq

import numpy as np

from map_em.arrays import Array
from map_em.compiled import inlined, kernel, loop

#: How many of the best baskets are improved by exchanges, and for how many rounds at most.
IMPROVED = 12
EXCHANGE_ROUNDS = 3
#: Minus the log prior odds that a series reverts on its own.
ALONE = 3.0
#: More than the number of series, as a power of two.
_PLACES = 2**20
#: The pair scan correlates this many series at a time with the earlier ones, to stay in the cache.
_BAND = 128


@inlined
def _fastest(x: float, y: float, together: float, alike: float) -> float:
    """Return the most variance of changes over that of levels in any spread of two series.

    ``x`` and ``y`` are the roots of that ratio for each alone. ``together`` and ``alike`` are the
    correlations of their levels and of their changes.
    """
    apart = 1.0 - alike * alike
    volume = 1.0 - together * together
    trace = x * x + y * y - 2.0 * alike * together * x * y
    root = np.sqrt(max(trace * trace - 4.0 * apart * volume * (x * y) ** 2, 0.0))
    # Cross products cannot resolve the spread of a near copy, so it always goes through.
    resolved = (apart > 1e-8) & (volume > 1e-15)
    return min((trace + root) / (2.0 * volume), 4.0) if resolved else 4.0


@kernel
def scan_pairs(
    places: Array, own: Array, changes: Array, log_prior: Array, n_obs: int, count: int, near: float
) -> tuple[Array, Array]:
    """Return the ``count`` best rows of two series, their rough log odds and their log prior.

    ``places`` are the levels as `unit_rows`, ``changes`` is their correlation, and ``own`` is each
    series' variance of levels over that of its changes. For a spread whose changes have d times the
    variance of its levels, the log likelihood ratio against a random walk is about T d / 8. A pair
    is marked down if one of its series reverts alone. The second result counts, by series, the
    earlier ones whose levels correlate with it by more than ``near``.
    """
    size = len(places)
    inverse, alone, scores = np.empty(size), np.empty(size), np.empty(size, np.float32)
    for a in range(size):
        inverse[a] = 1.0 / np.sqrt(own[a])
        alone[a] = max(n_obs / 8.0 / own[a] - ALONE, 0.0)
    floor = np.float32(-np.inf)
    best = [(floor, 0)] * count  # a heap of scores and places, which starts full of blanks
    copies = np.zeros(size, np.int64)
    for first in range(0, size, _BAND):
        last = min(first + _BAND, size)
        band = np.dot(places[first:last], places[:last].T)
        for a in range(first, last):
            x = inverse[a]
            a_alone = alone[a]
            levels = band[a - first]
            too_near = 0
            for b in range(a):
                ratio = _fastest(x, inverse[b], np.float64(levels[b]), changes[a, b])
                scores[b] = n_obs / 8.0 * ratio + log_prior[a, b] - max(a_alone, alone[b])
                too_near += abs(levels[b]) > near
            copies[a] = too_near
            for b in range(a):
                if scores[b] > floor:
                    heapq.heapreplace(best, (scores[b], -(a * size + b)))
                    floor = best[0][0]
    while best and best[0][0] == -np.inf:
        heapq.heappop(best)
    rows = np.empty((len(best), 4))
    for row in range(len(best) - 1, -1, -1):
        score, place = heapq.heappop(best)
        a, b = divmod(-place, size)
        rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3] = a, b, score, log_prior[a, b]
    return rows, copies


@kernel
def score_overlaps(
    products: Array,
    sums: Array,
    squares: Array,
    totals: Array,
    counts: Array,
    patterns: Array,
    changes: Array,
    variances: Array,
    log_prior: Array,
) -> Array:
    """Return the rough log odds of `scan_pairs` as a lower triangle, each on the pair's own rows.

    ``products`` are the weighted levels' cross products, and ``changes`` the changes' correlation.
    By series and by the pattern of the other series, ``sums`` and ``squares`` are those of its
    levels, and ``variances`` those of its changes. By two patterns, ``totals`` are those of the
    weights and ``counts`` those of the rows.
    """
    size = len(products)
    # By pattern and series: the mean level, one over its length, and `_fastest`'s ratio.
    means, inverses, ratios = np.empty((3, len(totals), size))
    for a in range(size):
        for pattern in range(len(totals)):
            total = totals[patterns[a], pattern]
            means[pattern, a] = sums[a, pattern] / total
            centred = max(squares[a, pattern] - sums[a, pattern] * means[pattern, a], 1e-100)
            inverses[pattern, a] = 1.0 / np.sqrt(centred)
            ratios[pattern, a] = np.sqrt(variances[a, pattern] * total / centred)
    scores = np.full((size, size), -np.inf, np.float32)
    for a in range(size):
        own = patterns[a]
        a_sums = sums[a]
        a_inverses = inverses[:, a].copy()
        a_ratios = ratios[:, a].copy()
        for b in range(a):
            other = patterns[b]
            centred = products[a, b] - a_sums[other] * means[own, b]
            together = centred * a_inverses[other] * inverses[own, b]
            x = a_ratios[other]
            y = ratios[own, b]
            weight = counts[own, other] / 8.0
            alone = max(weight * min(max(x, y), 2.0) ** 2 - ALONE, 0.0)
            scores[a, b] = (
                weight * _fastest(x, y, together, changes[a, b]) - alone + log_prior[a, b]
            )
    return scores


@loop
def _enter(
    levels: Array, factor: Array, step: int, pick: int, pull: Array, variance: Array
) -> None:
    """Add one level to the regression: extend the Cholesky ``factor`` and sweep it out."""
    size = len(levels)
    for series in range(size):
        factor[step, series] = levels[pick, series]
    for earlier in range(step):
        shared = factor[earlier, pick]
        for series in range(size):
            factor[step, series] -= shared * factor[earlier, series]
    inverse = levels.dtype.type(1.0 / np.sqrt(variance[pick]))
    slope = pull[pick] * inverse
    for series in range(size):
        value = factor[step, series] * inverse
        factor[step, series] = value
        pull[series] -= slope * value
        variance[series] -= value * value


@loop
def _next_pick(pull: Array, variance: Array, floor: float) -> int:
    """Return the level that would explain most, or -1.

    Positive numbers sort as their bits do. So a gain and its place make one integer, whose
    maximum takes one pass of vector instructions.
    """
    best = np.int64(0)
    least = pull.dtype.type(floor)
    last = len(pull) - 1
    for series in range(len(pull)):
        gain = np.float64(pull[series] * pull[series] / variance[series])
        key = (gain.view(np.int64) & -_PLACES) | (last - series)
        best = max(best, key if (variance[series] > least) & (gain > 0) else np.int64(0))
    return last - int(best & (_PLACES - 1)) if best else -1


@loop
def _select(
    levels: Array,
    own: Array,
    cross: Array,
    members: Array,
    fixed: int,
    floor: float,
    shares: Array,
    work: Array,
) -> None:
    """Enter the first ``fixed`` members, then fill the rest of ``members`` forwards.

    ``own`` holds the levels' variances; one that is 0 there is never picked.
    """
    width = len(members)
    pull, variance = work[width], work[width + 1]
    for series in range(len(levels)):
        pull[series], variance[series] = cross[series], own[series]
    explained = 0.0
    for step in range(width):
        pick = members[step] if step < fixed else _next_pick(pull, variance, floor)
        if pick < 0 or variance[pick] <= floor:
            break
        explained += pull[pick] * pull[pick] / variance[pick]
        shares[step], members[step] = explained, pick
        if step + 1 < width:
            _enter(levels, work, step, pick, pull, variance)


@loop
def _diagonal(matrix: Array) -> Array:
    values = np.empty(len(matrix), matrix.dtype)
    for index in range(len(matrix)):
        values[index] = matrix[index, index]
    return values


@loop
def _exchange(
    levels: Array,
    own: Array,
    cross: Array,
    members: Array,
    floor: float,
    shares: Array,
    work: Array,
) -> None:
    """Swap each member but the first for the best outsider, until a whole round changes nothing.

    Forward selection starts on series that merely trend alike, and has no other way to shed them.
    """
    width, unchanged = len(members), 0
    for _ in range(EXCHANGE_ROUNDS * width):
        leaving = members[1]
        for step in range(1, width - 1):
            members[step] = members[step + 1]
        members[-1] = leaving
        _select(levels, own, cross, members, width - 1, floor, shares, work)
        unchanged = unchanged + 1 if members[-1] == leaving else 0
        if unchanged == width - 1:
            break


@kernel
def scan_baskets(levels: Array, cross: Array, width: int, floor: float) -> tuple[Array, Array]:
    """Select levels forwards for each equation, its own first, and then improve the best baskets.

    ``levels`` and ``cross`` hold the levels' correlations with each other and with the changes.
    Returns, by basket and step, the share explained so far (0 if there was no such step) and the
    series that entered. The first rows are the equations in order, the rest the improved baskets.
    """
    size = len(levels)
    count = size + (min(size, IMPROVED) if width < size else 0)
    shares, members = np.zeros((count, width)), np.zeros((count, width), np.int64)
    work, waiting = np.empty((width + 2, size), levels.dtype), np.empty(size)
    own = _diagonal(levels)
    for equation in range(size):
        members[equation, 0] = equation
        _select(levels, own, cross[equation], members[equation], 1, floor, shares[equation], work)
        waiting[equation] = shares[equation, -1]
    for row in range(size, count):
        equation = int(waiting.argmax())
        if waiting[equation] > 0:
            waiting[equation] = 0
            for step in range(width):
                members[row, step] = members[equation, step]
            _exchange(levels, own, cross[equation], members[row], floor, shares[row], work)
    return shares, members


@kernel
def scan_mimics(changes: Array, width: int, floor: float) -> tuple[Array, Array]:
    """Select, for each series, the others whose changes reproduce its own best.

    ``changes`` is their correlation matrix. The results are as in `scan_baskets`.
    """
    size = len(changes)
    shares, members = np.zeros((size, width)), np.zeros((size, width), np.int64)
    work = np.empty((width + 2, size), changes.dtype)
    own = _diagonal(changes)
    for series in range(size):
        own[series] = 0
        _select(changes, own, changes[series], members[series], 0, floor, shares[series], work)
        own[series] = changes[series, series]
    return shares, members
