"""Gather the chains' states into arrays shaped (chain, draw, ...)."""

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.relations.short_run import ShortRun
from pm_bvecm.posterior.relations.units import CELL_DIMS
from pm_bvecm.posterior.results import BUDGET, thinning

#: A sweep can afford to draw the own volatilities of about this many cells.
CELLS_A_SWEEP, RAREST = 2000, 5


def rows_every(spec: ShortRun) -> int:
    """Return the sweeps for each draw of the weights, which cost most with "separate" errors."""
    cells = spec.system.changes.size * (spec.errors == "separate")
    return min(1 + cells // CELLS_A_SWEEP, RAREST)


def stride_of_cells(spec: ShortRun, chains: int, draws: int) -> int:
    """Return the step between the draws that keep what each cell has."""
    size = 2 * spec.system.changes.size
    return 1 if chains * draws * size <= BUDGET else thinning(size, chains, draws)


class Kept:
    """Each chain's first ``draws`` states among those that it is offered."""

    def __init__(self, spec: ShortRun, chains: int, draws: int) -> None:
        self.draws, self.stride = draws, stride_of_cells(spec, chains, draws)
        self.counts = np.zeros(chains, int)
        self.raw: dict[str, Array] = {}

    def add(self, state: dict[str, Array], chains: Array | bool = True) -> None:
        """Keep the state of the flagged ``chains``."""
        wanted = chains & (self.counts < self.draws)
        for name, values in state.items():
            stride = self.stride if name in CELL_DIMS else 1
            if name not in self.raw:
                shape = len(values), -(-self.draws // stride), *values.shape[1:]
                self.raw[name] = np.empty(shape, values.dtype)
            chosen = wanted & (self.counts % stride == 0)
            self.raw[name][chosen, self.counts[chosen] // stride] = values[chosen]
        self.counts += chains
