"""Tell the draws whose spreads and changes are stationary."""

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.joint.specification import Joint
from pm_bvecm.posterior.relations import units

#: A transition matrix is squared up to this many times, to see whether its powers die out.
SQUARINGS = 30


def are_stable(alpha: Array, beta: Array, gamma: Array) -> Array:
    """Flag the draws in which all roots are inside the unit circle, but for the common trends'.

    ``gamma`` is as in `lag_effect`. A column of beta that is zero is no relation.
    """
    (count, size, rank), order = beta.shape, gamma.shape[1]
    gamma = gamma * np.eye(size) if gamma.shape[-1] == 1 else gamma
    slopes = np.concatenate([alpha, *gamma.swapaxes(0, 1)], axis=2)
    # The spreads and the recent changes together are a first-order autoregression.
    powers = np.tile(np.eye(rank + order * size, k=-size), (count, 1, 1))
    powers[:, :rank] = beta.mT @ slopes
    powers[:, np.arange(rank), np.arange(rank)] += beta.any(axis=1)
    powers[:, rank : rank + size] = slopes[:, : order * size]
    stable, open_ = np.zeros(count, bool), np.arange(count)
    for _ in range(SQUARINGS):  # this is many times faster than finding the roots
        squares = np.einsum("dij,dij->d", powers, powers)
        stable[open_[squares < 1]] = True
        if not (going := (squares >= 1) & (squares < 1e100)).any():
            break
        open_, powers = open_[going], powers[going]
        powers = powers @ powers
    return stable


def stable_among(spec: Joint, raw: dict[str, Array]) -> Array:
    """Flag the stable ones among the sampler's ``raw`` draws, with chains laid end to end.

    Each group of series that moves on its own is checked apart: with own lags, that is a block or
    a single series.
    """
    short, (places, slots) = spec.short, spec.members
    size, count, series = short.system.n_series, raw["scales"][..., 0].size, short.core[places]
    gamma, order = units.lags(short, raw["slopes"], raw["own"])["gamma"], short.system.lags.order
    stable: Array = np.ones(count, bool)
    if short.system.lags.full:
        gamma = (gamma * short.scale / short.scale[:, None]).reshape(count, order, size, size)
        groups = [np.arange(size)]
    else:
        gamma, groups = gamma.reshape(count, order, size, 1), [short.core[x] for x in short.blocks]
        lagged = short.outer[short.own[:, short.outer].any(axis=0)]
        alone = gamma[:, :, lagged].swapaxes(1, 2).reshape(count * len(lagged), order, 1, 1)
        none = np.empty((len(alone), 1, 0))
        stable &= are_stable(none, none, alone).reshape(count, len(lagged)).all(axis=1)
    loadings = raw["loading"].reshape(count, len(slots)) / short.scale[series]
    weights = raw["weight"].reshape(count, len(slots)) * short.scale[series]
    for group in groups:
        inside = np.isin(series, group)
        used, columns = np.unique(slots[inside], return_inverse=True)
        rows = np.searchsorted(group, series[inside])
        alpha, beta = np.zeros((2, count, len(group), len(used)))
        alpha[:, rows, columns], beta[:, rows, columns] = loadings[:, inside], weights[:, inside]
        stable &= are_stable(alpha, beta, gamma[:, :, group])
    return stable
