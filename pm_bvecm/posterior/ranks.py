"""The probability of each rank, as a view of the joint posterior."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import ConvergenceWarning, InputError, ModelWarning, check_seed
from map_em.notes import collecting, note
from map_em.parallel import single_threaded_blas
from map_em.vecm.loadings import FEW_SERIES
from pm_bvecm.posterior.draws.fingerprints import fingerprints
from pm_bvecm.posterior.draws.groups import VECM, Model, posterior_in
from pm_bvecm.posterior.draws.variables import LEAD
from pm_bvecm.posterior.errors.laws import LAWS, check_errors
from pm_bvecm.posterior.followers.specification import followers_in
from pm_bvecm.posterior.gibbs.short_run import LAG_SCALE
from pm_bvecm.posterior.joint.loadings import half_life_range
from pm_bvecm.posterior.joint.sampling import (
    BATCH,
    EXPLOSIVE,
    PATIENCE,
    batches,
    conditioning_note,
    objection,
    posterior_states,
    prepared,
)
from pm_bvecm.posterior.joint.specification import log_caution, small_system_lags
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors, checked
from pm_bvecm.posterior.vecm import sample_joint
from pm_bvecm.record import Record
from pm_bvecm.support import dims
from pm_bvecm.support.progress import announcing, reporting
from pm_bvecm.views.conclusion import Conclusion, conclude

#: The chains, and the sweeps for each draw of the rows' weights, which cost a small system most and
#: hardly matter to its rank.
SMALL_RUN, LARGE_RUN, TUNE = (6, 4), (4, 1), 50
#: A run has between so many batches, and ends early once its Monte Carlo errors are this small.
FEWEST, MOST, SMALL_ERROR = 3, 8, 0.025
#: A Monte Carlo error beyond this gets a warning.
LARGE_ERROR = 0.05
#: Each setting of the prior is multiplied and divided by this, to show how much it matters.
FACTOR = 3
#: A summary works the probabilities out for up to this many series, with "separate" errors for
#: fewer, and for up to this many rows.
QUICK_SERIES, QUICK_SEPARATE, QUICK_ROWS = 7, 4, 1000
#: The name under which a fit keeps the result of the default arguments.
KEPT = "rank probabilities"


def _weighed(
    record: Record, priors: Priors, random_seed: int | None, errors: str, progressbar: bool
) -> pd.Series:
    default = (priors, random_seed, errors) == (DEFAULT_PRIORS, 0, "auto")
    if default and KEPT in record.kept:
        return record.kept[KEPT]
    if followers_in(record) is None:
        run = _short_run(record, priors, random_seed, errors, progressbar)
    else:
        run = _with_factors(record, priors, random_seed, errors, progressbar)
    shares, spread = _shares(run.ranks, run.counted, 1 + run.highest)
    with np.errstate(divide="ignore"):
        odds = np.log(np.r_[1, shares[1:] / max(shares[0], 1 / run.ranks.size)])
    odds += run.log_caution * np.arange(len(shares))
    result = pd.Series(shares, pd.RangeIndex(len(shares), name="rank"), name="probability")
    result.attrs = run.attrs | {
        "log_bayes_factor": odds.tolist(),
        "fit": fingerprints(record)["fit"],
        "standard_error": spread.tolist(),
    }
    if default:
        record.kept[KEPT] = result
    return result


class _Run(NamedTuple):
    """The ``ranks`` (chain, draw), flags for those that are ``counted``, and the result's range.

    The log prior falls by ``log_caution`` with each rank.
    """

    ranks: Array
    counted: Array
    highest: int
    attrs: dict[str, Any]
    log_caution: float = 0.0


def _short_run(
    record: Record, priors: Priors, random_seed: int | None, errors: str, progressbar: bool
) -> _Run:
    """Run the slots' sampler until the probabilities are precise enough."""
    rng = np.random.default_rng(random_seed)
    spec = prepared(record, errors, priors, rng, progressbar)
    chains, rows_every = SMALL_RUN if spec.small else LARGE_RUN
    ranks, stable = np.empty((chains, 0), int), np.empty((chains, 0), bool)
    with reporting(progressbar, "Weighing ranks") as progress, single_threaded_blas():
        source = posterior_states(spec, TUNE, chains, rng, rows_every)
        for count, (states, flags) in enumerate(batches(spec, source), 1):
            ranks = np.c_[ranks, np.array([one["included"] for one in states]).sum(axis=2).T]
            stable = np.c_[stable, flags.T]
            unstable = stable.mean() < 1 / PATIENCE  # then all draws count
            highest = spec.n_slots if spec.small else ranks.max()
            _, spread = _shares(ranks, stable | unstable, 1 + highest)
            progress("batches")
            if count >= (FEWEST if spread.max() < SMALL_ERROR else MOST):
                break
    explosive_note = f"{EXPLOSIVE} Explosive roots count as relations here."
    attrs = {
        "method": "marginal likelihood" if spec.small else "search",
        "note": explosive_note if unstable else conditioning_note(spec, priors),
        "errors": spec.short.errors,
        "explosive": bool(unstable),
    }
    caution = log_caution(spec.short.system) if spec.small else 0.0
    return _Run(ranks, stable | unstable, highest, attrs, caution)


