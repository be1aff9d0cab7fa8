"""Compiled scans over all pairs and baskets.

They read correlation matrices: ``levels`` among lagged levels, ``changes`` among changes, and
``cross`` between changes (rows) and levels (columns). They return shares of variance explained.
A combination that keeps less than ``floor`` of its variance is rounding error, and is skipped.
"""

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop

#: How many of the best baskets are improved by exchanges, and for how many rounds at most.
IMPROVED = 12
EXCHANGE_ROUNDS = 3


@loop
def _pair_eigenvalue(
    own: float, forth: float, back: float, other: float, level: float, change: float, floor: float
) -> float:
    """Solve Johansen's eigenproblem for two series; ``own`` to ``other`` are their cross block."""
    level_rest, change_rest = 1.0 - level * level, 1.0 - change * change
    second, third = forth - level * own, back - change * own
    fourth = other - level * back - change * second
    squares = (
        own * own * level_rest * change_rest
        + second * second * change_rest
        + third * third * level_rest
        + fourth * fourth
    )
    volume = level_rest * change_rest
    determinant = (own * other - forth * back) ** 2
    root = np.sqrt(max(squares * squares - 4.0 * determinant * volume, 0.0))
    usable = min(level_rest, change_rest) > floor
    return (squares + root) / (2.0 * max(volume, floor * floor)) if usable else 0.0


@kernel(("float64", 1), ("int64", 1), ("float64", 1))
def scan_pairs(
    levels: Array, changes: Array, cross: Array, reverse: Array, twin: Array, floor: float
) -> tuple[Array, Array, Array]:
    """Return each series' best share with an earlier one, that partner, and its twin's share.

    ``reverse`` is the transpose of ``cross``. ``twin`` holds an earlier series, or -1.
    """
    size = len(levels)
    best, partner, with_twin = np.zeros(size), np.zeros(size, np.int64), np.zeros(size)
    own, shares = np.empty(size), np.empty(size)
    for series in range(size):
        own[series] = cross[series, series]
    for series in range(size):
        for other in range(series):
            shares[other] = _pair_eigenvalue(
                own[series],
                cross[series, other],
                reverse[series, other],
                own[other],
                levels[series, other],
                changes[series, other],
                floor,
            )
        for other in range(series):
            if shares[other] > best[series]:
                best[series], partner[series] = shares[other], other
        if twin[series] >= 0:
            with_twin[series] = shares[twin[series]]
    return best, partner, with_twin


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
