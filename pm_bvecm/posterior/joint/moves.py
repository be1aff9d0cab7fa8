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

`relation` has the notation, and the densities.
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import loop
from map_em.loops import combination, dot, subtract
from pm_bvecm.posterior.joint.algebra import (
    add_weighted,
    factorise,
    form,
    mixed_rows,
    put,
    solve,
    solve_back,
    subtract_squares,
    times,
    transposed,
    within,
)
from pm_bvecm.posterior.joint.loadings import SIZE_SPREAD
from pm_bvecm.posterior.joint.proposals import (
    draw_direction,
    log_proposal,
    log_uniform,
    proposals,
)
from pm_bvecm.posterior.joint.relation import (
    REPULSION,
    SCATTER,
    SPEED,
    Lengths,
    Likelihood,
    Relation,
    Relations,
    SlotPrior,
    copied,
    inverse_square_length,
    log_bayes_factor,
    log_prior,
    log_prior_of_terms,
    normalise,
    outside,
    pooled,
    take_out,
    term_precision,
)

#: A move weighs this many candidates with new weights, and then this many with the chosen ones.
NEW_CANDIDATES, KEPT_CANDIDATES = 12, 3
#: The others take over what a spread of a random size would show: up to the rows to this power.
REACH = 1.5
#: The steps of a move, in order.
NEW_WEIGHTS, NEW_LOADINGS, WEIGHTS_GIVEN_LOADINGS = range(3)


@loop
def _draw_mark(rng: np.random.Generator, prior: SlotPrior, mark: Array) -> None:
    """Fill ``mark`` from its prior: a log-uniform speed, and a log-normal scatter."""
    mark[SPEED] = prior.slowest * (prior.fastest / prior.slowest) ** rng.random()
    mark[SCATTER] = mark[SPEED] * prior.size * math.exp(SIZE_SPREAD * rng.standard_normal())


@loop
def choose(
    rng: np.random.Generator,
    data: Likelihood,
    lengths: Lengths,
    prior: SlotPrior,
    log_odds: float,
    slot: Relation,
    new_weights: bool,
) -> float:
    """Pick a candidate for the ``slot``, and return the log of the summed importance weights.

    With ``new_weights``, "empty" is a candidate too. Otherwise all have the slot's weights.
    """
    n_series = len(slot.loadings)
    count = NEW_CANDIDATES if new_weights else KEPT_CANDIDATES
    weights, mark = slot.weights.copy(), slot.mark.copy()
    root, white_mean = np.empty((n_series, n_series)), np.empty(n_series)
    proposal_roots, proposal_log_dets = np.empty((0, 0, 0)), np.empty(0)
    log_total = -np.inf
    if new_weights:
        gram, precision = pooled(data)
        proposal_roots, proposal_log_dets = proposals(gram, data.slopes, precision, prior.n_obs)
        log_total = 0.0  # "empty" has the importance weight 1, and is the choice until it is beaten
    constant = log_odds + log_uniform(n_series) - log_uniform(len(weights)) - math.log(count)

    slot.mark[SPEED] = 0.0
    for number in range(count):
        is_present_relation = number == 0 and mark[SPEED] > 0
        if not is_present_relation:
            if new_weights:
                draw_direction(rng, proposal_roots, n_series, weights)
            _draw_mark(rng, prior, mark)
        log_importance = log_bayes_factor(data, prior, weights, mark, root, white_mean)
        log_importance += log_prior_of_terms(prior, weights, n_series, mark[SPEED])
        if new_weights:
            log_importance += constant - log_proposal(proposal_roots, proposal_log_dets, weights)
            for metric in range(len(lengths.whole)):
                sine = form(lengths.apart[metric], weights) / form(lengths.whole[metric], weights)
                log_importance += REPULSION[metric] * math.log(max(sine, 1e-300))

        # Replacing the choice with this chance picks each in proportion to its importance.
        log_total = np.logaddexp(log_total, log_importance)
        if rng.random() < math.exp(log_importance - log_total):
            put(mark, slot.mark)
            put(weights, slot.weights)
            for series in range(n_series):
                slot.loadings[series] = white_mean[series] + rng.standard_normal()
            solve_back(root, slot.loadings)
    return log_total


