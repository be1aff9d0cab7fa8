"""`Fit.sample_relations`: the posterior given the relations, in the data's units."""

import itertools
import re
import time
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import ModelWarning, check_choice
from map_em.notes import note
from map_em.parallel import single_threaded_blas, thread_map
from map_em.vecm.half_life import typical_deviation
from map_em.vecm.loadings import are_identities
from map_em.vecm.system import System
from pm_bvecm.posterior.diagnostics import MORE_DRAWS, check_run_length, diagnose
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors
from pm_bvecm.posterior.relations import free_variables, units
from pm_bvecm.posterior.relations.conjugate import states
from pm_bvecm.posterior.relations.error_law import SHOCK_ORDER, shock_places
from pm_bvecm.posterior.relations.keeping import Kept, rows_every, stride_of_cells
from pm_bvecm.posterior.relations.long_run import LongRun
from pm_bvecm.posterior.relations.parameters import LEAD, Parameters
from pm_bvecm.posterior.relations.short_run import ShortRun
from pm_bvecm.posterior.relations.specification import Specification, specify
from pm_bvecm.posterior.relations.table import drawn_half_lives
from pm_bvecm.posterior.results import (
    BUDGET,
    CELLS,
    LATENT,
    Predictive,
    as_drawn,
    fingerprints,
    kept_draws,
    with_cells,
)
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import dataset
from pm_bvecm.support import dims, labels, memory
from pm_bvecm.support.compat import Inference, container
from pm_bvecm.support.progress import reporting

#: The entries of each variable, at most, whose convergence is checked. Factors may rotate freely.
MONITORED = 200
UNMONITORED = {
    "lag_size",
    "half_life",
    "cov",
    "variance",
    "factor_loadings",
    "lag_scale",
    "drift_scale",
    "momentum_scale",
    "cross_momentum_scale",
}
#: A half-life this many times the posterior's median, and beyond its 95% interval, contradicts it.
SLOWER = 1.5
#: With fewer degrees of freedom than this, the variance is mostly in tails that were never seen.
BARELY_FINITE = 2.5
CONDITIONAL = "The posterior is conditional on the rank and on each relation's series."


def sample_relations(
    record: Record,
    draws: int = 1000,
    tune: int = 200,
    chains: int = 4,
    sampler: str = "gibbs",
    random_seed: int | None = 0,
    progressbar: bool = False,
    errors: str = "auto",
    priors: Priors = DEFAULT_PRIORS,
    predictive: bool = True,
) -> Inference:
    """See `Fit.sample_relations`."""
    started = time.perf_counter()
    check_choice("sampler", sampler, ("gibbs", "nuts"))
    check_run_length(draws, tune, chains, random_seed)
    record = record.modelled
    spec = specify(record, errors, priors)
    rng, short, groups = np.random.default_rng(random_seed), spec.short, {}
    require_memory(short, record.rank, chains * draws)
    if sampler == "nuts":
        parts, groups["sample_stats"] = _run_nuts(
            record, spec, draws, tune, chains, rng, progressbar
        )
    else:
        parts = run_gibbs(record, spec, draws, tune, chains, rng, progressbar)
    coords = units.result_coordinates(record, short) | free_variables.coordinates(record, spec)
    coords |= {dims.CHAIN: np.arange(chains), dims.DRAW: np.arange(draws)}
    if record.rank:
        start = typical_deviation(record.system, record.vecm.beta, short.long)
        lives = drawn_half_lives(labelled(record.system, parts, coords), start, record.n_obs)
        parts["half_life"] = lives.to_numpy()
    groups["posterior"] = posterior = labelled(record.system, parts, coords)
    if record.rank:
        posterior["half_life"].attrs = lives.attrs
    divergences = int(groups["sample_stats"]["diverging"].sum()) if sampler == "nuts" else 0
    mixing = diagnose(monitored(posterior), 1.0, divergences, _advice(record, short.errors))
    posterior.attrs = {**mixing, "sampler": sampler, "tune": tune, "note": CONDITIONAL}
    if record.rank and priors.half_life is not None:
        _warn_of_other_half_lives(record, posterior["half_life"].to_numpy(), priors.half_life)
    elif record.rank:
        _warn_of_slow_spreads(record, posterior["half_life"].to_numpy(), short.errors)
    return finished(
        record, short, priors, parts, coords, groups, rng if predictive else None, started
    )


