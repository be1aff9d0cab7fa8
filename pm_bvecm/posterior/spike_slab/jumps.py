"""A Metropolis move that changes at once which coefficients of an equation are in the slab.

Single-site draws cannot pass between such modes, for two reasons. Collinear levels must enter or
leave together. And hundreds of small coefficients in the spike add up to a large effect, so they
must all give way when one in the slab appears. So the move has three parts:

1. A short Metropolis walk over sets, under the weights w of the `Guide`. It is reversible, so the
   chances of the way back and the way there are in the ratio w(old) / w(new).
2. Each coefficient is split as u + b, where u is from the spike, and b is zero outside the slab.
   The new b is drawn from the guide's normal law, and the variance is rescaled to the new fit.
3. A Laplace u is normal given a variance v. Every u moves by its share, in proportion to v, of what
   makes up for the change in b. That is a shear, so it has no Jacobian.

The exact density decides whether the whole is accepted, so a poor guide costs only speed.
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import loop

# Columns of the table that holds one row for each equation.
TOTAL, SPIKE_RATE, SLAB_RATE, PRIOR_A, PRIOR_B, HALF_ROWS, SHAPE, SCALE = range(8)
GUIDE_TOTAL, SHEAR, RIDGE = range(8, 11)
#: The walk's least number of steps, and the share of them that draw from the guide's list.
STEPS, FROM_LIST = 16, 0.2

#: An equation's share of the `Guide`: gram, cross, log_prior, sets and chances.
Parts = tuple[Array, Array, Array, Array, Array]


@loop
def _weigh(
    gram: Array, cross: Array, row: Array, members: Array, count: int, root: Array
) -> tuple[float, float]:
    """Return a set's log weight, less its prior, and the squares that it leaves.

    This fills ``root`` with the Cholesky factor of its block, and below that the solved ``cross``.
    """
    squares, half_log_det = row[GUIDE_TOTAL], 0.0
    for one in range(count):
        for other in range(one, count + 1):
            entry = gram[members[one], members[other]] if other < count else cross[members[one]]
            for inner in range(one):
                entry -= root[other, inner] * root[one, inner]
            if other == one:
                root[one, one] = math.sqrt(max(entry, row[RIDGE]))
            else:
                root[other, one] = entry / root[one, one]
        squares -= root[count, one] ** 2
        half_log_det += math.log(root[one, one])
    squares = max(squares, 1e-12 * row[GUIDE_TOTAL])
    return -half_log_det - row[SHAPE] * math.log(squares), squares


@loop
def _holds(members: Array, count: int, index: int) -> bool:
    found = False
    for slot in range(count):
        found |= members[slot] == index
    return found


@loop
def _from_list(
    rng: np.random.Generator, sets: Array, chances: Array, members: Array, count: int
) -> tuple[int, float]:
    """Replace a listed set by another. Return its size and the log ratio of the two chances."""
    for old in range(len(sets) if count <= sets.shape[1] else 0):
        size = 0
        while size < count and _holds(members, count, sets[old, size]):
            size += 1
        if size == count and (size == sets.shape[1] or sets[old, size] < 0) and chances[old] > 0:
            new, rest = 0, rng.random() - chances[0]
            while rest > 0.0 and new + 1 < len(sets):
                new += 1
                rest -= chances[new]
            size = 0
            while size < sets.shape[1] and sets[new, size] >= 0:
                members[size] = sets[new, size]
                size += 1
            return size, math.log(chances[old] / chances[new])
    return -1, 0.0


@loop
def _from_neighbours(
    rng: np.random.Generator, members: Array, count: int, size: int
) -> tuple[int, float]:
    """Add, drop or exchange a member. Return the size, or -1, and the log ratio of the chances."""
    kind, slot, index = int(3 * rng.random()), int(count * rng.random()), int(size * rng.random())
    if kind == 0 and count > 0:
        members[slot] = members[count - 1]
        return count - 1, math.log(count / size)
    if kind == 1 and count < len(members) and not _holds(members, count, index):
        members[count] = index
        return count + 1, math.log(size / (count + 1))
    if kind == 2 and count > 0 and not _holds(members, count, index):
        members[slot] = index
        return count, 0.0
    return -1, 0.0


@loop
def _mixing_variance(rng: np.random.Generator, size: float) -> float:
    """Draw v given |u| at a rate of 1: 1 / v is inverse Gaussian (Park and Casella, 2008)."""
    half_square = 0.5 * rng.standard_normal() ** 2
    root = size + half_square + math.sqrt(half_square * (half_square + 2.0 * size))
    return root if rng.random() * (root + size) < root else size * size / root


@loop
def _squares(gram: Array, cross: Array, values: Array, total: float) -> float:
    for index, value in enumerate(values):
        weights, later = gram[index, index + 1 :], values[index + 1 :]
        pull = cross[index] - 0.5 * gram[index, index] * value
        for other in range(len(weights)):
            pull -= weights[other] * later[other]
        total -= 2.0 * value * pull
    return total


@loop
def _log_likelihood(squares: float, variance: float, row: Array) -> float:
    """Include the prior of the log variance."""
    return -row[SHAPE] * math.log(variance) - (row[SCALE] + 0.5 * squares) / variance


@loop
def _walk(rng: np.random.Generator, guide: Parts, row: Array, start: Array, root: Array) -> Array:
    """Return the set that a Metropolis walk from ``start`` ends at."""
    gram, cross, log_prior, sets, chances = guide
    now, tried = np.empty(len(log_prior) - 1, np.int64), np.empty(len(log_prior) - 1, np.int64)
    count = len(start)
    for slot in range(count):
        now[slot] = start[slot]
    weight = _weigh(gram, cross, row, now, count, root)[0] + log_prior[count]
    for _ in range(STEPS + len(cross) // STEPS):
        for slot in range(count):
            tried[slot] = now[slot]
        if rng.random() < FROM_LIST:
            size, gain = _from_list(rng, sets, chances, tried, count)
        else:
            size, gain = _from_neighbours(rng, tried, count, len(cross))
        if size >= 0:
            tried_weight = _weigh(gram, cross, row, tried, size, root)[0] + log_prior[size]
            if gain + tried_weight - weight > -rng.standard_exponential():
                now, tried, count, weight = tried, now, size, tried_weight
    return now[:count]


@loop
def _log_proposal(root: Array, members: Array, large: Array, variance: float, row: Array) -> float:
    """Return the guide's log density of ``large``, over the heights of the slab at zero."""
    count, total = len(members), 0.0
    height = 0.5 * row[SLAB_RATE] * math.sqrt(2.0 * math.pi * variance / row[RIDGE])
    for slot in range(count):
        score = -root[count, slot]
        for later in range(slot, count):
            score += root[later, slot] * large[members[later]]
        total += math.log(root[slot, slot] / height) - 0.5 * score * score / variance
    return total


