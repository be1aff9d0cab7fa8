"""One relation as the compiled moves see it: its prior, its likelihood and its Bayes factor.

Here the changes of the m series are uncorrelated with variance 1. A relation adds ``alpha b' x[t]``
to them, where x has the m levels and then the terms. Its *weights* b have the length 1 on the
series, and its *loadings* alpha have the prior of `loadings`:

    alpha | b, k, s  ~  N(-k b, (I / s^2 + c b b')^-1).

The speed k and the scatter s are the relation's *mark*, and c is its `_tightening`.
"""

import math
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.compiled import loop
from map_em.loops import combination, dot, subtract, total
from pm_bvecm.posterior.joint.algebra import add_weighted, factorise, form, solve, subtract_squares

#: The prior has a relation's squared sine to the others to these powers. The first angle is among
#: the spreads' changes, and the second among the spreads themselves.
REPULSION = (3.0, 1.0)
#: The entries of a mark. An empty slot has the speed 0.
SPEED, SCATTER = range(2)


class Relation(NamedTuple):
    """The ``weights`` (regressor,), ``loadings`` (series,) and ``mark`` of one relation."""

    weights: Array
    loadings: Array
    mark: Array


class Relations(NamedTuple):
    """The same for several, each with a first axis for the relations."""

    weights: Array
    loadings: Array
    marks: Array


class Likelihood(NamedTuple):
    """The log likelihood of one relation.

        alpha' slopes b - sum of (b' gram b) (alpha' precision alpha) / 2
                        + sum of (alpha' overlap b)^2 / 2

    ``slopes`` is (series, regressor). The first sum is over the weightings of the rows, each of
    which has the regressors' cross products in ``grams`` and the errors' precision in
    ``precisions``. The ``overlaps`` (lag, series, regressor) come from integrating own lags out.
    """

    grams: Array
    slopes: Array
    precisions: Array
    overlaps: Array


class Lengths(NamedTuple):
    """Quadratic forms (metric, series, series) in a relation's weights, one for each `REPULSION`.

    ``whole`` gives the squared length of its spread, and ``apart`` that of the part which the other
    relations do not span. Their ratio is its squared sine to those.
    """

    whole: Array
    apart: Array


class SlotPrior(NamedTuple):
    """The prior of a relation in one slot. The first four are those of `loading_prior`.

    With ``has_mean`` the first term is a constant. With ``must_close`` the actual speed,
    ``-b' alpha``, must be positive. All are floats, so that an array can hold them.
    """

    slowest: float
    fastest: float
    size: float
    slack: float
    has_mean: float
    n_obs: float
    must_close: float


@loop
def copied(relation: Relation) -> Relation:
    """Return a relation with arrays of its own."""
    return Relation(relation.weights.copy(), relation.loadings.copy(), relation.mark.copy())


@loop
def normalise(weights: Array, loadings: Array) -> None:
    """Give the weights on the series the length 1, and keep their product with the loadings."""
    length = math.sqrt(dot(weights[: len(loadings)], weights))
    for row in range(len(weights)):
        weights[row] /= length
    for series in range(len(loadings)):
        loadings[series] *= length


@loop
def inverse_square_length(loadings: Array, mark: Array) -> float:
    """Guess one over the weights' squared length, from the loadings that go with it."""
    expected_square = mark[SPEED] ** 2 + len(loadings) * mark[SCATTER] ** 2
    return dot(loadings, loadings) / expected_square


@loop
def term_precision(prior: SlotPrior, term: int, speed: float) -> float:
    """Return that of a term's weight. A spread's first value has its stationary law's scale."""
    return speed * (2 - speed) if term == 0 and prior.has_mean else 1.0


@loop
def log_prior_of_terms(prior: SlotPrior, weights: Array, n_series: int, speed: float) -> float:
    """Return the log density of the terms' weights, each Student-t with 4 degrees of freedom."""
    density = 0.0
    for row in range(n_series, len(weights)):
        precision = term_precision(prior, row - n_series, speed)
        density += math.log(precision * 9 / 64) / 2
        density -= 2.5 * math.log1p(precision * weights[row] ** 2 / 4)
    return density


@loop
def _tightening(prior: SlotPrior, mark: Array) -> float:
    """Return what a small slack adds to the precision of the actual speed."""
    return max(1 / (prior.slack * mark[SPEED]) ** 2 - 1 / mark[SCATTER] ** 2, 0.0)


