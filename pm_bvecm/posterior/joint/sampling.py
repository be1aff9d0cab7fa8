"""`Fit.sample_joint`: draw from the model without its limit to stable systems, and keep those."""

import itertools
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.checks import determined, determined_series
from map_em.errors import InputError, ModelWarning
from map_em.notes import note
from map_em.parallel import Progress, single_threaded_blas
from pm_bvecm.posterior.diagnostics import MORE_DRAWS, check_run_length, diagnose
from pm_bvecm.posterior.joint.loadings import half_life_range
from pm_bvecm.posterior.joint.shortlist import LEVEL
from pm_bvecm.posterior.joint.slots import Slots
from pm_bvecm.posterior.joint.specification import MAX_SERIES, Joint, specify_joint
from pm_bvecm.posterior.joint.stability import stable_among
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors, checked
from pm_bvecm.posterior.relations import units
from pm_bvecm.posterior.relations.conjugate import states
from pm_bvecm.posterior.relations.keeping import Kept, rows_every
from pm_bvecm.posterior.relations.parameters import filled_slots
from pm_bvecm.posterior.relations.sampling import finished, labelled, monitored, require_memory
from pm_bvecm.record import Record
from pm_bvecm.support import dims
from pm_bvecm.support.compat import Inference
from pm_bvecm.support.progress import reporting

#: The sweeps whose stability is checked together.
BATCH = 50
#: Sampling gives up on a chain that needs about this many sweeps for each stable draw.
PATIENCE = 25
EXPLOSIVE = (
    "The data ask for an explosive system, so hardly any draw is stable. Take logs of series that "
    "grow exponentially, and differences of those whose growth itself wanders."
)
RIVALS = (
    "Where candidates share series, as yields of many maturities do, each chain can keep its own "
    f"choice of them. Up to {MAX_SERIES} such series, taken alone, need no shortlist."
)
#: R-hat may be higher than for held relations, since a rare rank makes for long tails in Pi.
MAX_R_HAT = 1.02


class Unsuitable(InputError):
    """The data leave the rank without a posterior."""


def objection(record: Record) -> str | None:
    """Say what keeps the chains of a small system from settling, if anything does."""
    if record.n_series > MAX_SERIES or not (flags := determined_series(record.system.panel)).any():
        return None
    return determined(list(record.series[flags]))


def prepared(
    record: Record, errors: str, priors: Priors, rng: np.random.Generator, progressbar: bool
) -> Joint:
    """Check the priors, and set up the model."""
    if reason := objection(record):
        raise Unsuitable(reason)
    if checked(priors).hedge_ratios:
        note(
            "hedge_ratios belong to held relations, so this posterior leaves them out.",
            ModelWarning,
        )
    with reporting(progressbar, "Searching") as progress, single_threaded_blas():
        return specify_joint(record, errors, priors, rng, progress)


def covers(spec: Joint, priors: Priors) -> str:
    """Say what the posterior is conditional on."""
    system = spec.short.system
    if spec.small:
        return (
            "Any of the series may be in any relation. Relations were expected at half-lives of "
            "{:.3g} to {:.3g} rows, and all ranks were equally likely before unstable systems were "
            "left out.".format(*half_life_range(priors, system.n_obs, system.n_series))
        )
    return (
        f"It is conditional on a shortlist of {spec.n_slots} candidates: the relations that the "
        f"search accepts at the {LEVEL:.0%} level, and its likeliest further pairs. Other "
        "relations are left out, so the true rank may be higher."
    )


def batches(
    spec: Joint, tune: int, chains: int, rng: np.random.Generator, at_least: int = 1
) -> Iterator[tuple[list[dict[str, Array]], Array]]:
    """Yield states, and flags (state, chain) for the stable ones, without end.

    The weights are drawn once in ``at_least`` so many sweeps.
    """
    every = max(at_least, rows_every(spec.short))
    source = states(spec.short, partial(Slots, spec), chains, rng, tune, every, spec.threads)
    while True:
        some = list(itertools.islice(source, BATCH))
        yield some, stable_among(spec, some)


