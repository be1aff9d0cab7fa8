"""Carry a posterior's volatility on over rows that it has not seen."""

from dataclasses import replace

import numpy as np

from map_em.arrays import Array
from map_em.vecm.system import System
from pm_bvecm.posterior.relations.parameters import Parameters
from pm_bvecm.record import Record

#: So many rows settle the volatility, wherever it started.
ROWS = 150


def brought_up(parameters: Parameters, record: Record, rng: np.random.Generator) -> Parameters:
    """Return the draws with the volatility of the rows that ``record`` was applied to."""
    if parameters.volatility is None or record.applied is None:
        return parameters
    system, fitted = record.current.system, record.system.panel
    count = min(len(fitted), len(system.panel))
    same = (system.panel[:count] == fitted[:count]).all(axis=1).cumprod().sum()
    known = max(int(same) - system.lags.order - 1, 1)
    if (new := min(system.n_obs - known, ROWS)) <= 0:
        return replace(parameters, volatility=parameters.volatility[:, :known])
    paths = [_filtered(batch, system, known, new, rng) for _, batch in parameters.batches(new)]
    return replace(parameters, volatility=np.c_[parameters.volatility[:, :known], np.vstack(paths)])


def _filtered(
    draws: Parameters, system: System, known: int, new: int, rng: np.random.Generator
) -> Array:
    """Filter the log volatility over the last rows, taking its law as normal after each."""
    assert draws.volatility is not None and draws.process is not None and draws.nu is not None
    persistence, step, level = draws.process.T
    mean, variance, path = np.log(draws.volatility[:, known - 1]), np.zeros(len(draws)), []
    size, weight = system.n_series, system.n_series + draws.nu
    for distance in draws.distances(draws.residuals(system.tail(new)))[0].T / (draws.nu - 2):
        expected = level + persistence * (mean - level)
        spread = persistence**2 * variance + step**2 / 4
        low, high = expected - size * spread, expected + draws.nu * spread
        for _ in range(20):  # bisect for the mode, where prior and likelihood pull equally
            mean = (low + high) / 2
            share = distance / (distance + np.exp(2 * mean))
            rising = weight * share - size > (mean - expected) / spread
            low, high = np.where(rising, mean, low), np.where(rising, high, mean)
        variance = 1 / (1 / spread + 2 * weight * share * (1 - share))
        path.append(mean)
    path[-1] = mean + np.sqrt(variance) * rng.standard_normal(len(draws))
    return np.exp(path).T
