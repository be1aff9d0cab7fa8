"""Tell the draws whose spreads and changes are stationary."""

import numpy as np

from map_em.arrays import Array
from map_em.vecm.half_life import advanced, lag_effect
from map_em.vecm.system import SPANS
from pm_bvecm.posterior.joint.specification import Joint
from pm_bvecm.posterior.relations import units

#: A transition matrix is squared up to this many times, to see whether its powers die out.
SQUARINGS = 30


def are_stable(alpha: Array, beta: Array, gamma: Array, momentum: Array | None = None) -> Array:
    """Flag the draws in which all roots are inside the unit circle, but for the common trends'.

    ``gamma`` and ``momentum`` are as in `lag_effect`. A column of beta that is zero is no relation.
    """
    (count, size, rank), order = beta.shape, gamma.shape[1]
    spans = 0 if momentum is None else momentum.shape[1]
    # The spreads and the recent changes together are a first-order autoregression.
    state = np.eye(rank + (order + spans) * size)[None]
    spreads, *recent = np.split(state, rank + size * np.arange(order + spans), axis=1)
    change = alpha @ spreads + lag_effect(gamma, recent, momentum)
    spreads = np.sign(abs(beta).sum(axis=1))[..., None] * spreads + beta.mT @ change
    later = [np.broadcast_to(x, change.shape) for x in advanced(recent, change, order)]
    powers = np.concatenate([spreads, *later], axis=1)
    stable, open_ = np.zeros(count, bool), np.arange(count)
    for _ in range(SQUARINGS):  # this is many times faster than finding the roots
        squares = np.einsum("dij,dij->d", powers, powers)
        stable[open_[squares < 1]] = True
        if not (going := (squares >= 1) & (squares < 1e100)).any():
            break
        open_, powers = open_[going], powers[going]
        powers = powers @ powers
    return stable


def stable_among(spec: Joint, states: list[dict[str, Array]]) -> Array:
    """Flag the stable ones among the sampler's ``states``, by state and chain.

    Each group of series that moves on its own is checked apart: with own lags, that is a block or
    a single series.
    """
    short, (places, slots), lags = spec.short, spec.members, spec.short.system.lags
    raw = {
        x: np.concatenate([one[x] for one in states])
        for x in ("slopes", "own", "loading", "weight")
    }
    size, count, series = short.system.n_series, len(raw["own"]), short.core[places]
    parts = units.lags(short, raw["slopes"], raw["own"])
    width, spans = size**lags.full, len(SPANS) * short.long
    gamma = parts.get("gamma", np.empty(0)).reshape(count, lags.order, size, width)
    momentum = parts.get("momentum", np.empty(0)).reshape(count, size, width, spans)
    slopes = np.concatenate([gamma, np.moveaxis(momentum, 3, 1)], axis=1)
    stable: Array = np.ones(count, bool)
    if lags.full:
        slopes, groups = slopes * short.scale / short.scale[:, None], [np.arange(size)]
    else:
        groups = [np.sort(short.core[block]) for block in short.blocks]
        lagged = short.outer[short.own[:, short.outer].any(axis=0)]
        none = np.empty((count * len(lagged), 1, 0))
        own = slopes[:, :, lagged].swapaxes(1, 2).reshape(len(none), lags.order + spans, 1, 1)
        alone = are_stable(none, none, *np.split(own, [lags.order], 1))
        stable &= alone.reshape(count, len(lagged)).all(axis=1)
    loadings = raw["loading"] / short.scale[series]
    weights = raw["weight"] * short.scale[series]
    for group in groups:
        inside = np.isin(series, group)
        used, columns = np.unique(slots[inside], return_inverse=True)
        rows = np.searchsorted(group, series[inside])
        alpha, beta = np.zeros((2, count, len(group), len(used)))
        alpha[:, rows, columns], beta[:, rows, columns] = loadings[:, inside], weights[:, inside]
        ever = beta.any(axis=(0, 1))
        relations = alpha[..., ever], beta[..., ever]
        stable &= are_stable(*relations, *np.split(slopes[:, :, group], [lags.order], 1))
    return stable.reshape(len(states), -1)
