"""`Fit`: a frozen result. Its methods only delegate, and import what they need when called."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from map_em.arrays import Array
from map_em.design import Design
from map_em.methods import Estimate
from map_em.options import Options
from map_em.system import System
from map_em.terms import Terms
from pm_bvecm import dims, summary, tables
from pm_bvecm.data.logs import is_logged

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Settings:
    """The arguments that `fit` was called with. ``log`` and ``random_seed`` are as resolved."""

    method: str
    rank: int | None
    k_ar_diff: int | str
    deterministic: str
    seasons: int
    level: float
    groups: dict[str, list[Any]] | None
    sparse: bool
    log: bool | list[Any]
    random_seed: int
    options: Options
    fdr: float | None = None

    def terms(self, exog: pd.DataFrame | None) -> Terms:
        """Return the deterministic terms joined with ``exog``."""
        return Terms(self.deterministic, self.seasons, None if exog is None else exog.to_numpy())


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted vector error correction model. `fit` and `load` make one.

    Attributes
    ----------
    settings
        The arguments of `fit`.
    cleaning
        What cleaning dropped or changed; empty if the data was not cleaned.
    seconds
        How long the estimation took.
    """

    _data: pd.DataFrame
    _exog: pd.DataFrame | None
    settings: Settings
    cleaning: dict[str, Any]
    seconds: float
    _estimate: Estimate

    @property
    def data(self) -> pd.DataFrame:
        """The levels that were modelled: after cleaning, and in logs where ``log`` applies."""
        return self._data.copy()

    @property
    def rank(self) -> int:
        """The number of independent relations; for Algorithm 2, the median over its runs."""
        return self._estimate.vecm.beta.shape[1]

    @property
    def rank_by_level(self) -> pd.Series:
        """The rank that the same search gives at levels 0.01, 0.05 and 0.1, by level.

        It is empty for a fixed rank and for the paper's algorithms.
        """
        return tables.rank_by_level(self)

    @property
    def rank_draws(self) -> Array | None:
        """The rank in each run of Algorithm 2, or None. These are not posterior draws."""
        ensemble = self._estimate.ensemble
        return None if ensemble is None else ensemble.ranks.copy()

    @property
    def n_series(self) -> int:
        """The number of series, p."""
        return self._system.n_series

    @property
    def n_obs(self) -> int:
        """The changes that the model explains, T: the rows less one, less the lags."""
        return self._system.n_obs

    @property
    def k_ar_diff(self) -> int:
        """The longest lagged difference in the model."""
        return self._estimate.lags.order

    @property
    def alpha(self) -> pd.DataFrame:
        """The loadings, series by relation: the change that a unit of spread brings next period."""
        return pd.DataFrame(self._estimate.vecm.alpha, self._series, self._relations, copy=True)

    @property
    def beta(self) -> pd.DataFrame:
        """The relations' weights, series by relation. Each relation has one weight of exactly 1."""
        return pd.DataFrame(self._estimate.vecm.beta, self._series, self._relations, copy=True)

    @property
    def pi(self) -> pd.DataFrame:
        """The long-run matrix ``alpha @ beta.T``."""
        return self.alpha @ self.beta.T

    @property
    def spreads(self) -> pd.DataFrame:
        """Each relation's value over time, with any constant or trend that lies inside it."""
        return tables.spreads(self)

    @property
    def relations(self) -> pd.DataFrame:
        """A row for each relation: its equation, kind, adjusting series, half-life, p and q."""
        return tables.relations(self)

    @property
    def candidates(self) -> pd.DataFrame:
        """The calibrated method's best candidates that were not accepted, with their p-values."""
        return tables.candidates(self)

    @property
    def idata(self) -> Any:
        """The estimates, paths, data and settings in an ArviZ container. It has no posterior."""
        from pm_bvecm.compat import container
        from pm_bvecm.groups import to_groups

        return container(*to_groups(self))

    def summary(self, *, full: bool = False) -> summary.Summary:
        """Describe the fit in words and tables. Long tables are cut short unless ``full``."""
        return summary.describe(self, full)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically, that `load` opens."""
        from pm_bvecm.storage import save

        save(self, path)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        *,
        sampler: str = "gibbs",
        keep: str | Sequence[Any] = "auto",
        variance_prior: str | tuple[float, float] = "auto",
        random_seed: int | None = 0,
        progressbar: bool = False,
    ) -> Any:
        """Sample the spike-and-slab posterior: R, theta, sigma2, inclusion, Pi and rank.

        ``sampler`` is "gibbs" or "nuts". ``keep`` names the equations whose draws of R, inclusion
        and Pi are stored: "all", a list of series, or "auto" for as many as fit in 1 GB. Means over
        all draws are always stored for every equation, in ``posterior_summary``.
        ``variance_prior`` is as in `build_model`. The posterior is conditional on this fit's basis.
        """
        from pm_bvecm.posterior.sampling import sample

        return sample(
            self, draws, tune, chains, sampler, keep, variance_prior, random_seed, progressbar
        )

    def sample_relations(
        self,
        draws: int = 1000,
        chains: int = 4,
        *,
        tune: int = 200,
        sampler: str = "gibbs",
        random_seed: int | None = 0,
        progressbar: bool = False,
    ) -> Any:
        """Sample alpha, beta, half-lives, the other terms and the correlated errors.

        The posterior is conditional on the rank and on each relation's series.
        """
        from pm_bvecm.dynamics.relations import sample_relations

        return sample_relations(self, draws, tune, chains, sampler, random_seed, progressbar)

    def forecast(
        self, steps: int, *, exog: Any = None, posterior: Any = None, random_seed: int | None = 0
    ) -> xr.DataArray:
        """Draw future levels, shaped (chain, draw, step, series), with parameter uncertainty.

        ``exog`` holds the exogenous regressors' next ``steps`` rows. ``posterior`` is a result of
        `sample_relations`; without one, that is called with its defaults.
        """
        from pm_bvecm.dynamics.forecast import forecast

        return forecast(self, steps, exog, posterior, random_seed)

    def irf(
        self,
        steps: int = 20,
        *,
        kind: str = "generalised",
        shocks: Sequence[Any] | None = None,
        responses: Sequence[Any] | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> xr.DataArray:
        """Draw impulse responses of the levels, shaped (chain, draw, step, response, shock).

        ``kind`` is "generalised" or "orthogonalised" (by the order of the series), each for a shock
        of one standard deviation, or "unit". Step 0 is the impact.
        """
        from pm_bvecm.dynamics.responses import irf

        return irf(self, steps, kind, shocks, responses, posterior, random_seed)

    def fevd(
        self,
        steps: int = 20,
        *,
        kind: str = "generalised",
        shocks: Sequence[Any] | None = None,
        responses: Sequence[Any] | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> xr.DataArray:
        """Draw each shock's share of the forecast error variance, 1 to ``steps`` periods ahead.

        Orthogonalised shares sum to 1 over all shocks. Generalised ones overlap, and do not.
        """
        from pm_bvecm.dynamics.responses import fevd

        return fevd(self, steps, kind, shocks, responses, posterior, random_seed)

    def portfolios(self, *, all_runs: bool = False) -> pd.DataFrame:
        """Return independent non-zero rows of Pi as portfolios; absolute weights sum to 1.

        A weight is in the units of the fitted data: shares for raw prices, money at the base date
        for rebased prices, and money kept constant by rebalancing for log prices. Each portfolio is
        named after its row. With ``all_runs``, Algorithm 2 gives those of every run.
        """
        from pm_bvecm.portfolio.weights import portfolios

        return portfolios(self, all_runs)

    def __repr__(self) -> str:
        return f"<Fit: rank {self.rank} among {self.n_series} series, {self.settings.method}>"

    @cached_property
    def _system(self) -> System:
        return System(self._data.to_numpy(), self.settings.terms(self._exog), self._estimate.lags)

    @cached_property
    def _design(self) -> Design:
        return self._estimate.basis.design(self._system)

    @property
    def _series(self) -> pd.Index:
        return self._data.columns.rename(dims.SERIES)

    @property
    def _logged(self) -> Array:
        return is_logged(self._data.columns, self.settings.log)

    @property
    def _relations(self) -> pd.Index:
        return pd.Index([f"r{n + 1}" for n in range(self.rank)], name=dims.RELATION, dtype=object)
