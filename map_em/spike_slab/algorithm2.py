"""The paper's Algorithm 2: a shared path, then runs that raise one random equation's spike rate."""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array, matrix_rank
from map_em.compiled import pytensor_kernel
from map_em.errors import ConvergenceWarning, InputError, ModelWarning
from map_em.notes import note
from map_em.options import Options
from map_em.parallel import Progress, silent, thread_map
from map_em.spike_slab.algorithm1 import RankPath, Walk
from map_em.spike_slab.design import Design
from map_em.spike_slab.em import (
    SPIKE_RATE,
    Mode,
    ends_active,
    fit_equations,
    kernel_inputs,
    run_em,
    warn_unconverged,
)

PATIENCE = 55


@dataclass(frozen=True)
class Ensemble:
    """The runs of Algorithm 2. They differ by their seeds; they are not posterior draws.

    Attributes
    ----------
    ranks
        Each run's number of independent relations.
    counts
        Non-zero columns of R by run and step, and -1 once a run has ended.
    row_run, row_equation, row_values
        The non-zero rows of every run's Pi: their run, their place in Pi, and their values.
    """

    ranks: Array
    counts: Array
    row_run: Array
    row_equation: Array
    row_values: Array


@pytensor_kernel(("int64", 1), ("int64", 1), ("float64", 1), ("bool", 1))
def _walk_run(
    gram: Array,
    cross: Array,
    start: Array,
    table: Array,
    shared: Array,
    uniforms: Array,
    step: float,
    patience: int,
    floor: int,
) -> tuple[Array, Array, Array, Array]:
    """Return each step's count, equation, new spike rate and convergence."""
    table = table.copy()
    alive = list(range(len(cross)))
    counts, picks = np.empty(len(uniforms), np.int64), np.empty(len(uniforms), np.int64)
    rates, converged = np.empty(len(uniforms)), np.empty(len(uniforms), np.bool_)
    taken = held = 0
    while taken < len(uniforms) and held < patience and len(alive) > floor:
        slot = int(uniforms[taken] * len(alive))
        pick = alive[slot]
        table[pick, SPIKE_RATE] += step * len(alive)
        active, converged[taken] = ends_active(gram, cross[pick], start[pick], table[pick], shared)
        held += 1
        if not active:
            alive.pop(slot)
            held = 1
        counts[taken], picks[taken], rates[taken] = len(alive), pick, table[pick, SPIKE_RATE]
        taken += 1
    return (
        counts[:taken].copy(),
        picks[:taken].copy(),
        rates[:taken].copy(),
        converged[:taken].copy(),
    )


@dataclass(frozen=True)
class _Run:
    counts: Array
    spike_rate: Array
    equations: Array
    coefficients: Array
    rank: int
    failures: int


class _Runner:
    """The second phase, which starts every run from the mode where the first phase ended."""

    def __init__(self, design: Design, mode: Mode, options: Options, rank: int | None) -> None:
        self.design, self.options, self.rank = design, options, rank
        self.start, self.table, self.shared = kernel_inputs(design, mode.spike_rate, options)
        # Ordered by the data, so that a seed picks the same series however the columns lie.
        self.active = mode.active[np.argsort(-np.abs(design.cross[mode.active]).max(axis=1))]
        self.inputs = [part[self.active] for part in (design.cross, self.start, self.table)]

    def __call__(self, seed: np.random.SeedSequence) -> _Run:
        options = self.options
        patience = options.patience or PATIENCE
        counts, picks, rates, converged = _walk_run(
            self.design.gram,
            *self.inputs,
            self.shared,
            np.random.default_rng(seed).random(options.max_steps),
            float(options.run_step or 0.05 * self.design.n_obs),
            int(patience if self.rank is None else options.max_steps + 1),
            int(self.rank or 0),
        )
        counts = np.concatenate([[len(self.active)], counts])
        drops = np.flatnonzero(np.diff(counts))
        # Equations may share a relation, so a fixed rank can need more than `rank` of them.
        for taken in [len(picks), *(drops[::-1] if self.rank else [])]:
            spike_rate = self.table[:, SPIKE_RATE].copy()
            np.maximum.at(spike_rate, self.active[picks[:taken]], rates[:taken])
            equations = np.delete(self.active, picks[drops[drops < taken]])
            coefficients, settled = self._refit(equations, spike_rate)
            found = matrix_rank(coefficients)
            if found >= (self.rank or 0):
                break
        failures = int((~converged).sum() + (~settled).sum())
        return _Run(counts[: taken + 1], spike_rate, equations, coefficients, found, failures)

    def _refit(self, equations: Array, spike_rate: Array) -> tuple[Array, Array]:
        table = self.table[equations]
        table[:, SPIKE_RATE] = spike_rate[equations]
        cross, start = self.design.cross[equations], self.start[equations]
        values, _, _, converged = fit_equations(self.design.gram, cross, start, table, self.shared)
        return values.T, converged


