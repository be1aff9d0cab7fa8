"""Say why, when the search and Johansen's trace test give a small system very different ranks."""

from dataclasses import replace

import numpy as np

from map_em.arrays import Array
from map_em.checks import determined_series
from map_em.parallel import silent
from map_em.vecm.johansen import rows_needed
from map_em.vecm.loadings import FEW_SERIES, are_identities
from map_em.vecm.system import Lags
from map_em.vecm.trace import rank_tests
from pm_bvecm.record import Record

#: Two p-values differ widely when they lie on either side of the level, and this many times apart.
WIDELY = 5
#: The check is left out for a panel of more values than this, where it would slow a summary down.
MOST_VALUES = 100_000
_TEST = "Johansen's trace test, in rank_table(),"


def disagreement(record: Record) -> list[str]:
    """Return a note if the trace test clearly finds more relations than the search, or fewer."""
    evidence, settings, system = record.estimate.evidence, record.settings, record.system
    rank, order = record.rank, system.lags.order
    if evidence is None or settings.rank is not None or settings.fdr or settings.groups:
        return []
    if record.estimate.trace is not None:  # it was that test, with breaks, that gave the rank
        return []
    longer = replace(system, lags=Lags.uniform(order + 1, system.n_series))
    small = system.n_series <= FEW_SERIES and system.panel.size <= MOST_VALUES
    if not small or longer.n_obs <= rows_needed(longer) or determined_series(system.panel).any():
        return []
    if rank < len(evidence.step_p_value):
        trace, largest = _p_values(record, rank, order, 499)
        if trace <= min(settings.level, evidence.step_pooled_p_value[rank] / WIDELY):
            if _p_values(record, rank, order + 1, 199)[0] > WIDELY * trace + 0.01:
                why = f"That rests on k_ar_diff={order}: one more lag weakens its evidence."
            elif largest > WIDELY * trace + 0.01:
                why = (
                    "It adds up several weak relations, while the search needs each to be clear. "
                    "In a short sample, persistent changes can pass for those."
                )
            else:
                why = (
                    "It counts what the search discounts: longer lags, volatile rows, and spreads "
                    "that revert very slowly or follow a trend, as among growing or I(2) series."
                )
            return [f"{_TEST} finds more relations. {why}"]
    tested = rank and not are_identities(system, record.vecm.beta)[-1]
    if tested and _p_values(record, rank - 1, order, 99)[0] > WIDELY * max(settings.level, 0.02):
        return [
            f"{_TEST} finds fewer relations. It has less power when a relation has few series or "
            "the volatility changes. But a slow cycle can mislead the search, so plot the spreads "
            "and check that each returns to its mean."
        ]
    return []


def _p_values(record: Record, rank: int, order: int, draws: int) -> Array:
    """Return the p-values of the trace and the largest eigenvalue, for one null rank."""
    system = replace(record.system, lags=Lags.uniform(order, record.n_series))
    rng = np.random.default_rng(0)
    threads = record.settings.options.threads
    return rank_tests(system, draws, rng, threads, silent, only=rank)[rank, 3:]
