"""`Fit.sample`: run the chains, and label what they drew."""

import time
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.errors import ModelWarning, check_choice
from map_em.notes import note
from map_em.parallel import Progress, single_threaded_blas, thread_map
from pm_bvecm.data.panel import positions
from pm_bvecm.posterior.diagnostics import Mixing, check_run_length
from pm_bvecm.posterior.draws.fingerprints import fingerprints
from pm_bvecm.posterior.draws.groups import Model
from pm_bvecm.posterior.spike_slab.gibbs import Sampler, State, dispersed
from pm_bvecm.posterior.spike_slab.problem import JEFFREYS, Problem
from pm_bvecm.posterior.spike_slab.recorder import Recorder, affordable_equations
from pm_bvecm.record import Record
from pm_bvecm.support import memory
from pm_bvecm.support.compat import Inference, container
from pm_bvecm.support.progress import reporting

CONDITIONAL = "The posterior, and so its rank, is conditional on a basis chosen from the same data."
#: Coefficient draws in one compiled call: a fraction of a second, so interrupts are seen soon.
CHUNK = 4_000_000
#: Coefficients that get ArviZ's full diagnostics. All others get the classical R-hat.
MONITORED = 300


def sample(
    record: Record,
    draws: int,
    tune: int,
    chains: int,
    sampler: str,
    keep: Any,
    variance_prior: Any,
    random_seed: int | None,
    progressbar: bool,
) -> Inference:
    """See `Fit.sample`."""
    started = time.perf_counter()
    check_choice("sampler", sampler, ("gibbs", "nuts"))
    check_run_length(draws, tune, chains, random_seed)
    problem = Problem.of(record, variance_prior)
    if isinstance(keep, str) and keep in ("auto", "all"):
        kept = (
            affordable_equations(problem, chains * draws)
            if keep == "auto"
            else np.arange(record.n_series)
        )
    else:
        kept = np.sort(positions(keep, record.series, "keep"))
    recorder = Recorder(problem, kept, chains, draws)
    rngs = np.random.default_rng(random_seed).spawn(chains)
    mode = record.mode.coefficients
    states = [dispersed(problem, mode, chain, rng) for chain, rng in enumerate(rngs)]
    extra: dict[str, xr.Dataset] = {}
    if sampler == "nuts":
        extra["sample_stats"] = _run_nuts(problem, recorder, states, rngs, tune, progressbar)
    else:
        steps = len(_chunks(problem, tune)) + len(_chunks(problem, draws))
        with reporting(progressbar, "Sampling", steps) as progress, single_threaded_blas():
            _run_gibbs(problem, recorder, states, rngs, tune, progress)
    groups = recorder.groups() | extra
    divergences = int(extra["sample_stats"]["diverging"].sum()) if extra else 0
    worst = float(groups["posterior_summary"]["R_r_hat"].max())
    mixing = Mixing.of(_monitored(recorder, groups["posterior_summary"])).no_better_than(worst)
    mixing.warn("sample", divergences=divergences)
    attrs = mixing.attrs | {
        "model": Model.SPIKE_SLAB.value,
        "sampler": sampler,
        "tune": tune,
        "variance_prior": "Jeffreys"
        if problem.variance_prior == JEFFREYS
        else f"InverseGamma{problem.variance_prior}",
        "note": CONDITIONAL,
        **fingerprints(record),
        "seconds": time.perf_counter() - started,
    }
    groups["posterior"].attrs.update(attrs)
    groups["posterior"]["rank"].attrs["note"] = (
        f"Equations beyond the intersection line. {CONDITIONAL}"
    )
    groups["posterior"]["n_relations"].attrs["note"] = (
        f"The independent ones among those. {CONDITIONAL}"
    )
    _warn_of_other_rank(record, int(np.median(recorder.n_relations)))
    return container(groups)


def _warn_of_other_rank(record: Record, rank: int) -> None:
    papers_basis = record.settings.method != "calibrated" and record.settings.sparse
    if rank > record.rank and papers_basis:
        cause = (
            "The paper's basis is fitted to the same noise, which the posterior takes for signal, "
            "so it overstates the rank."
        )
    elif rank < record.rank and not papers_basis:
        cause = (
            "The spike takes up a loading that is within a few standard errors of zero, and so "
            "drops weak relations. fit.sample_relations() keeps them."
        )
    else:
        return
    note(
        f"The posterior's median rank is {rank}, against the fit's {record.rank}. {cause} "
        "Use fit.rank_posterior() to learn about the rank.",
        ModelWarning,
    )


def _chunks(problem: Problem, total: int) -> list[slice]:
    size = max(
        1, min(CHUNK // problem.design.cross.size, 2 * CHUNK // problem.design.response.size)
    )
    return [slice(first, min(first + size, total)) for first in range(0, total, size)]


def _run_gibbs(
    problem: Problem,
    recorder: Recorder,
    states: list[State],
    rngs: list[np.random.Generator],
    tune: int,
    progress: Progress,
) -> None:
    sampler = Sampler(problem)

    def run(chunk: slice, record: bool, chain: int) -> State:
        drawn = sampler.advance(states[chain], chunk.stop - chunk.start, rngs[chain])
        if record:
            recorder.add(chain, chunk.start, drawn, rngs[chain])
        return drawn.last()

    for record, total in ((False, tune), (True, recorder.n_draws)):
        for chunk in _chunks(problem, total):
            work = partial(run, chunk, record)
            states = list(thread_map(work, range(len(states)), problem.options.threads))
            progress("sweeps")


def _run_nuts(
    problem: Problem,
    recorder: Recorder,
    states: list[State],
    rngs: list[np.random.Generator],
    tune: int,
    progressbar: bool,
) -> xr.Dataset:
    memory.require(
        16 * len(states) * (tune + recorder.n_draws) * problem.design.cross.size,
        "NUTS, which stores every draw of R,",
        "Use sampler='gibbs', or ask for fewer draws.",
    )
    from pm_bvecm.posterior.nuts import run_nuts
    from pm_bvecm.posterior.spike_slab.model import declare

    simple = problem.options.simple
    starts = [
        {"R": state.coefficients, "sigma2": state.variance[0] if simple else state.variance}
        | ({} if simple else {"theta": state.theta})
        for state in states
    ]
    groups = run_nuts(
        declare(problem),
        recorder.n_draws,
        tune=tune,
        chains=len(states),
        initvals=starts,
        random_seed=int(rngs[0].integers(2**31)),
        progressbar=progressbar,
    )
    for chain, rng in enumerate(rngs):
        drawn = groups["posterior"].isel(chain=chain)
        shape = recorder.theta.shape[1:]
        theta = np.broadcast_to(problem.fixed_theta if simple else drawn["theta"], shape)
        variance = np.broadcast_to(drawn["sigma2"].to_numpy().reshape(shape[0], -1), shape)
        for chunk in _chunks(problem, recorder.n_draws):
            run = State(drawn["R"].to_numpy()[chunk], theta[chunk], variance[chunk])
            recorder.add(chain, chunk.start, run, rng)
    return groups["sample_stats"]


def _monitored(recorder: Recorder, summary: xr.Dataset) -> list[Array]:
    """Return theta, the variances, and the stored coefficients most likely to be in the slab."""
    likely = summary["inclusion"].to_numpy()[:, recorder.kept]
    rows, columns = np.unravel_index(np.argsort(-likely, axis=None)[:MONITORED], likely.shape)
    return [recorder.coefficients[:, :, rows, columns], recorder.theta, recorder.variance]
