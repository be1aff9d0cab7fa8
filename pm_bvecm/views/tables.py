"""A fit's relations and near misses, as tables."""

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.calibrated.evidence import USUAL_LEVELS
from map_em.vecm.loadings import are_identities
from pm_bvecm.data.logs import written
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support.sums import weighted_sum

MAX_TERMS = 8
#: A relation that was asked for counts as shown to revert up to this p-value, or the fit's level.
SHOWN_AT = 0.05
#: The largest p-value of an identity.
BEYOND_DOUBT = 1e-4
_TERMS = {"constant": "", "trend": "t"}
ALONE, NEAR_COPY, IDENTITY = "stationary on its own", "near copy", "identity"


def members(record: Record, weights: Array, pivot: int) -> list[int]:
    """Return the series in a relation: the pivot, and then those that matter most."""
    shares = np.abs(weights) * record.system.level_norms
    return [pivot, *(i for i in np.argsort(-shares, kind="stable") if weights[i] and i != pivot)]


def _equation(record: Record, weights: Array, pivot: int, inside: dict[str, float]) -> str:
    """Write weights as a sum of at most `MAX_TERMS` series."""
    others, log = members(record, weights, pivot)[1:], record.settings.log
    if record.vecm.imposed is not None:  # a theory reads best in the data's own order
        others[: MAX_TERMS - 1] = sorted(others[: MAX_TERMS - 1])
    terms = [(written(record.series[i], log), weights[i]) for i in others[: MAX_TERMS - 1]]
    terms += [(_TERMS.get(name, name), value) for name, value in inside.items()]
    first = (written(record.series[pivot], log), 1)
    text = weighted_sum([first, *terms], ones=record.vecm.imposed is None)
    hidden = len(others) - MAX_TERMS + 1
    return f"{text} + ... ({hidden} more series)" if hidden > 0 else text


def _kind(size: int, exact: bool) -> str:
    if exact:
        return NEAR_COPY if size == 2 else IDENTITY
    return {1: ALONE, 2: "pair"}.get(size, f"{size} series")


def spreads(record: Record, sample: Sample) -> pd.DataFrame:
    """Return each relation's value in the rows of a complete ``sample``."""
    vecm, system = record.vecm, sample.system(record.estimate.lags)
    values = system.panel @ vecm.beta + system.spread_terms @ vecm.inside
    return pd.DataFrame(values, sample.levels.index, record.relation_names)


def _significance(record: Record) -> tuple[Array, Array]:
    """Return each relation's p-value and q-value, or NaN where none belongs to it."""
    evidence, imposed = record.estimate.evidence, record.vecm.imposed
    # Johansen's relations are a rotation of the search's, so no p-value belongs to any one of them.
    if evidence is not None and record.settings.sparse:
        return evidence.p_values, evidence.step_q_value[: record.rank]
    none = np.full(record.rank, np.nan)
    return none if imposed is None else imposed.p_values, none


def hold_almost_exactly(record: Record) -> Array:
    """Flag the identities and the near copies.

    A spread can be tiny and still wander, so an identity must also revert beyond doubt.
    """
    beta = record.vecm.beta
    doubtful = _significance(record)[0] > BEYOND_DOUBT
    is_pair = np.count_nonzero(beta, axis=0) == 2
    return are_identities(record.system, beta) & (is_pair | ~doubtful)


def relations(record: Record) -> pd.DataFrame:
    """Return a row for each relation."""
    vecm, names = record.vecm, record.inside_names
    pull = np.abs(vecm.alpha) / record.estimate.basis.scale[:, None]
    p_values, q_values = _significance(record)
    exact = hold_almost_exactly(record)
    closes = vecm.adjusts & (vecm.alpha * vecm.beta < 0)
    rows = [
        {
            "equation": _equation(
                record, weights, vecm.pivots[j], dict(zip(names, vecm.inside[:, j], strict=True))
            ),
            "kind": _kind(int(np.count_nonzero(weights)), exact[j]),
            "adjusts": [record.series[i] for i in np.argsort(-pull[:, j]) if closes[i, j]],
            "half_life": vecm.half_life[j],
            "p_value": p_values[j],
            "q_value": q_values[j],
        }
        for j, weights in enumerate(vecm.beta.T)
    ]
    return pd.DataFrame(
        rows,
        record.relation_names,
        ["equation", "kind", "adjusts", "half_life", "p_value", "q_value"],
    )


def unproven(record: Record) -> Array:
    """Flag the relations that are there only because they were asked for, and may not revert."""
    forced = record.vecm.imposed is not None or record.settings.rank is not None
    return ~(_significance(record)[0] <= max(record.settings.level, SHOWN_AT)) & forced


def candidates(record: Record) -> pd.DataFrame:
    """Return a row for each of the search's near misses."""
    evidence, rows = record.estimate.evidence, []
    if evidence is not None:
        for weights, p_value in zip(evidence.near_weights.T, evidence.near_p_values, strict=True):
            pivot = int((np.abs(weights) * record.system.level_norms).argmax())
            equation = _equation(record, weights / weights[pivot], pivot, {})
            rows.append((equation, np.count_nonzero(weights), p_value))
    return pd.DataFrame(rows, columns=["equation", "n_series", "p_value"])


def rank_by_level(record: Record) -> pd.Series:
    """Return the rank at those of the usual levels that the fit's tests settle."""
    evidence, trace, ranks = record.estimate.evidence, record.estimate.trace, {}
    if trace is not None:
        ranks = {level: trace.rank_at(level) for level in USUAL_LEVELS}
    elif evidence is not None and record.settings.rank is None:
        ranks = {level: evidence.rank_at(level) for level in USUAL_LEVELS}
        steps = len(evidence.step_p_value)
        ranks = {level: n for level, n in ranks.items() if n < steps or n == record.n_series}
    return pd.Series(ranks, dtype=int, name="rank").rename_axis("level")
