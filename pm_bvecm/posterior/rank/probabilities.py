"""`Fit.rank_posterior` and `Fit.rank_sensitivity`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from map_em.errors import (
    ConvergenceWarning,
    InputError,
    ModelWarning,
    check_choice,
    check_seed,
)
from map_em.notes import note
from map_em.parallel import single_threaded_blas
from map_em.vecm.system import Lags
from pm_bvecm.posterior.errors import ERRORS
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors, checked
from pm_bvecm.posterior.rank.many import DRAWS, searched_ranks
from pm_bvecm.posterior.rank.marginal import ERROR, rank_probabilities
from pm_bvecm.posterior.rank.moments import half_life_range, moments_of, obstacle_to
from pm_bvecm.posterior.results import fingerprints
from pm_bvecm.record import Record
from pm_bvecm.support.progress import reporting

#: The most series that get marginal likelihoods.
MAX_SERIES = 12
#: Each setting of the prior is multiplied and divided by this, to show how much it matters.
FACTOR = 3
SEARCH_COVERS = (
    "It covers the relations that the search accepts at the 10% level, and further pairs with a "
    "probability of at least 0.25. Weaker relations are left out, so the true rank may be higher; "
    "if all are strong, it errs high."
)


def _obstacle(record: Record) -> str:
    """Say why there can be no marginal likelihoods, or nothing if there can."""
    if record.n_series > MAX_SERIES:
        return f"there are over {MAX_SERIES} series"
    if record.exog_coint is not None:
        return "there is no prior for the weights of exog_coint"
    return obstacle_to(record.system)


def rank_posterior(
    record: Record,
    priors: Priors = DEFAULT_PRIORS,
    random_seed: int | None = 0,
    errors: str = "auto",
    progressbar: bool = False,
) -> pd.Series:
    """See `Fit.rank_posterior`."""
    check_choice("errors", errors, ERRORS)
    check_seed(random_seed)
    priors, rng, obstacle = checked(priors), np.random.default_rng(random_seed), _obstacle(record)
    if obstacle and (priors != DEFAULT_PRIORS or errors != "auto"):
        message = f"priors and errors have no effect on the rank posterior, since {obstacle}."
        note(message, ModelWarning)
    elif priors.hedge_ratios:
        message = "hedge_ratios belong to given relations, so the rank posterior leaves them out."
        note(message, ModelWarning)
    with reporting(progressbar, "Weighing ranks") as progress, single_threaded_blas():
        if obstacle:
            shares = np.bincount(searched_ranks(record, rng, progress)) / DRAWS
            spread = np.sqrt(shares * (1 - shares) / DRAWS)
            attrs = {"method": "search", "note": f"From the search, as {obstacle}. {SEARCH_COVERS}"}
        else:
            moments, errors = moments_of(record.system, priors, errors)
            threads = record.settings.options.threads
            shares, spread, evidence = rank_probabilities(moments, rng, threads, progress)
            attrs = {
                "method": "marginal likelihood",
                "note": "From marginal likelihoods. All ranks were equally likely beforehand, and "
                "relations were expected at half-lives of {:.3g} to {:.3g} rows.".format(
                    *half_life_range(priors, record.system)
                )
                + ("" if errors == "normal" else " Volatile rows were given less weight."),
                "errors": errors,
                "log_bayes_factor": evidence.tolist(),
            }
    if spread.max() > 3 * ERROR:
        note(
            f"The rank probabilities have Monte Carlo errors of up to {spread.max():.2f}.",
            ConvergenceWarning,
        )
    result = pd.Series(shares, pd.RangeIndex(len(shares), name="rank"), name="probability")
    result.attrs = {**attrs, "fit": fingerprints(record)["fit"], "standard_error": spread.tolist()}
    return result


def rank_sensitivity(
    record: Record, priors: Priors, random_seed: int | None, errors: str, progressbar: bool
) -> pd.DataFrame:
    """See `Fit.rank_sensitivity`."""
    if obstacle := _obstacle(record):
        raise InputError(
            f"The rank posterior takes no priors here, since {obstacle}. See fit.rank_by_level."
        )
    shortest, longest = half_life_range(checked(priors), record.system)
    variants, system = {"as given": priors}, record.system
    scales: dict[str, Any] = {"loading_scale": priors.loading_scale}
    if system.lags.order:
        scales["lag_scale"] = priors.lag_scale or 1.0
    if system.terms.deterministic not in ("n", "ci"):
        scales["drift_scale"] = priors.drift_scale
    for limit in (max(longest / FACTOR, np.sqrt(shortest * longest)), longest * FACTOR):
        lives = shortest, float(limit)
        variants[f"half_life=({shortest:.3g}, {limit:.3g})"] = replace(priors, half_life=lives)
    for name, scale in scales.items():
        for value in (scale / FACTOR, scale * FACTOR):
            variants[f"{name}={value:.3g}"] = replace(priors, **{name: value})
    rows = {}
    with reporting(progressbar, "Varying the assumptions") as progress:
        for name, variant in variants.items():
            rows[name] = rank_posterior(record, variant, random_seed, errors)
            progress("priors")
        for order in (system.lags.order - 1, system.lags.order + 1)[not system.lags.order :]:
            lags = Lags.uniform(order, record.n_series, True)
            other = replace(record, estimate=replace(record.estimate, lags=lags))
            if not _obstacle(other):
                rows[f"k_ar_diff={order}"] = rank_posterior(other, priors, random_seed, errors)
        errors = "volatile" if rows["as given"].attrs["errors"] == "normal" else "normal"
        rows[f"errors={errors}"] = rank_posterior(record, priors, random_seed, errors)
    table = pd.DataFrame(rows).T.rename_axis("assumption")
    table.attrs = {"standard_error": max(max(row.attrs["standard_error"]) for row in rows.values())}
    return table
