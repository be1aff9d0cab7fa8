"""The compiled sweep over a block's slots, each in the coordinates of its own set of series.

A slot is a *row* with room for the block's weights and loadings, and then its mark. It fills the
start of each part. What an empty slot has as weights and loadings means nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop, needed_by
from map_em.loops import combination, dot, orthogonalise
from pm_bvecm.posterior.joint.algebra import mixed_rows, put, transposed, within
from pm_bvecm.posterior.joint.moves import choose, move
from pm_bvecm.posterior.joint.relation import (
    SPEED,
    Lengths,
    Likelihood,
    Relation,
    Relations,
    SlotPrior,
    normalise,
    outside,
    take_out,
)

#: Log odds this much higher rule out "empty".
SURE = 500.0
#: The length of a mark, and the place of the speed in a row, counted from its end.
MARK = 2
ROW_SPEED = SPEED - MARK


class Layout(NamedTuple):
    """A block's sets of series. Each has coordinates in which its changes are uncorrelated.

    Attributes
    ----------
    firsts, sizes
        Where each set's slots start among the block's, and the number of its series.
    bases, lifts
        By set, a row for each coordinate with the block's weights, and with its standardised
        loadings. The terms follow the coordinates in ``bases``, and the other rows are zero.
    priors, log_odds
        By set, the fields of a `SlotPrior`, and the odds of a slot being filled, which go by the
        number of others of its size that are.
    metrics
        The covariances of the block's changes and of its levels.
    patterns
        Arbitrary weights on each slot's series, which leave a trend that all of them share. Slots
        can be filled together only if these are independent, so a - b, b - c and a - c never count
        as three.
    """

    firsts: Array
    sizes: Array
    bases: Array
    lifts: Array
    priors: Array
    log_odds: Array
    metrics: Array
    patterns: Array


class _Chain(NamedTuple):
    """One chain's slots, by slot.

    ``rows`` are in their sets' coordinates, and ``weights`` and ``loadings`` in the block's.
    ``in_likelihood`` flags those whose effect has been taken out of the block's likelihood, and
    ``counts`` has the number of filled slots of each size, in all blocks.
    """

    rows: Array
    weights: Array
    loadings: Array
    in_likelihood: Array
    counts: Array


class _SetView(NamedTuple):
    """All that a move within one set needs, in that set's coordinates.

    ``log_odds`` of a slot being filled go by the number of the set's other slots that are.
    """

    data: Likelihood
    lengths: Lengths
    prior: SlotPrior
    log_odds: Array


@loop
def _relation_in(row: Array, view: _SetView, layout: Layout) -> Relation:
    """Return views of a row's three parts."""
    n_series, n_regressors = view.data.slopes.shape
    first_loading = layout.bases.shape[1]
    return Relation(row[:n_regressors], row[first_loading : first_loading + n_series], row[-MARK:])


@loop
def _move_set(
    rng: np.random.Generator, view: _SetView, layout: Layout, rows: Array, passes: int
) -> None:
    """Move each of a set's ``rows`` in turn, so many times."""
    n_series, n_regressors = view.data.slopes.shape
    filled = np.empty(len(rows), np.int64)
    for turn in range(passes * len(rows)):
        moving, n_others = turn % len(rows), 0
        for slot in range(len(rows)):
            if rows[slot, ROW_SPEED] and slot != moving:
                filled[n_others] = slot
                n_others += 1
        others = Relations(
            np.empty((n_others, n_regressors)),
            np.empty((n_others, n_series)),
            np.empty((n_others, MARK)),
        )
        for other in range(n_others):
            relation = _relation_in(rows[filled[other]], view, layout)
            put(relation.weights, others.weights[other])
            put(relation.loadings, others.loadings[other])
            put(relation.mark, others.marks[other])

        relation = _relation_in(rows[moving], view, layout)
        move(rng, view.data, view.lengths, view.prior, view.log_odds[n_others], relation, others)
        for other in range(n_others):
            relation = _relation_in(rows[filled[other]], view, layout)
            put(others.weights[other], relation.weights)
            normalise(relation.weights, relation.loadings)


@loop
def _room(patterns: Array, filled: Array, first: int, last: int) -> int:
    """Return how many of the slots from ``first`` to ``last`` can be filled beside the others."""
    rows, room = np.zeros(patterns.shape), 0
    for slot in range(len(rows)):
        if first <= slot < last or filled[slot]:
            put(patterns[slot], rows[slot])
            room -= filled[slot]
    factor = orthogonalise(rows)
    for slot in range(len(rows)):
        room += factor[slot, slot] > 0
    return room


@loop
def _view_of(data: Likelihood, chain: _Chain, layout: Layout, number: int) -> _SetView:
    """Return the view of the set with that ``number``, whose relations have been lifted."""
    n_series = layout.sizes[number]
    n_terms = layout.bases.shape[1] - layout.lifts.shape[1]
    basis = layout.bases[number, : n_series + n_terms]
    lift = layout.lifts[number, :n_series]
    slopes = np.empty((n_series, len(basis)))
    for series in range(n_series):
        on_block = combination(data.slopes, lift[series])
        for column in range(len(basis)):
            slopes[series, column] = dot(on_block, basis[column])
    overlaps = transposed(mixed_rows(basis, transposed(mixed_rows(lift, data.overlaps))))
    own_data = Likelihood(
        within(data.grams, basis), slopes, within(data.precisions, lift), overlaps
    )

    apart = layout.metrics
    for slot in range(len(chain.rows)):
        if chain.in_likelihood[slot]:
            apart = outside(apart, chain.weights[slot : slot + 1])
    lengths = Lengths(within(layout.metrics, basis[:n_series]), within(apart, basis[:n_series]))

    first = layout.firsts[number]
    last = layout.firsts[number + 1]
    log_odds = layout.log_odds[number, chain.counts[n_series] :].copy()
    for rank in range(_room(layout.patterns, chain.in_likelihood, first, last), last - first):
        log_odds[rank] = -np.inf
    slowest, fastest, size, slack, has_mean, n_obs, must_close = layout.priors[number]
    prior = SlotPrior(slowest, fastest, size, slack, has_mean, n_obs, must_close)
    return _SetView(own_data, lengths, prior, log_odds)


