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
from pm_bvecm.posterior.diagnostics import MAX_JOINT_R_HAT, Mixing
from pm_bvecm.posterior.draws.groups import Model
from pm_bvecm.posterior.draws.slots import Members, filled_slots, member_label
from pm_bvecm.posterior.draws.variables import result_coordinates
from pm_bvecm.posterior.draws.writing import Results
from pm_bvecm.posterior.gibbs import units
from pm_bvecm.posterior.gibbs.chains import states
from pm_bvecm.posterior.gibbs.keeping import Kept, require_memory, rows_every
from pm_bvecm.posterior.joint.loadings import half_life_range
from pm_bvecm.posterior.joint.shortlist import CONFIRMED, LEVEL
from pm_bvecm.posterior.joint.slots import Slots
from pm_bvecm.posterior.joint.specification import Joint, log_caution, specify_joint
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
        shortest, longest = half_life_range(priors, system.n_obs, system.n_series)
        odds = np.exp(-log_caution(system))
        return (
            "Any of the series may be in any relation. Relations were expected at half-lives of "
            f"{shortest:.3g} to {longest:.3g} rows. Each rank was {odds:.2g} times as likely as "
            "the one below, before unstable systems were left out."
        )
    return (
        f"It is conditional on a shortlist of {spec.n_slots} candidates: the relations that the "
        f"search accepts at the {LEVEL:.0%} level, and its likeliest further pairs. Those that "
        f"have a p-value of at most {CONFIRMED:g} are in every draw. Other relations are left out, "
        "so the true rank may be higher."
    )


def posterior_states(
    spec: Joint, tune: int, chains: int, rng: np.random.Generator, at_least: int = 1
) -> Iterator[dict[str, Array]]:
    """Yield the chains' states. The weights are drawn once in ``at_least`` so many sweeps."""
    every = max(at_least, rows_every(spec.short))
    relations = partial(Slots, spec)
    return states(
        spec.short, relations, chains, rng, tune=tune, rows_every=every, threads=spec.threads
    )


def batches(
    spec: Joint, source: Iterator[dict[str, Array]]
) -> Iterator[tuple[list[dict[str, Array]], Array]]:
    """Yield states, and flags (state, chain) for the stable ones, without end."""
    while True:
        some = list(itertools.islice(source, BATCH))
        yield some, stable_among(spec, some)


def stable_draws(
    spec: Joint,
    source: Iterator[dict[str, Array]],
    kept: Kept,
    progress: Progress,
    patience: float = PATIENCE,
) -> float:
    """Fill ``kept`` with each chain's first stable states, and return the share that was stable."""
    sweeps, flagged = 0, batches(spec, source)
    while (done := kept.counts.min()) < kept.draws:
        if sweeps > patience * (done + 10):
            raise Unsuitable(EXPLOSIVE)
        for state, stable in zip(*next(flagged), strict=True):
            kept.add(state, stable)
        for _ in range(done, min(kept.counts.min(), kept.draws)):
            progress("draws")
        sweeps += BATCH
    return float(kept.counts.mean() / sweeps)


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
    inside = parts.pop("inside")
    parts["rank"] = raw["included"].sum(axis=-1)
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
    started = time.perf_counter()
    rng = np.random.default_rng(run.random_seed)
    spec = prepared(record, run.errors, run.priors, rng, run.progressbar, least_rank)
    require_memory(spec.short, min(spec.n_slots, record.rank + 10), run.draws * run.chains)
    kept = Kept.of(spec.short, run.chains, run.draws)
    with reporting(run.progressbar, "Sampling", run.draws) as progress, single_threaded_blas():
        source = posterior_states(spec, run.tune, run.chains, rng)
        share = stable_draws(spec, source, kept, progress)

    results = results_of(record, spec, kept, run)
    mixing = Mixing.of(results.monitored())
    mixing.warn("sample_joint", most_r_hat=MAX_JOINT_R_HAT)
    posterior = results.posterior().variables
    posterior.attrs = mixing.attrs | {
        "sampler": "gibbs",
        "tune": run.tune,
        "note": conditioning_note(spec, run.priors),
        "stable_share": share,
    }
    predictive_rng = rng if run.predictive else None
    return results.to_inference_data(
        posterior, run.priors, started=started, predictive_rng=predictive_rng
    )


def results_of(record: Record, spec: Joint, kept: Kept, run: Run) -> Results:
    """Return the ``kept`` states in the data's units, with their labels."""
    coords = result_coordinates(record, spec.short)
    coords |= _candidate_labels(spec, coords[dims.CORE])
    model = Model.JOINT if spec.small else Model.SHORTLIST
    return Results(record, spec.short, model, in_data_units(spec, kept.raw), coords | run.labels)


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
