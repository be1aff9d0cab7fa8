"""Find relations one at a time, and decide how many of them to believe.

Each step searches what the relations so far leave of the panel, and compares its best candidate
with the bootstrap. The steps are the same at all the usual levels; only the cut-off differs.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.evidence import USUAL_LEVELS, Evidence
from map_em.calibrated.lags import lags_for, robust_lags
from map_em.calibrated.null import Null, critical_strength, p_value
from map_em.calibrated.paths import padded
from map_em.calibrated.relations import pivot, sparsest
from map_em.calibrated.search import DENSE, KINDS, PAIR, SINGLE, Scored, Search
from map_em.calibrated.trends import Responses, Trends, remaining_groups
from map_em.errors import InputError, ModelWarning
from map_em.options import Options
from map_em.parallel import Progress, silent
from map_em.vecm.lags import depend_on_spreads, fixed_lags
from map_em.vecm.system import Lags, System

#: The number of sparse near misses that are reported.
NEAR_MISSES = 5
#: A bootstrap serves later steps while more than this share of its series remains.
FRESH = 0.9
#: A sparser candidate is preferred when it has this share of the greatest strength.
CLOSE_ENOUGH = 0.7
#: With a false discovery rate, the search goes on to this multiple of it: later steps can help.
LOOK_AHEAD = 2


@dataclass(frozen=True)
class Candidate:
    """Series, numbered as in their search, and the evidence that they form a relation.

    ``strength`` and ``margin`` are as in `Null`. ``own_p_value`` is the
    share of chance candidates of its kind that score higher.
    """

    kind: int
    series: Array
    strength: float
    margin: float
    p_value: float
    own_p_value: float


@dataclass(frozen=True)
class Step:
    """A candidate beside the bootstrap, its weights, and the lags at the time."""

    candidate: Candidate
    weights: Array
    maxima: Array
    lags: Lags


def _ranked(found: dict[int, Scored], null: Null) -> list[Candidate]:
    """Return the best few candidates of each kind, strongest first."""
    candidates = []
    for kind in found.keys() & null.tails.keys():
        scored, tail = found[kind], null.tails[kind]
        for index in np.argsort(-scored.scores)[:NEAR_MISSES]:
            score = scored.scores[index]
            strength = float(null.strength(kind, score))
            own = float(np.exp(tail.log_count(score))) / tail.per_draw
            candidates.append(
                Candidate(
                    kind,
                    scored.series(index),
                    strength,
                    null.margin(kind, score),
                    p_value(strength),
                    own,
                )
            )
    return sorted(candidates, key=lambda one: -one.strength)


def _choice(ranked: list[Candidate], search: Search, levels: list[float]) -> Candidate:
    """Pick among the candidates that pass the same levels as the strongest.

    Identities go first, while all their series are still there. Otherwise the best one wins, unless
    a part of it does nearly as well. A pair that passes has already beaten its own two series.
    """
    level = min((level for level in levels if level >= ranked[0].p_value), default=0)
    passing = [one for one in ranked if one.p_value <= level] or ranked[:1]
    paired = {series for one in passing if one.kind == PAIR for series in one.series}
    passing = [one for one in passing if one.kind != SINGLE or one.series[0] not in paired]
    exact = search.judge(padded([one.series for one in passing])).exact
    exact &= [one.kind != DENSE for one in passing]
    best = passing[np.lexsort(np.array([[one.margin for one in passing], exact]))[-1]]
    parts = [
        one
        for one in passing
        if np.isin(one.series, best.series).all() and one.margin >= CLOSE_ENOUGH * best.margin
    ]
    return min(parts, key=lambda one: len(one.series), default=best)


def _near_misses(trends: Trends, ranked: list[Candidate]) -> list[tuple[Array, float]]:
    """Return the weights and p-values of the best sparse candidates, and of the best dense one."""
    distinct: dict[tuple[int, ...], Candidate] = {}
    for one in ranked:
        if one.kind == DENSE or sum(kept.kind != DENSE for kept in distinct.values()) < NEAR_MISSES:
            distinct.setdefault(tuple(one.series), one)
    weights = trends.search.judge(padded(list(distinct))).weights
    return [
        (trends.weights(one.series, row[: len(one.series)]), one.p_value)
        for one, row in zip(distinct.values(), weights, strict=True)
    ]


def _steps(
    system: System,
    groups: tuple[Array, ...],
    auto_lags: bool,
    levels: list[float],
    options: Options,
    bootstrap: Callable[[Search], Null],
) -> Iterator[tuple[Step, Callable[[], list[tuple[Array, float]]]]]:
    """Yield steps, each as if all earlier ones were accepted, with a way to get its near misses."""
    beta, pivots, null = np.empty((system.n_series, 0)), np.empty(0, int), None
    order = system.lags.order
    # One more series in a basket must bring a little more than the luckiest would.
    penalty = np.log(max(map(len, groups))) + 2
    trends_of = partial(
        Trends.of,
        max_basket=options.max_basket,
        penalty=penalty,
        threads=options.threads,
        responses=Responses(system.without_lags()),
    )
    while remaining := remaining_groups(system, groups, beta, pivots):
        trends = trends_of(system, remaining, beta, pivots)
        if null is None or len(trends.columns) <= FRESH * null.search.system.n_series:
            shape = trends.search.system.panel.shape
            lags = lags_for(trends.search) if auto_lags else fixed_lags(order, shape)
            trends = trends.with_lags(lags)
            system, null = trends.system, None
        found = trends.search.run()
        null = null or bootstrap(trends.search)
        ranked = _ranked(found, null)
        while null.refine([(one.kind, one.p_value) for one in ranked], levels):
            ranked = _ranked(found, null)
        if not ranked:
            return
        candidate = _choice(ranked, trends.search, levels)
        series, weights = sparsest(trends.search, candidate.series, candidate.kind)
        weights = trends.weights(series, weights)
        step = Step(candidate, weights, null.maxima, system.lags)
        yield step, partial(_near_misses, trends, ranked)
        beta = np.c_[beta, weights]
        pivots = np.append(pivots, pivot(system, weights, trends.columns[series]))


def _counts_by_kind(found: list[Candidate]) -> Array:
    """Number candidates within their kind, so that true pairs do not pay for false baskets."""
    kinds = np.array([one.kind for one in found])
    return np.tril(kinds[:, None] == kinds).sum(axis=1)


def _false_shares(found: list[Candidate]) -> Array:
    """Return the expected share of false findings if the search were cut off after each one."""
    expected = np.exp([-one.strength for one in found]) / _counts_by_kind(found)
    return np.minimum(np.maximum(expected, [one.own_p_value for one in found]), 1)


def _strengths_needed(found: list[Candidate], fdr: float, passed: int) -> Array:
    """Undo `_false_shares`. A step that later ones carry over the line needs what it has."""
    strengths, own = np.reshape([(one.strength, one.own_p_value) for one in found], (-1, 2)).T
    with np.errstate(divide="ignore"):
        needed = np.maximum(-np.log(_counts_by_kind(found)), strengths + np.log(own)) - np.log(fdr)
    needed[:passed] = np.minimum(needed, strengths)[:passed]
    return needed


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
) -> tuple[System, Array, Evidence]:
    """Return the system with its final lags, the relations as columns of beta, and the evidence.

    With ``rank``, the best candidates are accepted until there are that many, significant or not.
    The search works in standardised units, and all weights leave it through ``in_data_units``.
    """

    def in_data_units(weights: list[Array]) -> Array:
        columns = np.column_stack([np.empty((system.n_series, 0)), *weights])
        return columns / system.typical_change[:, None]

    bootstrap = partial(
        Null,
        rng=np.random.default_rng(random_seed),
        max_draws=options.max_null_draws,
        progress=progress,
    )
    levels, limit = [level, *USUAL_LEVELS], system.n_obs // 3
    if fdr is not None:  # its cut-off lies where p-values are large, and needs the draws too
        levels += [0.3, 0.9]
    kept = limit if rank is None else rank
    steps: list[Step] = []
    found: list[Candidate] = []
    misses: list[list[tuple[Array, float]]] = []
    for step, near_misses in _steps(
        system.standardised(), groups, auto_lags, levels, options, bootstrap
    ):
        found.append(step.candidate)
        sure = step.candidate.p_value <= level if fdr is None else _false_shares(found)[-1] <= fdr
        # Only a step that may fail needs its near misses. Its search is too large to keep.
        misses.append([] if sure and len(found) <= kept else near_misses())
        steps.append(step)
        del near_misses
        progress("relations")
        going = step.candidate.p_value <= max(level, *USUAL_LEVELS)
        going |= fdr is not None and bool(_false_shares(found)[-1] <= min(LOOK_AHEAD * fdr, 0.99))
        if len(steps) > kept or (rank is None and not going):
            break
    p_values = np.array([one.p_value for one in found])
    q_values = np.minimum.accumulate(_false_shares(found)[::-1])[::-1]
    passed = int(np.cumprod(p_values <= level if fdr is None else q_values <= fdr).sum())
    if rank is None and passed > limit:
        message = f"The search stopped at {limit} relations, all that {system.n_obs} rows allow."
        warnings.warn(message, ModelWarning, stacklevel=2)
    if rank is not None and len(steps) < rank:
        raise InputError(f"rank={rank} is more than the {len(steps)} candidates here.")
    rank = min(passed, limit) if rank is None else rank
    beta = in_data_units([step.weights for step in steps[:rank]])
    near = misses[rank] if rank < len(steps) else []
    null = np.full((len(steps), max((len(step.maxima) for step in steps), default=0)), np.nan)
    for row, step in zip(null, steps, strict=True):
        row[: len(step.maxima)] = step.maxima
    evidence = Evidence(
        p_values=p_values[:rank],
        step_score=np.array([one.strength for one in found]),
        step_critical=np.full(len(steps), critical_strength(level))
        if fdr is None
        else _strengths_needed(found, fdr, passed),
        step_p_value=p_values,
        step_q_value=q_values,
        step_kind=np.array([KINDS[one.kind] for one in found], dtype=str),
        step_accepted=np.arange(len(steps)) < rank,
        step_null=null,
        near_weights=in_data_units([weights for weights, _ in near]),
        near_p_values=np.array([p_value for _, p_value in near]),
    )
    if auto_lags:  # the first step chose them too, but without knowing the spreads
        known = steps and not depend_on_spreads(system.panel)
        lags = steps[0].lags if known else robust_lags(system.panel, system.terms, beta)
        system = replace(system, lags=lags)
    return system, beta, evidence
