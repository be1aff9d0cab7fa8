"""Weigh rows by their volatility, and tame heavy tails.

All that is computed here depends on the size of the changes and not on their signs, so a bootstrap
panel gets the same weights as the data.
"""

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop
from map_em.loops import subtract, total

#: A row's influence on the volatility of another falls by a factor e over this many rows.
MEMORY = 15.0
#: No row counts as calmer than this share of the average, or a pegged spell would take all weight.
CALMEST = 0.2
#: The fewest degrees of freedom that the Student-t weights assume.
HEAVIEST = 3.0


@loop
def _sum_around(sizes: Array, sums: Array) -> None:
    """Fill ``sums`` with the fading sum of ``sizes`` before and after each row."""
    n_obs, decay = len(sizes), np.exp(-1.0 / MEMORY)
    one, last, before, after = np.uint64(1), np.uint64(n_obs - 1), 0.0, 0.0
    later = np.empty(n_obs)
    for pair in range(n_obs // 2):  # two rows at a time, since each step waits for the last
        row = np.uint64(2 * pair)
        back = last - row
        a, b, y, z = sizes[row], sizes[row + one], sizes[back - one], sizes[back]
        sums[row], sums[row + one] = before, decay * before + a
        later[back], later[back - one] = after, decay * after + z
        before, after = decay**2 * before + (decay * a + b), decay**2 * after + (decay * z + y)
    if n_obs % 2:
        sums[last], later[0] = before, after
    subtract(sums, -1.0, later)


@loop
def volatility_reach(n_obs: int) -> Array:
    """Return one over the total weight of each row's neighbours."""
    reach = np.empty(n_obs)
    _sum_around(np.ones(n_obs), reach)
    for row in range(n_obs):
        reach[row] = 1.0 / reach[row]
    return reach


@loop
def _local_scale(sizes: Array, mean: float, scale: Array, reach: Array) -> None:
    """Fill ``scale`` with the mean of ``sizes`` around each row, leaving the row itself out.

    The estimate is shrunk to the overall ``mean`` by the share of its variation that chance
    explains, so steady data keeps nearly equal weights and loses next to no power.
    """
    _sum_around(sizes, scale)
    seen, chance = 1e-300, 0.0
    for row in range(len(sizes)):
        local = scale[row] * reach[row]
        scale[row] = local - mean
        seen += (local - mean) ** 2
        chance += (sizes[row] - local) ** 2
    trust = max(0.0, 1.0 - chance / (4.0 * MEMORY) / seen)
    for row in range(len(sizes)):
        scale[row] = max(mean + trust * scale[row], CALMEST * mean)


@loop
def standardise(changes: Array, shocks: Array, gain: Array, reach: Array) -> float:
    """Fill ``shocks`` with the changes made uniform, and ``gain`` with their response to a push.

    A shock is the score of a Student-t likelihood with a local scale, with mean square one. Its
    degrees of freedom follow from the kurtosis. A small shift m in the mean of a change shifts
    its shock by ``gain * m``, so regressing shocks on ``gain`` times the regressors is the locally
    most powerful test, and has the same null distribution whatever the volatility and the tails.
    ``reach`` is from `volatility_reach`. The shocks leave out the mean change, which is returned.
    """
    n_obs = len(changes)
    mean, whole = total(changes) / n_obs, 0.0
    for row in range(n_obs):
        shocks[row] = abs(changes[row] - mean)
        whole += shocks[row]
    _local_scale(shocks, whole / n_obs + 1e-150, gain, reach)
    second, fourth = 1e-150, 0.0
    for row in range(n_obs):
        inverse = 1.0 / gain[row]
        shock = (changes[row] - mean) * inverse
        shocks[row], gain[row] = shock, inverse
        second += shock * shock
        fourth += (shock * shock) * (shock * shock)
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
        shocks[row] *= unit
    return mean


@loop
def row_weights(changes: Array) -> Array:
    """Return one over the local volatility of each of one series' changes, up to a factor."""
    gain = np.empty_like(changes)
    standardise(changes, np.empty_like(changes), gain, volatility_reach(len(changes)))
    return gain


@kernel
def standardise_all(changes: Array) -> tuple[Array, Array]:
    """Apply `standardise` to each row of ``changes``, which is (series, time), and keep drift."""
    shocks, gain = np.empty_like(changes), np.empty_like(changes)
    reach = volatility_reach(changes.shape[1])
    for series in range(len(changes)):
        mean = standardise(changes[series], shocks[series], gain[series], reach)
        subtract(shocks[series], -mean, gain[series])
    return shocks, gain


@kernel
def _common_weights(changes: Array) -> Array:
    size, n_obs = changes.shape
    reach, weights, sizes = volatility_reach(n_obs), np.zeros(n_obs), np.zeros(n_obs)
    shocks, gain = np.empty(n_obs), np.empty(n_obs)
    for series in range(size):
        standardise(changes[series], shocks, gain, reach)
        typical = total(gain) / n_obs
        for row in range(n_obs):
            weights[row] += typical / gain[row]
    for row in range(n_obs):
        weights[row] = size / weights[row]
    for series in range(size):
        own = changes[series]
        mean = total(own) / n_obs
        for row in range(n_obs):
            shocks[row] = abs(own[row] - mean) * weights[row]
        subtract(sizes, -1.0 / size / (total(shocks) / n_obs + 1e-150), shocks)
    for row in range(n_obs):
        weights[row] /= np.sqrt(max(1.0, sizes[row] ** 2 / (2.0 + 8.0 / size)))
    return weights


def common_weights(changes: Array) -> Array:
    """Return one weight for each row of a (time, series) panel: one over its common volatility.

    A row counts as volatile when its neighbours are, or when most series jump in it.
    """
    weights = _common_weights(changes.T)
    return weights / np.sqrt(np.mean(weights**2))
