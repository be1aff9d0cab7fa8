"""The system test: Johansen's likelihood ratio for one more relation among a whole group.

In an economy a gap often shows in what it predicts, and hardly in its own reversion. So this test
counts what the best spread predicts of all the group's changes, beside all their lags. Growing and
I(2) series predict changes too, so a relation counts only as far as the system that is fitted with
it is clearly stable.
"""

from collections.abc import Iterator

import numpy as np

from map_em.arrays import (
    Array,
    least_squares,
    orthonormal_basis,
    project_out,
    svd,
    triangular_factor,
)
from map_em.calibrated.volatility import common_weights
from map_em.vecm.outliers import without_outliers
from map_em.vecm.system import System


def affordable(n_obs: int, size: int, order: int) -> int | None:
    """Return up to ``order`` lags for a test of ``size`` series, or None if the rows are too few.

    A first lag is never left out, since a series that leads others would then pass for a relation.
    """
    most = max(int(n_obs / (2.5 * size)) - 1, 1 if n_obs >= 3.5 * size else -1)
    return None if size**2 > 50 * n_obs or most < min(order, 1) else min(order, most)


def _whitened(panel: Array) -> tuple[Array, Array]:
    """Return combinations that have uncorrelated changes and no outliers, and their weights."""
    panel = without_outliers(panel - panel[0])
    changes = np.diff(panel, axis=0)
    scale = changes.std(axis=0) + 1e-150
    _, values, turn = svd((changes - changes.mean(axis=0)) / scale)
    whitener = turn.T / np.maximum(values, 1e-9 * values[0]) @ turn / scale[:, None]
    return without_outliers(panel @ whitener), whitener


def _row_weights(white: Array, controls: Array) -> Array:
    """Return a column of weights, for Student-t shocks with a common volatility."""
    changes = np.diff(white, axis=0)
    previous = np.vstack([changes.mean(axis=0), changes[:-1]])
    shocks = project_out(orthonormal_basis(np.c_[controls, previous]), changes)
    rows, size = common_weights(shocks), shocks.shape[1]
    squares = len(shocks) * (orthonormal_basis(shocks * rows[:, None]) ** 2).sum(axis=1)
    freedom = 4 + 2 / max((squares**2).mean() / size / (size + 2) - 1, 1e-6)  # from the kurtosis
    return (rows / np.sqrt(1 + squares / (freedom - 2)))[:, None]


def _best(factor: Array, size: int, n_obs: int) -> tuple[float, Array, Array]:
    """Return the best spread's score, the squared canonical correlations, and their weights.

    ``factor`` is the triangular factor of ``size`` levels, a trend and the changes.
    """
    changes = np.linalg.qr(factor[:, size + 1 :])[0]
    spreads, values, _ = svd(changes[:size])
    both = np.c_[factor[:, size], np.pad(spreads[:, 0], (0, len(factor) - size))]
    shared = np.linalg.qr(both)[0].T @ changes
    left = np.eye(2) - shared @ shared.T
    # The spread must predict as much beside the trend, or growth that speeds up would pass for it.
    unexplained = max(1 - values[0] ** 2, np.linalg.det(left) / left[0, 0], 1e-16)
    weights = np.linalg.solve(factor[:size, :size], spreads)
    return -0.5 * n_obs * np.log(unexplained), values**2, weights


class SystemTest:
    """Tests the group ``series`` of a system, given the spreads ``held`` and ``order`` lags.

    Its score is half the likelihood ratio, with rows weighted by their volatility.
    """

    def __init__(self, system: System, series: Array, held: Array, order: int) -> None:
        self.series, self._order = series, order
        panel = np.c_[held, system.panel[:, series]]
        terms, (self._white, whitener) = system.without_lags().controls, _whitened(panel)
        if not system.terms.has_constant:
            self._white += panel[0] @ whitener
        self._rows = _row_weights(self._white, terms)[order:]
        self._terms = orthonormal_basis(terms[order:] * self._rows)
        line = np.linspace(-1, 1, len(self._rows))[:, None] * self._rows
        self._trend = line * ("l" not in system.terms.deterministic)  # or else the terms have it
        # The spreads and the series, as combinations of the white ones
        self._held, self._own = np.hsplit(np.linalg.inv(whitener), [held.shape[1]])
        self._controls = orthonormal_basis(np.c_[self._terms, self._blocks(held)[0]])

    def _blocks(self, panel: Array) -> tuple[Array, Array]:
        """Return the weighted regressors (each lag, and then the levels) and changes."""
        changes, order = np.diff(panel, axis=0), self._order
        lagged = [changes[order - lag : -lag] for lag in range(1, order + 1)]
        return np.hstack([*lagged, panel[order:-1]]) * self._rows, changes[order:] * self._rows

    def _factor(self, panel: Array, controls: Array) -> Array:
        """Return the triangular factor of the levels, the trend and the changes, net of lags."""
        regressors, changes = self._blocks(panel)
        columns = project_out(controls, np.hstack([regressors, self._trend, changes]))
        gram, first = columns.T @ columns, self._order * panel.shape[1]
        gram += np.diag(1e-12 * np.diag(gram) + 1e-100)
        return np.linalg.cholesky(gram).T[first:, first:]

    def by_chance(self, panel: Array) -> float:
        """Return the score of a bootstrap panel."""
        factor = self._factor(panel[:, self.series], self._controls)
        return _best(factor, len(self.series), len(self._rows))[0]

    def shrinking(self, first: Array | bool = True) -> Iterator[tuple[Array, float, Array, float]]:
        """Yield the series, score, weights and `_stability`; then without the least useful one.

        ``first`` flags the series to start from.
        """
        (size, count), kept = self._held.shape, np.flatnonzero(np.ones(len(self.series)) * first)
        levels, trend, changes = np.hsplit(self._factor(self._white, self._terms), [size, size + 1])
        held = levels @ self._held
        # A further relation must predict changes that the held spreads leave alone.
        changes = changes @ np.linalg.qr(changes.T @ held, "complete")[0][:, count:]
        while len(kept):
            factor = triangular_factor(np.c_[held, levels @ self._own[:, kept], trend, changes])
            score, values, weights = _best(factor[count:, count:], len(kept), len(self._rows))
            beta = np.c_[self._held, self._own[:, kept] @ weights[:, 0]]
            yield self.series[kept], score, weights[:, 0], self._stability(beta)
            # Setting a weight to zero costs its square over this, to second order.
            slack = (weights[:, 1:] ** 2 / (values[0] - values[1:] + 1e-150)).sum(axis=1)
            kept = np.delete(kept, (weights[:, 0] ** 2 / (slack + 1e-150)).argmin())

    def _stability(self, beta: Array) -> float:
        """Return the evidence against a further unit root, on the scale of a strength.

        It grows with the rows times the slowest root's distance from 1, as Dickey and Fuller's
        statistic does. It is more lenient than their test, since few systems are I(2).
        """
        (size, rank), (regressors, changes) = beta.shape, self._blocks(self._white)
        first = self._order * size
        state = project_out(self._terms, np.c_[regressors[:, first:] @ beta, regressors[:, :first]])
        slopes = least_squares(state, changes).T
        # The spreads and the recent changes together are a first-order autoregression.
        companion = np.eye(rank + first, k=-size)
        companion[:rank] = np.eye(rank, rank + first) + beta.T @ slopes
        companion[rank : rank + size] = slopes[:first]
        roots = np.linalg.eigvals(companion)
        stable = np.abs(roots).max() < 1
        return float(stable * (1 - roots.real.max()) * len(changes) / 2)
