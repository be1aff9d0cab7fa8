"""The groups that ArviZ compares, and how many draws of a large array can be kept."""

import math
from typing import Any

import numpy as np
import xarray as xr

from map_em.arrays import Array
from pm_bvecm.storage.groups import dataset
from pm_bvecm.support.dims import CHAIN, DRAW, SERIES, TIME

#: The most values, over all draws, of the log-likelihood and of the predictive draws.
BUDGET = 5e7
#: The most predictive draws in a chain, once they must be thinned.
THINNED = 100


def thinning(size: int, chains: int, draws: int) -> int:
    """Return the step between the draws that are kept of an array with ``size`` values."""
    affordable = int(BUDGET // (chains * size))
    return math.ceil(draws / min(max(affordable, 1), THINNED))


def kept_draws(first: int, count: int, stride: int) -> tuple[Array, Array]:
    """Say which of ``count`` draws from number ``first`` on a ``stride`` keeps, and where."""
    chosen = np.arange(-first % stride, count, stride)
    return chosen, (first + chosen) // stride


class Predictive:
    """Storage for the log-likelihood of the ``changes``, and for replications of them.

    Both are ``whole``, with a value for every draw, time and series, if the budget allows. Else the
    log-likelihood is summed over the series, and the replications are thinned.
    """

    def __init__(self, changes: Array, chains: int, draws: int) -> None:
        self.changes = changes
        self.whole = chains * draws * changes.size <= BUDGET
        self.stride = 1 if self.whole else thinning(changes.size, chains, draws)
        self.log_likelihood = np.empty((chains, draws, *changes.shape[: 1 + self.whole]))
        count = len(range(0, draws, self.stride))
        self.replicated = np.empty((chains, count, *changes.shape), np.float32)

    def groups(self, coords: dict[str, Any]) -> dict[str, xr.Dataset]:
        """Return the labelled groups."""
        every = (CHAIN, DRAW, TIME, SERIES)
        thinned = coords | {DRAW: coords[DRAW][:: self.stride]}
        densities = every[: self.log_likelihood.ndim], self.log_likelihood
        return {
            "log_likelihood": dataset({"changes": densities}, coords),
            "posterior_predictive": dataset({"changes": (every, self.replicated)}, thinned),
            "observed_data": dataset({"changes": ((TIME, SERIES), self.changes.copy())}, coords),
        }
