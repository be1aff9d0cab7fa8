"""The compiled sweep over a block's slots, each in the coordinates of its own set of series.

A slot is a row with room for the block's weights and loadings, and then its marks. It fills the
start of each part. What an empty slot has as weights and loadings means nothing.
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop, needed_by
from map_em.loops import combination, dot, orthogonalise
from pm_bvecm.posterior.joint.algebra import put, within
from pm_bvecm.posterior.joint.moves import (
    SPEED,
    Likelihood,
    choose,
    move,
    normalise,
    outside,
    take_out,
)

#: Log odds this much higher rule out "empty".
SURE = 500.0

#: One chain's slots, their weights and loadings in the block's coordinates, flags for those that
#: are in the block's likelihood, and the number of filled slots of each size.
State = tuple[Array, Array, Array, Array, Array]
#: The arrays of `specification.Layout`.
Layout = tuple[Array, Array, Array, Array, Array, Array, Array, Array]


@loop
def _move_set(
    rng: np.random.Generator,
    data: Likelihood,
    lengths: tuple[Array, Array],
    prior: Array,
    log_odds: Array,
    rows: Array,
    first: int,
    passes: int,
) -> None:
    """Move the slots of one set, whose loadings start at ``first``.

    ``log_odds`` of a slot being filled go by the number of these ``rows`` that are.
    """
    (size, width), filled = data[1].shape, np.empty(len(rows), np.int64)
    for turn in range(passes * len(rows)):
        row, rank = rows[turn % len(rows)], 0
        for one in range(len(rows)):
            if rows[one, SPEED - 2] and one != turn % len(rows):
                filled[rank], rank = one, rank + 1
        others = np.empty((rank, width)), np.empty((rank, size)), np.empty((rank, 2))
        for one in range(rank):
            put(rows[filled[one], :width], others[0][one])
            put(rows[filled[one], first : first + size], others[1][one])
            put(rows[filled[one], -2:], others[2][one])
        slot = row[:width], row[first : first + size], row[-2:]
        move(rng, data, lengths, prior, log_odds[rank], slot, others)
        for one in range(rank):
            put(others[0][one], rows[filled[one]])
            normalise(rows[filled[one], :width], rows[filled[one], first : first + size])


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
def _in_own_terms(
    data: Likelihood, state: State, layout: Layout, one: int
) -> tuple[Likelihood, tuple[Array, Array], Array]:
    """Return what `_move_set` needs for a set whose slots have been lifted."""
    (_, spreads, _, filled, counts), (firsts, sizes, bases, lifts) = state, layout[:4]
    (log_odds, metrics, patterns), members = layout[5:], sizes[one]
    basis, lift = bases[one, : members + bases.shape[1] - lifts.shape[1]], lifts[one, :members]
    cross, odds, apart = (
        np.empty((members, len(basis))),
        log_odds[one, counts[members] :].copy(),
        metrics,
    )
    for series in range(members):
        row = combination(data[1], lift[series])
        for column in range(len(basis)):
            cross[series, column] = dot(row, basis[column])
    for slot in range(len(filled)):
        if filled[slot]:
            apart = outside(apart, spreads[slot : slot + 1])
    for rank in range(
        _room(patterns, filled, firsts[one], firsts[one + 1]), firsts[one + 1] - firsts[one]
    ):
        odds[rank] = -np.inf
    lengths = within(metrics, basis[:members]), within(apart, basis[:members])
    return (within(data[0], basis), cross, within(data[2], lift)), lengths, odds


@loop
def _lift(data: Likelihood, state: State, layout: Layout, one: int) -> None:
    """Take a set's relations out of the block, and leave its ``rows`` as they are."""
    _, spreads, pulls, filled, counts = state
    for slot in range(layout[0][one], layout[0][one + 1]):
        if filled[slot]:
            take_out(data, spreads[slot], pulls[slot], -1.0)
            filled[slot] = False
            counts[layout[1][one]] -= 1


@loop
def _lay(data: Likelihood, state: State, layout: Layout, one: int) -> None:
    """Put them back as its ``rows`` now have them."""
    (rows, spreads, pulls, filled, counts), (firsts, sizes, bases, lifts) = state, layout[:4]
    for slot in range(firsts[one], firsts[one + 1]):
        put(combination(bases[one], rows[slot]), spreads[slot])
        put(combination(lifts[one], rows[slot, bases.shape[1] :]), pulls[slot])
        if rows[slot, SPEED - 2]:
            take_out(data, spreads[slot], pulls[slot], 1.0)
            filled[slot] = True
            counts[sizes[one]] += 1


@loop
def _swap(
    rng: np.random.Generator, data: Likelihood, state: State, layout: Layout, one: int
) -> None:
    """Offer a set's relation to a random set that shares a series, or take that one's.

    Such sets can explain the same thing, and then neither could be filled while the other is.
    """
    rows, (firsts, patterns), other, seen = state[0], (layout[0], layout[7]), one, 0
    for number in range(len(firsts) - 1):
        if number != one and dot(patterns[firsts[one]], patterns[firsts[number]]):
            seen += 1
            other = number if rng.random() * seen < 1 else other
    if state[3][firsts[other]]:
        one, other = other, one
    slots = firsts[one + 1] - firsts[one] + firsts[other + 1] - firsts[other]
    if slots > 2 or not state[3][firsts[one]] or state[3][firsts[other]]:
        return
    _lift(data, state, layout, one)
    gain, tried, first = 0.0, rows[0], layout[2].shape[1]
    for number in (one, other):
        own, lengths, odds = _in_own_terms(data, state, layout, number)
        tried, (size, width) = rows[firsts[number]].copy(), own[1].shape
        slot = tried[:width], tried[first : first + size], tried[-2:]
        gain = choose(rng, own, lengths, layout[4][number], odds[0] + SURE, slot, seen > 0) - gain
    if tried[SPEED - 2] and dot(slot[1], slot[0]) < 0 and rng.random() < math.exp(gain):
        put(tried, rows[firsts[other]])
        rows[firsts[one], SPEED - 2], one = 0.0, other
    _lay(data, state, layout, one)


@needed_by("ranks", "rng d4 d3 d4 d3 l2 l1 l1 d3 d3 d2 d2 d3 d2 l0")
@kernel
def move_block(
    rng: np.random.Generator,
    grams: Array,
    slopes: Array,
    precisions: Array,
    slots: Array,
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
    """Return the new ``slots``, and their weights and loadings in the block's coordinates.

    Arrays go by chain up to ``counts``, the filled slots of each size in the other blocks. The rest
    are those of a `Layout`.
    """
    layout = firsts, sizes, bases, lifts, priors, log_odds, metrics, patterns
    slots, counts, (chains, count, _) = slots.copy(), counts.copy(), slots.shape
    weights, loadings = (
        np.empty((chains, count, bases.shape[1])),
        np.empty((chains, count, lifts.shape[1])),
    )
    for chain in range(chains):
        data = grams[chain], slopes[chain].copy(), precisions[chain]
        state = (
            slots[chain],
            weights[chain],
            loadings[chain],
            np.zeros(count, np.bool_),
            counts[chain],
        )
        for one in range(len(sizes)):
            _lay(data, state, layout, one)
        for one in range(len(sizes)):
            _lift(data, state, layout, one)
            own, lengths, odds = _in_own_terms(data, state, layout, one)
            rows = slots[chain, firsts[one] : firsts[one + 1]]
            _move_set(rng, own, lengths, priors[one], odds, rows, bases.shape[1], passes)
            _lay(data, state, layout, one)
            _swap(rng, data, state, layout, one)
    return slots, weights, loadings