def require_memory(spec: ShortRun, rank: int, count: int) -> None:
    """Refuse ``count`` draws that would not fit."""
    system = spec.system
    columns = 2 * rank + 2 + 2 * (spec.shared.shape[1] + spec.n_factors) + len(spec.own)
    values = system.n_series * columns + len(spec.core) ** 2 + system.n_obs
    values += len(system.panel) * spec.unobserved.any(axis=0).sum() // 2
    memory.require(24.0 * count * values, "This posterior", "Ask for fewer draws or chains.")


def finished(
    record: Record,
    spec: ShortRun,
    priors: Priors,
    parts: dict[str, Array],
    coords: dict[str, Any],
    groups: dict[str, xr.Dataset],
    rng: np.random.Generator | None,
    started: float,
) -> Inference:
    """Add what every result has to its ``groups``. The predictive ones need an ``rng``."""
    posterior = groups.pop("posterior")
    if "volatility" in parts:
        groups[LATENT] = dataset({"volatility": ((*LEAD, dims.TIME), parts["volatility"])}, coords)
    if spec.unobserved.any():
        groups[LATENT] = _with_levels(
            groups.get(LATENT, xr.Dataset()), record.modelled, parts["shift_of_cells"], coords
        )
    if spec.errors == "separate":
        posterior.attrs[SHOCK_ORDER] = shock_places(spec)  # as a coordinate it breaks az.summary
        chains, draws = (len(coords[dim]) for dim in LEAD)
        stride = (
            1 if parts["row_weight"].shape[1] == draws else stride_of_cells(spec, chains, draws)
        )
        cells = {k: ((*LEAD, *x), parts[k]) for k, x in units.CELL_DIMS.items() if k in parts}
        groups[CELLS] = dataset(cells, coords | {dims.DRAW: coords[dims.DRAW][::stride]})
    if "nu" in posterior and (nu := float(posterior["nu"].median())) < BARELY_FINITE:
        note(
            f"With nu at {nu:.2f} the errors barely have a variance, so sigma, cov and the size of "
            "irf's shocks are unreliable. The forecasts' quantiles are not affected.",
            ModelWarning,
        )
    if rng is not None and not spec.unobserved.any():
        whole = with_cells(posterior.merge(groups.get(LATENT, {})), groups)
        kept = coords | {dims.DRAW: whole[dims.DRAW].to_numpy()}
        groups |= _predictive(as_drawn(record, posterior), Parameters.of(record, whole), kept, rng)
    posterior.attrs |= {
        "errors": spec.errors,
        "priors": repr(priors),
        "seconds": time.perf_counter() - started,
        **fingerprints(record),
    }
    return container({"posterior": posterior, **groups}, {"errors": spec.errors})


def _with_levels(
    latent: xr.Dataset, record: Record, shift: Array, coords: dict[str, Any]
) -> xr.Dataset:
    """Add the drawn levels of all series, or if those are many, of the series that have gaps."""
    unobserved, panel = record.unobserved, record.system.panel
    kept = unobserved.any(axis=0) | (shift[..., 0].size * panel.size <= BUDGET)
    levels = np.tile(panel[:, kept], (*shift.shape[:2], 1, 1))
    levels[..., unobserved[:, kept]] += shift
    own = {dims.TIME: labels.storable(record.levels.index), dims.SERIES: coords[dims.SERIES][kept]}
    return dataset({"levels": ((*LEAD, dims.TIME, dims.SERIES), levels)}, coords | own).assign(
        latent
    )


def _advice(record: Record, errors: str) -> str:
    if are_identities(record.system, record.vecm.beta).any():
        return (
            "An identity or a near copy can slow them: take more draws, or drop one of its series."
        )
    still = (record.system.changes == 0).mean(axis=0) > 0.5
    if errors == "normal" or not still.any():
        return MORE_DRAWS
    names = listed(list(record.series[still]))
    return f"Most changes of {names} are zero, which heavy tails cannot fit. Use errors='normal'."


def _warn_of_other_half_lives(record: Record, draws: Array, expected: tuple[float, float]) -> None:
    median = np.median(draws, axis=(0, 1))
    if (apart := (median < expected[0] / SLOWER) | (median > expected[1] * SLOWER)).any():
        note(
            f"The half-lives of {listed(list(record.relation_names[apart]))} lie far outside the "
            "prior's range. The data overrule it; or the lags close the gap, while the prior holds "
            "only the loadings.",
            ModelWarning,
        )


