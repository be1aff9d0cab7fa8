"""The VECM of a group of series with shrunk lags, as the system test fits and reruns it.

No lag order is chosen, since a spurious spread can stand in for a lag that was left out. The model
keeps four lags or more of all series, and shrinks them by a prior that it learns (`shrinkage`).

The first lag is hardly shrunk. A series that leads others has a few large coefficients there, which
a prior of one scale would take for noise, and its level would then pass for a relation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, least_squares, orthonormal_basis, project_out
from map_em.calibrated.shrinkage import (
    BOOTSTRAP_WIDENING,
    ESTIMATE_WIDENING,
    Regression,
    lag_order,
    whitening,
)
from map_em.calibrated.volatility import common_weights
from map_em.vecm.bootstrap import rerun
from map_em.vecm.null_model import other_roots, stabilised
from map_em.vecm.outliers import without_outliers
from map_em.vecm.system import System


class Blocks(NamedTuple):
    """A panel's weighted regression: (row, lag times series), and then (row, series) twice."""

    lags: Array
    levels: Array
    changes: Array


class _NullModel(NamedTuple):
    """The model with the held relations alone, as a VAR in levels. See `rerun`."""

    slopes: Array
    forcing: Array
    shocks: Array


def _backcast(panel: Array, count: int) -> Array:
    """Put ``count`` rows before the first, along the mean change, so that lags cost no rows."""
    mean_change = (panel[-1] - panel[0]) / (len(panel) - 1)
    return np.vstack([panel[0] + np.arange(-count, 0)[:, None] * mean_change, panel])


def _row_weights(shocks: Array) -> Array:
    """Return a column of weights with mean square 1, for Student-t shocks of one volatility."""
    n_obs, size = shocks.shape
    steady = common_weights(shocks)
    distances = n_obs * (orthonormal_basis(shocks * steady[:, None]) ** 2).sum(axis=1)
    excess_kurtosis = (distances**2).mean() / (size * (size + 2)) - 1
    freedom = 4 + 2 / max(excess_kurtosis, 1e-6)
    weights = steady / np.sqrt(1 + distances / (freedom - 2))
    return weights[:, None] / np.sqrt(np.mean(weights**2))


class ShrunkVecm:
    """The model of the spreads ``held`` and the ``series`` of a system, whitened to y:

        w[t] dy[t] = w[t] (y[t-1] Pi + sum of dy[t-l] Gamma[l] + terms) + e[t].

    Attributes
    ----------
    white
        y, shaped (row, series), after ``order - 1`` rows of backcast.
    held, own
        The held spreads and the series, as columns of weights on y.
    weights, terms
        The rows' weights w as a column, and an orthonormal basis of the weighted terms.
    order, prior
        The number of lags, and the prior under which to estimate them.
    """

    def __init__(self, system: System, series: Array, held: Array) -> None:
        panel = np.hstack([held, system.panel[:, series]])
        moved = without_outliers(panel - panel[0])
        whitener = whitening(np.diff(moved, axis=0))
        white = without_outliers(moved @ whitener)
        origin = -white.mean(axis=0) if system.terms.has_constant else panel[0] @ whitener
        full_lags = system.lags.order if system.lags.full else 0
        self.order = max(lag_order(len(panel) - 1, panel.shape[1]), full_lags)
        self.white = _backcast(white + origin, self.order - 1)
        self.held, self.own = np.hsplit(np.linalg.inv(whitener), [held.shape[1]])
        # A trend among the terms takes up any drift.
        self._may_drift = system.terms.deterministic == "co"

        # A first fit with equal weights shows which rows are volatile.
        terms = system.without_lags().controls[1:]
        self.weights, self.terms = np.ones((len(terms), 1)), terms
        pilot = self._regression(self.held)
        self.weights = _row_weights(pilot.prediction_errors(pilot.likeliest_prior()))
        self.terms = orthonormal_basis(terms * self.weights)

        # Error correction looks like long lags, so their prior is learnt beside all the levels.
        self._learnt = self._unrestricted().likeliest_prior(free_first=True)
        self.prior = self._learnt.widened(ESTIMATE_WIDENING)

    def blocks(self, white: Array) -> Blocks:
        """Lay out a panel that is shaped like `white`."""
        changes, order = np.diff(white, axis=0), self.order
        lags = np.hstack([changes[order - lag : -lag] for lag in range(1, order + 1)])
        return Blocks(*(x * self.weights for x in (lags, white[order:-1], changes[order:])))

    def _regression(self, beta: Array) -> Regression:
        """Return the regression on the lags, the spreads of ``beta`` and then the terms."""
        lags, levels, changes = self.blocks(self.white)
        return Regression(changes, lags, np.hstack([levels @ beta, self.terms]))

    def _unrestricted(self) -> Regression:
        """Return the regression beside all the levels."""
        return self._regression(np.eye(self.white.shape[1]))

    def _slopes(self, beta: Array, regression: Regression, gamma: Array) -> tuple[Array, Array]:
        """Complete the model with the relations ``beta``, given Gamma from its ``regression``.

        Returns its slopes in levels (lag, series, equation), and the terms' part plus the shocks.
        """
        size, rank = beta.shape
        left = regression.changes - regression.lags @ gamma
        loadings = least_squares(regression.free, left)[:rank]
        left -= regression.free[:, :rank] @ loadings
        first = -np.eye(size) - beta @ loadings
        stacked = [first, *gamma.reshape(-1, size, size), np.zeros((size, size))]
        return np.diff(stacked, axis=0), left

    def roots(self, weights: Array) -> Array:
        """Return the roots, but for the trends', with the held relations and these ``weights``."""
        beta = np.column_stack([self.held, weights])
        regression = self._regression(beta)
        slopes, _ = self._slopes(beta, regression, regression.gamma(self.prior))
        return other_roots(slopes, beta)

    @cached_property
    def _null(self) -> _NullModel:
        regression = self._regression(self.held)
        noisy = self._unrestricted().negative_long_lags()
        gamma = regression.gamma(self._learnt.widened(BOOTSTRAP_WIDENING), free_own_lags=noisy)
        slopes, left = self._slopes(self.held, regression, gamma)
        shocks = project_out(self.terms, left) / self.weights
        drift = (left * self.weights).mean(axis=0) * self._may_drift
        slopes, _ = stabilised(slopes, self.held, len(shocks))
        return _NullModel(slopes, np.tile(drift, (len(shocks), 1)), shocks)

    def redrawn(self, signs: Array) -> Array:
        """Return a bootstrap panel like `white`, which has the held relations alone.

        Its shocks are the residuals, and ``signs`` has one for each change of the system's panel.
        """
        slopes, forcing, shocks = self._null
        start = self.white[: self.order + 1]
        return rerun(start, slopes[None], forcing[None], shocks[None], signs[None, 1:])[0]
