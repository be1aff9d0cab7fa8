"""Compiled scans over all pairs and baskets.

They read correlation matrices: ``levels`` among lagged levels, ``changes`` among changes, and
``cross`` between changes (rows) and levels (columns). They return shares of variance explained.
A combination that keeps less than ``floor`` of its variance is rounding error, and is skipped.
"""

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop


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
    return (squares + root) / (2.0 * volume) if min(level_rest, change_rest) > floor else 0.0


@kernel(("float64", 1), ("int64", 1))
def scan_pairs(
    levels: Array, changes: Array, cross: Array, reverse: Array, floor: float
) -> tuple[Array, Array]:
    """Return each series' best share with an earlier series, and that partner.

    ``reverse`` is the transpose of ``cross``.
    """
    size = len(levels)
    best, partner = np.zeros(size), np.zeros(size, np.int64)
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
    return best, partner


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


@kernel(("float64", 2), ("int64", 2))
def scan_baskets(levels: Array, cross: Array, width: int, floor: float) -> tuple[Array, Array]:
    """Select levels forwards for each equation, its own first.

    Returns, by equation and step, the share explained so far (0 if there was no such step) and the
    series that entered.
    """
    size = len(levels)
    shares, members = np.zeros((size, width)), np.zeros((size, width), np.int64)
    factor = np.empty((width, size), levels.dtype)
    pull, variance, gains = np.empty_like(factor[0]), np.empty_like(factor[0]), factor[0].copy()
    for equation in range(size):
        for series in range(size):
            pull[series], variance[series] = cross[equation, series], levels[series, series]
        pick, explained = equation, 0.0
        for step in range(width):
            if pick < 0 or variance[pick] <= floor:
                break
            explained += pull[pick] * pull[pick] / variance[pick]
            shares[equation, step], members[equation, step] = explained, pick
            if step + 1 < width:
                _enter(levels, factor, step, pick, pull, variance)
                pick = _next_pick(pull, variance, floor, gains)
    return shares, members
