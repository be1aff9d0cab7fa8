"""The compiled move that fills, empties or changes one slot.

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
from map_em.compiled import loop
from map_em.loops import combination, dot, subtract, total
from pm_bvecm.posterior.joint.algebra import (
    add_weighted,
    factorise,
    form,
    put,
    solve,
    solve_back,
    times,
    within,
)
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
SLOWEST, FASTEST, SIZE, SLACK, HAS_MEAN, ROWS, MUST_CLOSE = range(7)
SPEED, SCATTER = range(2)

#: The weights, loadings and marks of one relation, or the rows of several.
Relation = tuple[Array, Array, Array]
#: The regressors' cross products by weighting, the log likelihood's slopes (series, regressor) at
#: zero, and the errors' precision by weighting.
Likelihood = tuple[Array, Array, Array]


@loop
def _term_precision(prior: Array, term: int, speed: float) -> float:
    """A spread's first value is on the scale of its stationary law."""
    return speed * (2 - speed) if term == 0 and prior[HAS_MEAN] else 1.0


@loop
def _log_terms(prior: Array, weights: Array, size: int, speed: float) -> float:
    """Return the log density of the terms' weights, each Student-t with 4 degrees of freedom."""
    found = 0.0
    for term in range(size, len(weights)):
        precision = _term_precision(prior, term - size, speed)
        found += math.log(precision * 9 / 64) / 2
        found -= 2.5 * math.log1p(precision * weights[term] ** 2 / 4)
    return found


@loop
def _tightening(prior: Array, mark: Array) -> float:
    """Return what a small slack adds to the precision of the actual speed, -beta' alpha."""
    return max(1 / (prior[SLACK] * mark[SPEED]) ** 2 - 1 / mark[SCATTER] ** 2, 0.0)


@loop
def _log_evidence(data: Likelihood, prior: Array, weights: Array, mark: Array, law: Array) -> float:
    """Return a candidate's log Bayes factor, and put the law of its loadings in ``law``.

    That is a root of their precision, and in the last row their mean in the root's units.
    """
    (grams, cross, precisions), size = data, len(law) - 1
    plain, extra = mark[SCATTER] ** -2, _tightening(prior, mark)
    for row in range(size):
        law[size, row] = dot(cross[row], weights) - mark[SPEED] * (plain + extra) * weights[row]
        for column in range(row + 1):
            law[row, column] = (row == column) * plain + extra * weights[row] * weights[column]
    add_weighted(precisions, grams, weights, law)
    volume = factorise(law[:size])
    solve(law[:size], law[size])
    found = dot(law[size], law[size]) - mark[SPEED] ** 2 * (plain + extra)
    return (found + (size - 1) * math.log(plain) + math.log(plain + extra)) / 2 - volume


@loop
def _pooled(data: Likelihood) -> tuple[Array, Array]:
    """Return the cross products and the precision of a like likelihood with one weighting."""
    grams, _, precisions = data
    gram, precision = np.zeros(grams.shape[1:]), np.zeros(precisions.shape[1:])
    shares, sizes = np.zeros(len(grams)), np.zeros(len(grams))
    for one in range(len(grams)):
        for row in range(len(precision)):
            shares[one] += precisions[one, row, row] + 1e-300
            sizes[one] += grams[one, row, row]
    for one in range(len(grams)):
        subtract(gram.ravel(), -shares[one] / total(shares), grams[one].ravel())
        subtract(
            precision.ravel(),
            -sizes[one] * total(shares) / dot(sizes, shares),
            precisions[one].ravel(),
        )
    return gram, precision


@loop
def choose(
    rng: np.random.Generator,
    data: Likelihood,
    lengths: tuple[Array, Array],
    prior: Array,
    log_odds: float,
    slot: Relation,
    afresh: bool,
) -> float:
    """Pick a candidate for the ``slot``, and return the log of the weight of all, "empty" included.

    Unless ``afresh``, they have its present weights.
    """
    (weights, loadings, mark), (whole, apart) = slot, lengths
    size, count = len(loadings), CANDIDATES[0] if afresh else CANDIDATES[1]
    tried, marked, law = weights.copy(), mark.copy(), np.empty((size + 1, size))
    roots, volumes = whole, mark
    if afresh:
        gram, precision = _pooled(data)
        roots, volumes = proposals(gram, data[1], precision, prior[ROWS])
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
            put(marked, mark)
            put(tried, weights)
            for series in range(size):
                loadings[series] = law[size, series] + rng.standard_normal()
            solve_back(law[:size], loadings)
    return so_far


