"""Separate errors: beside what a row shares, each series has its own volatility and tails."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from map_em.arrays import Array
from map_em.vecm.stacked import Stacked
from pm_bvecm.posterior.errors.covariance import Covariance
from pm_bvecm.posterior.errors.model import Variables
from pm_bvecm.posterior.errors.observed import Observed
from pm_bvecm.posterior.errors.student_t import student_t_log_density, student_t_tails
from pm_bvecm.posterior.errors.volatile import SETTLING_ROWS, VolatileErrors
from pm_bvecm.posterior.errors.volatility import (
    Volatility,
    VolatilityFilter,
    stationary_path,
    without_factors,
)
from pm_bvecm.posterior.normals import Rng
from pm_bvecm.support import dims

#: The variable that holds each field of the series' own `Volatility`.
_OWN_PROCESS = {field.name: f"own_volatility_{field.name}" for field in fields(Volatility)}


@dataclass(frozen=True, eq=False)
class Cells(Stacked):
    """What each row has: (draw, row, series), (draw, row) and (draw, row, factor) in turn."""

    own_volatility: Array
    row_weight: Array
    factor_values: Array


@dataclass(frozen=True, eq=False)
class SeparateErrors(VolatileErrors):
    """``e[t] = v[t] (B u[t] + loadings f[t])``, where v[t] is the scale of a volatile row.

    B is the triangular root of the rest of Sigma. Each series' shock u is Student-t with ``own_nu``
    degrees of freedom (draw, series), times its ``own`` volatility. Densities and replications need
    the ``sample_cells``, which a large posterior keeps for only some of its draws.
    """

    own_nu: Array
    own: Volatility
    sample_cells: Cells | None = None

    variables: ClassVar[Variables] = {
        **VolatileErrors.variables,
        **dict.fromkeys(["own_nu", *_OWN_PROCESS.values()], (dims.SERIES,)),
    }
    # The data hardly tell the common volatility and tails from the own ones.
    unmonitored = tuple(variables)
    cells: ClassVar[Variables] = {
        "own_volatility": (dims.TIME, dims.SERIES),
        "row_weight": (dims.TIME,),
        "factor_values": (dims.TIME, dims.FACTOR),
    }
    free_variables: ClassVar[Variables] = {
        "nu_above_two": (),
        "own_nu_above_two": (dims.SERIES,),
        "volatility_shocks": (dims.TIME,),
    }
    by_series = True

    @classmethod
    def variance_ratios(cls, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """See `ErrorModel`."""
        return super().variance_ratios(values)[0], values["own_nu"] / (values["own_nu"] - 2)

    @classmethod
    def free_values(cls, values: Mapping[str, Array]) -> dict[str, Array]:
        """See `ErrorModel`."""
        return super().free_values(values) | {"own_nu_above_two": values["own_nu"] - 2}

    @classmethod
    def priors(cls) -> dict[str, Any]:
        """See `ErrorModel`."""
        common = super().priors()
        return common | {f"own_{name}": law for name, law in common.items()}

    @classmethod
    def from_prior(cls, rng: Rng, count: int, n_obs: int, n_series: int) -> dict[str, Array]:
        """See `ErrorModel`."""
        values = super().from_prior(rng, count, n_obs, n_series)
        process = values["own_volatility_persistence"], values["own_volatility_step"]
        path, log_level = stationary_path(rng, *process, n_obs)
        return values | {
            "own_volatility_log_level": log_level,
            "own_volatility_last": path[..., -1],
            "own_volatility_peak": path.max(axis=2),
        }

    @classmethod
    def declare_parameters(cls) -> dict[str, Any]:
        """See `ErrorModel`."""
        from pm_bvecm.posterior.errors import distributions

        common = super().declare_parameters()
        return common | {"own_nu": distributions.degrees_of_freedom("own_nu", dims.SERIES)}

    @classmethod
    def declare_likelihood(cls, observed: Observed, parameters: Mapping[str, Any]) -> None:
        """See `ErrorModel`."""
        from pm_bvecm.posterior.errors import distributions

        distributions.separate_shocks(observed, parameters["nu"], parameters["own_nu"])

    @classmethod
    def from_draws(cls, covariance: Covariance, values: Mapping[str, Array]) -> Self:
        """See `ErrorModel`."""
        own = Volatility(**{field: values[name] for field, name in _OWN_PROCESS.items()})
        has_cells = cls.cells.keys() <= values.keys()
        return cls(
            covariance,
            **cls._common_fields(values),
            own_nu=values["own_nu"],
            own=own,
            sample_cells=Cells(*(values[name] for name in cls.cells)) if has_cells else None,
        )

    def _with_factors(self, own: Array) -> Array:
        """Extend the series' sizes (draw, series, row) by ones for the factors' shocks."""
        n_factors = self.covariance.loadings.shape[2]
        return np.pad(own, [(0, 0), (0, n_factors), (0, 0)], constant_values=1)

    def tails(self, rng: Rng, count: int) -> Array:
        """See `ErrorModel`."""
        common = super().tails(rng, count)
        return common * self._with_factors(student_t_tails(rng, self.own_nu, count))

    def past_volatility(self, count: int) -> Array:
        """See `ErrorModel`."""
        assert self.sample_cells is not None
        own = self.sample_cells.own_volatility[:, -count:].mT
        return super().past_volatility(count) * self._with_factors(own)

    def future_volatility(self, rng: Rng, count: int) -> Array:
        """See `ErrorModel`."""
        common = super().future_volatility(rng, count)
        return common * self._with_factors(self.own.run_on(rng, count))

    def rewound(self, n_same: int, n_obs: int) -> tuple[Self, int]:
        """Only the ends of the own volatilities are at hand, so any other start must settle."""
        if n_same < self.volatility.shape[1]:
            n_same = min(n_same, n_obs - SETTLING_ROWS)
        return super().rewound(n_same, n_obs)

    def filtered(self, residuals: Array, rng: Rng) -> Self:
        """See `ErrorModel`."""
        common = VolatilityFilter(self.process, self.nu, residuals.shape[2])
        own = VolatilityFilter(self.own, self.own_nu, 1)
        loadings = self.covariance.whitened(self.covariance.loadings.mT)

        def own_squares(left: Array, doubt: Array, log_common: Array) -> Array:
            # The factors are only estimated. Taken as known, they would fit a calm series ever
            # better, and its own volatility would fall without end.
            return left**2 * np.exp(-2 * log_common)[:, None] + doubt

        path = []
        for shocks in self.covariance.whitened(residuals).swapaxes(0, 1):
            left, doubt = shocks, np.zeros(shocks.shape)
            scale = (self.own_nu - 2) * np.exp(2 * own.predicted)
            for _ in range(2):  # a series' outlier must not pass for the row's
                weights = (self.own_nu + 1) / (scale + own_squares(left, doubt, common.predicted))
                left, doubt = without_factors(shocks, loadings, weights)
            common.update(np.maximum(np.vecdot(shocks * weights, left), 0))
            own.update(own_squares(left, doubt, common.mean))
            path.append(np.exp(common.mean))
        path[-1] = common.draw(rng)
        return replace(
            self,
            volatility=np.column_stack([self.volatility, *path]),
            own=self.own.ending_at(own.draw(rng)),
        )

    def logp_by_series(self, residuals: Array) -> Array:
        """Return the log density of each series' shock, given its row's weight and factors."""
        cells, covariance = self.sample_cells, self.covariance
        assert cells is not None
        row_tails = np.sqrt((1 - 2 / self.nu[:, None]) / cells.row_weight)
        row_scale = (self.volatility * row_tails)[..., None]
        factors = cells.factor_values @ covariance.loadings.mT
        shocks = covariance.whitened(residuals / row_scale - factors) / cells.own_volatility
        scale = row_scale * cells.own_volatility * covariance.shock_deviations()[:, None]
        return student_t_log_density(shocks**2, 1, self.own_nu[:, None]) - np.log(scale)

    def logp(self, residuals: Array) -> Array:
        """See `logp_by_series`."""
        return self.logp_by_series(residuals).sum(axis=2)