def _threshold(design: Design, options: Options) -> float:
    if not isinstance(options.threshold, str):
        return options.threshold
    n_series = design.n_series
    named = {"p/2": n_series / 2, "sqrt(p)": n_series**0.5, "T/p": design.n_obs / n_series}
    return named[options.threshold]


def algorithm2(
    design: Design,
    options: Options | None = None,
    *,
    rank: int | None = None,
    random_seed: int | None = 0,
    progress: Progress = silent,
) -> tuple[Mode, RankPath, Ensemble]:
    """Raise the spike rate for all equations, and then in many runs for one at a time.

    Parameters
    ----------
    design
        As from `paper_design`.
    options
        The `Options`.
    rank
        Run on until this many relations are left.
    random_seed
        Seeds the runs.
    progress
        Called with the name of each piece of work that is done.

    Returns
    -------
    Mode
        That of a typical run: it has the median rank (the lower one on a tie) and, among those,
        the commonest set of equations.
    RankPath
        The first phase, which the runs share.
    Ensemble
        Each run's rank, path and non-zero rows of Pi.

    References
    ----------
    Algorithm 2 of Yang and Shestopaloff, arXiv:2312.17061.

    Examples
    --------
    >>> import numpy as np
    >>> import map_em
    >>> noise = np.random.default_rng(0).normal(size=(300, 6))
    >>> levels = np.c_[noise[:, :5].cumsum(axis=0), noise[:, 5]]  # the last is stationary
    >>> changes, lagged = np.diff(levels, axis=0), levels[:-1]
    >>> design = map_em.paper_design(changes - changes.mean(0), lagged - lagged.mean(0))
    >>> float(np.median(map_em.algorithm2(design)[2].ranks))
    1.0
    """
    options = options or Options()
    if options.simple:
        raise InputError("Algorithm 2 refits one equation at a time, so simple=True cannot apply.")
    threshold = _threshold(design, options)
    walk = Walk(design, options, progress)
    for count in walk:
        if count < threshold or count <= (rank or 0):
            break
    mode = walk.back_to(rank or 0, exactly=False)
    seeds = np.random.SeedSequence(random_seed).spawn(options.n_runs)
    runs = []
    for run in thread_map(_Runner(design, mode, options, rank), seeds, options.threads):
        runs.append(run)
        progress("runs")
    typical = _typical(runs)
    warn_unconverged(walk.failures + sum(run.failures for run in runs), options)
    if any(len(run.counts) > options.max_steps for run in runs):
        message = f"Some runs had not ended after max_steps={options.max_steps}."
        note(message, ConvergenceWarning)
    if rank is None and len(typical.equations) + 1 >= threshold:
        note(
            f"Algorithm 2 cannot report {threshold:g} or more adjusting series, and it ended at "
            f"{len(typical.equations)}: the rank may be higher. Raise threshold, or use the "
            "calibrated method.",
            ModelWarning,
        )
    return run_em(design, typical.spike_rate, options, warn=False), walk.path, _pack(design, runs)


def _typical(runs: list[_Run]) -> _Run:
    median = sorted(run.rank for run in runs)[(len(runs) - 1) // 2]
    central = [run for run in runs if run.rank == median]
    sets = [run.equations.tobytes() for run in central]
    return central[sets.index(max(sets, key=sets.count))]


def _pack(design: Design, runs: list[_Run]) -> Ensemble:
    counts = np.full((len(runs), max(len(run.counts) for run in runs)), -1)
    for row, run in zip(counts, runs, strict=True):
        row[: len(run.counts)] = run.counts
    return Ensemble(
        ranks=np.array([run.rank for run in runs]),
        counts=counts,
        row_run=np.repeat(np.arange(len(runs)), [len(run.equations) for run in runs]),
        row_equation=np.concatenate([run.equations for run in runs]),
        row_values=np.vstack([design.pi(run.coefficients, run.equations) for run in runs]),
    )
