"""Rank all pairs by the evidence that their spread reverts."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.alone import own_half_lives
from map_em.calibrated.identities import with_identities
from map_em.calibrated.lags import lags_for
from map_em.calibrated.null import Null
from map_em.calibrated.overlaps import OverlapPrepared, Overlaps, OverlapSearch
from map_em.calibrated.prepared import Prepared
from map_em.calibrated.relations import pivot, refined
from map_em.calibrated.search import PAIR, Scored, Search
from map_em.parallel import Progress, single_threaded_blas
from map_em.vecm.lines import line_does_as_well
from map_em.vecm.outliers import exact_weights
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms

#: The fewest pairs that are scored in full, and the bootstrap panels behind their q-values.
FEWEST, DRAWS = 300, 64
#: The prior on the expected number of true pairs is log-uniform, from this to the number of series.
RAREST = 0.1
#: A series clearly reverts when its Bayes factor is this many times the number of series.
CLEARLY = 100
#: Pairs up to this q-value are checked against a straight line.
SIGNIFICANT = 0.05


@dataclass(frozen=True)
class Pairs:
    """Pairs, best first. The spread is ``series[:, 0] - hedge_ratio * series[:, 1]``.

    ``stationary`` lists the series that clearly revert on their own. ``straight`` lists the
    other significant pairs in which a straight line could replace the second series.
    """

    series: Array
    hedge_ratio: Array
    half_life: Array
    probability: Array
    q_value: Array
    stationary: Array
    straight: Array


def rank_pairs(
    panel: Array,
    groups: tuple[Array, ...],
    random_seed: int | None,
    progress: Progress,
    terms: Terms | None = None,
    partners: Array | None = None,
    overlaps: Overlaps | None = None,
) -> Pairs:
    """Score the most promising pairs within ``groups``, on the data and on bootstrap panels.

    With ``partners``, only the pairs that have one of those series are listed and paid for. With
    ``overlaps``, the panel has stand-ins in its gaps, and each pair is scored on its own rows.
    """
    with single_threaded_blas():
        search, found, probabilities = _scored(panel, groups, terms or Terms(), partners, overlaps)
        # One task mostly runs Python and the other mostly compiled code, so they overlap well.
        tasks = (
            partial(_q_values, search, found.scores, random_seed, progress),
            partial(_spreads, search, found),
        )
        q_values, spreads = search.map(lambda task: task(), tasks)
        alone = search.judge(search.columns[:, None]).scores
    series = spreads.series
    first, second = (spreads.weights / np.diff(panel, axis=0).std(axis=0)[series]).T
    stationary = np.flatnonzero(alone > np.log(CLEARLY * panel.shape[1]))
    good = (q_values <= SIGNIFICANT) & ~np.isin(series[:, 0], stationary)
    straight = series[good & spreads.is_straight]
    lives = spreads.half_life
    return Pairs(series, -second / first, lives, probabilities, q_values, stationary, straight)


def likely_pairs(
    panel: Array, groups: tuple[Array, ...], terms: Terms
) -> tuple[Array, Array, Array]:
    """Return the pairs of `rank_pairs`, their probabilities, and their log shares of the prior."""
    if max(map(len, groups), default=0) < 2:
        return np.empty((0, 2), int), np.empty(0), np.empty(0)
    search, found, probabilities = _scored(panel, groups, terms, None, None)
    log_prior, total = np.zeros(len(found.sets)), 0.0
    for group in search.data.groups:
        matches = found.sets[..., None] == group.series
        inside = matches.any(axis=2).all(axis=1)
        log_prior[inside] = group.log_prior[*matches[inside].argmax(axis=2).T]
        total += np.tril(np.exp(group.log_prior), -1).sum(dtype=float)
    return found.sets, probabilities, log_prior - np.log(total)


def _scored(
    panel: Array,
    groups: tuple[Array, ...],
    terms: Terms,
    partners: Array | None,
    overlaps: Overlaps | None,
) -> tuple[Search, Scored, Array]:
    """Return the search for the pairs that were asked for, those pairs, and their probabilities.

    A probability rests on all pairs, since any of them may be the better pair that explains it.
    """
    size = panel.shape[1]
    system = System(panel, terms, Lags.uniform(0, size)).standardised()

    def search_for(partners: Array | None) -> Search:
        scope = max(FEWEST, size), np.arange(size), (PAIR,)
        if overlaps is None:
            return Search(system, Prepared(system, groups, partners=partners), *scope)
        return OverlapSearch(system, OverlapPrepared(system, groups, overlaps, partners), *scope)

    search = search_for(None)
    search = asked = search.with_lags(lags_for(search))
    found = search.run()[PAIR]
    if partners is not None:
        asked = search_for(partners).with_lags(search.system.lags)
        others = found.only(np.flatnonzero(~np.isin(found.sets, partners).any(axis=1)))
        parts = zip(asked.run()[PAIR][:3], others[:3], strict=True)
        scores, sets, weights = map(np.concatenate, parts)
        found = Scored(scores, sets, weights)
    found = _best_first(_with_copies(search, found))
    found = _best_first(found._replace(scores=_given_better_pairs(*found[:2], search)))
    listed = np.isin(found.sets, search.columns if partners is None else partners).any(axis=1)
    return asked, found.only(np.flatnonzero(listed)), _probabilities(found.scores, search)[listed]


def _with_copies(search: Search, found: Scored) -> Scored:
    """Refit the pairs that hold exactly in most of their rows."""
    scores, weights = found.scores.copy(), found.weights.copy()
    for places, system, members in search.systems_of(found.sets):
        part = Scored(scores[places], members, weights[places])
        levels = system.without_lags().net_levels.T
        scores[places], _, weights[places], _ = with_identities(system, levels, part)[0]
    return Scored(scores, found.sets, weights)


def _best_first(found: Scored) -> Scored:
    return found.only(np.argsort(-found.scores, kind="stable"))


def _q_values(search: Search, scores: Array, random_seed: int | None, progress: Progress) -> Array:
    null = Null(search, np.random.default_rng(random_seed), DRAWS, progress)
    null.extend({PAIR: DRAWS})
    shares = np.exp(-null.strength(PAIR, scores)) / np.arange(1, len(scores) + 1)
    return np.minimum.accumulate(np.minimum(shares, 1)[::-1])[::-1]


class _Spreads(NamedTuple):
    """Pairs with the series that adjusts first, and flags for those that a line does as well as."""

    series: Array
    weights: Array
    half_life: Array
    is_straight: Array


def _spreads(search: Search, found: Scored) -> _Spreads:
    series = found.sets.copy()
    weights = np.empty(found.sets.shape)
    half_lives, is_straight = np.empty(len(series)), np.empty(len(series), bool)
    for places, system, members in search.systems_of(found.sets):
        beta = _refined_pairs(system, members, found.weights[places])
        pivots = np.array([pivot(system, one) for one in beta.T], int)
        order = np.where((pivots == members[:, 0])[:, None], [0, 1], [1, 0])
        series[places] = np.take_along_axis(found.sets[places], order, axis=1)
        members = np.take_along_axis(members, order, axis=1)
        weights[places] = np.take_along_axis(beta.T, members, axis=1)
        half_lives[places] = own_half_lives(system, beta)
        is_straight[places] = line_does_as_well(system, beta, members[:, 0])
    return _Spreads(series, weights, half_lives, is_straight)


def _refined_pairs(system: System, pairs: Array, weights: Array) -> Array:
    """Return their weights on all series, as columns."""
    beta = np.zeros((len(pairs), system.n_series))
    none = np.empty((system.n_series, 0))
    for spread, pair, own in zip(beta, pairs, weights, strict=True):
        spread[pair] = own
        if exact_weights(system.series[pair], own) is None:
            spread[:] = refined(system, none, spread)
    return beta.T


def _given_better_pairs(scores: Array, series: Array, search: Search) -> Array:
    """Lower the scores, given best first, of pairs that only borrow from a better pair.

    A series a that is tied to b has shocks that fade, so its spread with any c looks as if it
    reverted a little. But then a and c are tied only if b and c are. So with the probability of
    (a, b), the Bayes factor of (a, c) gives way to that of (b, c) if that is smaller.
    """
    sure = _probabilities(scores, search)
    own = search.judge(series).scores
    best = np.full(search.system.n_series, len(series))
    np.minimum.at(best, series, np.arange(len(series))[:, None])
    lowered = scores.copy()
    for shared, other in (series.T, series.T[::-1]):
        rows = np.flatnonzero(best[shared] < np.arange(len(series)))
        better = best[shared[rows]]
        partners = series[better].sum(axis=1) - shared[rows]
        loss = np.fmin(search.judge(np.c_[partners, other[rows]]).scores - own[rows], 0)
        with np.errstate(divide="ignore"):
            kept = np.logaddexp(np.log1p(-sure[better]), np.log(sure[better]) + loss)
        lowered[rows] = np.minimum(lowered[rows], scores[rows] + kept)
    return lowered


def _probabilities(scores: Array, search: Search) -> Array:
    """Return each pair's posterior probability, learning from all of them how common pairs are.

    A pair's prior odds are its share of the prior weight times a common rate, which plays the part
    of the paper's theta. Pairs that were not shortlisted count as unrelated.
    """
    below = [
        group.log_prior[np.tri(len(group.series), k=-1, dtype=bool)] for group in search.data.groups
    ]
    log_prior = np.concatenate(below)
    counts, edges = np.histogram(log_prior[log_prior > -np.inf], 200)
    weights = np.exp(0.5 * (edges[1:] + edges[:-1]))
    rates = np.geomspace(RAREST, search.system.n_series, 40)[:, None] / (counts @ weights)
    log_odds = np.log(rates) + scores
    with_pair = np.logaddexp(0, log_odds)
    fits = with_pair.sum(axis=1) - np.log1p(rates * weights) @ counts
    posterior = np.exp(fits - fits.max())
    return np.minimum(posterior @ np.exp(log_odds - with_pair) / posterior.sum(), 1)
