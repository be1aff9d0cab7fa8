"""The wild bootstrap of a VECM: rerun it as estimated under a hypothesis, with shocks of random sign.

That keeps each row's volatility and tails (Cavaliere, Rahbek and Taylor, 2014).
"""

from collections.abc import Callable

import numpy as np

from map_em.arrays import Array, least_squares
from map_em.compiled import kernel
from map_em.parallel import Progress, silent, thread_map
from map_em.vecm.johansen import Reduced
from map_em.vecm.system import System

#: The values in the panels that one thread draws at once, and the most panels.
_BATCH_VALUES, _BATCH_PANELS = 1_000_000, 100


@kernel(("float64", 3))
def rerun(start: Array, slopes: Array, pushes: Array, shocks: Array, signs: Array) -> Array:
    """Run a VAR in levels on from ``start``, once for each row of ``signs``.

    ``slopes`` is (lag, series, equation), and ``pushes`` what the other terms add in each row.
    """
    first, size = start.shape
    panels = np.empty((len(signs), first + len(shocks), size))
    for draw in range(len(signs)):
        for row in range(first + len(shocks)):
            now = panels[draw, row]
            for one in range(size):
                if row < first:
                    now[one] = start[row, one]
                else:
                    step = row - first
                    now[one] = pushes[step, one] + signs[draw, step] * shocks[step, one]
            for lag in range(first if row >= first else 0):
                for other in range(size):
                    level, weights = panels[draw, row - lag - 1, other], slopes[lag, other]
                    for one in range(size):
                        now[one] += level * weights[one]
    return panels


class Model:
    """A system with full lags, estimated given its long-run matrix ``alpha @ beta.T``."""

    def __init__(self, system: System, alpha: Array, beta: Array) -> None:
        self.system, size = system, system.n_series
        pi, outside = beta @ alpha.T, system.terms.outside(system.rows)
        response = system.changes - system.long_run_levels @ pi
        coefficients = least_squares(system.shared, response)
        shocks = response - system.shared @ coefficients
        self._shocks = shocks - shocks.mean(axis=0)
        self._pushes = outside @ coefficients[: outside.shape[1]]
        self._pushes += system.terms.inside(system.rows) @ pi[size:]
        gamma = coefficients[outside.shape[1] :].reshape(-1, size, size)
        self._slopes = np.diff(
            np.concatenate([[-np.eye(size) - pi[:size]], gamma, [0 * pi[:size]]]), axis=0
        )

    def draw(self, signs: Array) -> Reduced:
        """Return a panel for each row of ``signs``."""
        start = self.system.panel[: len(self._slopes)]
        panels = rerun(start, self._slopes, self._pushes, self._shocks, signs)
        return Reduced.of(self.system, panels)

    def statistics(
        self,
        statistic: Callable[[Reduced], Array],
        observed: Array,
        draws: int,
        enough: int,
        rng: np.random.Generator,
        threads: int | None,
        progress: Progress = silent,
    ) -> Array:
        """Return draws of some statistics, shaped (draw, statistic).

        Drawing stops once ``enough`` reach each ``observed`` one: a large p-value needs no more
        (Besag and Clifford, 1991).
        """
        size = int(np.clip(_BATCH_VALUES // self.system.panel.size, 1, _BATCH_PANELS))
        found = np.empty((0, len(observed)))
        while len(found) < draws and (found >= observed).sum(axis=0).min() < enough:
            count = min(max(len(found) // 2, enough), draws - len(found))
            seeds = rng.spawn(-(-count // size))

            def batch(
                number: int, count: int = count, seeds: list[np.random.Generator] = seeds
            ) -> Array:
                shape = min(size, count - number * size), len(self._shocks)
                return statistic(self.draw(seeds[number].choice([-1.0, 1.0], shape)))

            for part in thread_map(batch, range(len(seeds)), threads):
                found = np.vstack([found, part])
                progress("bootstrap")
        return found


def p_values(drawn: Array, observed: Array) -> Array:
    """Return the share of draws, and the data, that reach each statistic."""
    return (1 + (~(drawn < observed)).sum(axis=0)) / (1 + len(drawn))
