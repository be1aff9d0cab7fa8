"""The compiled move of the slots that share a set of series.

Weights are so well determined that switching a relation on at given weights would never succeed. So
a move draws candidates for a slot's weights, speed and size, and keeps the present relation as one
of them. It integrates their loadings out, weighs each by its posterior over its proposal, adds
"empty", and picks one. That leaves the posterior as it is, however good or bad the proposal
(Andrieu, Doucet and Holenstein, 2010). A strong relation is seldom beaten, so its loadings are then
drawn given its weights, and its weights given its loadings.

Two slots can also share one strong relation, and then neither could be emptied alone. So where a
slot's loadings resemble those of others, these take its spread into theirs when it leaves, and give
the new one back when it is filled. Pi then changes only by what is new in the slot. The others'
prior decides on the outcome, in a Metropolis step.

Here the series' changes are uncorrelated. A relation is a row of ``weights``, whose part on the
series has length 1, a row of ``loadings`` and a row of ``marks``.
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop
from map_em.loops import combination, dot, subtract
from pm_bvecm.posterior.joint.algebra import factorise, form, solve, solve_back, times
from pm_bvecm.posterior.joint.loadings import SIZE_SPREAD
from pm_bvecm.posterior.joint.proposals import (
    draw_direction,
    log_proposal,
    log_uniform,
    proposals,
)

#: A move weighs this many candidates, and then this many more that keep the chosen weights.
CANDIDATES = (12, 3)
#: The prior has a relation's squared sine to the others to these powers. The first angle is among
#: the spreads' changes, and the second among the spreads themselves.
REPULSION = (3.0, 1.0)
#: The others take over what a spread of a random size would show: up to the rows to this power.
REACH = 1.5
#: The entries of ``prior``, and those of a row of ``marks``. An empty slot has the speed 0.
SLOWEST, FASTEST, SIZE, SLACK, HAS_MEAN, ROWS = range(6)
SPEED, SCATTER = range(2)

#: The weights, loadings and marks of one relation, or the rows of several.
Relation = tuple[Array, Array, Array]


@loop
def _term_precision(prior: Array, term: int, speed: float) -> float:
    """A spread's first value is on the scale of its stationary law."""
    return speed * (2 - speed) if term == 0 and prior[HAS_MEAN] else 1.0


@loop
def _log_terms(prior: Array, weights: Array, size: int, speed: float) -> float:
    """Return the log density of the terms' weights, each Student-t with 4 degrees of freedom."""
    total = 0.0
    for term in range(size, len(weights)):
        precision = _term_precision(prior, term - size, speed)
        total += math.log(precision * 9 / 64) / 2
        total -= 2.5 * math.log1p(precision * weights[term] ** 2 / 4)
    return total


@loop
def _tightening(prior: Array, mark: Array) -> float:
    """Return what a small slack adds to the precision of the actual speed, -beta' alpha."""
    return max(1 / (prior[SLACK] * mark[SPEED]) ** 2 - 1 / mark[SCATTER] ** 2, 0.0)


@loop
def _log_evidence(
    data: tuple[Array, Array, Array], prior: Array, weights: Array, mark: Array, law: Array
) -> float:
    """Return a candidate's log Bayes factor, and put the law of its loadings in ``law``.

    That is a root of their precision, and in the last row their mean in the root's units.
    """
    (gram, cross, precision), size = data, len(law) - 1
    squares, plain, extra = form(gram, weights), mark[SCATTER] ** -2, _tightening(prior, mark)
    for row in range(size):
        law[size, row] = dot(cross[row], weights) - mark[SPEED] * (plain + extra) * weights[row]
        for column in range(row + 1):
            law[row, column] = squares * precision[row, column] + (row == column) * plain
            law[row, column] += extra * weights[row] * weights[column]
    volume = factorise(law[:size])
    solve(law[:size], law[size])
    total = dot(law[size], law[size]) - mark[SPEED] ** 2 * (plain + extra)
    return (total + (size - 1) * math.log(plain) + math.log(plain + extra)) / 2 - volume


