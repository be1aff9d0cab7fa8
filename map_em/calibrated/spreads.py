"""Find the best spread among a set of series, and put it to the test of `reversion`."""

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.reversion import dot, log_bayes_factor
from map_em.compiled import kernel, loop
from map_em.vecm.slips import ROUNDING, overshoot


@loop
def _whitener(gram: Array) -> Array:
    """Return rows that turn the variables behind ``gram`` into orthonormal ones."""
    values, vectors = np.linalg.eigh(gram)
    rows = np.empty_like(gram)
    for index in range(len(gram)):
        root = np.sqrt(max(values[index], 1e-15 * values[-1], 1e-300))
        for column in range(len(gram)):
            rows[index, column] = vectors[column, index] / root
    return rows


@loop
def _weigh(block: Array, weights: Array, centred: bool) -> None:
    """Multiply each row of ``block`` by ``weights``, less its weighted mean if ``centred``."""
    total = dot(weights, weights)
    for values in block:
        for row in range(len(weights)):
            values[row] *= weights[row]
        mean = dot(values, weights) / total if centred else 0.0
        for row in range(len(weights)):
            values[row] -= mean * weights[row]


@loop
def _best_plane(
    levels: Array, members: Array, weights: Array, centred: bool
) -> tuple[Array, Array, Array]:
    """Return weights for u and v, each member's worth to u, and the changes' cross products.

    u is the combination whose levels vary least beside its changes. Among the combinations whose
    changes are uncorrelated with u's, v is the one that u predicts best.
    """
    places = np.empty((len(members), len(weights)))
    moves = np.zeros_like(places)
    for index in range(len(members)):
        source = levels[members[index]]
        for row in range(len(weights)):
            places[index, row] = source[row]
            moves[index, row] = source[min(row + 1, len(weights) - 1)] - source[row]
    _weigh(moves, weights, centred)
    _weigh(places, weights, centred)
    gram = np.dot(moves, moves.T)
    white = _whitener(gram)
    moves = np.dot(white, moves)
    places = np.dot(white, places)
    values, vectors = np.linalg.eigh(np.dot(places, places.T))
    size = len(members)
    plane, worth = np.empty((2, size)), np.empty(size)
    for index in range(size):
        plane[0, index] = vectors[index, 0]
    spread = np.dot(plane[:1], places)[0]
    for index in range(size):
        plane[1, index] = dot(moves[index], spread)
    along = dot(plane[0], plane[1])
    for index in range(size):
        plane[1, index] -= along * plane[0, index]
    length = np.sqrt(dot(plane[1], plane[1])) + 1e-150
    for index in range(size):
        plane[1, index] /= length
    loadings = np.dot(vectors.T, white)
    for member in range(size):
        # Setting this weight to zero raises the variance of u by this much, to second order.
        slack = 1e-300
        for index in range(1, size):
            slack += loadings[index, member] ** 2 / max(values[index] - values[0], 1e-300)
        worth[member] = loadings[0, member] ** 2 / slack
    return np.dot(plane, white), worth, gram


@loop
def _balanced(plane: Array, gram: Array) -> tuple[float, float]:
    """Return a pair's ``likeness`` and ``expected`` angle, as `log_bayes_factor` takes them."""
    first, second = np.sqrt(gram[0, 0]), np.copysign(np.sqrt(gram[1, 1]), gram[0, 1])
    on_u, on_v = (
        plane[0, 0] * first - plane[0, 1] * second,
        plane[1, 0] * first - plane[1, 1] * second,
    )
    return gram[0, 1] / (first * second + 1e-300), np.arctan2(on_v, on_u)


@loop
def _combined(values: Array, members: Array, plane: Array) -> Array:
    """Return the combinations ``plane`` of the rows ``members`` of ``values``."""
    total = np.zeros((len(plane), values.shape[1]))
    for axis in range(len(plane)):
        for place in range(len(members)):
            target, source = total[axis], values[members[place]]
            for row in range(len(target)):
                target[row] += plane[axis, place] * source[row]
    return total


@loop
def _without_slips(weights: Array, changes: Array) -> Array:
    """Return the rows' ``weights``, with 0 for the ``changes`` to and from a slip."""
    weights, excess = weights.copy(), overshoot(changes)
    for row in range(len(weights)):
        if excess[row] != 0 or excess[row + 1] != 0:
            weights[row] = 0.0
    return weights


@kernel(("float64", 1), ("float64", 1), ("float64", 2), ("float64", 2), ("bool", 1))
def judge_sets(
    changes: Array,
    levels: Array,
    sets: Array,
    weights: Array,
    orders: Array,
    centred: bool,
) -> tuple[Array, Array, Array, Array, Array]:
    """Test the best spread of each set, and return the fields of `Verdicts`.

    A row of ``sets`` lists series, and is padded with -1. ``weights`` are for the rows of data.
    """
    scores, spreads, worths = np.empty(len(sets)), np.zeros(sets.shape), np.zeros(sets.shape)
    own, exact = np.empty(len(sets)), np.zeros(len(sets), np.bool_)
    for index in range(len(sets)):
        size = 0
        while size < sets.shape[1] and sets[index, size] >= 0:
            size += 1
        members, order = sets[index, :size], 0
        plane, worth, likeness, expected = np.ones((1, 1)), np.ones(1), 0.0, 0.0
        if size > 1:
            plane, worth, gram = _best_plane(levels, members, weights, centred)
            clean = _without_slips(weights, _combined(changes, members, plane[:1])[0])
            if clean.sum() < weights.sum():
                plane, worth, gram = _best_plane(levels, members, clean, centred)
            likeness, expected = _balanced(plane, gram)
            for place in range(size):
                exact[index] |= plane[0, place] ** 2 * gram[place, place] > ROUNDING**-2
        for place in range(size):
            order = max(order, orders[members[place]])
            spreads[index, place], worths[index, place] = plane[0, place], worth[place]
        moves, places = _combined(changes, members, plane), _combined(levels, members, plane)
        for axis in range(len(plane)):
            excess = overshoot(moves[axis])
            for row in range(len(weights)):
                places[axis, row] -= excess[row]
                moves[axis, row] -= excess[row + 1] - excess[row]
        scores[index], own[index] = log_bayes_factor(
            moves, places, order, centred, size, likeness, expected, exact[index]
        )
    return scores, own, spreads, worths, exact