def stable_draws(
    spec: Joint, draws: int, tune: int, chains: int, rng: np.random.Generator, progress: Progress
) -> tuple[dict[str, Array], float]:
    """Return each chain's first stable draws, and the share of all draws that were stable."""
    kept, sweeps, source = Kept(spec.short, chains, draws), 0, batches(spec, tune, chains, rng)
    while (done := kept.counts.min()) < draws:
        if sweeps > PATIENCE * (done + 10):
            raise Unsuitable(EXPLOSIVE)
        for state, stable in zip(*next(source), strict=True):
            kept.add(state, stable)
        for _ in range(done, min(kept.counts.min(), draws)):
            progress("draws")
        sweeps += BATCH
    return kept.raw, kept.counts.mean() / sweeps


def in_data_units(spec: Joint, raw: dict[str, Array]) -> dict[str, Array]:
    """Return the results, each shaped (chain, draw, ...)."""
    short, (places, slots), drifts = spec.short, spec.members, int(spec.short.has_drift)
    members = short.core[places], slots, short.system.n_series
    alpha, beta, terms = filled_slots(
        raw["included"], raw["loading"], raw["weight"], raw["terms"], *members
    )
    relations = {"alpha": alpha, "beta": beta, "offset": terms[..., :drifts, :]}
    parts = units.from_draws(short, raw | relations | {"inside": terms[..., drifts:, :]})
    inside, parts["rank"] = parts.pop("inside"), raw["included"].sum(axis=-1)
    del parts["alpha"], parts["beta"]
    if spec.small:
        del parts["included"], parts["weight"], parts["loading"]
        return parts | {"Pi": alpha @ beta.mT, "Pi_inside": alpha @ inside.mT}
    first = np.where(raw["included"], raw["weight"][..., np.unique(slots, return_index=True)[1]], 1)
    # ArviZ 1.x cannot summarise flags, so they become numbers.
    return parts | {
        "included": raw["included"].astype(int),
        "weight": raw["weight"] / first[..., slots],
        "loading": raw["loading"] * first[..., slots],
        "inside_weight": raw["terms"][..., drifts:, :] / first[..., None, :],
    }


def sample_joint(
    record: Record,
    draws: int = 1000,
    tune: int = 200,
    chains: int = 4,
    random_seed: int | None = 0,
    progressbar: bool = False,
    errors: str = "auto",
    priors: Priors = DEFAULT_PRIORS,
    predictive: bool = True,
) -> Inference:
    """See `Fit.sample_joint`."""
    started, rng = time.perf_counter(), np.random.default_rng(random_seed)
    check_run_length(draws, tune, chains, random_seed)
    spec = prepared(record, errors, priors, rng, progressbar)
    require_memory(spec.short, min(spec.n_slots, record.rank + 10), draws * chains)
    with reporting(progressbar, "Sampling", draws) as progress, single_threaded_blas():
        raw, share = stable_draws(spec, draws, tune, chains, rng, progress)
    parts = in_data_units(spec, raw)
    coords = units.result_coordinates(record.modelled.with_lags(spec.short.system.lags), spec.short)
    coords |= {dims.CHAIN: np.arange(chains), dims.DRAW: np.arange(draws)}
    posterior = _labelled(spec, parts, coords)
    advice = MORE_DRAWS if spec.small else RIVALS
    posterior.attrs = diagnose(monitored(posterior), advice=advice, most_r_hat=MAX_R_HAT) | {
        "sampler": "gibbs",
        "tune": tune,
        "note": covers(spec, priors),
        "stable_share": share,
    }
    groups = {"posterior": posterior}
    return finished(
        record, spec.short, priors, parts, coords, groups, rng if predictive else None, started
    )


def _labelled(spec: Joint, parts: dict[str, Array], coords: dict[str, Any]) -> xr.Dataset:
    """Name a candidate after its series, and each of its members after both."""
    places, slots = spec.members
    series = coords[dims.CORE][places]
    names = pd.Series(
        [" & ".join(map(str, series[slots == one])) for one in range(spec.n_slots)], dtype=object
    )
    repeats = names.groupby(names).cumcount()
    names = np.array(
        [f"{x} ({n + 1})" if n else x for x, n in zip(names, repeats, strict=True)], str
    )
    members = np.array(
        [f"{one} in {names[slot]}" for one, slot in zip(series, slots, strict=True)], str
    )
    coords = coords | {dims.CANDIDATE: names, dims.MEMBER: members}
    return labelled(spec.short.system, parts, coords)
