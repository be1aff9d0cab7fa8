"""Draws from the joint model's prior, which like the posterior keeps only the stable ones.

The relations repel each other, so they are drawn by the posterior's own move under a flat
likelihood. All else is independent of them, and is drawn directly.
"""

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.parallel import single_threaded_blas
from pm_bvecm.posterior.gibbs.blocks import LevelLikelihood
from pm_bvecm.posterior.gibbs.keeping import Kept, require_memory
from pm_bvecm.posterior.gibbs.short_run import EXTRA_FREEDOM, FACTOR_VARIANCE, ShortRun
from pm_bvecm.posterior.joint import sampling
from pm_bvecm.posterior.joint.slots import Slots
from pm_bvecm.posterior.joint.specification import Joint
from pm_bvecm.posterior.normals import Rng
from pm_bvecm.posterior.run import Run
from pm_bvecm.record import Record
from pm_bvecm.support.compat import Inference
from pm_bvecm.support.progress import reporting

#: Most of the prior can be explosive, so this many sweeps are allowed for each stable draw.
PATIENCE = 200


def _inverse_wishart_root(rng: Rng, mean: Array, count: int) -> Array:
    """Draw upper triangles R, such that ``R' R`` is a scale matrix with this prior ``mean``."""
    size = len(mean)
    bartlett = np.triu(rng.standard_normal((count, size, size)), 1)
    freedom = 1 + EXTRA_FREEDOM + np.arange(size)
    bartlett += np.sqrt(rng.chisquare(freedom, (count, size)))[..., None] * np.eye(size)
    return np.linalg.inv(bartlett) @ np.linalg.cholesky(mean).T


def _short_run(spec: ShortRun, count: int, rng: Rng) -> dict[str, Array]:
    """Draw the scales, the covariances and the coefficients, as `gibbs.chains` has them."""
    n_series, n_shared = spec.system.n_series, spec.shared.shape[1]
    log_scales = spec.log_scales
    scales = rng.lognormal(log_scales.mean, log_scales.sd, (count, len(log_scales.mean)))
    own = scales[:, spec.own_groups, None] * rng.standard_normal((count, *spec.own.shape))

    root = np.zeros((count, len(spec.core), len(spec.core)))
    for places in spec.blocks:
        mean = spec.core_cov[places[:, None], places]
        root[:, places[:, None], places] = _inverse_wishart_root(rng, mean, count)
    variance = spec.outer_variance / rng.chisquare(1 + EXTRA_FREEDOM, (count, len(spec.outer)))

    like_errors = rng.standard_normal((count, n_shared + spec.n_factors, n_series))
    like_errors[..., spec.core] = like_errors[..., spec.core] @ root
    like_errors[..., spec.outer] *= np.sqrt(variance)[:, None]
    slopes, loadings = np.split(like_errors, [n_shared], axis=1)
    if spec.n_factors:
        factor_cov = FACTOR_VARIANCE * np.eye(spec.n_factors)
        loadings = _inverse_wishart_root(rng, factor_cov, count) @ loadings
        slopes = slopes + rng.standard_normal((count, n_shared, spec.n_factors)) @ loadings
    return {
        "scales": scales,
        "slopes": slopes * scales[:, spec.groups, None],
        "own": own * spec.own,
        "root": root,
        "variance": variance,
        "factor_loadings": loadings.mT,
    }


def _states(spec: Joint, tune: int, chains: int, rng: Rng) -> Iterator[dict[str, Array]]:
    """Yield draws of all but the law of the errors, which has no bearing on stability."""
    slots = Slots(spec, chains, rng)
    flat_likelihoods = []
    for rows, block in zip(slots.rows, spec.short.blocks, strict=True):
        regressors = spec.regressors[:, rows]  # their cross products only shape the proposals
        grams = np.tile(regressors.T @ regressors, (chains, 1, 1, 1))
        slopes = np.zeros((chains, len(rows), len(block)))
        precisions = np.zeros((chains, 1, len(block), len(block)))
        overlaps = np.zeros((chains, 0, len(rows), len(block)))
        flat_likelihoods.append(LevelLikelihood(grams, slopes, precisions, overlaps))
    for number in itertools.count():
        for place, likelihood in enumerate(flat_likelihoods):
            slots.draw(place, likelihood)
        if number >= tune:
            yield slots.state() | _short_run(spec.short, chains, rng)


def sample_prior(record: Record, run: Run) -> Inference:
    """See `Fit.sample_joint`, with ``prior_only``."""
    started = time.perf_counter()
    rng = np.random.default_rng(run.random_seed)
    spec = sampling.prepared(record, run.errors, run.priors, rng, run.progressbar)
    require_memory(spec.short, spec.n_slots, run.draws * run.chains)
    if (law := spec.short.law).variables and not law.priors():
        raise InputError(f"The law {spec.short.errors!r} does not state its priors.")
    kept = Kept.of(spec.short, run.chains, run.draws)
    system = spec.short.system
    with reporting(run.progressbar, "Sampling", run.draws) as progress, single_threaded_blas():
        source = _states(spec, run.tune, run.chains, rng)
        try:
            share = sampling.stable_draws(spec, source, kept, progress, PATIENCE)
        except sampling.Unsuitable:
            raise InputError(
                "Hardly any system is stable under this prior. Lower lag_scale or loading_scale."
            ) from None
    by_chain = [law.from_prior(rng, run.draws, system.n_obs, system.n_series) for _ in kept.counts]
    kept.raw |= {name: np.stack([one[name] for one in by_chain]) for name in by_chain[0]}

    results = replace(sampling.results_of(record, spec, kept, run), is_prior=True)
    prior = results.posterior().variables
    prior.attrs = {"note": sampling.conditioning_note(spec, run.priors), "stable_share": share}
    return results.to_inference_data(prior, run.priors, started=started, predictive_rng=None)
