"""Lags of all series under a normal prior that is learnt from the data, in place of a lag order.

The series must be whitened, so that their changes are uncorrelated and of one size. The prior is
conjugate, as in Kadiyala and Karlsson (1997): each coefficient at lag l has the standard deviation

    scale / l**decay

in units of its equation's shock over its regressor's change. Under it least squares becomes ridge
regression, and the evidence for a scale and a decay has a closed form.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, orthonormal_basis, project_out, svd
from map_em.vecm.lags import longest_lag

#: The priors among which the evidence chooses.
SCALES = np.geomspace(0.02, 3, 16)
DECAYS = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0)
#: A model has at least this many lags, as long as they make no more regressors than the second.
FEWEST_LAGS, MOST_REGRESSORS = 4, 240
#: A long sample gets as many lags as a criterion could choose, up to this many regressors.
CHEAP_REGRESSORS = 100
#: The rows that each series needs beyond one for each lag: one for its level, one for the shocks'
#: covariance, and a margin. With fewer the model fits almost exactly, the evidence favours the
#: widest prior, and the bootstrap no longer resembles the data.
SPARE_ROWS = 2.5
#: A learnt prior is widened by these factors, for the estimates and for a bootstrap. Shrunk lags
#: understate the dynamics, so panels that were drawn from them would hold too little by chance.
ESTIMATE_WIDENING, BOOTSTRAP_WIDENING = 1.5, 2.5
#: The precision of a coefficient that is hardly shrunk, and the t-statistic of a clear sum of lags.
FREE_PRECISION, CLEAR_T = 0.1, 2.0


def lags_allowed(n_obs: int, size: int) -> int:
    """Return the most lags of ``size`` series whose prior can be learnt from ``n_obs`` rows."""
    return int(n_obs / size - SPARE_ROWS)


def _lags_needed(size: int) -> int:
    return max(min(FEWEST_LAGS, MOST_REGRESSORS // size), 1)


def affordable(n_obs: int, size: int) -> bool:
    """Say whether there are rows enough for a model of ``size`` series together."""
    return lags_allowed(n_obs, size) >= _lags_needed(size) and size**2 <= 50 * n_obs


def lag_order(n_obs: int, size: int) -> int:
    """Return the lags to keep for ``size`` series. They depend on the panel's shape alone."""
    longer = min(longest_lag(n_obs + 1), CHEAP_REGRESSORS // size)
    return min(max(_lags_needed(size), longer), lags_allowed(n_obs, size))


def whitening(changes: Array) -> Array:
    """Return weights (series, combination) that give ``changes`` the identity as covariance.

    Each combination stays as close to its own series as it can, whatever their order and units.
    """
    scale = changes.std(axis=0) + 1e-150
    _, values, turn = svd((changes - changes.mean(axis=0)) / scale / np.sqrt(len(changes)))
    return turn.T / np.maximum(values, 1e-9 * values[0]) @ turn / scale[:, None]


class LagPrior(NamedTuple):
    """The scale and the decay, and whether the first lag is hardly shrunk."""

    scale: float
    decay: float
    free_first: bool = False

    def widened(self, factor: float) -> "LagPrior":
        """Return the prior with its scale multiplied by ``factor``."""
        return self._replace(scale=factor * self.scale)

    def precisions(self, order: int, n_series: int) -> Array:
        """Return the ridge penalty of each regressor: all series at lag 1, then lag 2 and so on."""
        deviations = self.scale / np.arange(1, order + 1) ** self.decay
        precisions = deviations**-2
        if self.free_first:
            precisions[0] = min(precisions[0], FREE_PRECISION)
        return np.repeat(precisions, n_series)


class Regression(NamedTuple):
    """The model ``changes = lags Gamma + free B + shocks``, with a prior on Gamma and none on B.

    ``changes`` is (row, series), ``lags`` is (row, lag times series), and ``free`` is (row, term).
    """

    changes: Array
    lags: Array
    free: Array

    def _precisions(self, prior: LagPrior) -> Array:
        n_series = self.changes.shape[1]
        return prior.precisions(self.lags.shape[1] // n_series, n_series)

    def _net(self) -> tuple[Array, Array, int]:
        """Return the lags and the changes net of ``free``, and the rows that this leaves free."""
        basis = orthonormal_basis(self.free)
        lags, changes = (project_out(basis, x) for x in (self.lags, self.changes))
        return lags, changes, len(basis) - basis.shape[1]

    def gamma(self, prior: LagPrior, *, free_own_lags: Sequence[int] = ()) -> Array:
        """Return Gamma's posterior mean, shaped (lag times series, equation).

        In the equations ``free_own_lags``, the series' own lags are hardly shrunk.
        """
        lags, changes, _ = self._net()
        gram, cross = lags.T @ lags, lags.T @ changes
        gamma = np.linalg.solve(gram + np.diag(self._precisions(prior)), cross)
        for series in free_own_lags:
            precisions = self._precisions(prior)
            precisions[series :: changes.shape[1]] = FREE_PRECISION
            gamma[:, series] = np.linalg.solve(gram + np.diag(precisions), cross[:, series])
        return gamma

    def negative_long_lags(self) -> list[int]:
        """List the series whose own lags, past the first, have a clearly negative sum.

        That marks a walk seen through noise. The data say little of the sum of its lags, so a prior
        would shrink just that, and the walk would then seem to revert.
        """
        lags, changes, n_free_rows = self._net()
        n_series, found = changes.shape[1], []
        for series in range(n_series):
            own = lags[:, series::n_series]
            inverse = np.linalg.pinv(own.T @ own, hermitian=True)
            slopes = inverse @ own.T @ changes[:, series]
            variance = ((changes[:, series] - own @ slopes) ** 2).sum() / n_free_rows
            if slopes[1:].sum() < -CLEAR_T * np.sqrt(variance * abs(inverse[1:, 1:].sum())):
                found.append(series)
        return found

    def prediction_errors(self, prior: LagPrior) -> Array:
        """Return each row's error when Gamma is estimated from the other rows."""
        lags, changes, _ = self._net()
        to_gamma = np.linalg.solve(lags.T @ lags + np.diag(self._precisions(prior)), lags.T)
        residuals = changes - lags @ (to_gamma @ changes)
        leverage = np.einsum("tk,kt->t", lags, to_gamma)
        return residuals / (1 - leverage[:, None])

    def likeliest_prior(self, *, free_first: bool = False) -> LagPrior:
        """Climb the grid of priors to the one with the most evidence.

        With P the prior precision, X the lags and S what the ridge regression leaves of the cross
        products of p series' changes, the log evidence of n free rows is, up to a constant,

            p/2 (log det P - log det (X'X + P)) - n/2 log det S.
        """
        lags, changes, n_free_rows = self._net()
        columns = np.hstack([lags, changes])
        gram = columns.T @ columns
        n_series, n_lags = changes.shape[1], lags.shape[1]

        def prior_at(cell: tuple[int, int]) -> LagPrior:
            return LagPrior(float(SCALES[cell[0]]), DECAYS[cell[1]], free_first)

        @cache
        def log_evidence(cell: tuple[int, int]) -> float:
            precisions = self._precisions(prior_at(cell))
            pivots = np.log(np.diag(penalised_factor(gram, precisions)))
            occam = n_series * (0.5 * np.log(precisions).sum() - pivots[:n_lags].sum())
            return float(occam - n_free_rows * pivots[n_lags:].sum())

        cell = len(SCALES) // 2, len(DECAYS) // 2
        while True:
            scales = range(max(cell[0] - 1, 0), min(cell[0] + 2, len(SCALES)))
            decays = range(max(cell[1] - 1, 0), min(cell[1] + 2, len(DECAYS)))
            best = max(product(scales, decays), key=log_evidence)
            if not log_evidence(best) > log_evidence(cell):
                return prior_at(cell)
            cell = best


def penalised_factor(gram: Array, precisions: Array) -> Array:
    """Return the upper Cholesky factor of ``gram``, with a ridge on its first variables.

    Past those variables, it is the factor of what their ridge regression leaves of the others.
    """
    ridge = 1e-12 * np.diag(gram) + 1e-100  # keeps collinear variables apart
    ridge[: len(precisions)] += precisions
    return np.linalg.cholesky(gram + np.diag(ridge)).T