@loop
def _draw_weights(
    rng: np.random.Generator, data: Likelihood, lengths: Lengths, prior: SlotPrior, slot: Relation
) -> float:
    """Draw the slot's weights given its loadings, and return its part of the log Metropolis ratio.

    They are drawn at any length, under a ridge that stands in for their prior.
    """
    weights, loadings, mark = slot
    n_series, n_regressors = len(loadings), len(weights)
    ridge = np.full(n_regressors, inverse_square_length(loadings, mark))
    root = np.zeros((n_regressors, n_regressors))
    for row in range(n_regressors):
        if row < n_series:
            ridge[row] *= n_series
        else:
            ridge[row] *= term_precision(prior, row - n_series, mark[SPEED]) / 2
        root[row, row] = ridge[row]
    add_weighted(data.grams, data.precisions, loadings, root)
    subtract_squares(transposed(data.overlaps), loadings, root)
    factorise(root)

    drawn = combination(data.slopes, loadings)
    solve(root, drawn)
    for row in range(n_regressors):
        drawn[row] += rng.standard_normal()
    solve_back(root, drawn)

    log_ratio = log_prior(prior, lengths.whole, Relation(drawn, loadings, mark))
    log_ratio -= log_prior(prior, lengths.whole, slot)
    for metric in range(len(lengths.apart)):
        after = max(form(lengths.apart[metric], drawn), 1e-300)
        before = max(form(lengths.apart[metric], weights), 1e-300)
        log_ratio += REPULSION[metric] * math.log(after / before)
    for row in range(n_regressors):
        log_ratio += ridge[row] * (drawn[row] ** 2 - weights[row] ** 2) / 2
    put(drawn, weights)
    normalise(weights, loadings)
    return log_ratio


@loop
def _shares(precision: Array, others: Relations, reach: float) -> Array:
    """Return the ridge regression (series, other) that gives loadings in terms of the ``others``'.

    Its penalty ignores how the others are normalised, so the way back uses the same regression.
    """
    shares = times(precision, others.loadings)
    gram = times(times(others.loadings, precision), others.loadings)
    for other in range(len(gram)):
        penalty = inverse_square_length(others.loadings[other], others.marks[other]) / reach
        gram[other, other] += penalty
    factorise(gram)
    for series in range(len(shares)):
        solve(gram, shares[series])
        solve_back(gram, shares[series])
    return shares


@loop
def _hand_over(shares: Array, slot: Relation, sign: float, weights: Array) -> Array:
    """Return the others' ``weights`` with their shares of the slot's added, or taken away."""
    weights = weights.copy()
    if slot.mark[SPEED]:
        amounts = combination(shares, slot.loadings)
        for other in range(len(weights)):
            subtract(weights[other], -sign * amounts[other], slot.weights)
    return weights


@loop
def _beside(data: Likelihood, shares: Array, weights: Array, loadings: Array) -> Likelihood:
    """Return the likelihood of a relation beside others, which give way to it by their shares."""
    left = Likelihood(data.grams, data.slopes.copy(), data.precisions, data.overlaps)
    for other in range(len(weights)):
        take_out(left, weights[other], loadings[other], 1.0)

    # Row i is what a unit loading of series i adds to Pi, once the others have given way.
    net_loadings = np.zeros(data.precisions.shape[1:])
    slopes = np.empty(data.slopes.shape)
    for series in range(len(slopes)):
        net_loadings[series, series] = 1
        for other in range(len(weights)):
            subtract(net_loadings[series], shares[series, other], loadings[other])
        put(combination(left.slopes, net_loadings[series]), slopes[series])
    precisions = within(data.precisions, net_loadings)
    return Likelihood(data.grams, slopes, precisions, mixed_rows(net_loadings, data.overlaps))


@loop
def _log_prior_ratio(prior: SlotPrior, whole: Array, others: Relations, moved: Array) -> float:
    """Return what the ``others``' log prior gains if their weights become ``moved``."""
    log_ratio = 0.0
    for other in range(len(moved)):
        loadings, mark = others.loadings[other], others.marks[other]
        if prior.must_close and dot(loadings, moved[other]) >= 0:
            return -np.inf
        log_ratio += log_prior(prior, whole, Relation(moved[other], loadings, mark))
        log_ratio -= log_prior(prior, whole, Relation(others.weights[other], loadings, mark))
    return log_ratio


@loop
def move(
    rng: np.random.Generator,
    data: Likelihood,
    lengths: Lengths,
    prior: SlotPrior,
    log_odds: float,
    slot: Relation,
    others: Relations,
) -> None:
    """Fill, empty or change one ``slot``, and adjust the ``others``, which are filled."""
    _, precision = pooled(data)
    shares = _shares(precision, others, prior.n_obs ** (REACH * rng.random()))
    without_slot = _hand_over(shares, slot, 1.0, others.weights)
    data = _beside(data, shares, without_slot, others.loadings)
    lengths = Lengths(lengths.whole, outside(lengths.apart, without_slot))

    for step in range(WEIGHTS_GIVEN_LOADINGS + 1):
        tried, log_ratio = copied(slot), 0.0
        if step == WEIGHTS_GIVEN_LOADINGS:
            log_ratio = _draw_weights(rng, data, lengths, prior, tried)
        else:
            choose(rng, data, lengths, prior, log_odds, tried, step == NEW_WEIGHTS)
        moved = _hand_over(shares, tried, -1.0, without_slot)
        log_ratio += _log_prior_ratio(prior, lengths.whole, others, moved)
        if prior.must_close and tried.mark[SPEED] and dot(tried.loadings, tried.weights) >= 0:
            log_ratio = -np.inf

        if rng.random() < math.exp(log_ratio):
            put(moved.ravel(), others.weights.ravel())
            put(tried.weights, slot.weights)
            put(tried.loadings, slot.loadings)
            put(tried.mark, slot.mark)
        if not slot.mark[SPEED]:
            break
