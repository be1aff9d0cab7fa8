"""A fit's relations and near misses, as tables."""

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.calibrated.evidence import USUAL_LEVELS, Evidence
from map_em.vecm.factors import Factors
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
FOLLOWS, AMONG_FACTORS = "follows", "among factors"


def members(record: Record, weights: Array, pivot: int) -> list[int]:
    """Return the series in a relation: the pivot, and then those that matter most."""
    shares = np.abs(weights) * record.system.level_norms
    return [pivot, *(i for i in np.argsort(-shares, kind="stable") if weights[i] and i != pivot)]


def _equation(record: Record, weights: Array, pivot: int, inside: dict[str, float]) -> str:
    """Write weights as a sum of at most `MAX_TERMS` series."""
    others = members(record, weights, pivot)[1:]
    log = record.settings.log
    if record.vecm.imposed is not None:  # a theory reads best in the data's own order
        others[: MAX_TERMS - 1] = sorted(others[: MAX_TERMS - 1])
    terms = [(written(record.series[i], log), weights[i]) for i in others[: MAX_TERMS - 1]]
    terms += [(_TERMS.get(name, name), value) for name, value in inside.items()]
    first = (written(record.series[pivot], log), 1)
    text = weighted_sum([first, *terms], ones=record.vecm.imposed is None)
    hidden = len(others) - MAX_TERMS + 1
    return f"{text} + ... ({hidden} more series)" if hidden > 0 else text


def _equation_with_factors(record: Record, relation: int, inside: dict[str, float]) -> str:
    """Write a relation of a fit with factors as a sum of its own series and those."""
    factors = record.vecm.factors
    assert factors is not None
    own, log = factors.on_series[:, relation], record.settings.log
    series = members(record, own, record.vecm.pivots[relation]) if own.any() else []
    terms = [(written(record.series[i], log), own[i]) for i in series]
    terms += zip(factors.names, factors.on_factors[:, relation], strict=True)
    return weighted_sum([*terms, *((_TERMS.get(x, x), value) for x, value in inside.items())])


def _equations(record: Record) -> list[str]:
    vecm, found = record.vecm, []
    for relation, pivot in enumerate(vecm.pivots):
        inside = dict(zip(record.inside_names, vecm.inside[:, relation], strict=True))
        if vecm.factors is None:
            found.append(_equation(record, vecm.beta[:, relation], pivot, inside))
        else:
            found.append(_equation_with_factors(record, relation, inside))
    return found


def _kinds(record: Record) -> list[str]:
    vecm, exact = record.vecm, hold_almost_exactly(record)
    if (factors := vecm.factors) is None:
        return list(map(_kind, np.count_nonzero(vecm.beta, axis=0), exact))
    kinds = np.array(list(map(_kind, np.count_nonzero(factors.on_series, axis=0), exact)), object)
    kinds[factors.is_gap], kinds[factors.among_factors] = FOLLOWS, AMONG_FACTORS
    return list(kinds)


def _kind(size: int, exact: bool) -> str:
    if exact:
        return NEAR_COPY if size == 2 else IDENTITY
    return {1: ALONE, 2: "pair"}.get(size, f"{size} series")


def spreads(record: Record, sample: Sample) -> pd.DataFrame:
    """Return each relation's value in the rows of a ``sample``, which may lack some series.

    It is NaN where one of the relation's own series is unobserved.
    """
    vecm = record.vecm
    levels = sample.levels.reindex(columns=record.levels.columns).to_numpy()
    weights = vecm.beta
    if (factors := vecm.factors) is not None:
        levels = np.c_[levels, factors.values(levels)]
        weights = np.vstack([factors.on_series, factors.on_factors])
    terms = sample.terms.inside(np.arange(len(sample)) + 1)
    values = np.nan_to_num(levels) @ weights + terms @ vecm.inside
    gappy = np.isnan(levels).any(axis=0)
    values[np.isnan(levels[:, gappy]) @ (weights[gappy] != 0)] = np.nan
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
    beta, factors = record.vecm.beta, record.vecm.factors
    if factors is not None:  # a gap may be as small, but it is not known to be an identity
        return np.zeros(record.rank, bool)
    doubtful = _significance(record)[0] > BEYOND_DOUBT
    is_pair = np.count_nonzero(beta, axis=0) == 2
    return are_identities(record.system, beta) & (is_pair | ~doubtful)


def relations(record: Record) -> pd.DataFrame:
    """Return a row for each relation."""
    vecm = record.vecm
    pull = np.abs(vecm.alpha) / record.estimate.basis.scale[:, None]
    closes = vecm.adjusts & (vecm.alpha * vecm.beta < 0)
    if vecm.factors is not None:  # an implied gap is a sum of all others, and closes none of them
        is_pivot = np.arange(record.n_series)[:, None] == vecm.pivots
        closes &= is_pivot | ~vecm.factors.is_gap
    strongest_first = np.argsort(-pull, axis=0).T
    adjusts = [
        list(record.series[x[flags[x]]]) for x, flags in zip(strongest_first, closes.T, strict=True)
    ]
    p_values, q_values = _significance(record)
    columns = {
        "equation": _equations(record),
        "kind": _kinds(record),
        "adjusts": pd.Series(adjusts, record.relation_names, dtype=object),
        "half_life": vecm.half_life,
        "p_value": p_values,
        "q_value": q_values,
    }
    return pd.DataFrame(columns, record.relation_names)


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


def _rank_with_factors(factors: Factors, evidence: Evidence, level: float) -> int:
    """Count by the fit's own steps, or by the followers of that ``level`` if they make more."""
    n_gaps = int((factors.p_values <= level).sum()) - len(factors.names)
    n_among_factors = int((evidence.p_values[factors.among_factors] <= level).sum())
    return max(evidence.rank_at(level), n_gaps + n_among_factors)


def rank_by_level(record: Record) -> pd.Series:
    """Return the rank at those of the usual levels that the fit's tests settle."""
    evidence, trace, ranks = record.estimate.evidence, record.estimate.trace, {}
    if trace is not None:
        ranks = {level: trace.rank_at(level) for level in USUAL_LEVELS}
    elif evidence is not None and record.settings.rank is None and record.vecm.factors is not None:
        ranks = {x: _rank_with_factors(record.vecm.factors, evidence, x) for x in USUAL_LEVELS}
    elif evidence is not None and record.settings.rank is None:
        ranks = {level: evidence.rank_at(level) for level in USUAL_LEVELS}
        steps = len(evidence.step_p_value)
        ranks = {level: n for level, n in ranks.items() if n < steps or n == record.n_series}
    return pd.Series(ranks, dtype=int, name="rank").rename_axis("level")
