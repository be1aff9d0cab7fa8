"""The errors of many series that follow a few factors: the core's, and each series' own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from map_em.arrays import Array
from map_em.vecm.factors import projected
from map_em.vecm.stacked import Stacked
from pm_bvecm.posterior.errors.covariance import Covariance
from pm_bvecm.posterior.errors.model import ErrorModel
from pm_bvecm.posterior.errors.student_t import student_t_log_density, student_t_tails
from pm_bvecm.posterior.errors.volatile import SETTLING_ROWS
from pm_bvecm.posterior.errors.volatility import Volatility, VolatilityFilter
from pm_bvecm.posterior.normals import Rng

#: The largest share of a series in its own fitted value that its variance is corrected for.
MOST_LEVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class OwnSizes(Stacked):
    """The degrees of freedom and the volatility of each equation's own shock, (draw, equation).

    Densities and replications need the ``paths`` (draw, row, equation), which a large posterior
    keeps for only some of its draws.
    """

    nu: Array
    process: Volatility
    paths: Array | None


@dataclass(frozen=True, eq=False)
class ProjectedCovariance(Covariance):
    """``Sigma = loadings loadings' + M D M'``, with ``M = I - C W'`` and a diagonal D.

    The factors' errors already hold their share of the series' own shocks, so M takes that out.
    C is the `least_correction` (draw, series, factor), and W the ``weights`` (series, factor).
    """

    common = (*Covariance.common, "weights")

    correction: Array
    weights: Array

    @classmethod
    def of(
        cls, of_core: Array, gap_variance: Array, correction: Array, weights: Array
    ) -> "ProjectedCovariance":
        """Take the effects ``of_core`` shocks (draw, series, shock), and the diagonal of M D M'.

        A series with the share h in its own fitted value keeps 1 - h of its variance in its gap.
        """
        own_share = np.vecdot(correction, weights).clip(0, MOST_LEVERAGE)
        none, no_core = np.empty(0, int), np.empty((len(of_core), 0, 0))
        variance = gap_variance / (1 - own_share)
        return cls(none, none, no_core, variance, of_core, correction, weights)

    def _projected(self, vectors: Array) -> Array:
        return projected(vectors, self.correction, self.weights)

    def _projected_back(self, vectors: Array) -> Array:
        return projected(vectors, self.weights, self.correction)

    def times(self, vectors: Array) -> Array:
        """See `Covariance`."""
        own = self._projected(self.variance[..., None] * self._projected_back(vectors))
        return own + self.loadings @ (self.loadings.mT @ vectors)

    def variances(self) -> Array:
        """See `Covariance`."""
        of_factors = (self.variance[:, None] * self.weights.T) @ self.weights
        own = self.variance * (1 - 2 * np.vecdot(self.correction, self.weights))
        own += np.vecdot(self.correction @ of_factors, self.correction)
        return own + np.vecdot(self.loadings, self.loadings)

    def errors_from(self, shocks: Array) -> Array:
        """See `Covariance`."""
        own, of_core = np.split(shocks, [self.n_series], axis=1)
        return self._projected(np.sqrt(self.variance)[..., None] * own) + self.loadings @ of_core

    def effects_of_shocks(self, weights: Array) -> Array:
        """See `Covariance`."""
        own = np.sqrt(self.variance)[..., None] * self._projected_back(weights)
        return np.concatenate([own, self.loadings.mT @ weights], axis=1)


@dataclass(frozen=True, eq=False)
class FollowerErrors(ErrorModel):
    """``e[t] = E u[t] + M own[t]``, where u are the errors of the ``core``, which is ``P' y``.

    The series ``with_equations`` have an own shock, which is normal unless there are ``sizes``.
    ``impact`` is E, ``to_core`` is P, and ``gap_sigma`` (draw, equation) is the deviation of
    ``M own``. The volatilities are those after ``n_obs`` rows.
    """

    common = ("to_core", "with_equations")

    core: ErrorModel
    to_core: Array
    impact: Array
    with_equations: Array
    gap_sigma: Array
    sizes: OwnSizes | None
    n_obs: int

    by_series = True

    def _joined(self, own: Array | float, of_core: Array | float, count: int) -> Array:
        """Return factors on all shocks (draw, shock, row), from those of the two kinds."""
        sizes = np.ones((len(self), self.covariance.n_shocks, count))
        sizes[:, self.with_equations] = own
        sizes[:, self.covariance.n_series :] = of_core
        return sizes

    def _own_volatility(self, count: int) -> Array:
        """Return that of the last ``count`` rows, (draw, row, equation)."""
        if self.sizes is None:
            return np.ones((len(self), count, len(self.with_equations)))
        assert self.sizes.paths is not None
        return self.sizes.paths[:, -count:]

    def tails(self, rng: Rng, count: int) -> Array:
        """See `ErrorModel`."""
        own = 1.0 if self.sizes is None else student_t_tails(rng, self.sizes.nu, count)
        return self._joined(own, self.core.tails(rng, count), count)

    def past_volatility(self, count: int) -> Array:
        """See `ErrorModel`."""
        return self._joined(self._own_volatility(count).mT, self.core.past_volatility(count), count)

    def future_volatility(self, rng: Rng, count: int) -> Array:
        """See `ErrorModel`."""
        own = 1.0 if self.sizes is None else self.sizes.process.run_on(rng, count)
        return self._joined(own, self.core.future_volatility(rng, count), count)

    def _split(self, residuals: Array) -> tuple[Array, Array]:
        """Return the core's errors and the standardised own shocks, each (draw, row, column)."""
        of_core = residuals @ self.to_core
        own = (residuals - of_core @ self.impact.mT)[..., self.with_equations]
        return of_core, own / self.gap_sigma[:, None]

    def decorrelated(self, errors: Array) -> Array:
        """See `ErrorModel`. The own shocks are only nearly uncorrelated."""
        of_core, own = self._split(errors)
        return np.concatenate([self.core.decorrelated(of_core), own], axis=2)

    def standardised(self, errors: Array, volatility: Array) -> Array:
        """See `ErrorModel`."""
        of_core, own = self._split(errors)
        n_series = self.covariance.n_series
        deviations = np.sqrt(self.covariance.variance) * volatility[:, :n_series]
        own = own * (self.gap_sigma / deviations[:, self.with_equations])[:, None]
        of_core = self.core.standardised(of_core, volatility[:, n_series:])
        return np.concatenate([of_core, own], axis=2)

    def rewound(self, n_same: int, n_obs: int) -> tuple[Self, int]:
        """Only the ends of the own volatilities are at hand, so any other start must settle."""
        if n_same < self.n_obs:
            n_same = min(n_same, n_obs - SETTLING_ROWS)
        core, count = self.core.rewound(n_same, n_obs)
        if not count and self.sizes is not None:
            count = min(max(n_obs - max(n_same, 1), 0), SETTLING_ROWS)
        return replace(self, core=core), count

    def filtered(self, residuals: Array, rng: Rng) -> Self:
        """See `ErrorModel`."""
        (of_core, own), sizes = self._split(residuals), self.sizes
        if sizes is not None:
            volatility = VolatilityFilter(sizes.process, sizes.nu, 1)
            for shocks in own.swapaxes(0, 1):
                volatility.update(shocks**2)
            sizes = replace(sizes, process=sizes.process.ending_at(volatility.draw(rng)))
        return replace(self, core=self.core.filtered(of_core, rng), sizes=sizes)

    def logp_by_series(self, residuals: Array) -> Array:
        """Return each own shock's log density, plus an equal share of the core's.

        The factors are made of the series, so the own shocks lack as many dimensions. Laplace's
        approximation to the integral over the factors' errors makes up for those.
        """
        of_core, own = self._split(residuals)
        n_series = residuals.shape[2]
        volatility = self._own_volatility(residuals.shape[1])
        variances = self.covariance.variance[:, None, self.with_equations] * volatility**2
        distances = (own * self.gap_sigma[:, None]) ** 2 / variances
        if self.sizes is None:
            densities = self.log_density(distances, 1)
        else:
            densities = student_t_log_density(distances, 1, self.sizes.nu[:, None])

        n_factors = self.to_core.shape[1] - (n_series - len(self.with_equations))
        impact = self.impact[:, self.with_equations, :n_factors]
        products = (impact[..., None] * impact[:, :, None]).reshape(*impact.shape[:2], -1)
        precision = (1 / variances @ products).reshape(*own.shape[:2], n_factors, n_factors)
        volume = n_factors * np.log(2 * np.pi) - np.linalg.slogdet(precision).logabsdet
        shared = self.core.logp(of_core) + volume / 2

        found = np.repeat(shared[..., None] / n_series, n_series, axis=2)
        found[..., self.with_equations] += densities - np.log(variances) / 2
        return found

    def logp(self, residuals: Array) -> Array:
        """See `logp_by_series`."""
        return self.logp_by_series(residuals).sum(axis=2)