@loop
def jump(
    rng: np.random.Generator,
    regression: tuple[Array, Array, Array],
    guide: Parts,
    values: Array,
    in_slab: Array,
    squares: float,
    variance: float,
    simple: bool,
) -> tuple[int, float]:
    """Try one jump in place. Return the number ``in_slab`` after it, and the squares.

    Unless ``simple``, theta is integrated out and the variance moves too, so draw both next.
    """
    (gram, cross, row), (guide_gram, guide_cross, log_prior, _, _) = regression, guide
    old: Array = np.nonzero(in_slab)[0]
    if len(old) >= len(log_prior):
        return len(old), squares
    root = np.empty((len(log_prior), len(log_prior)))
    new = _walk(rng, guide, row, old, root)
    if len(old) == len(new) == 0:
        return 0, squares
    spike, slab, size = row[SPIKE_RATE], row[SLAB_RATE], len(values)

    # The prior on the sets is the same in the guide and in the posterior, and cancels.
    small, old_large, large = values.copy(), np.zeros(size), np.zeros(size)
    gain, old_left = _weigh(guide_gram, guide_cross, row, old, len(old), root)
    for index in old:
        small[index] = (rng.standard_exponential() - rng.standard_exponential()) / spike
        old_large[index] = values[index] - small[index]
        gain += slab * abs(values[index])
    gain += _log_proposal(root, old, old_large, variance, row)
    weight, left = _weigh(guide_gram, guide_cross, row, new, len(new), root)
    new_variance = variance if simple else variance * left / old_left
    for slot in range(len(new) - 1, -1, -1):
        value = root[len(new), slot] + rng.standard_normal() * math.sqrt(new_variance)
        for later in range(slot + 1, len(new)):
            value -= root[later, slot] * large[new[later]]
        large[new[slot]] = value / root[slot, slot]
    gain -= weight + _log_proposal(root, new, large, new_variance, row)

    pull = np.zeros(size)
    for index in range(size):
        step = row[SHEAR] * (large[index] - old_large[index])
        if step != 0.0:
            for other in range(size):
                pull[other] += step * guide_gram[index, other]
    for index in range(size):
        shift = pull[index] * _mixing_variance(rng, spike * abs(small[index])) / spike**2
        gain += pull[index] * (small[index] - 0.5 * shift)
        large[index] += small[index] - shift
    for index in new:
        gain -= slab * abs(large[index])
    new_squares = _squares(gram, cross, large, row[TOTAL])
    gain += _log_likelihood(new_squares, new_variance, row) - _log_likelihood(
        squares, variance, row
    )
    if not gain > -rng.standard_exponential():
        return len(old), squares
    for index in range(size):
        values[index], in_slab[index] = large[index], False
    for index in new:
        in_slab[index] = True
    return len(new), new_squares