def _with_factors(
    record: Record, priors: Priors, random_seed: int | None, errors: str, progressbar: bool
) -> _Run:
    """Take the ranks of a short joint posterior."""
    with collecting(hold=True):  # the Monte Carlo errors say how far to trust it
        posterior = sample_joint(
            record,
            draws=MOST * BATCH,
            tune=2 * TUNE,
            random_seed=random_seed,
            progressbar=progressbar,
            errors=errors,
            priors=priors,
            predictive=False,
        ).posterior
    ranks = posterior["rank"].to_numpy()
    attrs = {name: posterior.attrs[name] for name in ("note", "errors")}
    attrs |= {"method": "search", "explosive": False}
    return _Run(ranks, np.ones(ranks.shape, bool), ranks.max(), attrs)


def shares_in(idata: Any) -> pd.Series:
    """Return each rank's share of the draws of `Fit.sample_joint`, as `rank_posterior` would."""
    variables, model, _, is_prior = posterior_in(idata, VECM)
    if "rank" not in variables:
        raise InputError("These draws hold the rank fixed. Pass those of fit.sample_joint().")
    ranks = variables["rank"].transpose(*LEAD).to_numpy()
    ranks = ranks[:, ranks.shape[1] % 2 :]
    highest = variables.sizes[dims.SERIES] if model is Model.JOINT else ranks.max()
    shares, spread = _shares(ranks, np.ones(ranks.shape, bool), 1 + highest)
    result = pd.Series(shares, pd.RangeIndex(len(shares), name="rank"), name="probability")
    result.attrs = {
        "method": "marginal likelihood" if model is Model.JOINT else "search",
        "standard_error": spread.tolist(),
        "is_prior": is_prior,
    }
    return result if model is Model.JOINT else result.loc[max(ranks.min() - 1, 0) :]


def _shares(ranks: Array, kept: Array, size: int) -> tuple[Array, Array]:
    """Return each rank's share of the kept draws, and its standard error over halves of chains."""
    hits = (ranks[..., None] == np.arange(size)) & kept[..., None]
    counts = hits.reshape(2 * len(ranks), -1, size).sum(axis=1)
    totals = counts.sum(axis=1, keepdims=True)
    shares = counts.sum(axis=0) / totals.sum()
    surprises = counts - shares * totals
    return shares, surprises.std(axis=0, ddof=1) * np.sqrt(len(counts)) / totals.sum()


def explosive(ranks: pd.Series) -> bool:
    """Say whether the probabilities had to count unstable systems."""
    return bool(ranks.attrs["explosive"])


