"""`Fit.sample_relations`: the posterior given the relations, in the data's units."""

import itertools
import time
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import ModelWarning
from map_em.notes import note
from map_em.parallel import single_threaded_blas
from map_em.vecm.half_life import typical_deviation
from map_em.vecm.loadings import are_identities
from pm_bvecm.posterior.diagnostics import Mixing
from pm_bvecm.posterior.draws.groups import Model
from pm_bvecm.posterior.draws.writing import Results
from pm_bvecm.posterior.gibbs import units as short_run_units
from pm_bvecm.posterior.gibbs.chains import states
from pm_bvecm.posterior.gibbs.keeping import Kept, require_memory, rows_every
from pm_bvecm.posterior.normals import Rng
from pm_bvecm.posterior.relations import free_variables, units
from pm_bvecm.posterior.relations.first_guess import starting_point
from pm_bvecm.posterior.relations.long_run import LongRun
from pm_bvecm.posterior.relations.specification import Specification, specify
from pm_bvecm.posterior.relations.table import drawn_half_lives
from pm_bvecm.posterior.run import Run
from pm_bvecm.record import Record
from pm_bvecm.support.compat import Inference
from pm_bvecm.support.progress import reporting

#: A half-life this many times the posterior's median, and beyond its 95% interval, contradicts it.
SLOWER = 1.5
#: The averages of a spread seem to close up to this much more slowly than its single rows do.
SLOWER_IF_AVERAGED = 1.5
#: With gaps, the deviation from which half-lives are measured is a mean over so many draws.
DEVIATION_DRAWS = 50
IDENTITY = "An identity or a near copy can slow them, so it may help to drop one of its series."
CONDITIONAL = "The posterior is conditional on the rank and on each relation's series."


def sample_relations(record: Record, run: Run) -> Inference:
    """See `Fit.sample_relations`."""
    started, priors = time.perf_counter(), run.priors
    spec = specify(starting_point(record), run.errors, priors)
    require_memory(spec.short, record.rank, run.chains * run.draws)

    rng = np.random.default_rng(run.random_seed)
    length = {"draws": run.draws, "tune": run.tune, "chains": run.chains}
    if run.sampler == "nuts":
        values, stats = _run_nuts(spec, rng, **length, progressbar=run.progressbar)
        other_groups = {"sample_stats": stats}
        divergences = int(stats["diverging"].sum())
    else:
        values = run_gibbs(spec, rng, **length, progressbar=run.progressbar)
        other_groups, divergences = {}, 0

    coords = free_variables.coordinates(spec) | run.labels
    free = {**free_variables.DIMS, **spec.short.law.free_variables}
    results = Results(
        record, spec.short, Model.RELATIONS, values, coords, free, free_variables.priors(spec)
    )
    posterior = _with_half_lives(results, spec)
    mixing = Mixing.of(results.monitored())
    has_identity = are_identities(record.system, record.vecm.beta).any()
    mixing.warn("sample_relations", divergences=divergences, cause=IDENTITY if has_identity else "")
    posterior.attrs = mixing.attrs | {"sampler": run.sampler, "tune": run.tune, "note": CONDITIONAL}
    if record.rank and priors.half_life is not None:
        _warn_of_other_half_lives(record, posterior["half_life"].to_numpy(), priors.half_life)
    elif record.rank:
        _warn_of_slow_spreads(spec, posterior["half_life"].to_numpy())
    return results.to_inference_data(
        posterior,
        priors,
        started=started,
        predictive_rng=rng if run.predictive else None,
        **other_groups,
    )


def run_gibbs(
    spec: Specification, rng: Rng, *, draws: int, tune: int, chains: int, progressbar: bool = False
) -> dict[str, Array]:
    """Return draws in the data's units, each shaped (chain, draw, ...)."""
    kept = Kept.of(spec.short, chains, draws)
    source = states(
        spec.short,
        partial(LongRun, spec),
        chains,
        rng,
        tune=tune,
        rows_every=rows_every(spec.short),
        threads=spec.start.record.settings.options.threads,
    )
    with reporting(progressbar, "Sampling", draws) as progress, single_threaded_blas():
        for state in itertools.islice(source, draws):
            kept.add(state)
            progress("draws")
        raw = kept.raw
        free = free_variables.from_draws(spec, raw, rng)
    raw |= units.weights(spec, raw["shift"])
    raw["alpha"] = units.loadings(spec, raw["core_alpha"])
    return short_run_units.from_draws(spec.short, raw) | free