@loop
def _choose(
    rng: np.random.Generator,
    data: tuple[Array, Array, Array],
    lengths: tuple[Array, Array],
    prior: Array,
    log_odds: float,
    slot: Relation,
    afresh: bool,
) -> None:
    """Pick a candidate for the ``slot``. Unless ``afresh``, all have its present weights."""
    (weights, loadings, mark), (whole, apart) = slot, lengths
    size, count = len(loadings), CANDIDATES[0] if afresh else CANDIDATES[1]
    tried, marked, law = weights.copy(), mark.copy(), np.empty((size + 1, size))
    roots, volumes = proposals(*data, prior[ROWS]) if afresh else (whole, mark)
    constant = log_odds + log_uniform(size) - log_uniform(len(weights)) - math.log(count)
    # "Empty" has the weight 1, and is the choice until it is beaten.
    so_far, mark[SPEED] = 0.0 if afresh else -np.inf, 0.0
    for number in range(count):
        if number or not marked[SPEED]:
            if afresh:
                draw_direction(rng, roots, size, tried)
            marked[SPEED] = prior[SLOWEST] * (prior[FASTEST] / prior[SLOWEST]) ** rng.random()
            spread = math.exp(SIZE_SPREAD * rng.standard_normal())
            marked[SCATTER] = marked[SPEED] * prior[SIZE] * spread
        weight = _log_evidence(data, prior, tried, marked, law)
        weight += _log_terms(prior, tried, size, marked[SPEED])
        if afresh:
            weight += constant - log_proposal(roots, volumes, tried)
            for metric in range(len(whole)):
                sine = form(apart[metric], tried) / form(whole[metric], tried)
                weight += REPULSION[metric] * math.log(max(sine, 1e-300))
        so_far = np.logaddexp(so_far, weight)
        if rng.random() < math.exp(weight - so_far):
            _put(marked, mark)
            _put(tried, weights)
            for series in range(size):
                loadings[series] = law[size, series] + rng.standard_normal()
            solve_back(law[:size], loadings)


@loop
def _reweigh(
    rng: np.random.Generator,
    data: tuple[Array, Array, Array],
    lengths: tuple[Array, Array],
    prior: Array,
    slot: Relation,
) -> float:
    """Draw the slot's weights given its loadings, and return its part of the Metropolis ratio.

    They are drawn at any length, under a normal law that stands in for their prior.
    """
    (gram, cross, precision), (whole, apart), (weights, loadings, mark) = data, lengths, slot
    size, pull, new = len(loadings), form(precision, loadings), combination(cross, loadings)
    root, ridge = np.empty(gram.shape), np.full(len(gram), _inverse_square(loadings, mark))
    for row in range(len(gram)):
        ridge[row] *= size if row < size else _term_precision(prior, row - size, mark[SPEED]) / 2
        for column in range(row + 1):
            root[row, column] = pull * gram[row, column] + (row == column) * ridge[row]
    factorise(root)
    solve(root, new)
    for row in range(len(new)):
        new[row] += rng.standard_normal()
    solve_back(root, new)
    gain = _log_prior(prior, whole, new, loadings, mark) - _log_prior(prior, whole, *slot)
    for metric in range(len(apart)):
        sines = max(form(apart[metric], new), 1e-300) / max(form(apart[metric], weights), 1e-300)
        gain += REPULSION[metric] * math.log(sines)
    for row in range(len(new)):
        gain += ridge[row] * (new[row] ** 2 - weights[row] ** 2) / 2
    _put(new, weights)
    _normalise(weights, loadings)
    return gain


@loop
def _normalise(weights: Array, loadings: Array) -> None:
    length = math.sqrt(dot(weights[: len(loadings)], weights))
    for row in range(len(weights)):
        weights[row] /= length
    for series in range(len(loadings)):
        loadings[series] *= length


@loop
def _inverse_square(loadings: Array, mark: Array) -> float:
    """Guess one over the weights' squared length, from the loadings that go with it."""
    return dot(loadings, loadings) / (mark[SPEED] ** 2 + len(loadings) * mark[SCATTER] ** 2)


@loop
def _put(values: Array, target: Array) -> None:
    for place in range(len(values)):
        target[place] = values[place]


@loop
def _shares(precision: Array, others: Relation, reach: float) -> Array:
    """Return the ridge regression (series, other) that gives loadings in terms of the ``others``'.

    Its penalty ignores how the others are normalised, so the way back uses the same regression.
    """
    _, loadings, marks = others
    shares = times(precision, loadings)
    squares = times(times(loadings, precision), loadings)
    for one in range(len(loadings)):
        squares[one, one] += _inverse_square(loadings[one], marks[one]) / reach
    factorise(squares)
    for series in range(len(shares)):
        solve(squares, shares[series])
        solve_back(squares, shares[series])
    return shares


@loop
def _hand_over(shares: Array, slot: Relation, sign: float, others: Array) -> Array:
    """Return the ``others``' weights with their shares of the slot's added, or taken away."""
    (weights, loadings, mark), others = slot, others.copy()
    if mark[SPEED]:
        amounts = combination(shares, loadings)
        for one in range(len(others)):
            subtract(others[one], -sign * amounts[one], weights)
    return others