def _warn_of_slow_spreads(record: Record, draws: Array, errors: str) -> None:
    """Warn when a spread's own autoregression closes far more slowly than the model lets it."""
    median, high = np.quantile(draws, [0.5, 0.975], axis=(0, 1), method="nearest")
    own = np.minimum(record.vecm.half_life, record.n_obs)
    slow = own > np.maximum(np.maximum(high, SLOWER * median), 1)
    if slow.any():
        advice = "Trust the half-lives in fit.relations, or raise k_ar_diff."
        if errors != "normal":
            advice = (
                "Raise k_ar_diff to see. Or they close faster in calm rows, which it heeds most, "
                "than in the volatile ones that count most in fit.relations."
            )
        note(
            f"The spreads of {listed(list(record.relation_names[slow]))} close more slowly than "
            f"this posterior says. Its lags may not capture them. {advice}",
            ModelWarning,
        )


def run_gibbs(
    record: Record,
    spec: Specification,
    draws: int,
    tune: int,
    chains: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> dict[str, Array]:
    """Return draws in the data's units, each shaped (chain, draw, ...)."""
    kept = Kept(spec.short, chains, draws)
    with reporting(progressbar, "Sampling", draws) as progress, single_threaded_blas():
        run = tune, rows_every(spec.short), record.settings.options.threads
        for state in itertools.islice(
            states(spec.short, partial(LongRun, spec), chains, rng, *run), draws
        ):
            kept.add(state)
            progress("draws")
        raw = kept.raw
        free = free_variables.from_draws(spec, raw, rng)
    raw |= units.weights(record, spec, raw["shift"])
    raw["alpha"] = units.loadings(spec, raw["core_alpha"])
    return units.from_draws(spec.short, raw) | free


def _run_nuts(
    record: Record,
    spec: Specification,
    draws: int,
    tune: int,
    chains: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[dict[str, Array], xr.Dataset]:
    from pm_bvecm.posterior.nuts import run_nuts
    from pm_bvecm.posterior.relations.model import declare

    settings = {"tune": tune, "chains": chains, "progressbar": progressbar}
    groups = run_nuts(
        declare(record, spec), draws, random_seed=int(rng.integers(2**31)), **settings
    )
    return {str(k): x.to_numpy() for k, x in groups["posterior"].items()}, groups["sample_stats"]


def labelled(system: System, parts: dict[str, Array], coords: dict[str, Any]) -> xr.Dataset:
    """Return the results and the free variables among ``parts``, in their order."""
    order = {name: units.dims_of(name, system) for name in units.DIMS} | free_variables.DIMS
    variables = {
        name: ((*LEAD, *order[name]), parts[name])
        for name in order
        if name in parts and parts[name].size  # ArviZ cannot summarise an empty variable
    }
    return dataset(variables, coords)


def monitored(posterior: xr.Dataset) -> list[Array]:
    """Return the draws whose convergence is checked."""
    watched = []
    names = posterior.data_vars.keys() & units.DIMS.keys() - UNMONITORED
    if "own_nu" in names:  # the data hardly tell the common volatility and tails from the own ones
        names = {name for name in names if not re.match("own_|volatility_|nu", str(name))}
    for name in names:
        values = posterior[name].to_numpy().reshape(*posterior[name].shape[:2], -1)
        moving = np.flatnonzero((values != values[:1, :1]).any(axis=(0, 1)))
        watched.append(values[..., moving[:: 1 + len(moving) // MONITORED]].astype(float))
    return watched


def _predictive(
    record: Record, parameters: Parameters, coords: dict[str, Any], rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    system, draws = record.system, len(coords[dims.DRAW])
    store = Predictive(system.changes, len(coords[dims.CHAIN]), draws)
    columns = max(record.n_obs, record.n_series * store.whole)
    rngs = rng.spawn(len(coords[dims.CHAIN]))

    def fill(chain: int) -> None:
        for rows, batch in parameters[chain * draws : (chain + 1) * draws].batches(columns):
            residuals = batch.residuals(system)
            density = batch.log_likelihood_by_series if store.whole else batch.log_likelihood
            store.log_likelihood[chain, rows] = density(residuals)
            chosen, slots = kept_draws(rows.start, len(batch), store.stride)
            kept = batch[chosen]
            shocks = kept.shocks(rngs[chain], record.n_obs, kept.volatility, kept.own_volatility)
            store.replicated[chain, slots] = system.changes - residuals[chosen] + shocks.mT

    with single_threaded_blas():
        list(thread_map(fill, coords[dims.CHAIN], record.settings.options.threads))
    return store.groups(coords)
