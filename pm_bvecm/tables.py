"""A fit's relations and near misses, as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.calibrated.evidence import USUAL_LEVELS
from map_em.loadings import are_identities
from pm_bvecm.data.logs import written

if TYPE_CHECKING:
    from pm_bvecm.result import Fit

MAX_TERMS = 8
ALONE, NEAR_COPY, IDENTITY = "stationary on its own", "near copy", "identity"


def _equation(fit: Fit, weights: Array, pivot: int, inside: dict[str, float]) -> str:
    """Write weights as a sum, the pivot first and then the series that matter most."""
    shares, log = np.abs(weights) * fit._system.level_norms, fit.settings.log
    others = [i for i in np.argsort(-shares, kind="stable") if weights[i] and i != pivot]
    terms = [(written(fit._series[i], log), weights[i]) for i in others[: MAX_TERMS - 1]]
    terms += [({"constant": "", "trend": "t"}[name], value) for name, value in inside.items()]
    text = written(fit._series[pivot], log)
    for name, weight in terms:
        text += f" {'-' if weight < 0 else '+'} {abs(weight):.4g} {name}".rstrip()
    hidden = len(others) - MAX_TERMS + 1
    return f"{text} + ... ({hidden} more series)" if hidden > 0 else text


def _kind(size: int, exact: bool) -> str:
    if exact:
        return NEAR_COPY if size == 2 else IDENTITY
    return {1: ALONE, 2: "pair"}.get(size, f"{size} series")


def spreads(fit: Fit) -> pd.DataFrame:
    """Return each relation's value over time."""
    vecm, system = fit._estimate.vecm, fit._system
    inside = system.terms.inside(np.arange(len(system.panel))) @ vecm.inside
    return pd.DataFrame(system.panel @ vecm.beta + inside, fit._data.index, fit._relations)


def relations(fit: Fit) -> pd.DataFrame:
    """Return a row for each relation."""
    vecm, evidence = fit._estimate.vecm, fit._estimate.evidence
    names = list(fit._system.terms.inside_columns(np.arange(1)))
    pull = np.abs(vecm.alpha) / fit._estimate.basis.scale[:, None]
    # Johansen's relations are a rotation of the search's, so no p-value belongs to any one of them.
    tested = evidence is not None and fit.settings.sparse
    exact = are_identities(fit._system, vecm.beta)
    rows = [
        {
            "equation": _equation(
                fit, weights, vecm.pivots[j], dict(zip(names, vecm.inside[:, j], strict=True))
            ),
            "kind": _kind(int(np.count_nonzero(weights)), exact[j]),
            "adjusts": [fit._series[i] for i in np.argsort(-pull[:, j]) if vecm.adjusts[i, j]],
            "half_life": vecm.half_life[j],
            "p_value": evidence.p_values[j] if evidence and tested else np.nan,
            "q_value": evidence.step_q_value[j] if evidence and tested else np.nan,
        }
        for j, weights in enumerate(vecm.beta.T)
    ]
    return pd.DataFrame(
        rows, fit._relations, ["equation", "kind", "adjusts", "half_life", "p_value", "q_value"]
    )


def candidates(fit: Fit) -> pd.DataFrame:
    """Return a row for each of the search's near misses."""
    evidence, rows = fit._estimate.evidence, []
    if evidence is not None:
        for weights, p_value in zip(evidence.near_weights.T, evidence.near_p_values, strict=True):
            pivot = int((np.abs(weights) * fit._system.level_norms).argmax())
            equation = _equation(fit, weights / weights[pivot], pivot, {})
            rows.append((equation, np.count_nonzero(weights), p_value))
    return pd.DataFrame(rows, columns=["equation", "n_series", "p_value"])


def rank_by_level(fit: Fit) -> pd.Series:
    """Return the rank at those of the usual levels that the search's steps settle."""
    evidence, ranks = fit._estimate.evidence, {}
    if evidence is not None and fit.settings.rank is None:
        ranks = {level: evidence.rank_at(level) for level in USUAL_LEVELS}
        steps = len(evidence.step_p_value)
        ranks = {level: n for level, n in ranks.items() if n < steps or n == fit.n_series}
    return pd.Series(ranks, dtype=int, name="rank").rename_axis("level")