@loop
def _log_prior(prior: Array, whole: Array, weights: Array, loadings: Array, mark: Array) -> float:
    """Return a relation's log prior at a given ``mark``, for weights of any length.

    Of the repulsion it has only the denominators.
    """
    unit, pulls, size = weights.copy(), loadings.copy(), len(loadings)
    _normalise(unit, pulls)
    subtract(pulls, -mark[SPEED], unit)
    total = (
        -dot(pulls, pulls) / mark[SCATTER] ** 2 - _tightening(prior, mark) * dot(pulls, unit) ** 2
    )
    total -= (len(unit) - size) * math.log(dot(weights[:size], weights))
    total = total / 2 + _log_terms(prior, unit, size, mark[SPEED])
    for metric in range(len(whole)):
        total -= REPULSION[metric] * math.log(form(whole[metric], weights))
    return total


@loop
def _left_by(
    data: tuple[Array, Array, Array], shares: Array, weights: Array, loadings: Array
) -> tuple[Array, Array, Array]:
    """Return the likelihood of a relation beside these, which give way to it by their shares."""
    gram, cross, precision = data
    left, effects, pulls = cross.copy(), times(weights, gram), times(loadings, precision)
    net, result = np.zeros(precision.shape), np.empty(cross.shape)
    for series in range(len(cross)):
        net[series, series] = 1
        for one in range(len(weights)):
            subtract(left[series], pulls[one, series], effects[one])
            subtract(net[series], shares[series, one], loadings[one])
    for series in range(len(cross)):
        _put(combination(left, net[series]), result[series])
    return gram, result, times(times(net, precision), net)


@loop
def _outside(apart: Array, weights: Array) -> Array:
    """Return the squared lengths of a spread's part outside these relations too."""
    apart = apart.copy()
    for metric in range(len(apart)):
        for one in range(len(weights)):
            shared = combination(apart[metric], weights[one])
            length = max(dot(shared, weights[one]), 1e-300)
            for row in range(len(shared)):
                subtract(apart[metric, row], shared[row] / length, shared)
    return apart


@loop
def _move(
    rng: np.random.Generator,
    data: tuple[Array, Array, Array],
    lengths: tuple[Array, Array],
    prior: Array,
    log_odds: float,
    slot: Relation,
    others: Relation,
) -> None:
    """Fill, empty or change one ``slot``, and adjust the ``others``, which are filled."""
    (whole, apart), (weights, loadings, marks) = lengths, others
    shares = _shares(data[2], others, prior[ROWS] ** (REACH * rng.random()))
    alone = _hand_over(shares, slot, 1.0, weights)
    data, lengths = _left_by(data, shares, alone, loadings), (whole, _outside(apart, alone))
    for step in range(3):
        tried, gain = (slot[0].copy(), slot[1].copy(), slot[2].copy()), 0.0
        if step < 2:
            _choose(rng, data, lengths, prior, log_odds, tried, not step)
        else:
            gain = _reweigh(rng, data, lengths, prior, tried)
        moved = _hand_over(shares, tried, -1.0, alone)
        for one in range(len(moved)):
            gain += _log_prior(prior, whole, moved[one], loadings[one], marks[one])
            gain -= _log_prior(prior, whole, weights[one], loadings[one], marks[one])
        if rng.random() < math.exp(gain):
            _put(moved.ravel(), weights.ravel())
            for part in range(3):
                _put(tried[part], slot[part])
        if not slot[2][SPEED]:
            break


@kernel(("float64", 3))
def move_slots(
    rng: np.random.Generator,
    gram: Array,
    cross: Array,
    precision: Array,
    whole: Array,
    apart: Array,
    log_odds: Array,
    slots: Array,
    prior: Array,
    passes: int,
) -> Array:
    """Return the new ``slots``. Each is a row of its weights, its loadings and its marks.

    Arrays go by chain, but ``whole`` and ``prior``. ``cross`` has the products of the levels with
    the errors times their precision. ``whole`` and ``apart`` give a spread's squared lengths, and
    those of its part outside other sets' relations. ``log_odds`` of a slot being filled go by the
    number of others that are. What an empty slot has as weights and loadings means nothing.
    """
    slots, (size, first), count = slots.copy(), cross.shape[1:], slots.shape[1]
    last, filled = first + size, np.empty(count, np.int64)
    for chain in range(len(slots)):
        rows, data = slots[chain], (gram[chain], cross[chain], precision[chain])
        for turn in range(passes * count):
            row, rank = rows[turn % count], 0
            for one in range(count):
                if rows[one, last + SPEED] and one != turn % count:
                    filled[rank], rank = one, rank + 1
            others = np.empty((rank, first)), np.empty((rank, size)), np.empty((rank, 2))
            for one in range(rank):
                _put(rows[filled[one], :first], others[0][one])
                _put(rows[filled[one], first:last], others[1][one])
                _put(rows[filled[one], last:], others[2][one])
            slot = row[:first], row[first:last], row[last:]
            _move(rng, data, (whole, apart[chain]), prior, log_odds[chain, rank], slot, others)
            for one in range(rank):
                _put(others[0][one], rows[filled[one], :first])
                _normalise(rows[filled[one], :first], rows[filled[one], first:last])
    return slots
