"""Volatile errors: all shocks of a row share heavy tails and a stochastic volatility."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy  # stats loads on first use

from map_em.arrays import Array
from pm_bvecm.posterior.errors.covariance import Covariance
from pm_bvecm.posterior.errors.model import Variables
from pm_bvecm.posterior.errors.observed import Observed
from pm_bvecm.posterior.errors.row_scales import RowScales
from pm_bvecm.posterior.errors.student_t import StudentTErrors
from pm_bvecm.posterior.errors.volatility import Volatility, VolatilityFilter, stationary_path
from pm_bvecm.posterior.errors.volatility_density import PERSISTENCE_PRIOR, STEP_PRIOR
from pm_bvecm.posterior.normals import Rng
from pm_bvecm.support import dims

#: So many rows settle a volatility, wherever it started.
SETTLING_ROWS = 150


@dataclass(frozen=True, eq=False)
class VolatileErrors(StudentTErrors):
    """``e[t]`` is Student-t with the covariance ``volatility[t]**2 Sigma``.

    ``volatility`` is (draw, row), and the three fields before it are those of its `Volatility`.
    """

    persistence: Array
    step: Array
    log_level: Array
    volatility: Array

    variables: ClassVar[Variables] = {
        **StudentTErrors.variables,
        "volatility_persistence": (),
        "volatility_step": (),
        "volatility_log_level": (),
    }
    paths: ClassVar[Variables] = {"volatility": (dims.TIME,)}
    free_variables: ClassVar[Variables] = {"nu_above_two": (), "volatility_shocks": (dims.TIME,)}

    @classmethod
    def row_sampler(cls, size: int, freedom: Array, rng: Rng) -> RowScales:
        """See `ErrorModel`."""
        return RowScales(size, freedom, rng, volatile=True)

    @classmethod
    def free_values(cls, values: Mapping[str, Array]) -> dict[str, Array]:
        """Add the standard shocks xi of the volatility, whose first value is stationary."""
        persistence = values["volatility_persistence"][..., None]
        path = 2 * (np.log(values["volatility"]) - values["volatility_log_level"][..., None])
        first = path[..., :1] * np.sqrt(1 - persistence**2)
        later = path[..., 1:] - persistence * path[..., :-1]
        shocks = np.concatenate([first, later], axis=-1) / values["volatility_step"][..., None]
        return super().free_values(values) | {"volatility_shocks": shocks}

    @classmethod
    def priors(cls) -> dict[str, Any]:
        """See `ErrorModel`."""
        return super().priors() | {
            "volatility_persistence": scipy.stats.beta(PERSISTENCE_PRIOR, 1),
            "volatility_step": scipy.stats.halfnorm(scale=STEP_PRIOR),
        }

    @classmethod
    def from_prior(cls, rng: Rng, count: int, n_obs: int, n_series: int) -> dict[str, Array]:
        """See `ErrorModel`."""
        values = super().from_prior(rng, count, n_obs, n_series)
        process = values["volatility_persistence"], values["volatility_step"]
        path, log_level = stationary_path(rng, *process, n_obs)
        return values | {"volatility": path, "volatility_log_level": log_level}

    @classmethod
    def declare_likelihood(cls, observed: Observed, parameters: Mapping[str, Any]) -> None:
        """See `ErrorModel`."""
        from pm_bvecm.posterior.errors import distributions

        volatility = distributions.stochastic_volatility("volatility", observed.n_obs)
        distributions.student_t_rows(
            observed.changes, observed.mean, observed.whole_cov, volatility, parameters["nu"]
        )

    @classmethod
    def from_draws(cls, covariance: Covariance, values: Mapping[str, Array]) -> Self:
        """See `ErrorModel`."""
        return cls(covariance, **cls._common_fields(values))

    @staticmethod
    def _common_fields(values: Mapping[str, Array]) -> dict[str, Any]:
        return {
            "nu": values["nu"],
            "persistence": values["volatility_persistence"],
            "step": values["volatility_step"],
            "log_level": values["volatility_log_level"],
            "volatility": values["volatility"],
        }

    @property
    def process(self) -> Volatility:
        """The volatility as it stands at the last row."""
        last = self.volatility[:, -1]
        peak = self.volatility.max(axis=1)
        return Volatility(self.persistence, self.step, self.log_level, last, peak)

    def past_volatility(self, count: int) -> Array:
        """See `ErrorModel`."""
        return self.volatility[:, None, -count:]

    def future_volatility(self, rng: Rng, count: int) -> Array:
        """See `ErrorModel`."""
        return self.process.run_on(rng, count)[:, None]

    def rewound(self, n_same: int, n_obs: int) -> tuple[Self, int]:
        """See `ErrorModel`."""
        n_kept = max(n_same, 1)
        n_filtered = min(max(n_obs - n_kept, 0), SETTLING_ROWS)
        return replace(self, volatility=self.volatility[:, :n_kept]), n_filtered

    def filtered(self, residuals: Array, rng: Rng) -> Self:
        """See `ErrorModel`."""
        common = VolatilityFilter(self.process, self.nu, residuals.shape[2])
        path = []
        for distance in self.covariance.mahalanobis(residuals)[0].T:
            common.update(np.maximum(distance, 0))
            path.append(np.exp(common.mean))
        path[-1] = common.draw(rng)
        return replace(self, volatility=np.column_stack([self.volatility, *path]))
