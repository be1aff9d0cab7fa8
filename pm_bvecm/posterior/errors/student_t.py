"""Student-t errors: all shocks of a row share heavy tails."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import scipy  # stats loads on first use
from scipy import special

from map_em.arrays import Array
from pm_bvecm.posterior.errors.covariance import Covariance
from pm_bvecm.posterior.errors.model import ErrorModel, Variables
from pm_bvecm.posterior.errors.observed import Observed
from pm_bvecm.posterior.errors.row_scales import RowScales
from pm_bvecm.posterior.errors.volatility_density import LEAST_NU, NU_PRIOR
from pm_bvecm.posterior.normals import Rng


def student_t_log_density(distances: Array, size: Any, nu: Array) -> Array:
    """Return that of ``size`` shocks with unit covariance, from their squared lengths."""
    constant = special.gammaln((nu + size) / 2) - special.gammaln(nu / 2)
    constant -= size * np.log(np.pi * (nu - 2)) / 2
    return constant - (nu + size) / 2 * np.log1p(distances / (nu - 2))


def student_t_tails(rng: Rng, nu: Array, count: int) -> Array:
    """Draw ``count`` factors for each ``nu``, which make standard normals Student-t."""
    nu = nu[..., None]
    return np.sqrt((nu - 2) / rng.chisquare(nu, (*nu.shape[:-1], count)))


@dataclass(frozen=True, eq=False)
class StudentTErrors(ErrorModel):
    """``e[t]`` is multivariate Student-t, with covariance Sigma and ``nu`` degrees of freedom."""

    nu: Array

    variables: ClassVar[Variables] = {"nu": ()}
    free_variables: ClassVar[Variables] = {"nu_above_two": ()}
    is_robust = True

    @classmethod
    def row_sampler(cls, size: int, freedom: Array, rng: Rng) -> RowScales:
        """See `ErrorModel`."""
        return RowScales(size, freedom, rng, volatile=False)

    @classmethod
    def variance_ratios(cls, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """See `ErrorModel`."""
        return values["nu"] / (values["nu"] - 2), np.ones(1)

    @classmethod
    def free_values(cls, values: Mapping[str, Array]) -> dict[str, Array]:
        """See `ErrorModel`."""
        return {"nu_above_two": values["nu"] - 2}

    @classmethod
    def priors(cls) -> dict[str, Any]:
        """See `ErrorModel`."""
        shape, rate = NU_PRIOR
        return {"nu": scipy.stats.gamma(shape, LEAST_NU, 1 / rate)}

    @classmethod
    def declare_parameters(cls) -> dict[str, Any]:
        """See `ErrorModel`."""
        from pm_bvecm.posterior.errors import distributions

        return {"nu": distributions.degrees_of_freedom("nu")}

    @classmethod
    def declare_likelihood(cls, observed: Observed, parameters: Mapping[str, Any]) -> None:
        """See `ErrorModel`."""
        from pm_bvecm.posterior.errors import distributions

        steady = observed.changes[:, 0].ones_like()
        distributions.student_t_rows(
            observed.changes, observed.mean, observed.whole_cov, steady, parameters["nu"]
        )

    @classmethod
    def from_draws(cls, covariance: Covariance, values: Mapping[str, Array]) -> Self:
        """See `ErrorModel`."""
        return cls(covariance, values["nu"])

    def log_density(self, distances: Array, size: Any) -> Array:
        """See `ErrorModel`."""
        return student_t_log_density(distances, size, self.nu[:, None, None])

    def tails(self, rng: Rng, count: int) -> Array:
        """See `ErrorModel`."""
        return student_t_tails(rng, self.nu[:, None], count)
