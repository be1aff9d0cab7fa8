"""The wild bootstrap: rerun a VECM as estimated under a hypothesis, with shocks of random sign.

That keeps each row's volatility and tails (Cavaliere, Rahbek and Taylor, 2014).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, needed_by
from map_em.parallel import Progress, silent, thread_map
from map_em.vecm.johansen import regression_blocks
from map_em.vecm.system import System

#: The values in the panels that one thread draws at once, and the most panels.
_BATCH_VALUES, _BATCH_PANELS = 1_000_000, 100


@needed_by("estimates", "d2 d4 d3 d3 d2")
@kernel
def rerun(start: Array, slopes: Array, pushes: Array, shocks: Array, signs: Array) -> Array:
    """Run a VAR in levels on from ``start``, once for each row of ``signs``.

    The others hold one model, or one for each run. ``slopes`` is (model, lag, series, equation),
    and ``pushes`` is what the other terms add in each row.
    """
    first, size = start.shape
    panels = np.empty((len(signs), first + signs.shape[1], size))
    for draw in range(len(signs)):
        model = draw % len(slopes)
        for row in range(first):
            for one in range(size):
                panels[draw, row, one] = start[row, one]
        for step in range(signs.shape[1]):
            now = panels[draw, first + step]
            for one in range(size):
                now[one] = pushes[model, step, one] + signs[draw, step] * shocks[model, step, one]
            for lag in range(first):
                for other in range(size):
                    level = panels[draw, first + step - lag - 1, other]
                    weights = slopes[model, lag, other]
                    for one in range(size):
                        now[one] += level * weights[one]
    return panels


@dataclass(frozen=True)
class Models:
    """A system with full lags, estimated on each of a stack of panels."""

    system: System
    slopes: Array
    pushes: Array
    shocks: Array

    @classmethod
    def of(
        cls, system: System, panels: Array, alpha: Array, beta: Array, inflate: bool
    ) -> "Models":
        """Estimate all else, given stacks of alpha and of beta with its inside terms.

        Volatile rows pull a fit towards them, so their residuals are too small. To ``inflate`` is
        to make up for that by each row's leverage (Davidson and Flachaire, 2008).
        """
        size = system.n_series
        outside = system.terms.outside(system.rows)
        lagged, levels, changes = regression_blocks(system, panels)
        terms = np.broadcast_to(outside, (len(panels), *outside.shape))
        basis, upper = np.linalg.qr(np.concatenate([terms, *lagged, levels @ beta], axis=2))
        pi = beta @ alpha.mT
        count = upper.shape[1] - beta.shape[2]
        first = outside.shape[1]
        explained = basis[..., :count].mT @ (response := changes - levels @ pi)
        shocks = response - basis[..., :count] @ explained
        if inflate:
            shocks /= np.maximum(1 - (basis**2).sum(axis=2, keepdims=True), 0.1)
        coefficients = np.linalg.solve(upper[:, :count, :count], explained)
        pushes = outside @ coefficients[:, :first] + levels[..., size:] @ pi[:, size:]
        gamma = coefficients[:, first:].reshape(len(panels), -1, size, size)
        ends = (-np.eye(size) - pi[:, None, :size], np.zeros_like(pi[:, None, :size]))
        slopes = np.diff(np.concatenate([ends[0], gamma, ends[1]], axis=1), axis=1)
        return cls(system, slopes, pushes, shocks - shocks.mean(axis=1, keepdims=True))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return ``count`` panels of a single model, or one of each of ``count`` models."""
        signs = rng.choice([-1.0, 1.0], (count, self.system.n_obs))
        start = self.system.panel[: self.slopes.shape[1]]
        return rerun(start, self.slopes, self.pushes, self.shocks, signs)

    def statistics(
        self,
        statistic: Callable[[Array, np.random.Generator], Array],
        observed: Array,
        draws: int,
        enough: int,
        rng: np.random.Generator,
        threads: int | None,
        progress: Progress = silent,
    ) -> Array:
        """Return draws of some statistics of panels, shaped (draw, statistic).

        Drawing stops once ``enough`` reach each ``observed`` one: a large p-value needs no more
        (Besag and Clifford, 1991).
        """
        size = int(np.clip(_BATCH_VALUES // self.system.panel.size, 1, _BATCH_PANELS))
        found = np.empty((0, len(observed)))
        while len(found) < draws and (found >= observed).sum(axis=0).min() < enough:
            count = min(max(len(found) // 2, enough), draws - len(found))
            counts = np.diff([*range(0, count, size), count]).tolist()
            jobs = zip(rng.spawn(len(counts)), counts, strict=True)
            for part in thread_map(partial(self._batch, statistic), jobs, threads):
                found = np.vstack([found, part])
                progress("bootstrap")
        return found

    def _batch(
        self,
        statistic: Callable[[Array, np.random.Generator], Array],
        job: tuple[np.random.Generator, int],
    ) -> Array:
        return statistic(self.draw(*job), job[0])


def p_values(drawn: Array, observed: Array) -> Array:
    """Return the share of draws, and the data, that reach each statistic."""
    return (1 + (~(drawn < observed)).sum(axis=0)) / (1 + len(drawn))


def double_p_value(first: Array, second: Array, observed: float) -> float:
    """Correct a p-value by the fast double bootstrap (Davidson and MacKinnon, 2007).

    Each of the ``second`` statistics is drawn from the model as estimated on a panel of the
    ``first``. They fall short of those about as those fall short of the truth.
    """
    return float(p_values(first, np.quantile(second, (first < observed).mean())))
