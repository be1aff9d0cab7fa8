"""`Fit`: a frozen result. Its methods only delegate, and import what they need when called."""

from __future__ import annotations

import os
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.vecm.residuals import loading_errors, weight_errors
from map_em.vecm.roots import roots
from pm_bvecm import estimates, summary, tables, weights
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors
from pm_bvecm.record import Record, Settings

if TYPE_CHECKING:
    import xarray as xr

    from pm_bvecm.dynamics.monitoring import Monitoring
    from pm_bvecm.inference.verdict import Verdict
    from pm_bvecm.structural.shocks import Shocks


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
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

    record: Record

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
    def notes(self) -> list[str]:
        """All that you should know of this fit, as sentences.

        They include every warning from reading, cleaning and fitting its data. The summary, the
        JSON and the report show the same list, and a saved fit keeps it.
        """
        return summary.notes(self.record)

    @property
    def seconds(self) -> float:
        """How long the estimation took."""
        return self.record.seconds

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
    def rank_draws(self) -> Array | None:
        """The rank in each run of Algorithm 2, or None. These are not posterior draws."""
        return self.record.rank_draws

    @property
    def n_series(self) -> int:
        """The number of series, p."""
        return self.record.n_series

    @property
    def n_obs(self) -> int:
        """The changes that the model explains, T: the rows less one, less the lags."""
        return self.record.current.n_obs

    @property
    def k_ar_diff(self) -> int:
        """The longest lagged difference in the model."""
        return self.record.estimate.lags.order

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
        as the observations, or beta has over 4,000 free weights.
        """
        record = self.record
        return estimates.by_relation(
            record, weight_errors(record.system, record.vecm)[: self.n_series]
        )

    @property
    def coefficients(self) -> pd.DataFrame:
        """Every coefficient's ``estimate``, ``std_error``, ``z`` and two-sided ``p_value``.

        Rows go by parameter ("beta", "alpha", "gamma 1" and so on, "outside"), equation and term.
        Those held at zero are left out. The errors are asymptotic, as in `stderr_alpha`, and take
        the rank and each relation's series as known. Use ``to_latex(escape=True)`` for a paper.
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
    def pi(self) -> pd.DataFrame:
        """The long-run matrix ``alpha @ beta.T``: a row for each equation."""
        return self.alpha @ self.beta.T

    @property
    def gamma(self) -> xr.DataArray:
        """The coefficients of the lagged changes, with dims (lag, equation, series)."""
        return estimates.gamma(self.record)

    @property
    def fitted(self) -> pd.DataFrame:
        """The levels as predicted one period earlier, for the last `n_obs` rows of `data`."""
        return estimates.fitted(self.record.current)

    @property
    def residuals(self) -> pd.DataFrame:
        """`data` less `fitted`, time by series."""
        return estimates.residuals(self.record.current)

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

    @property
    def spreads(self) -> pd.DataFrame:
        """Time by relation: the error-correction term that acts on the next row's change.

        It includes any constant, trend or ``exog_coint`` inside the relations.
        """
        return tables.spreads(self.record.current)

    @property
    def relations(self) -> pd.DataFrame:
        """By relation: equation, kind, adjusts, half_life (in rows), p_value and q_value."""
        return tables.relations(self.record)

    @property
    def candidates(self) -> pd.DataFrame:
        """The best candidates that were not accepted: equation, n_series and p_value."""
        return tables.candidates(self.record)

    @property
    def breaks(self) -> pd.DataFrame:
        """A row for each break and each relation that it clearly moves; empty if there is none.

        ``date`` starts the new regime, and ``low`` and ``high`` are its 95% interval. ``size`` is
        the shift in the mean of the weighted series, with its ``std_error``. ``p_value`` is against
        no such break, and allows for the search. Dates that you gave have none.
        """
        from pm_bvecm.change.breaks import table

        return table(self.record)

    @property
    def idata(self) -> Any:
        """The estimates, paths, data and settings in an ArviZ container. It has no posterior."""
        from pm_bvecm.storage.groups import to_groups
        from pm_bvecm.support.compat import container

        estimate = replace(self.record.estimate, mode=self.record.mode)
        return container(*to_groups(replace(self.record, estimate=estimate)))

    def summary(self, *, full: bool = False) -> summary.Summary:
        """Describe the fit in words and tables.

        For a small system whose rank was tested, it has the probability of each rank too. That
        takes a second or two the first time, and is then kept.

        Parameters
        ----------
        full
            List every relation with its loadings, however many, and the nearest candidates.

        Returns
        -------
        Summary
            It prints as text, and shows as tables in a notebook.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> "Rank 3 among 20 series" in bv.fit(bv.example("pairs")).summary()
        True
        """
        from pm_bvecm.posterior.joint.ranks import in_words

        return summary.describe(self.record, full, in_words(self.record))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file that `load` opens, in this release and every later one.

        Parameters
        ----------
        path
            The file. An existing one is replaced only once the new one is complete.

        Examples
        --------
        >>> import tempfile
        >>> import pm_bvecm as bv
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bv.fit(bv.simulate(n_series=4, rank=1).data).save(f"{folder}/fit.nc")
        """
        from pm_bvecm.storage.netcdf import save

        save(self.record, path)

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
        """Sample the spike-and-slab posterior of `build_model`, given this fit's basis.

        Parameters
        ----------
        draws, tune, chains
            The draws kept in each chain, those discarded first, and the number of chains.
        sampler
            "gibbs", or PyMC's far slower "nuts".
        keep
            The equations whose draws of R, inclusion and Pi are stored: "all", a list of series, or
            "auto" for as many as fit in 1 GB. ``posterior_summary`` has means for every equation.
        variance_prior
            As in `build_model`.
        random_seed
            Seeds the chains.
        progressbar
            Show progress on standard error.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            After chain and draw, its posterior has ``Pi`` (equation, series) and the errors'
            standard deviation ``sigma`` (series) in the data's units, ``rank`` and ``n_relations``.
            ``R`` and ``inclusion`` (basis, equation), ``theta`` and ``sigma2`` (series) are for
            changes divided by ``fit.idata.constant_data["scale"]``. The log-likelihood and the
            predictive draws are of the changes in the data's units.

        References
        ----------
        Yang and Shestopaloff, arXiv:2312.17061.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> idata = bv.fit(bv.simulate(n_series=4, rank=1).data).sample()
        >>> int(idata.posterior["n_relations"].median())
        1
        """
        from pm_bvecm.posterior.spike_slab.sampling import sample

        return sample(
            self.record,
            draws,
            tune,
            chains,
            sampler,
            keep,
            variance_prior,
            random_seed,
            progressbar,
        )

    def sample_joint(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        tune: int = 200,
        random_seed: int | None = 0,
        progressbar: bool = False,
        errors: str = "auto",
        priors: Priors = DEFAULT_PRIORS,
    ) -> Any:
        """Sample the rank, the relations, the lags and the errors together.

        The fit gives the data and the terms, and its own rank and relations play no part. Every
        draw is a stable system. Up to 12 series, any of them may be in any relation, whatever
        ``groups`` says, and there are at least four lags unless ``k_ar_diff`` was given. Among more
        series, or with under 3 rows a series, the relations come from the search's shortlist.

        Parameters
        ----------
        draws, chains, tune, random_seed, progressbar, errors, priors
            As in `sample_relations`.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            A posterior in the data's units, whose ``attrs["note"]`` says what it is conditional
            on. The terms, lags and errors and the other groups are as in `sample_relations`.

            ``rank``
                The number of relations.
            ``Pi`` (equation, series), ``Pi_inside`` (equation, inside_term)
                For a small system: the long-run matrix, and its columns for the terms inside.
            ``included`` (candidate)
                For a large one: whether each set of series holds a relation. Its mean is that
                candidate's probability.
            ``weight``, ``loading`` (member), ``inside_weight`` (inside_term, candidate)
                Those of each candidate's series and terms, and 0 where it is not included.

        References
        ----------
        Andrieu, Doucet and Holenstein (2010), JRSS B 72, 269-342.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> draws = bv.fit(bv.simulate(n_series=4, rank=1).data).sample_joint()
        >>> int(draws.posterior["rank"].median())
        1
        """
        from pm_bvecm.posterior.joint.sampling import sample_joint

        return sample_joint(
            self.record, draws, tune, chains, random_seed, progressbar, errors, priors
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
        errors: str = "auto",
        priors: Priors = DEFAULT_PRIORS,
    ) -> Any:
        """Sample the VECM with correlated errors, given the rank and each relation's series.

        Parameters
        ----------
        draws, chains, tune
            The draws kept in each chain, the number of chains, and the draws discarded first.
        sampler
            "gibbs", or PyMC's far slower "nuts".
        random_seed
            Seeds the chains.
        progressbar
            Show progress on standard error.
        errors
            "normal"; "student_t"; "volatile", which is Student-t with a stochastic volatility that
            all series share; or "separate", which also gives each series its own volatility and
            tails. "auto" chooses from the residuals, and the result's ``attrs["errors"]`` says how.
        priors
            The `Priors`.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            A posterior in the data's units, with those of these that the model has:

            ``alpha``, ``beta`` (series, relation), ``half_life`` (relation)
                As in the fit. A half-life longer than the sample is given as `n_obs`.
            ``gamma`` (lag, equation, series), or (lag, series) for own lags
                The coefficients of the lagged changes. ``lag_size`` (lag, equation) is the size of
                each lag's effect, for shocks of one standard deviation, and ``lag_scale`` (lag) the
                learnt scale of its coefficients.
            ``momentum`` (equation, series, span), or (series, span) for own lags
                Long lags: the effect of a series' average change over the last 2, 8 and 32 rows.
                They are there if ``k_ar_diff`` was not given and the data ask for them. Their
                learnt scales are ``momentum_scale`` and ``cross_momentum_scale`` (span).
            ``inside`` (inside_term, relation), ``outside`` (term, series)
                Those of the terms restricted to the relations, and of the unrestricted ones.
            ``cov`` (core, core_bis)
                The errors' covariance. Among many series, it covers only those in a relation or
                adjusting to one. The others have a ``variance`` (outer), and common factors with
                ``factor_loadings`` (series, factor) add to both. ``sigma`` (series) is each
                error's standard deviation.
            ``nu``, ``volatility_persistence``, ``volatility_step``, ``volatility_log_level``
                The degrees of freedom, the autoregression of the log variance, and the log of the
                long-run volatility. The group ``latent`` has ``volatility`` (time), the factor on
                ``sigma``.
            ``own_nu``, ``own_volatility_persistence`` and so on (series)
                The same for each series' own shock. The group ``cells`` has ``own_volatility``
                (time, series); for large panels it and the predictive groups keep only some draws.

            With ``gaps="model"``, ``latent`` has the drawn ``levels`` (time, series) as modelled,
            and there are no predictive groups.

            The groups ``log_likelihood``, ``posterior_predictive`` and ``observed_data`` are of
            the changes, one row ahead. The posterior ends with the free variables of
            `build_relations_model`, so that PyMC can predict from it.

        References
        ----------
        Koop, León-González and Strachan (2010), Econometric Reviews 29, 224-242.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> posterior = bv.fit(bv.simulate(n_series=4, rank=1).data).sample_relations()
        >>> posterior.posterior["beta"].dims
        ('chain', 'draw', 'series', 'relation')
        """
        from pm_bvecm.posterior.relations.sampling import sample_relations

        return sample_relations(
            self.record, draws, tune, chains, sampler, random_seed, progressbar, errors, priors
        )

    def rank_posterior(
        self,
        priors: Priors = DEFAULT_PRIORS,
        random_seed: int | None = 0,
        *,
        errors: str = "auto",
        progressbar: bool = False,
    ) -> pd.Series:
        """Return the probability of each rank, whatever rank and relations this fit has.

        It is the share of each rank in a short run of `sample_joint`'s sampler, and is kept after
        the first call. The answer depends on the prior: see `rank_sensitivity`.

        Parameters
        ----------
        priors
            The `Priors`. Its ``half_life`` says what kind of relation is looked for.
        random_seed
            Seeds the simulation.
        errors
            As in `sample_relations`.
        progressbar
            Show progress on standard error.

        Returns
        -------
        pandas.Series
            Probabilities by rank. Its ``attrs`` hold their Monte Carlo ``standard_error``, the
            ``method`` ("marginal likelihood", or "search" for a shortlist), the ``errors``, a
            ``note`` on what it covers, and each rank's ``log_bayes_factor``. That is its log
            posterior odds over rank 0: -inf if it was never drawn, and too low if rank 0 was not.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> int(bv.fit(bv.simulate(n_series=4, rank=1).data).rank_posterior().idxmax())
        1
        """
        from pm_bvecm.posterior.joint.ranks import rank_posterior

        return rank_posterior(self.record, priors, random_seed, errors, progressbar)

    def rank_sensitivity(
        self,
        priors: Priors = DEFAULT_PRIORS,
        random_seed: int | None = 0,
        *,
        errors: str = "auto",
        progressbar: bool = False,
    ) -> pd.DataFrame:
        """Repeat `rank_posterior` under other assumptions, one at a time.

        Each setting of the prior is made three times smaller and larger. The lags are made one
        fewer and one more, and the errors are switched between normal and volatile.

        Parameters
        ----------
        priors, random_seed, errors, progressbar
            As in `rank_posterior`. There can be up to 12 series.

        Returns
        -------
        pandas.DataFrame
            Probabilities, with a row for each assumption and a column for each rank. The first row
            is "as given". ``attrs["standard_error"]`` is the largest Monte Carlo error.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> table = bv.fit(bv.simulate(n_series=3, rank=1).data).rank_sensitivity()
        >>> set(table.idxmax(axis=1).tolist())
        {1}
        """
        from pm_bvecm.posterior.joint.ranks import rank_sensitivity

        return rank_sensitivity(self.record, priors, random_seed, errors, progressbar)

    def forecast(
        self,
        steps: int,
        *,
        exog: Any = None,
        posterior: Any = None,
        random_seed: int | None = 0,
        exog_coint: Any = None,
        given: Any = None,
    ) -> xr.DataArray:
        """Simulate one future for each posterior draw of the parameters.

        Parameters
        ----------
        steps
            The number of periods ahead.
        exog
            The exogenous regressors' next ``steps`` rows, if the model has any. Their names and
            dates, where given, are checked.
        posterior
            A result of this fit's `sample_joint` or `sample_relations`, or of sampling
            `build_relations_model`. The shocks have its tails, and its volatility runs on. The
            default is `sample_joint`, which averages over the rank, unless ``rank`` or ``beta``
            was given to `fit`. The result's ``attrs["note"]`` says which it was.
        random_seed
            Seeds the shocks, and that call.
        exog_coint
            As ``exog``, for the regressors inside the relations. Each row acts on the next step.
        given
            A scenario: a frame of future values in the data's units, which hold in every draw. NaN
            is free. Rows are labelled by date or by step, and unlabelled ones start at step 1. A
            mapping such as ``{"rate": 4}`` holds a series at one value.

        Returns
        -------
        xarray.DataArray
            Levels with dims (chain, draw, step, series), with any logarithms undone. Dated data
            gives the steps a ``time`` coordinate, in its own time zone. Summarise them by
            quantiles: with logarithms and heavy tails, a few paths decide the mean.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> paths = bv.fit(bv.simulate(n_series=4, rank=1).data).forecast(10)
        >>> paths.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).shape
        (3, 10, 4)
        """
        from pm_bvecm.dynamics.forecast import forecast

        return forecast(self.record, steps, given, exog, exog_coint, posterior, random_seed)

    def forecast_spreads(
        self,
        steps: int,
        *,
        exog: Any = None,
        posterior: Any = None,
        random_seed: int | None = 0,
        exog_coint: Any = None,
    ) -> xr.Dataset:
        """Simulate the `spreads`, and give the probability that each closes within so many rows.

        Parameters
        ----------
        steps, exog, posterior, random_seed, exog_coint
            As in `forecast`, but the default posterior is `sample_relations`, which holds them.

        Returns
        -------
        xarray.Dataset
            ``spread`` (chain, draw, step, relation) has the fit's weights, as a position would.
            ``centre`` (step, relation) is its training mean. ``closed`` (step, relation) is the
            probability that it has reached or crossed that mean by each step.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> futures = bv.fit(bv.simulate(n_series=4, rank=1).data).forecast_spreads(40)
        >>> futures["closed"].sel(step=40).item() > 0.95
        True
        """
        from pm_bvecm.dynamics.forecast import forecast_spreads

        return forecast_spreads(self.record, steps, exog, exog_coint, posterior, random_seed)

    def apply(self, new_data: Any, *, exog: Any = None, exog_coint: Any = None) -> Fit:
        """Keep the parameters, and move on to later or longer data.

        Parameters
        ----------
        new_data
            Levels as they were given to `fit`, so without logs. Series are matched by name, and
            others ignored. Its rows follow or replace the fit's, by date; rows before the fit's
            first are ignored. Rows without labels follow the fit's last, unless they start with an
            exact copy of its last rows or are a revision of all of them. One row may be a Series.
        exog, exog_coint
            Their new rows, if the model has them.

        Returns
        -------
        Fit
            Its `data`, `n_obs`, `spreads`, `fitted` and `residuals` run from the fit's first row to
            the last of ``new_data``, and its forecasts start there. They take this fit's posterior.
            All else is still of the rows that were fitted.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> prices = bv.example("pairs")
        >>> bv.fit(prices[:400]).apply(prices[400:]).spreads.shape
        (501, 3)
        """
        from pm_bvecm.dynamics.applying import apply

        return Fit(apply(self.record, new_data, exog, exog_coint))

    def monitor(
        self,
        new_data: Any,
        level: float = 0.05,
        *,
        horizon: int | None = None,
        exog_coint: Any = None,
        random_seed: int | None = 0,
    ) -> Monitoring:
        """Follow each relation over the rows after the fitted ones, and say when it has broken.

        An alarm means that a spread has stopped reverting, or that its mean has moved. Nothing at
        a row depends on any later value.

        Parameters
        ----------
        new_data, exog_coint
            As in `apply`, but only the relations' series are needed, and they may have gaps.
        level
            The chance of a false alarm for each relation, within the ``horizon``.
        horizon
            By default, the number of new rows. If you check again as rows arrive, fix it at the
            number that you will watch: the chances of the checks would otherwise add up.
        random_seed
            Seeds the simulation behind the threshold.

        Returns
        -------
        Monitoring
            ``z`` (time by relation) is in training standard deviations from the training mean.
            ``alarms`` has each relation's first date, or NaT. ``evidence`` is 1 at an alarm.

        References
        ----------
        Page (1954), "Continuous inspection schemes", Biometrika 41, 100-115.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> prices = bv.example("pairs")
        >>> later = prices[400:].assign(y14=prices["y14"] * 1.1)
        >>> bv.fit(prices[:400]).monitor(later).alarms.notna().sum().item()
        1
        """
        from pm_bvecm.dynamics.monitoring import monitor

        return monitor(self.record, new_data, level, horizon, exog_coint, random_seed)

    def track(self, new_data: Any = None, *, exog_coint: Any = None) -> xr.Dataset:
        """Follow each relation's weights and mean through time, at a drift learnt from the data.

        Drifting weights can make any spread look stationary, so this is no evidence of a relation.

        Parameters
        ----------
        new_data, exog_coint
            Later rows, as in `monitor`. The result covers the fitted rows too.

        Returns
        -------
        xarray.Dataset
            From the rows up to each date: ``weights`` (time, relation, series), the ``mean`` (time,
            relation) of the weighted series, and their ``weights_sd`` and ``mean_sd``. ``z`` (time,
            relation) measures each row at the estimates of the row before, and is NaN at first.

            From all rows, and so not for trading: ``smoothed``, ``smoothed_mean``, their standard
            deviations, and each relation's ``drift_probability``, that its weights move at all.

        See Also
        --------
        test_stability : Test whether anything has changed.
        monitor : Raise an alarm when a relation with fixed weights breaks.

        Notes
        -----
        The model is ``y[t] = m[t] + b[t]' x[t] + s[t]``, for random walks m and b and an
        autoregression s. Kalman filters with different rates of drift, zero included, are averaged
        by how well each has predicted so far. The fit gives each relation's series, their units,
        and any seasons, trend or breaks.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> track = bv.fit(bv.example("pairs")[["y6", "y14"]]).track()
        >>> track["weights"][-1].to_numpy().round(1).tolist()
        [[-3.0, 1.0]]
        """
        from pm_bvecm.change.tracking import track

        return track(self.record, new_data, exog_coint)

    def test_stability(self, *, draws: int = 999, random_seed: int | None = 0) -> pd.DataFrame:
        """Test whether each relation's mean, speed and weights have been constant.

        One kind of change often shows in the other tests too. A large one hides the relation, so
        that the fit needs ``rank`` or ``beta``, and can then pass for a slow spread.

        Parameters
        ----------
        draws, random_seed
            The most bootstrap panels for each relation, and their seed.

        Returns
        -------
        pandas.DataFrame
            By relation and parameter: the largest score ``statistic`` over dates, that ``date``,
            and a wild bootstrap ``p_value``. The parameter "any" allows for making all the tests.
            Identities, and weights that were given, are left out.

        See Also
        --------
        breaks, track, plots.stability

        References
        ----------
        Seo (1998), Econometric Theory 14, 222-259.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> bv.fit(bv.example("pairs")[["y6", "y14"]]).test_stability().loc["r1"].index.tolist()
        ['mean', 'speed', 'weights', 'any']
        """
        from pm_bvecm.change.stability import test_stability

        return test_stability(self.record, draws, random_seed)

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
        """Draw impulse responses of the levels.

        Parameters
        ----------
        steps
            The number of periods after the shock.
        kind
            "generalised" or "orthogonalised" (by the order of the series), each for a shock of one
            standard deviation, or "unit". American spellings work too. With volatile errors, that
            is the deviation at the sample's typical volatility.
        shocks, responses
            The series to shock and to follow. The default is all.
        posterior, random_seed
            As in `forecast`.

        Returns
        -------
        xarray.DataArray
            Dims (chain, draw, step, response, shock), in the units of `data`. Step 0 is the impact.

        References
        ----------
        Pesaran and Shin (1998), Economics Letters 58, 17-29.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
        >>> fit.irf(5, shocks=["y1"]).shape
        (4, 1000, 6, 4, 1)
        """
        from pm_bvecm.dynamics.responses import irf

        return irf(self.record, steps, kind, shocks, responses, posterior, random_seed)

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
        """Draw each shock's share of the forecast error variance.

        Parameters
        ----------
        steps
            The longest horizon.
        kind
            "generalised", whose shares overlap, or "orthogonalised", whose shares sum to 1.
        shocks, responses, posterior, random_seed
            As in `irf`.

        Returns
        -------
        xarray.DataArray
            Shares from 0 to 1, with dims (chain, draw, step, response, shock), from step 1.

        References
        ----------
        Pesaran and Shin (1998), Economics Letters 58, 17-29.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> shares = bv.fit(bv.simulate(n_series=4, rank=1).data).fevd(5, kind="orthogonalized")
        >>> round(float(shares.sum("shock").min()), 6)
        1.0
        """
        from pm_bvecm.dynamics.responses import fevd

        return fevd(self.record, steps, kind, shocks, responses, posterior, random_seed)

    def identify(
        self,
        impact: Any = None,
        long_run: Any = None,
        signs: Any = None,
        *,
        horizon: int = 0,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> Shocks:
        """Identify structural shocks by zeros and signs, or split permanent from transitory ones.

        Parameters
        ----------
        impact, long_run
            Frames of series by shock, with 0 where a shock has no effect in its own period, or in
            the long run. NaN is free, and so is what a frame leaves out. A mapping such as
            ``{"demand": {"gdp": 0}}`` serves too.
        signs
            The same, with 1 or -1 for the sign of an effect. A shock without signs raises the
            series that it is named after, or else the one on the frame's diagonal.
        horizon
            The last step at which the signs hold. By default they hold on impact alone.
        posterior, random_seed
            As in `forecast`. Long-run zeros need a fixed rank, so with them, and with no
            restrictions at all, the default posterior is `sample_relations`.

        Returns
        -------
        Shocks
            With the estimates ``impact`` and ``long_run``, the draws of ``irf`` and ``fevd``, and
            a ``historical_decomposition``. Signs identify only a set, and so give no estimates.

        See Also
        --------
        irf : Responses that need no restrictions.

        Notes
        -----
        The errors are ``e = B u``, for uncorrelated shocks ``u`` of variance 1. B is the impact,
        and ``C B`` is the long-run effect, where C is the matrix of Granger's representation. p
        series need p (p - 1) / 2 independent zeros. With more, B maximises the likelihood, in each
        draw too.

        References
        ----------
        King, Plosser, Stock and Watson (1991), American Economic Review 81, 819-840.
        Rubio-Ramírez, Waggoner and Zha (2010), Review of Economic Studies 77, 665-696.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> shocks = bv.fit(bv.example("pairs")[["y6", "y14"]]).identify()
        >>> shocks.long_run["transitory"].tolist()
        [0.0, 0.0]
        """
        from pm_bvecm.structural.shocks import identify

        given = {"impact": impact, "long_run": long_run, "signs": signs}
        return identify(self.record, horizon, posterior, random_seed, **given)

    def rank_table(
        self, *, draws: int = 999, random_seed: int | None = 0, progressbar: bool = False
    ) -> pd.DataFrame:
        """Test each rank with Johansen's statistics and the wild bootstrap.

        The model has this fit's terms, and its `k_ar_diff` lags of all series in all equations.
        Read down the table, and take the first rank that is not rejected.

        Parameters
        ----------
        draws
            The most bootstrap panels for each rank. Large p-values take fewer.
        random_seed
            Seeds the bootstrap.
        progressbar
            Show progress on standard error.

        Returns
        -------
        pandas.DataFrame
            By null rank: ``eigenvalue``, ``trace``, ``trace_p``, ``max_eigen`` and ``max_eigen_p``.
            Among over 40 series, p-values end at the first rank that both tests keep at 10%.

        References
        ----------
        Cavaliere, Rahbek and Taylor (2014), Econometric Reviews 33, 606-650.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> fit = bv.fit(bv.example("denmark"), k_ar_diff=1, deterministic="ci", seasons=4)
        >>> fit.rank_table()["trace"].round(1).tolist()
        [49.1, 19.1, 8.7, 2.4]
        """
        from pm_bvecm.inference.ranks import rank_table

        return rank_table(self.record, draws, random_seed, progressbar)

    def lag_table(self, max_lags: int | None = None) -> pd.DataFrame:
        """Compare numbers of lagged changes, on the same rows, with no limit on the rank.

        Parameters
        ----------
        max_lags
            The highest ``k_ar_diff``. By default about the cube root of the rows, if they allow.

        Returns
        -------
        pandas.DataFrame
            By ``k_ar_diff``: ``aic``, ``hqic``, ``bic`` and ``log_fpe``, for one observation. Less
            is better, so ``idxmin()`` gives each criterion's choice.

        References
        ----------
        Lütkepohl (2005), New Introduction to Multiple Time Series Analysis, sections 4.3 and 8.1.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> int(bv.fit(bv.example("denmark"), seasons=4).lag_table()["bic"].idxmin())
        0
        """
        from pm_bvecm.inference.ranks import lag_table

        return lag_table(self.record, max_lags)

    def test_restrictions(
        self,
        zero: Any = None,
        known: Any = None,
        weakly_exogenous: Any = None,
        *,
        relations: Any = None,
        draws: int = 999,
        random_seed: int | None = 0,
    ) -> Verdict:
        """Test restrictions on the relations and the loadings, by their likelihood ratio.

        The alternative is Johansen's model of all series, with this fit's rank, terms and
        `k_ar_diff`. Whatever a search set to zero is free again. Weights go by the names of the
        series, "constant" or "trend" if these are inside the relations, and ``exog_coint``.

        Parameters
        ----------
        zero
            Sums of weights that are zero in every relation: ``[{"a": 1, "b": 1}]`` says that a's
            weight is minus b's, and ``["c"]`` that c is in no relation.
        known
            Relations with all their series' weights: ``[{"c": 1, "d": -1}]``. Terms inside the
            relations are free unless they are named.
        weakly_exogenous
            Series that adjust to no relation.
        relations
            Relations that each have their own form, written as for ``fit(beta=...)``. They must be
            identified. Any further relations are unrestricted.
        draws, random_seed
            The most bootstrap panels, and their seed.

        Returns
        -------
        Verdict
            With ``statistic``, ``df``, ``p_value``, ``bootstrap_p_value``, and the restricted
            ``fit``. In short samples, or with changing volatility, trust the bootstrap.

        References
        ----------
        Johansen (1995), Likelihood-Based Inference in Cointegrated VAR Models, chapters 7 and 8.
        Boswijk, Cavaliere, Rahbek and Taylor (2016), Journal of Econometrics 192, 64-85.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> fit = bv.fit(bv.example("denmark"), rank=1, k_ar_diff=1, deterministic="ci", seasons=4)
        >>> test = fit.test_restrictions(zero=[{"lrm": 1, "lry": 1}, {"ibo": 1, "ide": 1}])
        >>> round(test.statistic, 2), test.df, round(test.p_value, 2)
        (0.93, 2, 0.63)
        """
        from pm_bvecm.inference.restrictions import test_restrictions

        verdict = test_restrictions(
            self.record, zero, known, weakly_exogenous, relations, draws, random_seed
        )
        return replace(verdict, fit=Fit(verdict.fit))

    def test_causality(
        self, caused: Any, causing: Any = None, *, draws: int = 999, random_seed: int | None = 0
    ) -> Verdict:
        """Test whether the past of some series helps to predict others (Granger causality).

        Parameters
        ----------
        caused, causing
            A series or several. By default, all others are the causing ones.
        draws, random_seed
            The bootstrap's draws, and their seed.

        Returns
        -------
        Verdict
            With an F ``statistic``, its two ``df`` and ``p_value`` as in statsmodels, and a
            ``bootstrap_p_value`` that allows for short samples and changing volatility.

        References
        ----------
        Dolado and Lütkepohl (1996), Econometric Reviews 15, 369-386.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> bv.fit(bv.example("pairs")[["y6", "y14"]]).test_causality("y14").p_value < 0.001
        True
        """
        from pm_bvecm.inference.causality import test_causality

        return test_causality(self.record, caused, causing, draws, random_seed)

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """Test the residuals for whiteness, normality and ARCH, and the series for causality.

        Parameters
        ----------
        lags
            The lags in the tests of whiteness and ARCH; by default 10, if the rows allow. The
            Breusch-Godfrey and multivariate ARCH tests have up to 5 by default.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and an asymptotic ``p_value``, by test and series. A small p-value
            speaks against whiteness and normality, and for ARCH and causality. The series "(all)"
            is the joint test. The statistics are chi-square, but F for causality, where ``df`` is
            the numerator's. Among up to 12 series, causality has a ``bootstrap_p_value`` too, which
            is the one to trust. Joint and causal tests are left out when the rows are too few, and
            causal ones among over 40 series.

        References
        ----------
        Lütkepohl (2005), New Introduction to Multiple Time Series Analysis, sections 7.6 and 8.4.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> bv.fit(bv.example("denmark")).diagnostics().index.unique("test").tolist()[:5]
        ['whiteness', 'normality', 'ARCH', 'caused by others', 'causes others']
        """
        from pm_bvecm.inference.diagnostics import diagnostics

        return diagnostics(self.record, lags)

    def common_trends(
        self, *, posterior: Any = None, prob: float = 0.9, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """Split each series into a permanent part and a transitory one.

        The transitory part is ``alpha (beta' alpha)^-1`` times the spreads, less their means. The
        permanent part is the rest: the common trends, which no spread drives in the long run.

        Parameters
        ----------
        posterior, random_seed
            A posterior that holds the relations, by default `sample_relations`, and its seed.
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            By time, in the units of `data`. Its columns go by part ("permanent", "transitory"),
            statistic (the fit's "estimate"; the posterior's "median", "low", "high") and series.

        References
        ----------
        Gonzalo and Granger (1995), Journal of Business and Economic Statistics 13, 27-35.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> parts = bv.fit(bv.example("pairs")[["y6", "y14"]]).common_trends()
        >>> parts["permanent"]["estimate"].shape
        (501, 2)
        """
        from pm_bvecm.inference.trends import common_trends

        return common_trends(self.record, posterior, prob, random_seed)

    def price_discovery(
        self, *, posterior: Any = None, prob: float = 0.9, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """Say which of several prices of one asset leads. They must share a single trend.

        Parameters
        ----------
        posterior, prob, random_seed
            As in `common_trends`.

        Returns
        -------
        pandas.DataFrame
            The fit's ``estimate`` and the posterior's ``median``, ``low`` and ``high``, by quantity
            and series. The "component share" is a price's weight in the trend; it can leave 0 to 1
            when a price moves away from the others. The "least" and "most information share" bound
            its shocks' part in the trend's variance, over the orders of the series.

        References
        ----------
        Gonzalo and Granger (1995), Journal of Business and Economic Statistics 13, 27-35.
        Hasbrouck (1995), Journal of Finance 50, 1175-1199.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> shares = bv.fit(bv.example("pairs")[["y6", "y14"]]).price_discovery()
        >>> shares.loc["component share", "median"].idxmax()
        'y6'
        """
        from pm_bvecm.inference.trends import price_discovery

        return price_discovery(self.record, posterior, prob, random_seed)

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

    def __repr__(self) -> str:
        return f"<Fit: rank {self.rank} among {self.n_series} series, {self.settings.method}>"

    def _repr_html_(self) -> str | None:
        return self.summary().markup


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
