"""Members of `Fit`: the posteriors, and the probability of each rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors
from pm_bvecm.record import Record
from pm_bvecm.support.arguments import plain_arguments

if TYPE_CHECKING:
    from pm_bvecm.support.compat import Inference


@dataclass(frozen=True, eq=False, repr=False)
class Posteriors:
    """The part of `Fit` that this file describes."""

    record: Record

    @plain_arguments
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
        prior_only: bool = False,
    ) -> Inference:
        """Sample the rank, the relations, the lags and the errors together.

        The fit gives the data and the terms, and its own rank and relations play no part. Every
        draw is a stable system. Up to 12 series, any of them may be in any relation, whatever
        ``groups`` says, and there are at least four lags unless ``k_ar_diff`` was given. Among more
        series, or with under 3 rows a series, the relations come from the search's shortlist.
        Where many series follow `factors`, each series is a candidate, and the fit's followers
        follow in every draw.

        Parameters
        ----------
        draws, chains, tune, random_seed, progressbar, errors, priors
            As in `sample_relations`.
        prior_only
            Leave the likelihood out. The draws are then in the group ``prior``, and `forecast` and
            `irf` take the result as their ``posterior``. A fit with gaps or factors is refused.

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
            ``speed``, ``gap_sigma`` (candidate), ``trend_loadings`` (candidate, factor)
                With factors: the share of its gap that each series closes in a row, its own
                shock's deviation, and its loadings. The factors' own VECM has the usual variables
                after the prefix ``factors::``.

        See Also
        --------
        rank_posterior : Just the probability of each rank.
        sample_relations : The same with the relations held.
        forecast, irf

        Notes
        -----
        Pi is the sum of ``alpha[j] beta[j]'`` over slots, each of which is empty or holds a
        relation. The rank is the number that are filled.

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
        from pm_bvecm.posterior.vecm import sample_joint, sample_prior

        return (sample_prior if prior_only else sample_joint)(
            self.record,
            draws=draws,
            tune=tune,
            chains=chains,
            random_seed=random_seed,
            progressbar=progressbar,
            errors=errors,
            priors=priors,
        )

    @plain_arguments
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
            ``note`` on what it covers, and each rank's ``log_bayes_factor``. That is against
            rank 0: -inf if it was never drawn, and too low if rank 0 was not.

        See Also
        --------
        rank_sensitivity, sample_joint

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> int(bv.fit(bv.simulate(n_series=4, rank=1).data).rank_posterior().idxmax())
        1
        """
        from pm_bvecm.posterior.ranks import rank_posterior

        return rank_posterior(self.record, priors, random_seed, errors, progressbar)

    @plain_arguments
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

        See Also
        --------
        plots.rank_posterior

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> table = bv.fit(bv.simulate(n_series=3, rank=1).data).rank_sensitivity()
        >>> set(table.idxmax(axis=1).tolist())
        {1}
        """
        from pm_bvecm.posterior.ranks import rank_sensitivity

        return rank_sensitivity(self.record, priors, random_seed, errors, progressbar)

    @plain_arguments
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
    ) -> Inference:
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
                scales are ``momentum_scale`` and ``cross_momentum_scale`` (span).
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

            A fit with `factors` has the variables that `sample_joint` lists for those, and
            ``alpha`` and ``beta`` only up to 50 million values each.

            With ``gaps="model"``, ``latent`` has the drawn ``levels`` (time, series) as modelled,
            and there are no predictive groups.

            The groups ``log_likelihood``, ``posterior_predictive`` and ``observed_data`` are of
            the changes, one row ahead. ``log_prior`` has the priors of the weights and loadings,
            the learnt scales, the tails and the volatility, except with factors. The posterior ends
            with the free variables of `build_relations_model`, so that PyMC can predict from it.

        See Also
        --------
        summarize_relations, check_posterior, sample_joint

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
        from pm_bvecm.posterior.vecm import sample_relations

        return sample_relations(
            self.record,
            draws=draws,
            tune=tune,
            chains=chains,
            sampler=sampler,
            random_seed=random_seed,
            progressbar=progressbar,
            errors=errors,
            priors=priors,
        )

    @plain_arguments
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
    ) -> Inference:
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

        See Also
        --------
        sample_joint : The posterior with correlated errors and a free rank.
        compare : Set the draws beside the EM's mode.

        Notes
        -----
        Each entry of R, where ``Pi' = S R`` for the basis S, has the prior ``theta
        Laplace(slab_rate) + (1 - theta) Laplace(spike_rate)``.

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
