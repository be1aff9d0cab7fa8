"""Members of `Fit`: point estimates and residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.vecm.residuals import loading_errors, weight_errors
from map_em.vecm.roots import roots
from pm_bvecm.record import Record
from pm_bvecm.views import estimates, tables, weights

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The part of `Fit` that this file describes."""

    record: Record

    @property
    def alpha(self) -> pd.DataFrame:
        """The loadings, series by relation: the change that a unit of spread brings next period."""
        return estimates.by_relation(self.record, self.record.vecm.alpha)

    @property
    def beta(self) -> pd.DataFrame:
        """The relations' weights, series by relation. Each relation has one weight of exactly 1."""
        return estimates.by_relation(self.record, self.record.vecm.beta)

    @property
    def stderr_alpha(self) -> pd.DataFrame:
        """The standard errors of `alpha`, and 0 where a loading is held at zero.

        They are those of least squares on all spreads, so a zero that the data chose narrows none
        of them. They take beta and any weak exogeneity as known, and the errors' variance as
        constant.
        """
        record = self.record
        return estimates.by_relation(record, loading_errors(record.system, record.vecm))

    @property
    def stderr_beta(self) -> pd.DataFrame:
        """The asymptotic standard errors of `beta`, and 0 where a weight is fixed.

        They take each relation's series as known. They are NaN when those are over half as many
        as the observations, when beta has over 4,000 free weights, and when there are `factors`.
        """
        record = self.record
        return estimates.by_relation(
            record, weight_errors(record.system, record.vecm)[: record.n_series]
        )

    @property
    def pi(self) -> pd.DataFrame:
        """The long-run matrix ``alpha @ beta.T``: a row for each equation."""
        return self.alpha @ self.beta.T

    @property
    def gamma(self) -> xr.DataArray:
        """The coefficients of the lagged changes, with dims (lag, equation, series)."""
        return estimates.gamma(self.record)

    @property
    def coefficients(self) -> pd.DataFrame:
        """Every coefficient's ``estimate``, ``std_error``, ``z`` and two-sided ``p_value``.

        Rows go by parameter ("beta", "alpha", "gamma 1" and so on, "outside"), equation and term.
        Those held at zero are left out. The errors are asymptotic, as in `stderr_alpha`, and take
        the rank and each relation's series as known. ``r_squared`` is that of the row's equation,
        around the mean change. Use ``to_latex(escape=True)`` for a paper.
        """
        return estimates.coefficients(self.record)

    @property
    def roots(self) -> Array:
        """The eigenvalues of the companion matrix in levels, largest modulus first.

        There is a root of 1 for each common trend. The others should lie inside the unit circle,
        and `notes` says if one does not.
        """
        return roots(self.record.system, self.record.vecm)

    @property
    def spreads(self) -> pd.DataFrame:
        """Time by relation: the error-correction term that acts on the next row's change.

        It includes any constant, trend or ``exog_coint`` inside the relations.
        """
        return tables.spreads(self.record, self.record.current)

    @property
    def fitted(self) -> pd.DataFrame:
        """The levels as predicted one period earlier, for the last `n_obs` rows of `data`."""
        return estimates.fitted(self.record, self.record.current)

    @property
    def residuals(self) -> pd.DataFrame:
        """`data` less `fitted`, time by series."""
        return estimates.residuals(self.record, self.record.current)

    @property
    def cov(self) -> pd.DataFrame:
        """The residuals' cross products over `n_obs`, as statsmodels' ``sigma_u``."""
        return estimates.covariance(self.record)

    @property
    def log_likelihood(self) -> float:
        """The Gaussian log-likelihood of `data` at these estimates, as statsmodels' ``llf``.

        It is NaN, with a warning, when there are too few observations for `cov` to be invertible.
        Compare it, and the criteria, only between fits with the same `n_obs` and ``log``.
        """
        return estimates.log_likelihood(self.record)

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 `log_likelihood` + 2 k, for k estimated parameters."""
        return estimates.criterion(self.record, 2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, -2 `log_likelihood` + k log T."""
        return estimates.criterion(self.record, np.log(self.record.n_obs))

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's criterion, -2 `log_likelihood` + 2 k log log T."""
        return estimates.criterion(self.record, 2 * np.log(np.log(self.record.n_obs)))

    def portfolios(self, *, all_runs: bool = False) -> pd.DataFrame:
        """Return independent non-zero rows of Pi as portfolios.

        A sparse fit of a few series estimates every loading. Its portfolios leave out the unclear
        loadings of series outside a relation, which would only mix in unrelated spreads.

        Parameters
        ----------
        all_runs
            With Algorithm 2, give those of every run.

        Returns
        -------
        pandas.DataFrame
            Series by portfolio, each named after its row of Pi; absolute weights sum to 1. A weight
            is in the units of `data`: shares for raw prices, money at the base date for rebased
            prices, and money kept constant by rebalancing for log prices.

        See Also
        --------
        backtest

        References
        ----------
        Yang and Shestopaloff, arXiv:2312.17061.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> bv.fit(bv.example("pairs")).portfolios().columns.tolist()
        ['y12', 'y14', 'y20']
        """
        return weights.portfolios(self.record, all_runs)
