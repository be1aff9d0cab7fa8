"""Split the data into what each shock has added, and where it would have gone without them."""

from dataclasses import replace

import numpy as np

from map_em.arrays import Array
from map_em.vecm.half_life import advanced
from map_em.vecm.system import System
from pm_bvecm.posterior.relations.parameters import Parameters


def contributions(parameters: Parameters, impact: Array, system: System) -> Array:
    """Return them (time, series, shock) as means over the draws, with that baseline last."""
    parameters, terms, size = replace(parameters, cells=None), system.terms, system.n_series
    shocks = np.linalg.solve(impact, parameters.residuals(system).mT)
    steady = terms.outside(system.rows) @ parameters.outside
    steady += terms.inside(system.rows) @ parameters.inside @ parameters.alpha.mT

    def at_start(values: Array) -> Array:
        return np.tile(np.c_[np.zeros((size, size)), values[0]], (len(impact), 1, 1))

    levels = at_start(system.levels)
    recent = list(map(at_start, system.past(parameters.momentum is not None)))
    result = np.empty((system.n_obs, size, size + 1))
    for row in range(system.n_obs):
        pushes = np.concatenate([impact * shocks[:, None, :, row], steady[:, row, :, None]], axis=2)
        change = parameters.expected_change(levels, recent) + pushes
        levels, recent = levels + change, advanced(recent, change, system.lags.order)
        result[row] = levels.mean(axis=0)
    return result
