"""Find outliers: single values that jump far away and straight back, as a bad tick does.

Heavy-tailed errors do not cover them. The jump back looks like fast reversion, and the value in
between has the leverage to decide a regression alone.
"""

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop, needed_by
from map_em.loops import (
    combination,
    differences,
    multiply,
    orthogonalise,
    slopes_from,
    subtract,
    total,
)

#: Both jumps of an outlier are over this multiple of the mean absolute change.
OUTLIER = 8.0
#: A spread is *exact* when its changes are under this share of one of its series'. It is then
#: mostly rounding: zeros with a few steps, which are no outliers.
ROUNDING = 0.05
#: An identity holds in this share of rows, and its weights are fitted to a few less.
HOLDS, FITTED = 0.8, 0.75
#: It may lapse for this share of the rows at a stretch, if it holds both before and after.
LAPSE = 0.05


@loop
def _mean_and_limit(changes: Array) -> tuple[float, float]:
    n_obs, mean, size = len(changes), total(changes) / len(changes), 0.0
    for row in range(n_obs):
        size += abs(changes[row] - mean)
    return mean, OUTLIER * size / n_obs


@loop
def has_outliers(changes: Array) -> bool:
    """Say whether `overshoot` would find anything, in a fraction of its time."""
    (mean, limit), later = _mean_and_limit(changes), changes[1:]
    count = int(max(abs(changes[0] - mean), abs(changes[-1] - mean)) > limit)
    for row in range(len(later)):
        away, back = changes[row] - mean, mean - later[row]
        count += (away * back > 0) & (abs(away) > limit) & (abs(back) > limit)
    return count > 0


@loop
def overshoot(changes: Array) -> Array:
    """Return how far each value lies beyond both its neighbours if it is an outlier, and else 0.

    The first and the last value have one neighbour, so one jump is enough unless it is one too.
    """
    n_obs, excess = len(changes), np.zeros(len(changes) + 1)
    if not has_outliers(changes):
        return excess
    mean, limit = _mean_and_limit(changes)
    for row in range(n_obs + 1):
        away = changes[row - 1] - mean if row else mean - changes[0]
        back = mean - changes[row] if row < n_obs else away
        if away * back > 0 and min(abs(away), abs(back)) > limit:
            excess[row] = away if abs(away) < abs(back) else back
    for end, inner in ((0, 1), (n_obs, n_obs - 1)):
        if excess[inner] != 0:
            excess[end] = 0.0
    return excess


@kernel
def _overshoots(changes: Array) -> Array:
    excess = np.zeros((len(changes), changes.shape[1] + 1))
    for series in range(len(changes)):
        subtract(excess[series], -1.0, overshoot(changes[series]))
    return excess


def outliers(panel: Array) -> Array:
    """Apply `overshoot` to each column of a (time, series) panel."""
    return _overshoots(np.diff(panel, axis=0).T).T


def without_outliers(panel: Array) -> Array:
    """Return a (time, series) panel with each outlier moved back to its nearer neighbour."""
    return panel - outliers(panel)


@loop
def _quantile(values: Array, share: float) -> float:
    """Return what `numpy.quantile` does, by Hoare's selection. Numba's is slow to compile."""
    place, values, first, last = share * (len(values) - 1), values.copy(), 0, len(values) - 1
    while first < last:
        middle, up, down = values[int(place) + 1], first, last
        while up <= down:
            while values[up] < middle:
                up += 1
            while middle < values[down]:
                down -= 1
            if up <= down:
                values[up], values[down], up, down = values[down], values[up], up + 1, down - 1
        first = up if down < int(place) + 1 else first
        last = down if int(place) + 1 < up else last
    below, above = -np.inf, values[int(place) + 1]
    for row in range(int(place) + 1):
        below = max(below, values[row])
    return below + (place - int(place)) * (above - below)


@loop
def _distances(values: Array) -> Array:
    result, middle = np.empty_like(values), _quantile(values, 0.5)
    for row in range(len(values)):
        result[row] = abs(values[row] - middle)
    return result


@loop
def _deviation(values: Array) -> float:
    mean, squares = total(values) / len(values), 0.0
    for row in range(len(values)):
        squares += (values[row] - mean) ** 2
    return np.sqrt(squares / len(values))


@loop
def _longest_lapse(away: Array, limit: float) -> int:
    """Return the most rows in a stretch that are ``limit`` away; all, if an end is among them."""
    longest = stretch = 0
    for row in range(len(away)):
        stretch = stretch + 1 if away[row] >= limit else 0
        longest = max(longest, stretch)
    return len(away) if max(away[0], away[-1]) >= limit else longest


@needed_by("estimates", "d2 d1 d2")
@kernel
def _identity(series: Array, weights: Array, terms: Array) -> Array:
    (size, n_rows), weights, largest, held = series.shape, weights.copy(), -1.0, 0
    for index in range(size):
        changes, moved = differences(series[index]), 0.0
        subtract(changes, 1.0, differences(overshoot(changes)))
        for row in range(len(changes)):
            moved += abs(weights[index] * changes[row]) / len(changes)
        if moved > largest:
            largest, held = moved, index
    spread, work = combination(series, weights), np.empty((len(terms) + size + 1, n_rows))
    away, step = _distances(spread), 0.0
    for _ in range(3):
        limit = _quantile(away, FITTED)
        for row in range(n_rows):
            work[0, row] = away[row] <= limit
        for index in range(len(terms)):
            multiply(terms[index], work[0], work[1 + index])
        for index in range(size):  # the constant, the terms, the other series, and then the spread
            source = combination(series, weights) if index == held else series[index]
            target = work[-1 if index == held else len(terms) + index + (index < held)]
            for row in range(n_rows):
                target[row] = work[0, row] * (source[row] - source[0])
        slopes = slopes_from(orthogonalise(work))
        for index in range(size):
            weights[index] -= 0.0 if index == held else slopes[len(terms) + index + (index < held)]
        spread = combination(series, weights)
        for index in range(len(terms)):
            subtract(spread, slopes[1 + index], terms[index])
        away, step = _distances(spread), _deviation(differences(spread))
        if _quantile(away, 0.5) > 0.5 * step:  # so far from exact that no refit will help
            return weights[:0]
    limit = min(0.25 * step, ROUNDING * largest)
    soon_back = _deviation(spread) < 2 * step or _longest_lapse(away, limit) <= LAPSE * n_rows
    return weights if soon_back and _quantile(away, HOLDS) < limit else weights[:0]


def exact_weights(series: Array, weights: Array, terms: Array | None = None) -> Array | None:
    """Return the identity near ``weights``, if one holds in 80% of rows and is soon back after.

    Such an identity has too few changes for any test, and needs none. Its outliers would tilt a fit
    to all rows, so the weights are refitted to those that agree best. ``series`` is (series, time).
    If ``terms`` (term, time) were taken out of it, outliers tilted that fit too, so it is redone.
    """
    found = _identity(series, weights, series[:0] if terms is None else terms)
    return found if len(found) else None
