"""Gather the chains' states into arrays shaped (chain, draw, ...)."""

import math
from collections.abc import Collection

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.gibbs.short_run import ShortRun
from pm_bvecm.posterior.predictive import BUDGET, thinning
from pm_bvecm.support import memory

#: A sweep can afford to draw the weights of about this many cells, if each has its own, and this
#: many if a row shares one. They are drawn at least once in so many sweeps.
CELLS_A_SWEEP, SHARED_CELLS_A_SWEEP, RAREST = 12_000, 60_000, 5


def sweeps_for_weights(n_cells: int, *, by_series: bool = True) -> int:
    """Return the sweeps for each draw of the weights.

    Where volatility varies much, the relations can move only as fast as the weights do.
    """
    affordable = CELLS_A_SWEEP if by_series else SHARED_CELLS_A_SWEEP
    return min(1 + n_cells // affordable, RAREST)


def rows_every(spec: ShortRun) -> int:
    """Return `sweeps_for_weights` for a model."""
    return sweeps_for_weights(spec.system.changes.size, by_series=spec.law.by_series)


def is_turn_of_weights(number: int, tune: int, rows_every: int) -> bool:
    """Say whether a sweep draws them. They start far off, so all in the first half of tuning do."""
    return number < tune // 2 or number % rows_every == 0


def require_memory(spec: ShortRun, rank: int, count: int) -> None:
    """Refuse ``count`` draws that would not fit."""
    system = spec.system
    columns = 2 * rank + 2 + 2 * (spec.shared.shape[1] + spec.n_factors) + len(spec.own)
    values = system.n_series * columns + len(spec.core) ** 2 + system.n_obs
    if spec.gaps is not None:
        values += len(system.panel) * spec.gaps.unobserved.any(axis=0).sum() // 2
    memory.require(24.0 * count * values, "This posterior", "Ask for fewer draws or chains.")


def stride_of_cells(spec: ShortRun, chains: int, draws: int) -> int:
    """Return the step between the draws that keep what each cell has."""
    size = 2 * spec.system.changes.size
    return 1 if chains * draws * size <= BUDGET else thinning(size, chains, draws)


class Kept:
    """Each chain's first ``draws`` states among those that it is offered.

    Of the ``thinned`` variables it keeps only one draw in ``stride``.
    """

    def __init__(self, chains: int, draws: int, stride: int, thinned: Collection[str]) -> None:
        self.draws, self.stride, self.thinned = draws, stride, thinned
        self.counts = np.zeros(chains, int)
        self.raw: dict[str, Array] = {}

    @classmethod
    def of(cls, spec: ShortRun, chains: int, draws: int) -> "Kept":
        """Return an empty store for the draws of a model."""
        return cls(chains, draws, stride_of_cells(spec, chains, draws), spec.law.cells)

    def add(self, state: dict[str, Array], chains: Array | bool = True) -> None:
        """Keep the state of the flagged ``chains``."""
        wanted = chains & (self.counts < self.draws)
        for name, values in state.items():
            stride = self.stride if name in self.thinned else 1
            if name not in self.raw:
                shape = len(values), math.ceil(self.draws / stride), *values.shape[1:]
                self.raw[name] = np.empty(shape, values.dtype)
            chosen = wanted & (self.counts % stride == 0)
            self.raw[name][chosen, self.counts[chosen] // stride] = values[chosen]
        self.counts += chains
