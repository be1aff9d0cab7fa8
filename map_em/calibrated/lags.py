"""Choose lags so that neither a few wild weeks nor a common factor decides."""

from collections.abc import Collection

import numpy as np

from map_em.arrays import (
    Array,
    independent_columns,
    project_out,
    unit_columns,
)
from map_em.calibrated.search import DENSE, Search
from map_em.calibrated.volatility import common_weights, standardise_all
from map_em.vecm.lags import depend_on_spreads, lags_given
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms

#: A promising spread scores about this much more than the best of all pairs does by chance.
PROMISING = 4.0


def promising_spreads(search: Search, kinds: Collection[int]) -> Array:
    """Return, as columns, the spreads of some ``kinds`` that revert clearly without lags."""
    size = search.system.n_series
    plain = search.with_lags(Lags.uniform(0, size))
    found = [
        scored.spread(index, size)
        for scored in plain.run(kinds=kinds).values()
        for index in np.argsort(-scored.scores)[: len(search.system.panel) // 20]
        if scored.scores[index] > 2 * np.log(size) + PROMISING
    ]
    return np.column_stack([np.empty((size, 0)), *found])


def lags_for(search: Search) -> Lags:
    """Choose lags beside the most promising spreads, whose error correction would mimic lags."""
    system = search.system
    spreads = np.empty((search.system.n_series, 0))
    if depend_on_spreads(system.panel):
        spreads = promising_spreads(search, set(search.kinds) - {DENSE})
    return robust_lags(system.panel, system.terms, spreads)


def robust_lags(panel: Array, terms: Terms, beta: Array) -> Lags:
    """Apply `lags_given` to changes of uniform size, given ``beta``'s spreads."""
    n_series = panel.shape[1]
    system = System(panel, terms, Lags.uniform(0, n_series))
    changes = project_out(system.controls, system.changes)
    shocks = standardise_all(changes.T)[0].T
    spreads = system.net_levels @ beta if depend_on_spreads(panel) else system.net_levels
    spreads = unit_columns(spreads * common_weights(changes)[:, None])
    spreads = spreads[:, independent_columns(spreads)]
    # The first row of a panel has no change, so what stands there is never used.
    uniform, given = (np.vstack([np.zeros(x.shape[1]), x]) for x in (shocks.cumsum(0), spreads))
    none = np.empty((n_series, 0))
    return lags_given(uniform, Terms(exog=given), none, _largest_eigenvalue(shocks))


def _largest_eigenvalue(shocks: Array) -> float:
    """Return, roughly, the largest eigenvalue of the correlation matrix, by power iteration."""
    shocks = unit_columns(shocks - shocks.mean(axis=0))
    factor = shocks @ shocks[(shocks**2).sum(axis=1).argmax()]
    for _ in range(8):
        factor = shocks @ (factor @ shocks) / np.linalg.norm(factor)
    return float(np.linalg.norm(factor))
