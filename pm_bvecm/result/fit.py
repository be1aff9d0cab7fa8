"""`Fit` itself, with its answer in brief, and `load`."""

from __future__ import annotations

import os
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from map_em.arrays import Array
from pm_bvecm.record import Settings
from pm_bvecm.result.dynamics import Forecasts
from pm_bvecm.result.estimates import Estimates
from pm_bvecm.result.new_rows import NewRows
from pm_bvecm.result.posteriors import Posteriors
from pm_bvecm.result.tests import Tests
from pm_bvecm.views import factors, summary, tables
from pm_bvecm.views.layout import Summary
from pm_bvecm.views.notes import notes

if TYPE_CHECKING:
    import xarray as xr

    from pm_bvecm.support.compat import Inference


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates, Posteriors, Forecasts, Tests, NewRows):
    """A fitted vector error correction model. `fit` and `load` make one.

    The model is ``dY[t] = alpha beta' Y[t-1] + sum of gamma[i] dY[t-i] + other terms + e[t]``.
    Every result is in the units of `data`, and is a copy that you may change.

    Attributes
    ----------
    record
        What the package's own modules work on. Its fields may change between releases.

    References
    ----------
    Lütkepohl (2005), New Introduction to Multiple Time Series Analysis, chapters 6 and 7.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.example("pairs"))
    >>> fit.relations["equation"].tolist()[0]
    'y14 - 2.989 y6'
    >>> fit.residuals.shape
    (500, 20)
    """

    def summary(self, *, full: bool = False) -> Summary:
        """Describe the fit in words and tables.

        It leads with a verdict on the rank. For a small system whose rank was tested, it has the
        probability of each rank too, and shows any relation that is likely but not confirmed. The
        probabilities take a second or two the first time, and are then kept.

        Parameters
        ----------
        full
            List every relation with its loadings, however many, and the nearest candidates.

        Returns
        -------
        Summary
            It prints as text, and shows as tables in a notebook.

        See Also
        --------
        relations, coefficients, notes

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> "Rank 3 among 20 series" in bv.fit(bv.example("pairs")).summary()
        True
        """
        from pm_bvecm.posterior.ranks import conclusion

        return summary.describe(self.record, full, conclusion(self.record))

    @property
    def notes(self) -> list[str]:
        """All that you should know of this fit, as sentences.

        They include every warning from reading, cleaning and fitting its data. The summary, the
        JSON and the report show the same list, and a saved fit keeps it.
        """
        return notes(self.record)

    @property
    def rank(self) -> int:
        """The number of independent relations; for Algorithm 2, the median over its runs."""
        return self.record.rank

    @property
    def rank_by_level(self) -> pd.Series:
        """The rank that the same tests give at levels 0.01, 0.05 and 0.1, by level.

        It is empty for a fixed rank and for the paper's algorithms.
        """
        return tables.rank_by_level(self.record)

    @property
    def relations(self) -> pd.DataFrame:
        """By relation: equation, kind, adjusts, half_life (in rows), p_value and q_value."""
        return tables.relations(self.record)

    @property
    def factors(self) -> xr.Dataset | None:
        """The common factors, if many series follow a few of them, and otherwise None.

        It has their ``values`` (time, factor), which are `data` times the ``weights`` (series,
        factor), and each series' ``loadings`` (series, factor). A series' gap is its level less
        the factors times its loadings. ``follows`` (series) flags those whose gap is confirmed to
        close, and ``half_life`` is that gap's in rows, or else NaN. ``attrs["n_trends"]`` counts
        the factors less their stationary combinations.
        """
        return factors.factors(self.record)

    @property
    def candidates(self) -> pd.DataFrame:
        """The best candidates that were not accepted: equation, n_series and p_value."""
        return tables.candidates(self.record)

    @property
    def rank_draws(self) -> Array | None:
        """The rank in each run of Algorithm 2, or None. These are not posterior draws."""
        return self.record.rank_draws

    @property
    def data(self) -> pd.DataFrame:
        """The levels that were modelled, time by series: cleaned, and in logs where asked."""
        return self.record.current.levels.copy()

    @property
    def settings(self) -> Settings:
        """The arguments of `fit`, as attributes."""
        return deepcopy(self.record.settings)

    @property
    def cleaning(self) -> dict[str, Any]:
        """What cleaning dropped or changed; empty if the data was not cleaned."""
        return deepcopy(self.record.cleaning)

    @property
    def n_series(self) -> int:
        """The number of series, p."""
        return self.record.n_series

    @property
    def n_obs(self) -> int:
        """The changes that the model explains, T: the rows less one, less the lags."""
        return len(self.record.current.explained_rows(self.k_ar_diff))

    @property
    def k_ar_diff(self) -> int:
        """The longest lagged difference in the model."""
        return self.record.estimate.lags.order

    @property
    def seconds(self) -> float:
        """How long the estimation took."""
        return self.record.seconds

    @property
    def idata(self) -> Inference:
        """The estimates, paths, data and settings in an ArviZ container. It has no posterior."""
        from pm_bvecm.storage.groups import to_groups
        from pm_bvecm.support.compat import container

        estimate = replace(self.record.estimate, mode=self.record.mode)
        return container(*to_groups(replace(self.record, estimate=estimate)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file that `load` opens, in this release and every later one.

        Parameters
        ----------
        path
            The file. An existing one is replaced only once the new one is complete.

        See Also
        --------
        load

        Examples
        --------
        >>> import tempfile
        >>> import pm_bvecm as bv
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bv.fit(bv.simulate(n_series=4, rank=1).data).save(f"{folder}/fit.nc")
        """
        from pm_bvecm.storage.netcdf import save

        save(self.record, path)

    def __repr__(self) -> str:
        return f"<Fit: rank {self.rank} among {self.n_series} series, {self.settings.method}>"

    def _repr_html_(self) -> str | None:
        return self.summary().markup


# The parts only spread the code over files. A program that lists `Fit`'s own members finds all.
for _part in Fit.__bases__:
    for _name in filter(lambda name: name[0] != "_", vars(_part)):
        setattr(Fit, _name, vars(_part)[_name])


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by `Fit.save`, in this release or an earlier one.

    Parameters
    ----------
    path
        The netCDF file. Nothing in it is executed.

    Returns
    -------
    Fit
        With the data, settings and estimates that were saved.

    See Also
    --------
    Fit.save

    Examples
    --------
    >>> import tempfile
    >>> import pm_bvecm as bv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bv.fit(bv.simulate(n_series=4, rank=1).data).save(f"{folder}/fit.nc")
    ...     bv.load(f"{folder}/fit.nc")
    <Fit: rank 1 among 4 series, calibrated>
    """
    from pm_bvecm.storage.netcdf import read

    return Fit(read(path))
