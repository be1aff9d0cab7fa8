"""Johansen's tests of the rank, with p-values from the wild bootstrap."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from map_em.arrays import Array
from map_em.checks import determined, determined_series
from map_em.errors import InputError
from map_em.parallel import Progress, silent, single_threaded_blas
from map_em.vecm.bootstrap import p_values
from map_em.vecm.johansen import Reduced
from map_em.vecm.lags import AMPLE, full_lag_criteria, longest_lag
from map_em.vecm.loadings import FEW_SERIES
from map_em.vecm.null_model import note_failed_checks, null_model
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms

DRAWS = 999
#: Drawing stops when so many draws exceed a statistic: among few series, and among more.
ENOUGH, ENOUGH_OF_MANY = 200, 20
#: Among more series than this, ranks past the first that both tests keep get no p-values.
MANY, KEPT = 40, 0.1
#: The draws of a quick look at one rank, and how far from the level it must be to settle it.
QUICK_DRAWS, CLEARLY = 199, 2


@dataclass(frozen=True)
class TraceTest:
    """The trace statistics and p-values of null ranks 0, 1 and so on, until one is clearly kept."""

    statistics: Array
    p_values: Array

    def rank_at(self, level: float) -> int:
        """Return the first rank that is not rejected at ``level``."""
        return int(np.cumprod(self.p_values <= level).sum())


def with_full_lags(system: System) -> System:
    """Let the lags of the longest order enter all equations, as in Johansen's model."""
    return replace(system, lags=Lags.uniform(system.lags.order, system.n_series, full=True))


def akaike_order(panel: Array, terms: Terms) -> int:
    """Choose the number of full lags by Akaike's criterion, with no limit on the rank.

    Stricter criteria leave the errors autocorrelated, and the test then rejects too often.
    """
    n_rows, n_series = panel.shape
    longest = min(longest_lag(n_rows), n_rows // (AMPLE * n_series))
    system = System(panel, terms, Lags.uniform(longest, n_series))
    controls = system.controls_with(np.eye(n_series))
    longest = min(longest, (system.n_obs - controls.shape[1]) // (2 * n_series))
    if longest < 1:
        return 0
    return int(full_lag_criteria(system.changes, system.lagged[:longest], controls, 2).argmin())


def _rank_statistics(system: System, rank: int, panels: Array, _: object) -> Array:
    parts = -system.n_obs * np.log1p(-Reduced.of(system, panels).eigenvalues()[:, rank:])
    return np.c_[parts.sum(axis=1), parts[:, 0]]


def rank_tests(
    system: System,
    draws: int,
    rng: np.random.Generator,
    threads: int | None,
    progress: Progress,
    until: float | None = None,
    only: int | None = None,
) -> Array:
    """Return, by null rank: the eigenvalue, the trace and largest statistics, their p-values.

    With ``until``, the p-values end at the first rank that the trace test keeps at that level. With
    ``only``, just that rank gets p-values, and large ones are rough. A note names the ranks whose
    `null_model` failed its check, except with ``only``, whose p-values are not for reporting.
    """
    if len(exact := np.flatnonzero(determined_series(system.panel))):
        raise InputError(determined([f"series {number + 1}" for number in exact]))
    system, size = with_full_lags(system).standardised(), system.n_series
    table = np.full((size, 5), np.nan)
    enough = ENOUGH if size <= FEW_SERIES and only is None else ENOUGH_OF_MANY
    moduli = {}
    with single_threaded_blas():
        reduced = Reduced.of(system)
        table[:, 0], vectors = (found[0] for found in reduced.unrestricted())
        parts = -system.n_obs * np.log1p(-table[:, 0])
        table[:, 1:3] = np.c_[parts[::-1].cumsum()[::-1], parts]
        for rank in range(size) if only is None else [only]:
            row = table[rank]
            model, moduli[rank] = null_model(system, reduced, vectors[:, :rank])
            statistic = partial(_rank_statistics, system, rank)
            drawn = model.statistics(statistic, row[1:3], draws, enough, rng, threads, progress)
            row[3:] = p_values(drawn, row[1:3])
            if (size > MANY and row[3:].min() > KEPT) if until is None else row[3] > until:
                break
    if only is None:
        note_failed_checks(moduli)
    return table


def trace_test(
    system: System, level: float, random_seed: int | None, threads: int | None, progress: Progress
) -> TraceTest:
    """Test ranks in turn, as far as it takes to settle the rank at ``level`` and the usual ones."""
    rng = np.random.default_rng(random_seed)
    table = rank_tests(system, DRAWS, rng, threads, progress, until=max(level, KEPT))
    tested = ~np.isnan(table[:, 3])
    return TraceTest(table[tested, 1], table[tested, 3])


def clearly_has_rank(
    system: System, rank: int, level: float, random_seed: int | None, threads: int | None
) -> bool:
    """Say whether a few draws show that the trace test rejects ``rank - 1`` and keeps ``rank``."""
    rng = np.random.default_rng(random_seed)

    def p_value(null_rank: int) -> float:
        return rank_tests(system, QUICK_DRAWS, rng, threads, silent, only=null_rank)[null_rank, 3]

    if rank > 0 and p_value(rank - 1) > level / CLEARLY:
        return False
    return rank == system.n_series or p_value(rank) > level * CLEARLY
