"""The system test: Johansen's likelihood ratio for one more relation among a whole group.

In an economy a gap often shows in what it predicts, and hardly in its own reversion. So this test
counts what the best spread predicts of all the group's changes, beside all their lags. Growing and
I(2) series predict changes too, so a relation counts only as far as the system that is fitted with
it is clearly stable.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, project_out, svd, triangular_factor
from map_em.calibrated.shrinkage import penalised_factor
from map_em.calibrated.shrunk_vecm import ShrunkVecm
from map_em.vecm.system import System

#: The strength that stability allows, for each unit of the rows times the slowest root's speed.
STRENGTH_OF_A_ROOT = 0.75


class Finding(NamedTuple):
    """A relation's series, score and weights, and the most strength that its stability allows."""

    series: Array
    score: float
    weights: Array
    ceiling: float


class _Canonical(NamedTuple):
    """The best spread's score, the squared canonical correlations, and their weights as columns."""

    score: float
    eigenvalues: Array
    vectors: Array


def _canonical(factor: Array, size: int, n_obs: int) -> _Canonical:
    """Correlate ``size`` levels with the changes.

    ``factor`` is the triangular factor of those levels, a trend and the changes.
    """
    changes = np.linalg.qr(factor[:, size + 1 :])[0]
    spreads, correlations, _ = svd(changes[:size])
    # The spread must predict as much beside the trend, or growth that speeds up would pass for it.
    trend_and_spread = np.zeros((len(factor), 2))
    trend_and_spread[:, 0] = factor[:, size]
    trend_and_spread[:size, 1] = spreads[:, 0]
    shared = np.linalg.qr(trend_and_spread)[0].T @ changes
    left = np.eye(2) - shared @ shared.T
    unexplained = max(1 - correlations[0] ** 2, np.linalg.det(left) / left[0, 0], 1e-16)
    vectors = np.linalg.solve(factor[:size, :size], spreads)
    return _Canonical(-0.5 * n_obs * np.log(unexplained), correlations**2, vectors)


class SystemTest:
    """Tests the group ``series`` of a system for a relation beside the spreads ``held``.

    Its score is half the likelihood ratio in the `ShrunkVecm`, with the lags integrated out.
    """

    def __init__(self, system: System, series: Array, held: Array) -> None:
        self.series = series
        self.model = model = ShrunkVecm(system, series, held)
        self._precisions = model.prior.precisions(model.order, model.white.shape[1])
        line = np.linspace(-1, 1, len(model.weights))[:, None] * model.weights
        among_terms = "l" in system.terms.deterministic
        self._trend = np.zeros_like(line) if among_terms else line
        self._observed = self._factor(model.white)

    def _factor(self, white: Array) -> Array:
        """Return the triangular factor of the levels, the trend and the changes, net of lags."""
        lags, levels, changes = self.model.blocks(white)
        columns = project_out(self.model.terms, np.hstack([lags, levels, self._trend, changes]))
        first = lags.shape[1]
        return penalised_factor(columns.T @ columns, self._precisions)[first:, first:]

    def _further(self, factor: Array, combinations: Array) -> _Canonical:
        """Find the best relation among the columns of ``combinations``, beside the held ones."""
        size, n_held = self.model.held.shape
        levels = factor[:, :size]
        trend = factor[:, size]
        changes = factor[:, size + 1 :]
        held = levels @ self.model.held
        if n_held:  # a further relation must predict changes that the held spreads leave alone
            changes = changes @ np.linalg.qr(changes.T @ held, "complete")[0][:, n_held:]
        factor = triangular_factor(np.column_stack([held, levels @ combinations, trend, changes]))
        return _canonical(factor[n_held:, n_held:], combinations.shape[1], len(self._trend))

    def by_chance(self, signs: Array) -> float:
        """Return the score of the bootstrap panel whose rows of shocks have these ``signs``."""
        panel = self.model.redrawn(signs)
        return self._further(self._factor(panel), self.model.own).score

    def score_of(self, series: Array) -> float:
        """Return the score of the best relation among some of the test's series."""
        return self._further(self._observed, self.model.own[:, np.isin(self.series, series)]).score

    def shrinking(self) -> Iterator[Finding]:
        """Yield the best relation, and then again and again without its least useful series."""
        kept = np.arange(len(self.series))
        while len(kept):
            combinations = self.model.own[:, kept]
            score, eigenvalues, vectors = self._further(self._observed, combinations)
            weights = vectors[:, 0]
            ceiling = self._stability(combinations @ weights)
            yield Finding(self.series[kept], score, weights, ceiling)
            # Setting a weight to zero costs its square over this, to second order.
            slack = (vectors[:, 1:] ** 2 / (eigenvalues[0] - eigenvalues[1:] + 1e-150)).sum(axis=1)
            kept = np.delete(kept, (weights**2 / (slack + 1e-150)).argmin())

    def _stability(self, weights: Array) -> float:
        """Return the evidence against a further unit root, on the scale of a strength.

        It grows with the rows times the slowest root's distance from 1, as Dickey and Fuller's
        statistic does. It is more lenient than their test, since few systems are I(2).
        """
        roots = self.model.roots(weights)
        if np.abs(roots).max() >= 1:
            return 0.0
        return float((1 - roots.real.max()) * len(self._trend) * STRENGTH_OF_A_ROOT)