@loop
def _lift(data: Likelihood, chain: _Chain, layout: Layout, number: int) -> None:
    """Take a set's relations out of the block, and leave its rows as they are."""
    for slot in range(layout.firsts[number], layout.firsts[number + 1]):
        if chain.in_likelihood[slot]:
            take_out(data, chain.weights[slot], chain.loadings[slot], -1.0)
            chain.in_likelihood[slot] = False
            chain.counts[layout.sizes[number]] -= 1


@loop
def _lay(data: Likelihood, chain: _Chain, layout: Layout, number: int) -> None:
    """Put them back as its rows now have them."""
    first_loading = layout.bases.shape[1]
    for slot in range(layout.firsts[number], layout.firsts[number + 1]):
        row = chain.rows[slot]
        put(combination(layout.bases[number], row), chain.weights[slot])
        put(combination(layout.lifts[number], row[first_loading:]), chain.loadings[slot])
        if row[ROW_SPEED]:
            take_out(data, chain.weights[slot], chain.loadings[slot], 1.0)
            chain.in_likelihood[slot] = True
            chain.counts[layout.sizes[number]] += 1


@loop
def _random_rival(rng: np.random.Generator, layout: Layout, number: int) -> int:
    """Return a set that shares a series with the given one, or that one itself if there is none."""
    own_pattern, rival, n_seen = layout.patterns[layout.firsts[number]], number, 0
    for other in range(len(layout.sizes)):
        if other != number and dot(own_pattern, layout.patterns[layout.firsts[other]]):
            n_seen += 1
            if rng.random() * n_seen < 1:
                rival = other
    return rival


@loop
def _swap(
    rng: np.random.Generator, data: Likelihood, chain: _Chain, layout: Layout, number: int
) -> None:
    """Offer a set's relation to a random rival, or take that one's. Each must have a single slot.

    Rivals can explain the same thing, and then neither could be filled while the other is.
    """
    firsts = layout.firsts
    giver, taker = number, _random_rival(rng, layout, number)
    if chain.in_likelihood[firsts[taker]]:
        giver, taker = taker, giver
    n_slots = firsts[giver + 1] - firsts[giver] + firsts[taker + 1] - firsts[taker]
    if n_slots > 2 or not chain.in_likelihood[firsts[giver]] or chain.in_likelihood[firsts[taker]]:
        return

    _lift(data, chain, layout, giver)
    log_ratio, closes, row = 0.0, False, chain.rows[0]
    for one in (giver, taker):  # the ratio is the taker's total importance over the giver's
        view = _view_of(data, chain, layout, one)
        row = chain.rows[firsts[one]].copy()
        tried = _relation_in(row, view, layout)
        log_odds = view.log_odds[0] + SURE
        new_weights = giver != taker
        total = choose(rng, view.data, view.lengths, view.prior, log_odds, tried, new_weights)
        log_ratio = total - log_ratio
        closes = tried.mark[SPEED] > 0 and dot(tried.loadings, tried.weights) < 0
    holder = giver
    if closes and rng.random() < math.exp(log_ratio):
        put(row, chain.rows[firsts[taker]])
        chain.rows[firsts[giver], ROW_SPEED] = 0.0
        holder = taker
    _lay(data, chain, layout, holder)


@needed_by("ranks", "rng d4 d3 d4 d4 d3 l2 l1 l1 d3 d3 d2 d2 d3 d2 l0")
@kernel
def move_block(
    rng: np.random.Generator,
    grams: Array,
    slopes: Array,
    precisions: Array,
    overlaps: Array,
    rows: Array,
    counts: Array,
    firsts: Array,
    sizes: Array,
    bases: Array,
    lifts: Array,
    priors: Array,
    log_odds: Array,
    metrics: Array,
    patterns: Array,
    passes: int,
) -> tuple[Array, Array, Array]:
    """Return the slots' new ``rows``, and their weights and loadings in the block's coordinates.

    The first four arrays are a `Likelihood` for each chain. ``counts`` (chain, size) are the
    filled slots of the other blocks. The rest are the fields of a `Layout`.
    """
    layout = Layout(firsts, sizes, bases, lifts, priors, log_odds, metrics, patterns)
    rows, counts = rows.copy(), counts.copy()
    n_chains, n_slots, _ = rows.shape
    weights = np.empty((n_chains, n_slots, bases.shape[1]))
    loadings = np.empty((n_chains, n_slots, lifts.shape[1]))
    for index in range(n_chains):
        data = Likelihood(grams[index], slopes[index].copy(), precisions[index], overlaps[index])
        none = np.zeros(n_slots, np.bool_)
        chain = _Chain(rows[index], weights[index], loadings[index], none, counts[index])
        for number in range(len(sizes)):
            _lay(data, chain, layout, number)
        for number in range(len(sizes)):
            _lift(data, chain, layout, number)
            own_rows = chain.rows[firsts[number] : firsts[number + 1]]
            _move_set(rng, _view_of(data, chain, layout, number), layout, own_rows, passes)
            _lay(data, chain, layout, number)
            _swap(rng, data, chain, layout, number)
    return rows, weights, loadings
