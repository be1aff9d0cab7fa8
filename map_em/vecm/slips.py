"""Find slips: single values that jump far away and straight back, as a bad tick does.

Heavy-tailed errors do not cover them. The jump back looks like fast reversion, and the value in
between has the leverage to decide a regression alone.
"""

import numpy as np

from map_em.arrays import Array, least_squares
from map_em.compiled import kernel, loop

#: Both jumps of a slip are over this multiple of the mean absolute change.
SLIP = 8.0
#: A spread is *exact* when its changes are under this share of one of its series'. It is then
#: mostly rounding: zeros with a few steps, which are no outliers.
ROUNDING = 0.05


@loop
def overshoot(changes: Array) -> Array:
    """Return how far each value lies beyond both its neighbours if it is a slip, and else 0.

    The first and the last value have one neighbour, so one jump is enough unless that slipped.
    """
    n_obs, limit = len(changes), 0.0
    mean, excess = changes.sum() / n_obs, np.zeros(n_obs + 1)
    for change in changes:
        limit += SLIP * abs(change - mean) / n_obs
    for row in range(n_obs + 1):
        away = changes[row - 1] - mean if row else mean - changes[0]
        back = mean - changes[row] if row < n_obs else away
        if away * back > 0 and min(abs(away), abs(back)) > limit:
            excess[row] = away if abs(away) < abs(back) else back
    for end, inner in ((0, 1), (n_obs, n_obs - 1)):
        if excess[inner] != 0:
            excess[end] = 0.0
    return excess


@kernel(("float64", 2))
def _overshoots(changes: Array) -> Array:
    excess = np.empty((len(changes), changes.shape[1] + 1))
    for series in range(len(changes)):
        for row, value in enumerate(overshoot(changes[series])):
            excess[series, row] = value
    return excess


def slips(panel: Array) -> Array:
    """Apply `overshoot` to each column of a (time, series) panel."""
    return _overshoots(np.diff(panel, axis=0).T).T


def without_slips(panel: Array) -> Array:
    """Return a (time, series) panel with each slip moved back to its nearer neighbour."""
    return panel - slips(panel)


def exact_weights(panel: Array, weights: Array) -> Array | None:
    """Return the identity near ``weights``, if one holds in 95% of rows and is soon back after.

    Such an identity has too few changes for any test, and needs none. Its slips would tilt a fit to
    all rows, so the weights are refitted to the rows that agree best.
    """
    sizes = np.abs(weights) * np.abs(np.diff(without_slips(panel), axis=0)).mean(axis=0)
    others, weights = np.arange(len(weights)) != sizes.argmax(), weights.copy()
    for _ in range(3):
        away = np.abs((spread := panel @ weights) - np.median(spread))
        best = panel[away <= np.quantile(away, 0.9)]
        best = best - best.mean(axis=0)
        weights[others] -= least_squares(best[:, others], best @ weights[:, None])[:, 0]
    step = np.diff(spread := panel @ weights).std()
    usually = np.quantile(np.abs(spread - np.median(spread)), 0.95)
    holds = usually < min(0.25 * step, ROUNDING * sizes.max()) and spread.std() < 2 * step
    return weights if holds else None
