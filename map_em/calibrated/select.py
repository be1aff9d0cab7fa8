"""Run the stages, one relation at a time, and decide how many of the relations to believe.

The steps are the same at all the usual levels; only the cut-off differs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.choice import Candidate, choose, near_misses, ranked
from map_em.calibrated.evidence import LOOK_AHEAD, USUAL_LEVELS, Evidence, leading, pooled
from map_em.calibrated.identities import identities, note_collinearity
from map_em.calibrated.lags import lags_for, robust_lags
from map_em.calibrated.null import Null, critical_strength
from map_em.calibrated.relations import pivot, refined
from map_em.calibrated.search import CLOSE, DENSE, KINDS, PAIR, Search
from map_em.calibrated.trends import Relation, Trends, as_beta
from map_em.errors import InputError, ModelWarning
from map_em.notes import note
from map_em.options import Options
from map_em.parallel import Progress, silent
from map_em.vecm.lags import choose_full_lags, depend_on_spreads, fixed_lags
from map_em.vecm.outliers import without_outliers
from map_em.vecm.system import Lags, System

#: A bootstrap serves later steps while more than this share of its series remains.
FRESH = 0.9


@dataclass(frozen=True)
class Step:
    """The candidate that was chosen, as a relation too, and what it was chosen beside.

    ``others`` are the weights and p-values of the near misses, and ``maxima`` is as in `Null`.
    ``lags`` are those that the step settles for the fit, if any.
    """

    candidate: Candidate
    relation: Relation
    others: list[tuple[Array, float]]
    maxima: Array
    lags: Lags | None = None


def _on_all(values: Array, search: Search, base: Array) -> Array:
    """Put values for the series of ``search`` into a copy of ``base``, which has all series."""
    whole = base.copy()
    whole[search.columns] = values
    return whole


def _weights(search: Search, system: System, earlier: Array, candidate: Candidate) -> Array:
    """Return a candidate's final weights on all series. The system test's need no refit."""
    weights = _on_all(candidate.weights, search, np.zeros(system.n_series))
    return weights if candidate.kind == DENSE else refined(system, earlier, weights)


def _identity_steps(search: Search, system: System) -> list[Step]:
    """Return a step for each identity that does not use a series which an earlier one took."""
    steps: list[Step] = []
    for found, strength in identities(search):
        weights = _on_all(found, search, np.zeros(system.n_series))
        if not weights[[step.relation.pivot for step in steps]].any():
            candidate = Candidate(PAIR if np.count_nonzero(found) == 2 else CLOSE, found, strength)
            relation = Relation(weights, pivot(system, weights), exact=True)
            steps.append(Step(candidate, relation, [(weights, candidate.p_value)], np.empty(0)))
    return steps


def _system_lags(system: System, group: Array) -> Lags | None:
    """Choose any lags for the estimates of a dense relation, from the levels of its ``group``.

    The system test does not use them.
    """
    order = choose_full_lags(without_outliers(group), system.terms).order
    return fixed_lags(order, system.panel.shape) if order else None


def _steps(
    system: System,
    trends: Trends,
    auto_lags: bool,
    levels: list[float],
    bootstrap: Callable[[Search], Null],
) -> Iterator[Step]:
    """Yield the identities and then the other steps, each as if all earlier ones were accepted."""
    order, null = system.lags.order, None
    relations: list[Relation] = []
    while (search := trends.search(relations, system.lags)) and (
        exact := _identity_steps(search, system)
    ):
        relations += [step.relation for step in exact]
        yield from exact
    if not search:
        return
    note_collinearity(search)
    widest = search.system.panel[:, max(search.data.members, key=len)]
    while search:
        if null is None or len(search.columns) <= FRESH * len(null.search.columns):
            lags = lags_for(search) if auto_lags else fixed_lags(order, search.system.panel.shape)
            orders = _on_all(np.array(lags.orders), search, np.array(system.lags.orders))
            system = replace(system, lags=Lags(tuple(orders.tolist()), lags.full))
            search = search.with_lags(lags)
            null = bootstrap(search)
        if not (candidates := ranked(search, null, levels)):
            return
        best = choose(candidates, search, null, levels)
        earlier = as_beta([one for one in relations if not one.exact], system.n_series)
        fitted = partial(_weights, search, system, earlier)
        others = [(fitted(x), x.p_value) for x in near_misses(candidates)]
        weights = fitted(best)
        if best.kind == DENSE:
            settled = _system_lags(system, widest) if auto_lags else None
        else:
            settled = None if relations or depend_on_spreads(system.panel) else system.lags
        relations.append(Relation(weights, pivot(system, weights)))
        yield Step(best, relations[-1], others, null.maxima, settled)
        search = trends.search(relations, system.lags)


def _counts_by_kind(found: list[Candidate]) -> Array:
    """Number candidates within their kind, so that true pairs do not pay for false baskets."""
    kinds = np.array([one.kind for one in found])
    return np.tril(kinds[:, None] == kinds).sum(axis=1)


def _false_shares(found: list[Candidate]) -> Array:
    """Return the expected share of false findings if the search were cut off after each one."""
    expected = np.exp([-one.strength for one in found]) / _counts_by_kind(found)
    return np.minimum(np.maximum(expected, [one.own_p_value for one in found]), 1)


def _strengths_needed(found: list[Candidate], fdr: float) -> Array:
    """Undo `_false_shares`."""
    strengths, own = np.reshape([(one.strength, one.own_p_value) for one in found], (-1, 2)).T
    with np.errstate(divide="ignore"):
        return np.maximum(-np.log(_counts_by_kind(found)), strengths + np.log(own)) - np.log(fdr)


def _q_values(found: list[Candidate]) -> Array:
    """Return the least false discovery rate at which each candidate would be accepted."""
    return np.minimum.accumulate(_false_shares(found)[::-1])[::-1]


def _is_worth_going_on(steps: list[Step], level: float, fdr: float | None) -> bool:
    """Say whether a later step could still pass, or carry the last one."""
    if steps[-1].candidate.p_value <= max(level, LOOK_AHEAD):
        return True
    # Later steps can carry an earlier one over a false discovery rate, so look to twice that.
    found = [step.candidate for step in steps]
    return fdr is not None and bool(_false_shares(found)[-1] <= min(2 * fdr, 0.99))


def _passed(steps: list[Step], level: float, fdr: float | None) -> int:
    """Count the first steps that pass at the ``level``, or else at the false discovery rate."""
    found = [step.candidate for step in steps]
    if fdr is not None:
        return leading(_q_values(found) <= fdr)
    return leading(pooled(np.array([one.p_value for one in found])) <= level)


def _in_data_units(system: System, weights: list[Array]) -> Array:
    """Return standardised ``weights`` as columns on the series as they are."""
    columns = np.column_stack([np.empty((system.n_series, 0)), *weights])
    return columns / system.typical_change[:, None]


def _evidence(
    system: System, steps: list[Step], rank: int, level: float, fdr: float | None
) -> Evidence:
    """Return the record of all ``steps``, of which the first ``rank`` are accepted."""
    found = [step.candidate for step in steps]
    p_values = np.array([one.p_value for one in found])
    strengths = np.array([one.strength for one in found])

    if fdr is None:
        needed = np.full(len(steps), critical_strength(level))
    else:
        needed = _strengths_needed(found, fdr)
    passed = _passed(steps, level, fdr)
    needed[:passed] = np.minimum(needed, strengths)[:passed]  # a carried step needs what it has

    most_draws = max((len(step.maxima) for step in steps), default=0)
    null = np.full((len(steps), most_draws), np.nan)
    for row, step in zip(null, steps, strict=True):
        row[: len(step.maxima)] = step.maxima

    near = steps[rank].others if rank < len(steps) else []
    return Evidence(
        p_values=p_values[:rank],
        step_score=strengths,
        step_critical=needed,
        step_p_value=p_values,
        step_pooled_p_value=pooled(p_values),
        step_q_value=_q_values(found),
        step_kind=np.array([KINDS[one.kind] for one in found], dtype=str),
        step_accepted=np.arange(len(steps)) < rank,
        step_null=null,
        near_weights=_in_data_units(system, [weights for weights, _ in near]),
        near_p_values=np.array([p_value for _, p_value in near]),
    )


def find_relations(
    system: System,
    options: Options,
    *,
    auto_lags: bool,
    groups: tuple[Array, ...],
    level: float,
    fdr: float | None,
    rank: int | None,
    random_seed: int | None,
    progress: Progress = silent,
    has_factors: bool = False,
) -> tuple[System, Array, Evidence]:
    """Return the system with its final lags, the relations as columns of beta, and the evidence.

    With ``rank``, the best candidates are accepted until there are that many, significant or not.
    The search works in standardised units, and all weights leave it through `_in_data_units`.
    """
    rng = np.random.default_rng(random_seed)
    scaled = system.standardised()
    bootstrap = partial(Null, rng=rng, max_draws=options.max_null_draws, progress=progress)
    levels = [level, *USUAL_LEVELS]
    if fdr is not None:  # its cut-off lies where p-values are large, and needs the draws too
        levels += [0.3, 0.9]
    trends = Trends(scaled.without_lags(), groups, options, has_factors)
    limit = system.n_obs // 3

    steps: list[Step] = []
    for step in _steps(scaled, trends, auto_lags, levels, bootstrap):
        steps.append(step)
        progress("relations")
        if len(steps) > (limit if rank is None else rank):
            break
        if rank is None and not _is_worth_going_on(steps, level, fdr):
            break

    passed = _passed(steps, level, fdr)
    if rank is None and passed > limit:
        note(
            f"The search stopped at {limit} relations, all that {system.n_obs} rows allow.",
            ModelWarning,
        )
    if rank is not None and len(steps) < rank:
        raise InputError(f"rank={rank} is more than the {len(steps)} candidates here.")
    rank = min(passed, limit) if rank is None else rank

    beta = _in_data_units(system, [step.relation.weights for step in steps[:rank]])
    evidence = _evidence(system, steps, rank, level, fdr)
    if auto_lags:  # those of a dense relation come last, and a short panel's need the spreads
        settled = [step.lags for step in steps[: max(rank, 1)] if step.lags]
        lags = settled[-1] if settled else robust_lags(system.panel, system.terms, beta)
        system = replace(system, lags=lags)
    return system, beta, evidence
