"""Weigh rows by their volatility, and tame heavy tails.

All that is computed here depends on the size of the changes and not on their signs, so a bootstrap
panel gets the same weights as the data.
"""

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop

#: A row's influence on the volatility of another falls by a factor e over this many rows.
MEMORY = 15.0
#: No row counts as calmer than this share of the average, or a pegged spell would take all weight.
CALMEST = 0.2
#: The fewest degrees of freedom that the Student-t weights assume.
HEAVIEST = 3.0


@loop
def local_scale(sizes: Array) -> Array:
    """Return the mean of ``sizes`` around each row, leaving the row itself out.

    The estimate is shrunk to the overall mean by the share of its variation that chance explains,
    so steady data keeps nearly equal weights and loses next to no power.
    """
    n_obs, decay = len(sizes), np.exp(-1.0 / MEMORY)
    scale, mass = np.zeros(n_obs), np.zeros(n_obs)
    before, after, weight = 0.0, 0.0, 0.0
    for row in range(n_obs):
        back = n_obs - 1 - row
        scale[row] += before
        scale[back] += after
        mass[row] += weight
        mass[back] += weight
        before, after = decay * before + sizes[row], decay * after + sizes[back]
        weight = decay * weight + 1.0
    mean = sizes.sum() / n_obs + 1e-150
    seen, chance = 1e-300, 0.0
    for row in range(n_obs):
        scale[row] = scale[row] / mass[row] - mean
        seen += scale[row] ** 2
        chance += (sizes[row] - mean - scale[row]) ** 2 / (4.0 * MEMORY)
    trust = max(0.0, 1.0 - chance / seen)
    for row in range(n_obs):
        scale[row] = max(mean + trust * scale[row], CALMEST * mean)
    return scale


@loop
def _steady_scale(sizes: Array) -> Array:
    """Return one scale for all rows, heeding a few percent of steps but not an outlier."""
    scale = np.inf
    for _ in range(10):
        squares = 0.0
        for size in sizes:
            squares += min(size, 8.0 * scale) ** 2
        scale = np.sqrt(squares / len(sizes)) + 1e-150
    return np.full(len(sizes), scale)


@loop
def standardise(changes: Array, shocks: Array, gain: Array, steady: bool) -> None:
    """Fill ``shocks`` with the changes made uniform, and ``gain`` with their response to a push.

    A shock is the score of a Student-t likelihood with a local scale, with mean square one. Its
    degrees of freedom follow from the kurtosis. A small shift m in the mean of a change shifts
    its shock by ``gain * m``, so regressing shocks on ``gain`` times the regressors is the locally
    most powerful test, and has the same null distribution whatever the volatility and the tails.
    With ``steady``, all rows share one scale.
    """
    n_obs = len(changes)
    mean = changes.sum() / n_obs
    for row in range(n_obs):
        shocks[row] = abs(changes[row] - mean)
    scale = _steady_scale(shocks) if steady else local_scale(shocks)
    second, fourth = 1e-150, 0.0
    for row in range(n_obs):
        gain[row] = 1.0 / scale[row]
        shocks[row] = (changes[row] - mean) * gain[row]
        second += shocks[row] ** 2
        fourth += shocks[row] ** 4
    excess = max(n_obs * fourth / second**2 - 3.0, 1e-6)
    # The scale is a mean absolute deviation, which is about that of a Student-t law.
    inverse_freedom = 1.0 / (HEAVIEST + 6.0 / excess)
    slope, squares = 0.0, 1e-150
    for row in range(n_obs):
        weight = 1.0 / (1.0 + inverse_freedom * shocks[row] ** 2)
        shocks[row] *= weight
        slope += weight * (2.0 * weight - 1.0)
        squares += shocks[row] ** 2
    unit = np.sqrt(n_obs / squares)
    for row in range(n_obs):
        gain[row] *= unit * slope / n_obs
        shocks[row] = unit * shocks[row] + gain[row] * mean


@kernel(("float64", 2), ("float64", 2))
def standardise_all(changes: Array) -> tuple[Array, Array]:
    """Apply `standardise` to each row of ``changes``, which is (series, time)."""
    shocks, gain = np.empty_like(changes), np.empty_like(changes)
    for series in range(len(changes)):
        standardise(changes[series], shocks[series], gain[series], False)
    return shocks, gain


def common_weights(changes: Array) -> Array:
    """Return one weight for each row of a (time, series) panel: one over its common volatility.

    A row counts as volatile when its neighbours are, or when most series jump in it.
    """
    centred = changes - changes.mean(axis=0)
    gain = standardise_all(centred.T)[1]
    weights = 1 / (gain.mean(axis=1, keepdims=True) / gain).mean(axis=0)
    sizes = np.abs(centred) * weights[:, None]
    sizes = (sizes / (sizes.mean(axis=0) + 1e-150)).mean(axis=1)
    weights /= np.sqrt(np.maximum(1, sizes**2 / (2 + 8 / changes.shape[1])))
    return weights / np.sqrt(np.mean(weights**2))
