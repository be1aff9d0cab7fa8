"""Tell the sampler's states whose spreads and changes are stationary."""

from dataclasses import replace

import numpy as np

from map_em.arrays import Array
from map_em.vecm.dynamics import Dynamics, LagOperator
from pm_bvecm.posterior.gibbs import units
from pm_bvecm.posterior.joint.specification import Joint


def stable_among(spec: Joint, states: list[dict[str, Array]]) -> Array:
    """Flag the stable ones among the sampler's ``states``, by state and chain.

    Each group of series that moves on its own is checked apart: with own lags, that is a block or
    a single series. All is in standardised units.
    """
    short = spec.short

    def stacked(name: str) -> Array:
        return np.concatenate([state[name] for state in states])

    lags = units.lag_operator(short, stacked("slopes"), stacked("own"))
    if lags.is_full:
        lags = replace(lags, slopes=lags.slopes * short.scale / short.scale[:, None])
        groups = [np.arange(short.system.n_series)]
        stable = np.ones(len(lags.slopes), bool)
    else:
        groups = [np.sort(short.core[block]) for block in short.blocks]
        with_lags = short.outer[short.own[:, short.outer].any(axis=0)]
        stable = _each_is_stable(lags.among(with_lags))

    series, slots = short.core[spec.members.series], spec.members.slots
    loadings = stacked("loading") / short.scale[series]
    weights = stacked("weight") * short.scale[series]
    for group in groups:
        within = np.isin(series, group)
        used_slots, columns = np.unique(slots[within], return_inverse=True)
        rows = np.searchsorted(group, series[within])
        alpha, beta = np.zeros((2, len(stable), len(group), len(used_slots)))
        alpha[:, rows, columns] = loadings[:, within]
        beta[:, rows, columns] = weights[:, within]
        ever_filled = beta.any(axis=(0, 1))
        dynamics = Dynamics(alpha[..., ever_filled], beta[..., ever_filled], lags.among(group))
        stable &= dynamics.is_stable()
    return stable.reshape(len(states), -1)


def _each_is_stable(own_lags: LagOperator) -> Array:
    """Flag the draws in which every series' changes are a stationary autoregression."""
    count, n_lags, n_series, _ = own_lags.slopes.shape
    slopes = own_lags.slopes.swapaxes(1, 2).reshape(count * n_series, n_lags, 1, 1)
    no_relations = np.empty((len(slopes), 1, 0))
    alone = Dynamics(no_relations, no_relations, replace(own_lags, slopes=slopes))
    return np.all(alone.is_stable().reshape(count, n_series), axis=1)
