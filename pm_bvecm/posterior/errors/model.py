"""`ErrorModel`: normal errors, and the interface that every other law of the errors refines."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from map_em.arrays import Array
from map_em.vecm.stacked import Stacked
from pm_bvecm.posterior.errors.covariance import Covariance
from pm_bvecm.posterior.errors.observed import Observed
from pm_bvecm.posterior.normals import Rng

#: Variables by name, each with its dimensions beyond the chain and the draw.
Variables = Mapping[str, tuple[str, ...]]


class ScaleSampler(Protocol):
    """The Gibbs step for the sizes of the shocks, in several chains at once."""

    #: The law's variables after the last draw, each with a first axis for the chains.
    state: dict[str, Array]

    def draw(self, distances: Array, prior_squares: Array, tuning: bool) -> tuple[Array, Array]:
        """Return each row's precision weight (chain, row), and a factor on the scale matrix S.

        ``distances`` are the rows' ``e' S^-1 e``. Only a step that moves S needs ``prior_squares``,
        which is what the priors have in their exponents, times -2. Any other returns factors of 1.
        """


@dataclass(frozen=True, eq=False)
class ErrorModel(Stacked):
    """Posterior draws of the law ``e[t] ~ N(0, Sigma)``.

    Other laws multiply each shock by a *volatility*, which persists, and by *tails*, which are
    independent over time and have a mean square of 1. The class methods set a law up in the
    samplers. An instance holds its draws, and gives densities and simulations.
    """

    covariance: Covariance

    #: The law's variables in the group "posterior", and those whose convergence is not checked.
    variables: ClassVar[Variables] = {}
    unmonitored: ClassVar[tuple[str, ...]] = ()
    #: Its variables with a value at every time: in the group "latent", or thinned, in "cells".
    paths: ClassVar[Variables] = {}
    cells: ClassVar[Variables] = {}
    #: The free variables of its PyMC model that are not among those.
    free_variables: ClassVar[Variables] = {}
    #: Whether large rows get less weight, and whether each series has shocks of its own size.
    is_robust: ClassVar[bool] = False
    by_series: ClassVar[bool] = False

    # In the Gibbs sampler

    @classmethod
    def row_sampler(cls, size: int, freedom: Array, rng: Rng) -> ScaleSampler | None:
        """Return the step for the weights that all ``size`` shocks of a row share, if there is one.

        ``freedom`` is, by chain, the power of a factor on the scale matrix in the priors, times -2.
        """
        return None

    @classmethod
    def variance_ratios(cls, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return what turns the sampler's scale matrix into Sigma, from arrays or tensors.

        The first ratio is common to all shocks. The second has a last axis for the series.
        """
        return np.ones(()), np.ones(1)

    @classmethod
    def free_values(cls, values: Mapping[str, Array]) -> dict[str, Array]:
        """Return the `free_variables` that go with the Gibbs sampler's ``values``."""
        return {}

    @classmethod
    def priors(cls) -> dict[str, Any]:
        """Return the priors of its top-level `variables`, as SciPy's distributions."""
        return {}

    @classmethod
    def from_prior(cls, rng: Rng, count: int, n_obs: int, n_series: int) -> dict[str, Array]:
        """Draw its `variables` and `paths` from their prior, ``count`` times."""
        sizes = {name: (count, *(n_series for _ in own)) for name, own in cls.variables.items()}
        return {name: law.rvs(sizes[name], rng) for name, law in cls.priors().items()}

    # In PyMC

    @classmethod
    def declare_parameters(cls) -> dict[str, Any]:
        """Declare the variables that `variance_ratios` needs, and return them by name."""
        return {}

    @classmethod
    def declare_likelihood(cls, observed: Observed, parameters: Mapping[str, Any]) -> None:
        """Declare the observed "changes", and any variables that only they depend on."""
        from pm_bvecm.posterior.errors import distributions

        distributions.normal_rows(observed.changes, observed.mean, observed.whole_cov)

    # Of the draws

    @classmethod
    def from_draws(cls, covariance: Covariance, values: Mapping[str, Array]) -> Self:
        """Take the law's variables, each with one axis of draws first."""
        return cls(covariance)

    def __len__(self) -> int:
        return len(self.covariance)

    def log_density(self, distances: Array, size: Any) -> Array:
        """Return that of ``size`` shocks at unit volatility, from their squared lengths.

        ``distances`` is (draw, row, column), and ``size`` a number or one for each column.
        """
        return -(size * np.log(2 * np.pi) + distances) / 2

    def tails(self, rng: Rng, count: int) -> Array | float:
        """Draw them for ``count`` rows, in a shape that broadcasts to (draw, shock, row)."""
        return 1.0

    def past_volatility(self, count: int) -> Array:
        """Return that of the sample's last ``count`` rows, as (draw, shock or 1, row)."""
        return np.ones((len(self), 1, count))

    def future_volatility(self, rng: Rng, count: int) -> Array:
        """Draw that of the ``count`` rows after the sample, in the same shape."""
        return np.ones((len(self), 1, count))

    def rewound(self, n_same: int, n_obs: int) -> tuple[Self, int]:
        """Prepare for ``n_obs`` other rows, whose first ``n_same`` are the sample's.

        Returns the law before the rows that it must be `filtered` through, and their number.
        """
        return self, 0

    def filtered(self, residuals: Array, rng: Rng) -> Self:
        """Return the law after it has seen further ``residuals``, (draw, row, series)."""
        return self

    def decorrelated(self, errors: Array) -> Array:
        """Map errors (draw, row, series) linearly to shocks that have the identity covariance."""
        return self.covariance.decorrelated(errors)

    def standardised(self, errors: Array, volatility: Array) -> Array:
        """Map them to shocks whose sum of squares is ``e' Sigma^-1 e`` at a ``volatility``.

        That is shaped like one row of `future_volatility`.
        """
        return self.covariance.decorrelated(errors, volatility)

    def future_sizes(self, rng: Rng, count: int) -> Array:
        """Draw deviations (draw, shock, row), given which the next rows' shocks are normal."""
        return self._sizes(rng, self.future_volatility(rng, count))

    def replicate(self, rng: Rng, count: int) -> Array:
        """Draw the errors of the sample's last ``count`` rows anew, as (draw, row, series)."""
        sizes = self._sizes(rng, self.past_volatility(count))
        return self.covariance.errors_from(sizes * rng.standard_normal(sizes.shape)).mT

    def _sizes(self, rng: Rng, volatility: Array) -> Array:
        count = volatility.shape[2]
        shape = len(self), self.covariance.n_shocks, count
        return np.broadcast_to(self.tails(rng, count) * volatility, shape)

    def logp(self, residuals: Array) -> Array:
        """Return the log density of each row of the sample's residuals (draw, row, series)."""
        n_obs, size = residuals.shape[1:]
        volatility = self.past_volatility(n_obs)[:, 0]
        distances, half_log_det = self.covariance.mahalanobis(residuals)
        density = self.log_density((distances / volatility**2)[..., None], size)[..., 0]
        return density - half_log_det - size * np.log(volatility)

    def logp_by_series(self, residuals: Array) -> Array:
        """Return the log density of each residual, given those before it in its row."""
        n_obs, size = residuals.shape[1:]
        sigma = self.covariance.matrix()
        deviations = np.sqrt(np.diagonal(sigma, axis1=1, axis2=2))[:, None]
        root = np.linalg.cholesky(sigma / deviations / deviations.mT)
        scale = deviations * self.past_volatility(n_obs).mT
        shocks = (residuals / scale) @ np.linalg.inv(root).mT
        of_first_series = self.log_density((shocks**2).cumsum(axis=2), np.arange(1, size + 1))
        pivots = scale * np.diagonal(root, axis1=1, axis2=2)[:, None]
        return np.diff(of_first_series, prepend=0) - np.log(pivots)
