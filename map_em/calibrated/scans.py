"""Compiled scans that propose candidates from cross products alone.

They only shortlist: `reversion` has the last word. A combination that keeps less than ``floor`` of
its variance is rounding error, and is skipped.
"""

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop

#: How many of the best baskets are improved by exchanges, and for how many rounds at most.
IMPROVED = 12
EXCHANGE_ROUNDS = 3
#: Minus the log prior odds that a series reverts on its own.
ALONE = 3.0


@kernel(("float32", 2))
def scan_pairs(levels: Array, changes: Array, log_prior: Array, n_obs: int) -> Array:
    """Return a rough log posterior odds for each pair, below the diagonal.

    ``levels`` and ``changes`` are cross products, scaled so that the changes have length one. For a
    spread whose changes have d times the variance of its levels, the log likelihood ratio against
    a random walk is about T d / 8. A pair is marked down if one of its series reverts alone.
    """
    size = len(levels)
    scores = np.full((size, size), -np.inf, np.float32)
    own, alone = np.empty(size), np.empty(size)
    for a in range(size):
        own[a] = levels[a, a]
        alone[a] = max(n_obs / 8.0 / own[a] - ALONE, 0.0)
    for a in range(size):
        for b in range(a):
            apart = 1.0 - changes[a, b] ** 2
            volume = max(own[a] * own[b] - levels[a, b] ** 2, 1e-30)
            trace = own[a] + own[b] - 2.0 * changes[a, b] * levels[a, b]
            ratio = (trace + np.sqrt(max(trace**2 - 4.0 * apart * volume, 0.0))) / (2.0 * volume)
            # Cross products cannot resolve the spread of a near copy, so it always goes through.
            ratio = min(ratio, 4.0) if apart > 1e-8 else 4.0
            scores[a, b] = n_obs / 8.0 * ratio + log_prior[a, b] - max(alone[a], alone[b])
    return scores


@loop
def _enter(
    levels: Array, factor: Array, step: int, pick: int, pull: Array, variance: Array
) -> None:
    """Add one level to the regression: extend the Cholesky ``factor`` and sweep it out."""
    row = factor[step]
    for series in range(len(row)):
        row[series] = levels[pick, series]
    for earlier in range(step):
        weight = factor[earlier, pick]
        for series in range(len(row)):
            row[series] -= weight * factor[earlier, series]
    inverse = levels.dtype.type(1.0 / np.sqrt(variance[pick]))
    slope = pull[pick] * inverse
    for series in range(len(row)):
        row[series] *= inverse
        pull[series] -= slope * row[series]
        variance[series] -= row[series] * row[series]


@loop
def _next_pick(pull: Array, variance: Array, floor: float, gains: Array) -> int:
    """Return the level that would explain most, or -1."""
    for series in range(len(pull)):
        gain = pull[series] * pull[series] / variance[series]
        gains[series] = gain if variance[series] > floor else 0
    pick, best = -1, gains.dtype.type(0)
    for series in range(len(pull)):
        if gains[series] > best:
            pick, best = series, gains[series]
    return pick


@loop
def _select(
    levels: Array,
    cross: Array,
    members: Array,
    fixed: int,
    floor: float,
    shares: Array,
    work: Array,
) -> None:
    """Enter the first ``fixed`` members, then fill the rest of ``members`` forwards."""
    width = len(members)
    pull, variance, gains = work[width], work[width + 1], work[width + 2]
    for series in range(len(levels)):
        pull[series], variance[series] = cross[series], levels[series, series]
    explained = 0.0
    for step in range(width):
        pick = members[step] if step < fixed else _next_pick(pull, variance, floor, gains)
        if pick < 0 or variance[pick] <= floor:
            break
        explained += pull[pick] * pull[pick] / variance[pick]
        shares[step], members[step] = explained, pick
        if step + 1 < width:
            _enter(levels, work, step, pick, pull, variance)


@loop
def _exchange(
    levels: Array, cross: Array, members: Array, floor: float, shares: Array, work: Array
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
        _select(levels, cross, members, width - 1, floor, shares, work)
        unchanged = unchanged + 1 if members[-1] == leaving else 0
        if unchanged == width - 1:
            break


@kernel(("float64", 2), ("int64", 2))
def scan_baskets(levels: Array, cross: Array, width: int, floor: float) -> tuple[Array, Array]:
    """Select levels forwards for each equation, its own first, and then improve the best baskets.

    ``levels`` and ``cross`` hold the levels' correlations with each other and with the changes.
    Returns, by basket and step, the share explained so far (0 if there was no such step) and the
    series that entered. The first rows are the equations in order, the rest the improved baskets.
    """
    size = len(levels)
    count = size + (min(size, IMPROVED) if width < size else 0)
    shares, members = np.zeros((count, width)), np.zeros((count, width), np.int64)
    work, waiting = np.empty((width + 3, size), levels.dtype), np.empty(size)
    for equation in range(size):
        members[equation, 0] = equation
        _select(levels, cross[equation], members[equation], 1, floor, shares[equation], work)
        waiting[equation] = shares[equation, -1]
    for row in range(size, count):
        equation = int(waiting.argmax())
        if waiting[equation] > 0:
            waiting[equation] = 0
            for step in range(width):
                members[row, step] = members[equation, step]
            _exchange(levels, cross[equation], members[row], floor, shares[row], work)
    return shares, members


@kernel(("float64", 2), ("int64", 2))
def scan_mimics(changes: Array, width: int, floor: float) -> tuple[Array, Array]:
    """Select, for each series, the others whose changes reproduce its own best.

    ``changes`` is their correlation matrix. The results are as in `scan_baskets`.
    """
    size = len(changes)
    shares, members = np.zeros((size, width)), np.zeros((size, width), np.int64)
    work, others = np.empty((width + 3, size), changes.dtype), changes.copy()
    for series in range(size):
        others[series, series] = 0  # without variance it is never picked
        _select(others, changes[series], members[series], 0, floor, shares[series], work)
        others[series, series] = changes[series, series]
    return shares, members