@loop
def log_prior(prior: SlotPrior, whole: Array, relation: Relation) -> float:
    """Return a relation's log prior at its mark, for weights of any length.

    Of the repulsion it has only the denominators, which come from `Lengths.whole`.
    """
    weights, loadings, mark = relation
    n_series = len(loadings)
    n_terms = len(weights) - len(loadings)
    unit_weights, deviation = weights.copy(), loadings.copy()
    normalise(unit_weights, deviation)
    subtract(deviation, -mark[SPEED], unit_weights)  # alpha less its prior mean

    misfit = dot(deviation, deviation) / mark[SCATTER] ** 2
    misfit += _tightening(prior, mark) * dot(deviation, unit_weights) ** 2
    log_jacobian = -n_terms * math.log(dot(weights[:n_series], weights)) / 2
    density = log_jacobian - misfit / 2
    density += log_prior_of_terms(prior, unit_weights, n_series, mark[SPEED])
    for metric in range(len(whole)):
        density -= REPULSION[metric] * math.log(form(whole[metric], weights))
    return density


@loop
def log_bayes_factor(
    data: Likelihood, prior: SlotPrior, weights: Array, mark: Array, root: Array, white_mean: Array
) -> float:
    """Return that of a relation against none, with its loadings integrated out.

    Their posterior is normal, with the precision ``root root'`` and the mean
    ``root'^-1 white_mean``. This fills those two in.
    """
    n_series = len(white_mean)
    across = mark[SCATTER] ** -2  # the prior's precision, across the weights and along them
    tightening = _tightening(prior, mark)
    along = across + tightening
    for row in range(n_series):
        white_mean[row] = dot(data.slopes[row], weights) - mark[SPEED] * along * weights[row]
        for column in range(row + 1):
            root[row, column] = tightening * weights[row] * weights[column]
        root[row, row] += across
    add_weighted(data.precisions, data.grams, weights, root)
    subtract_squares(data.overlaps, weights, root)
    log_det_root = factorise(root)
    solve(root, white_mean)

    fit = dot(white_mean, white_mean) - mark[SPEED] ** 2 * along
    log_det_prior = (n_series - 1) * math.log(across) + math.log(along)
    return (fit + log_det_prior) / 2 - log_det_root


@loop
def pooled(data: Likelihood) -> tuple[Array, Array]:
    """Return the cross products and the precision of a like likelihood with one weighting."""
    grams, precisions = data.grams, data.precisions
    precision_traces, gram_traces = np.zeros(len(grams)), np.zeros(len(grams))
    for weighting in range(len(grams)):
        for series in range(precisions.shape[1]):
            precision_traces[weighting] += precisions[weighting, series, series] + 1e-300
            gram_traces[weighting] += grams[weighting, series, series]
    all_traces = total(precision_traces)
    mean_gram_trace = dot(gram_traces, precision_traces) / all_traces

    gram, precision = np.zeros(grams.shape[1:]), np.zeros(precisions.shape[1:])
    for weighting in range(len(grams)):
        share = precision_traces[weighting] / all_traces
        subtract(gram.ravel(), -share, grams[weighting].ravel())
        size = gram_traces[weighting] / mean_gram_trace
        subtract(precision.ravel(), -size, precisions[weighting].ravel())
    for lag in range(len(data.overlaps)):
        for series in range(len(precision)):
            overlap = data.overlaps[lag, series]
            for row in range(len(gram)):
                subtract(gram[row], overlap[row] / all_traces, overlap)
    return gram, precision


@loop
def take_out(data: Likelihood, weights: Array, loadings: Array, sign: float) -> None:
    """Subtract a relation's effect from the likelihood's slopes. A ``sign`` of -1 adds it back."""
    for weighting in range(len(data.grams)):
        with_spread = combination(data.grams[weighting], weights)
        for series in range(len(data.slopes)):
            pull = dot(data.precisions[weighting, series], loadings)
            subtract(data.slopes[series], sign * pull, with_spread)
    for lag in range(len(data.overlaps)):
        overlap = data.overlaps[lag]
        taken_up = dot(combination(overlap, loadings), weights)
        subtract(data.slopes.ravel(), -sign * taken_up, overlap.ravel())


@loop
def outside(apart: Array, weights: Array) -> Array:
    """Return `Lengths.apart` beside further relations, whose ``weights`` are the rows."""
    apart = apart.copy()
    for metric in range(len(apart)):
        for relation in range(len(weights)):
            shared = combination(apart[metric], weights[relation])
            length = max(dot(shared, weights[relation]), 1e-300)
            for row in range(len(shared)):
                subtract(apart[metric, row], shared[row] / length, shared)
    return apart