def _doubt(ranks: pd.Series) -> tuple[str, type[Warning]] | None:
    if explosive(ranks):
        return ranks.attrs["note"], ModelWarning
    if (error := max(ranks.attrs["standard_error"])) > LARGE_ERROR:
        return (
            f"The rank probabilities have Monte Carlo errors of up to {error:.2f}. The draws of "
            "sample_joint() are a longer run than that of rank_posterior().",
            ConvergenceWarning,
        )
    return None


def rank_posterior(
    record: Record,
    priors: Priors = DEFAULT_PRIORS,
    random_seed: int | None = 0,
    errors: str = "auto",
    progressbar: bool = False,
) -> pd.Series:
    """See `Fit.rank_posterior`."""
    check_errors(errors)
    check_seed(random_seed)
    ranks = _weighed(record, checked(priors), random_seed, errors, progressbar)
    if doubt := _doubt(ranks):
        note(*doubt)
    return deepcopy(ranks)


def beside_the_test(record: Record) -> pd.Series | None:
    """Return the probabilities for a summary, if a test chose the rank and they come quickly."""
    quick = record.n_series <= QUICK_SERIES and record.n_obs <= QUICK_ROWS
    if (
        record.relations_given
        or small_system_lags(record) is None
        or not (quick or KEPT in record.kept)
    ):
        return None
    if objection(record):
        return None
    if KEPT not in record.kept and record.n_series > QUICK_SEPARATE:
        spec = prepared(record, "auto", DEFAULT_PRIORS, np.random.default_rng(0), progressbar=False)
        if spec.short.law.by_series:
            return None
    with announcing("The summary is sampling the probability of each rank, which the fit keeps."):
        return _weighed(record, DEFAULT_PRIORS, random_seed=0, errors="auto", progressbar=False)


def conclusion(record: Record) -> Conclusion:
    """Give the verdict with the probabilities, or else say how to get them."""
    ranks = beside_the_test(record)
    if ranks is None:
        possible = not record.relations_given and small_system_lags(record) is not None
        if possible and not objection(record):
            return conclude(
                record, None, ["fit.rank_posterior() gives the probability of each rank."]
            )
        return conclude(record, None, [])
    if explosive(ranks):
        return conclude(record, None, [f"The ranks have no probabilities. {EXPLOSIVE}"])
    doubt = _doubt(ranks)
    return conclude(record, ranks, [doubt[0]] if doubt else [])


def rank_sensitivity(
    record: Record, priors: Priors, random_seed: int | None, errors: str, progressbar: bool
) -> pd.DataFrame:
    """See `Fit.rank_sensitivity`."""
    if (lags := small_system_lags(record)) is None:
        raise InputError(
            f"rank_sensitivity takes no system of over {FEW_SERIES} series, or of under 3 rows a "
            "series. Give rank_posterior other priors, one at a time."
        )
    n_obs = len(record.all_rows.explained_rows(lags.order))
    terms = record.settings.deterministic
    shortest, longest = half_life_range(checked(priors), n_obs, record.n_series)
    variants = {"as given": priors}
    scales: dict[str, Any] = {"loading_scale": priors.loading_scale}
    if lags.order:
        scales["lag_scale"] = priors.lag_scale or LAG_SCALE
    if "co" in terms or "li" in terms:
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
        for order in (lags.order - 1, lags.order + 1) if lags.order else (1,):
            other = replace(record, settings=replace(record.settings, k_ar_diff=order))
            if small_system_lags(other) is not None:
                rows[f"k_ar_diff={order}"] = rank_posterior(other, priors, random_seed, errors)
        errors = "normal" if LAWS[rows["as given"].attrs["errors"]].is_robust else "volatile"
        rows[f"errors={errors}"] = rank_posterior(record, priors, random_seed, errors)
    table = pd.DataFrame(rows).T.rename_axis("assumption")
    table.attrs = {"standard_error": max(max(row.attrs["standard_error"]) for row in rows.values())}
    return table
