"""`Fit.sample_joint`: draw from the model without its limit to stable systems, and keep those."""

import itertools
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from map_em.arrays import Array
from map_em.checks import determined, determined_series
from map_em.errors import InputError, ModelWarning
from map_em.notes import note
from map_em.parallel import Progress, single_threaded_blas
from map_em.vecm.loadings import FEW_SERIES
from pm_bvecm.posterior.diagnostics import diagnose
from pm_bvecm.posterior.draws.groups import Model
from pm_bvecm.posterior.draws.slots import Members, filled_slots, member_label
from pm_bvecm.posterior.draws.variables import result_coordinates
from pm_bvecm.posterior.draws.writing import Results
from pm_bvecm.posterior.gibbs import units
from pm_bvecm.posterior.gibbs.chains import states
from pm_bvecm.posterior.gibbs.keeping import Kept, require_memory, rows_every
from pm_bvecm.posterior.joint.loadings import half_life_range
from pm_bvecm.posterior.joint.shortlist import LEVEL
from pm_bvecm.posterior.joint.slots import Slots
from pm_bvecm.posterior.joint.specification import Joint, specify_joint
from pm_bvecm.posterior.joint.stability import stable_among
from pm_bvecm.posterior.priors import Priors, checked
from pm_bvecm.posterior.relations.first_guess import starting_point
from pm_bvecm.posterior.run import Run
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
#: R-hat may be higher than for held relations, since a rare rank makes for long tails in Pi.
MAX_R_HAT = 1.02


class Unsuitable(InputError):
    """The data leave the rank without a posterior."""


def objection(record: Record) -> str | None:
    """Say what keeps the chains of a small system from settling, if anything does."""
    if record.n_series > FEW_SERIES or not (flags := determined_series(record.system.panel)).any():
        return None
    return determined(list(record.series[flags]))


def prepared(
    record: Record,
    errors: str,
    priors: Priors,
    rng: np.random.Generator,
    progressbar: bool,
    least_rank: int = 0,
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
        return specify_joint(starting_point(record), errors, priors, rng, progress, least_rank)


def conditioning_note(spec: Joint, priors: Priors) -> str:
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
        f"search accepts at the {LEVEL:.0%} level, and its likeliest further pairs. Those that "
        "it confirms beyond doubt are in every draw. Other relations are left out, so the true "
        "rank may be higher."
    )


def batches(
    spec: Joint, tune: int, chains: int, rng: np.random.Generator, at_least: int = 1
) -> Iterator[tuple[list[dict[str, Array]], Array]]:
    """Yield states, and flags (state, chain) for the stable ones, without end.

    The weights are drawn once in ``at_least`` so many sweeps.
    """
    every = max(at_least, rows_every(spec.short))
    source = states(
        spec.short,
        partial(Slots, spec),
        chains,
        rng,
        tune=tune,
        rows_every=every,
        threads=spec.threads,
    )
    while True:
        some = list(itertools.islice(source, BATCH))
        yield some, stable_among(spec, some)


def stable_draws(
    spec: Joint, draws: int, tune: int, chains: int, rng: np.random.Generator, progress: Progress
) -> tuple[dict[str, Array], float]:
    """Return each chain's first stable draws, and the share of all draws that were stable."""
    kept, sweeps, source = Kept.of(spec.short, chains, draws), 0, batches(spec, tune, chains, rng)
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
    short, (places, slots) = spec.short, spec.members
    drifts = int(short.has_drift)
    alpha, beta, terms = filled_slots(
        Members(short.core[places], slots),
        short.system.n_series,
        included=raw["included"],
        loading=raw["loading"],
        weight=raw["weight"],
        terms=raw["terms"],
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


def sample_joint(record: Record, run: Run, least_rank: int = 0) -> Inference:
    """See `Fit.sample_joint`. A small system's draws have at least the ``least_rank``."""
    started, rng = time.perf_counter(), np.random.default_rng(run.random_seed)
    spec = prepared(record, run.errors, run.priors, rng, run.progressbar, least_rank)
    require_memory(spec.short, min(spec.n_slots, record.rank + 10), run.draws * run.chains)
    with reporting(run.progressbar, "Sampling", run.draws) as progress, single_threaded_blas():
        raw, share = stable_draws(spec, run.draws, run.tune, run.chains, rng, progress)

    coords = result_coordinates(record, spec.short)
    coords |= _candidate_labels(spec, coords[dims.CORE])
    coords |= run.labels
    model = Model.JOINT if spec.small else Model.SHORTLIST
    results = Results(record, spec.short, model, in_data_units(spec, raw), coords)
    posterior = results.posterior().variables
    posterior.attrs = {
        **diagnose(results.monitored(), most_r_hat=MAX_R_HAT),
        "sampler": "gibbs",
        "tune": run.tune,
        "note": conditioning_note(spec, run.priors),
        "stable_share": share,
    }
    predictive_rng = rng if run.predictive else None
    return results.to_inference_data(
        posterior, run.priors, started=started, predictive_rng=predictive_rng
    )


def _candidate_labels(spec: Joint, core_names: Array) -> dict[str, Array]:
    """Name a candidate after its series, and each of its members after both."""
    seen, candidates = Counter[str](), []
    for places in spec.places:
        name = " & ".join(map(str, core_names[places]))
        seen[name] += 1
        candidates.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    members = [
        member_label(core_names[place], candidates[slot])
        for place, slot in zip(*spec.members, strict=True)
    ]
    return {dims.CANDIDATE: np.array(candidates, str), dims.MEMBER: np.array(members, str)}
