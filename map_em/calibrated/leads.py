"""Guard against one series leading others: own lags miss it, and it mimics error correction."""

from dataclasses import replace

import numpy as np

from map_em.arrays import Array, column_norms, orthonormal_basis, project_out, unit_columns
from map_em.calibrated.search import Candidate, Search, likelihood_ratio
from map_em.johansen import canonical
from map_em.system import System

MAX_LEADS = 8


def without_leads(
    candidate: Candidate, search: Search, system: System, changes: Array, levels: Array
) -> Candidate:
    """Lower a score to what is left beside the lagged changes that predict its series.

    ``changes`` and ``levels`` are the normalised data that the candidate was found in.
    """
    previous = np.zeros_like(changes)
    previous[1:] = system.changes[:-1]
    previous[0] = previous[1:].mean(axis=0)
    lagged = unit_columns(project_out(system.controls, np.hstack(system.lagged or [previous])))
    series = list(candidate.series)
    changes, levels = changes[:, series], levels[:, series]
    extra = len(series) - 1  # degrees of freedom beyond the first
    bar = 2 * np.log(lagged.shape[1]) + 4 + extra + 2 * np.sqrt(extra)
    leads: list[int] = []
    rest = changes, levels
    while len(leads) < MAX_LEADS:
        spread = levels @ canonical(*rest)[1][:, 0]
        given = orthonormal_basis(np.c_[spread, lagged[:, leads]])
        moved, movers = orthonormal_basis(project_out(given, changes)), project_out(given, lagged)
        shares = (column_norms(moved.T @ movers) / np.maximum(column_norms(movers), 1e-6)) ** 2
        ratios = likelihood_ratio(shares, len(changes) - len(series) // 2)
        if ratios.max() < bar:
            break
        leads.append(int(ratios.argmax()))
        basis = orthonormal_basis(lagged[:, leads])
        rest = project_out(basis, changes), project_out(basis, levels)
    if not leads:
        return candidate
    score = search.rescore(candidate.kind, *map(unit_columns, rest))
    return replace(candidate, score=min(candidate.score, score))