def _run_nuts(
    spec: Specification, rng: Rng, *, draws: int, tune: int, chains: int, progressbar: bool
) -> tuple[dict[str, Array], xr.Dataset]:
    """Return the same from the PyMC model, and the sampler's statistics."""
    from pm_bvecm.posterior.nuts import run_nuts
    from pm_bvecm.posterior.relations.model import declare

    seed = int(rng.integers(2**31))
    groups = run_nuts(
        declare(spec), draws, tune=tune, chains=chains, random_seed=seed, progressbar=progressbar
    )
    values = {str(name): drawn.to_numpy() for name, drawn in groups["posterior"].items()}
    if (gaps := spec.short.gaps) is not None:
        values["latent_levels"] = values["levels"][..., gaps.unobserved]
    return values, groups["sample_stats"]


def _with_half_lives(results: Results, spec: Specification) -> xr.Dataset:
    """Work the half-lives out, and return the group "posterior" with them in their place."""
    if not results.record.rank:
        return results.posterior().variables
    deviation = _typical_deviation(spec, results.values.get("latent_levels"))
    lives = drawn_half_lives(results.posterior(), deviation, spec.start.system.n_obs)
    results.values["half_life"] = lives.to_numpy()
    posterior = results.posterior().variables
    posterior["half_life"].attrs = lives.attrs
    return posterior


def _typical_deviation(spec: Specification, latent: Array | None) -> tuple[Array, Array]:
    """Return the sample's, or its mean over some draws (chain, draw, cell) of the gaps."""
    system, beta, long = spec.start.system, spec.start.vecm.beta, spec.short.long
    if latent is None:
        return typical_deviation(system, beta, long=long)
    cells = np.concatenate(latent)
    cells = cells[:: 1 + len(cells) // DEVIATION_DRAWS]
    panels = (spec.start.record.all_rows.completed_by(one) for one in cells)
    found = [typical_deviation(replace(system, panel=one), beta, long=long) for one in panels]
    spreads, recent = (np.mean(part, axis=0) for part in zip(*found, strict=True))
    return spreads, recent


def _warn_of_other_half_lives(record: Record, lives: Array, expected: tuple[float, float]) -> None:
    median = np.median(lives, axis=(0, 1))
    if (apart := (median < expected[0] / SLOWER) | (median > expected[1] * SLOWER)).any():
        note(
            f"The half-lives of {listed(list(record.relation_names[apart]))} lie far outside the "
            "prior's range. The data overrule it; or the lags close the gap, while the prior holds "
            "only the loadings.",
            ModelWarning,
        )


def _warn_of_slow_spreads(spec: Specification, lives: Array) -> None:
    """Warn when a spread's own autoregression closes far more slowly than the model lets it."""
    record = spec.start.record
    median, high = np.quantile(lives, [0.5, 0.975], axis=(0, 1), method="nearest")
    own = np.minimum(record.vecm.half_life, spec.start.system.n_obs)
    if record.settings.averaged:
        own = own / SLOWER_IF_AVERAGED
    slow = own > np.maximum(np.maximum(high, SLOWER * median), 1)
    if not slow.any():
        return
    if spec.short.law.is_robust:
        advice = (
            "Raise k_ar_diff to see. Or they close faster in calm rows, which it heeds most, "
            "than in the volatile ones that count most in fit.relations."
        )
    else:
        advice = "Trust the half-lives in fit.relations, or raise k_ar_diff."
    note(
        f"The spreads of {listed(list(record.relation_names[slow]))} close more slowly than "
        f"this posterior says. Its lags may not capture them. {advice}",
        ModelWarning,
    )