@loop
def _reweigh(
    rng: np.random.Generator,
    data: Likelihood,
    lengths: tuple[Array, Array],
    prior: Array,
    slot: Relation,
) -> float:
    """Draw the slot's weights given its loadings, and return its part of the Metropolis ratio.

    They are drawn at any length, under a normal law that stands in for their prior.
    """
    (grams, cross, precisions), (whole, apart), (weights, loadings, mark) = data, lengths, slot
    size, new, root = len(loadings), combination(cross, loadings), np.zeros(grams.shape[1:])
    ridge = np.full(len(root), _inverse_square(loadings, mark))
    for row in range(len(root)):
        ridge[row] *= size if row < size else _term_precision(prior, row - size, mark[SPEED]) / 2
        root[row, row] = ridge[row]
    add_weighted(grams, precisions, loadings, root)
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
    put(new, weights)
    normalise(weights, loadings)
    return gain


@loop
def normalise(weights: Array, loadings: Array) -> None:
    """Give the weights on the series the length 1, and keep their product with the loadings."""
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
    normalise(unit, pulls)
    subtract(pulls, -mark[SPEED], unit)
    found = (
        -dot(pulls, pulls) / mark[SCATTER] ** 2 - _tightening(prior, mark) * dot(pulls, unit) ** 2
    )
    found -= (len(unit) - size) * math.log(dot(weights[:size], weights))
    found = found / 2 + _log_terms(prior, unit, size, mark[SPEED])
    for metric in range(len(whole)):
        found -= REPULSION[metric] * math.log(form(whole[metric], weights))
    return found


@loop
def take_out(data: Likelihood, weights: Array, loadings: Array, sign: float) -> None:
    """Subtract a relation's effect from the slopes, or add it back."""
    grams, cross, precisions = data
    for one in range(len(grams)):
        effect = combination(grams[one], weights)
        for series in range(len(cross)):
            subtract(cross[series], sign * dot(precisions[one, series], loadings), effect)


@loop
def _left_by(data: Likelihood, shares: Array, weights: Array, loadings: Array) -> Likelihood:
    """Return the likelihood of a relation beside these, which give way to it by their shares."""
    grams, left, precisions = data[0], data[1].copy(), data[2]
    net, cross = np.zeros(precisions.shape[1:]), np.empty(left.shape)
    for one in range(len(weights)):
        take_out((grams, left, precisions), weights[one], loadings[one], 1.0)
    for series in range(len(left)):
        net[series, series] = 1
        for one in range(len(weights)):
            subtract(net[series], shares[series, one], loadings[one])
        put(combination(left, net[series]), cross[series])
    return grams, cross, within(precisions, net)


@loop
def outside(apart: Array, weights: Array) -> Array:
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
def move(
    rng: np.random.Generator,
    data: Likelihood,
    lengths: tuple[Array, Array],
    prior: Array,
    log_odds: float,
    slot: Relation,
    others: Relation,
) -> None:
    """Fill, empty or change one ``slot``, and adjust the ``others``, which are filled."""
    (whole, apart), (weights, loadings, marks) = lengths, others
    shares = _shares(_pooled(data)[1], others, prior[ROWS] ** (REACH * rng.random()))
    alone = _hand_over(shares, slot, 1.0, weights)
    data, lengths = _left_by(data, shares, alone, loadings), (whole, outside(apart, alone))
    for step in range(3):
        tried, gain = (slot[0].copy(), slot[1].copy(), slot[2].copy()), 0.0
        if step < 2:
            choose(rng, data, lengths, prior, log_odds, tried, not step)
        else:
            gain = _reweigh(rng, data, lengths, prior, tried)
        moved = _hand_over(shares, tried, -1.0, alone)
        for one in range(len(moved)):
            gain += _log_prior(prior, whole, moved[one], loadings[one], marks[one])
            gain -= _log_prior(prior, whole, weights[one], loadings[one], marks[one])
            if prior[MUST_CLOSE] and dot(loadings[one], moved[one]) >= 0:
                gain = -np.inf
        if prior[MUST_CLOSE] and tried[2][SPEED] and dot(tried[1], tried[0]) >= 0:
            gain = -np.inf
        if rng.random() < math.exp(gain):
            put(moved.ravel(), weights.ravel())
            for part in range(3):
                put(tried[part], slot[part])
        if not slot[2][SPEED]:
            break
