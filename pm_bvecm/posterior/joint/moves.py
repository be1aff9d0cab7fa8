"""The compiled moves of the slots that share a set of series.

Weights are so well determined that switching a relation on at given weights would never succeed. So
a move draws candidates for a slot's weights, speed and size, and keeps the present relation as one
of them. It integrates their loadings out, weighs each by its posterior over its proposal, adds
"empty", and picks one. That leaves the posterior as it is, however good or bad the proposal
(Andrieu, Doucet and Holenstein, 2010).

Here the series' changes are uncorrelated, and the errors' precision is diagonal. A relation is a
row of ``weights``, whose part on the series has length 1, and a row of ``loadings``.
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop
from map_em.loops import dot
from pm_bvecm.posterior.joint.loadings import SIZE_SPREAD

CANDIDATES = 12
#: The prior has a relation's squared sine to the others to these powers. The first angle is among
#: the spreads' changes, and the second among the spreads themselves.
REPULSION = (3.0, 1.0)
#: Proposals gather this sharply around the best spread, where 1 is about as the likelihood does.
SHARPNESS = (0.0, 0.25, 1.0)
#: The standard deviations of the proposals for a term's weight, and for the mixing of relations.
TERM_SD, MIXING_SD = 1.8, 0.3
#: Before each move, this many pairs of relations are mixed.
MIXES = 6
#: The entries of ``prior``, and those of a row of ``marks``. An empty slot has the speed 0.
SLOWEST, FASTEST, SIZE, SLACK, HAS_MEAN, ROWS = range(6)
SPEED, SCATTER = range(2)


@loop
def _form(matrix: Array, left: Array, right: Array) -> float:
    total = 0.0
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            total += left[row] * matrix[row, column] * right[column]
    return total


@loop
def _factorise(matrix: Array) -> float:
    """Overwrite the lower triangle with Cholesky's factor, and return its log determinant."""
    total = 0.0
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = rest / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(max(rest, 1e-14 * matrix[row, row]))
        total += math.log(matrix[row, row])
    return total


@loop
def _largest_explained(root: Array, cross: Array, precisions: Array) -> float:
    """Return a close upper bound on the fall in the errors' squares that one spread can bring."""
    white = np.empty((len(precisions), len(root)))
    for series in range(len(white)):
        for row in range(len(root)):
            rest = cross[series, row] / math.sqrt(precisions[series])
            for inner in range(row):
                rest -= root[row, inner] * white[series, inner]
            white[series, row] = rest / root[row, row]
    for _ in range(4):  # the norm of a high power of a matrix is that of its largest root
        squared = np.empty((len(white), len(white)))
        for row in range(len(white)):
            for column in range(len(white)):
                squared[row, column] = dot(white[row], white[column])
        white = squared
    return (1 + 1e-9) * dot(white.ravel(), white.ravel()) ** (1 / 16)


@loop
def _proposals(gram: Array, cross: Array, precisions: Array, n_obs: float) -> tuple[Array, Array]:
    """Return roots of the precisions of normal vectors, and their log determinants.

    Candidates have the directions of such vectors. The last kind is like the prior. The others are
    on the scale of the levels, and gather around the spread that explains most.
    """
    size, count = cross.shape
    roots, volumes = np.zeros((len(SHARPNESS) + 1, count, count)), np.empty(len(SHARPNESS) + 1)
    largest = 0.0
    for kind in range(len(SHARPNESS)):
        for row in range(count):
            for column in range(row + 1):
                levels = gram[row, column] + (row == column >= size) * n_obs / count
                explained = 0.0
                for series in range(size):
                    explained += cross[series, row] * cross[series, column] / precisions[series]
                roots[kind, row, column] = levels + SHARPNESS[kind] * (largest * levels - explained)
        volumes[kind] = _factorise(roots[kind])
        if kind == 0:
            largest = _largest_explained(roots[0], cross, precisions)
    for row in range(count):
        roots[-1, row, row] = 1.0 if row < size else 1 / (TERM_SD**2 * size)
    volumes[-1] = _factorise(roots[-1])
    return roots, volumes


@loop
def _draw_direction(rng: np.random.Generator, root: Array, size: int, weights: Array) -> None:
    squares = 0.0
    for row in range(len(root) - 1, -1, -1):
        rest = rng.standard_normal()
        for inner in range(row + 1, len(root)):
            rest -= root[inner, row] * weights[inner]
        weights[row] = rest / root[row, row]
        squares += (row < size) * weights[row] ** 2
    for row in range(len(root)):
        weights[row] /= math.sqrt(squares)


@loop
def _log_uniform(size: int) -> float:
    """Return the log density of a uniform direction among so many coordinates."""
    return math.lgamma(size / 2) - size / 2 * math.log(math.pi)


@loop
def _log_proposal(roots: Array, volumes: Array, weights: Array) -> float:
    """Return the log density of a direction, but for `_log_uniform`."""
    total = -np.inf
    for kind in range(len(roots)):
        squares = 0.0
        for column in range(len(weights)):
            entry = 0.0
            for row in range(column, len(weights)):
                entry += roots[kind, row, column] * weights[row]
            squares += entry**2
        total = np.logaddexp(total, volumes[kind] - len(weights) / 2 * math.log(squares))
    return total - math.log(len(roots))


@loop
def _log_terms(prior: Array, weights: Array, size: int, speed: float) -> float:
    """Return the log density of the terms' weights, which are Student-t with 4 degrees of freedom.

    A spread's first value is on the scale of its stationary law.
    """
    total = 0.0
    for term in range(size, len(weights)):
        precision = speed * (2 - speed) if term == size and prior[HAS_MEAN] else 1.0
        total += math.log(precision * 9 / 64) / 2
        total -= 2.5 * math.log1p(precision * weights[term] ** 2 / 4)
    return total


@loop
def _tightening(prior: Array, speed: float, scatter: float) -> float:
    """Return what a small slack adds to the precision of the actual speed, -beta' alpha."""
    return max(1 / (prior[SLACK] * speed) ** 2 - 1 / scatter**2, 0.0)


@loop
def _log_evidence(
    gram: Array,
    cross: Array,
    precisions: Array,
    prior: Array,
    weights: Array,
    mark: Array,
    law: Array,
) -> float:
    """Return a candidate's log Bayes factor, and put its loadings' means and variances in ``law``.

    A small slack acts as if the actual speed had been measured. ``law`` leaves that out.
    """
    speed, variance = mark[SPEED], mark[SCATTER] ** 2
    squares, total, gap, unsure = _form(gram, weights, weights), -(speed**2) / variance, speed, 0.0
    for series in range(len(cross)):
        score = dot(cross[series], weights) - speed / variance * weights[series]
        law[1, series] = 1 / (squares * precisions[series] + 1 / variance)
        law[0, series] = score * law[1, series]
        total += score * law[0, series] + math.log(law[1, series] / variance)
        gap += weights[series] * law[0, series]
        unsure += weights[series] ** 2 * law[1, series]
    extra = _tightening(prior, speed, mark[SCATTER])
    if extra > 0:
        total -= extra * gap**2 / (1 + extra * unsure)
        total -= math.log((1 + extra * unsure) / (1 + extra * variance))
    return total / 2


@loop
def _draw_loadings(
    rng: np.random.Generator, prior: Array, weights: Array, mark: Array, law: Array, loadings: Array
) -> None:
    gap, unsure = -mark[SPEED], 0.0
    for series in range(len(loadings)):
        loadings[series] = law[0, series] + math.sqrt(law[1, series]) * rng.standard_normal()
        gap -= weights[series] * loadings[series]
        unsure += weights[series] ** 2 * law[1, series]
    extra = _tightening(prior, mark[SPEED], mark[SCATTER])
    if extra > 0:
        step = (gap + rng.standard_normal() / math.sqrt(extra)) / (unsure + 1 / extra)
        for series in range(len(loadings)):
            loadings[series] += weights[series] * law[1, series] * step


@loop
def _take_out(
    gram: Array, precisions: Array, weights: Array, loadings: Array, cross: Array, apart: Array
) -> None:
    """Take another relation out of ``cross``, and out of the squared lengths in ``apart``."""
    size = len(loadings)
    for row in range(len(gram)):
        effect = dot(gram[row], weights)
        for series in range(size):
            cross[series, row] -= effect * loadings[series] * precisions[series]
    shared = np.empty(size)
    for metric in range(len(apart)):
        for row in range(size):
            shared[row] = dot(apart[metric, row], weights)
        length = max(dot(shared, weights), 1e-300)
        for row in range(size):
            for column in range(size):
                apart[metric, row, column] -= shared[row] * shared[column] / length


@loop
def _move(
    rng: np.random.Generator,
    data: tuple[Array, Array, Array, Array, Array],
    prior: Array,
    log_odds: float,
    slot: tuple[Array, Array, Array],
) -> None:
    """Fill, empty or change one slot."""
    (gram, cross, precisions, whole, apart), (weights, loadings, mark) = data, slot
    size, (roots, volumes) = len(loadings), _proposals(gram, cross, precisions, prior[ROWS])
    tried, marked, law = weights.copy(), mark.copy(), np.empty((2, size))
    constant = log_odds + _log_uniform(size) - _log_uniform(len(weights)) - math.log(CANDIDATES)
    so_far, mark[SPEED] = 0.0, 0.0  # "empty" has the weight 1, and is the choice until it is beaten
    for number in range(CANDIDATES):
        if number or not marked[SPEED]:
            _draw_direction(rng, roots[int(rng.random() * len(roots))], size, tried)
            marked[SPEED] = prior[SLOWEST] * (prior[FASTEST] / prior[SLOWEST]) ** rng.random()
            marked[SCATTER] = (
                marked[SPEED] * prior[SIZE] * math.exp(SIZE_SPREAD * rng.standard_normal())
            )
        weight = constant + _log_evidence(gram, cross, precisions, prior, tried, marked, law)
        weight += _log_terms(prior, tried, size, marked[SPEED]) - _log_proposal(
            roots, volumes, tried
        )
        for metric in range(len(whole)):
            sine = _form(apart[metric], tried, tried) / _form(whole[metric], tried, tried)
            weight += REPULSION[metric] * math.log(max(sine, 1e-300))
        so_far = np.logaddexp(so_far, weight)
        if rng.random() < math.exp(weight - so_far):
            mark[SPEED], mark[SCATTER] = marked[SPEED], marked[SCATTER]
            for row in range(len(weights)):
                weights[row] = tried[row]
            _draw_loadings(rng, prior, weights, mark, law, loadings)


@loop
def _log_prior(prior: Array, weights: Array, loadings: Array, mark: Array) -> float:
    """Return the part of a relation's log prior that `_mix` changes, but for the repulsion."""
    squares, along = 0.0, mark[SPEED]
    for series in range(len(loadings)):
        squares += ((loadings[series] + mark[SPEED] * weights[series]) / mark[SCATTER]) ** 2
        along += loadings[series] * weights[series]
    squares += _tightening(prior, mark[SPEED], mark[SCATTER]) * along**2
    return _log_terms(prior, weights, len(loadings), mark[SPEED]) - squares / 2


@loop
def _mix(
    rng: np.random.Generator,
    whole: Array,
    prior: Array,
    one: tuple[Array, Array, Array],
    other: tuple[Array, Array, Array],
) -> None:
    """Add some of the ``other`` relation to ``one``, and adjust the loadings so that Pi stays.

    Only the prior decides on this Metropolis step. Without it two slots could share one strong
    relation, and neither could be emptied.
    """
    (weights, own, mark), (added, theirs, their_mark) = one, other
    size, amount = len(own), MIXING_SD * rng.standard_normal()
    length = math.sqrt(1 + amount**2 + 2 * amount * dot(weights[:size], added))
    new, new_own, new_theirs = weights.copy(), own.copy(), theirs.copy()
    for row in range(len(new)):
        new[row] = (weights[row] + amount * added[row]) / length
    for row in range(size):
        new_own[row], new_theirs[row] = own[row] * length, theirs[row] - amount * own[row]
    gain = _log_prior(prior, new, new_own, mark) - _log_prior(prior, weights, own, mark)
    gain += _log_prior(prior, added, new_theirs, their_mark) - _log_prior(
        prior, added, theirs, their_mark
    )
    for metric in range(len(whole)):
        growth = length**2 * _form(whole[metric], new, new) / _form(whole[metric], weights, weights)
        gain -= REPULSION[metric] * math.log(growth)
    # The rest is the Jacobian of the new length, and the chance of the step back.
    gain -= (len(new) - size + 1) * math.log(length) + (amount / MIXING_SD) ** 2 * (
        length**-2 - 1
    ) / 2
    if rng.random() < math.exp(gain):
        for row in range(len(new)):
            weights[row] = new[row]
        for row in range(size):
            own[row], theirs[row] = new_own[row], new_theirs[row]


@kernel(("float64", 3), ("float64", 3), ("float64", 3))
def move_slots(
    rng: np.random.Generator,
    gram: Array,
    cross: Array,
    precisions: Array,
    whole: Array,
    apart: Array,
    log_odds: Array,
    weights: Array,
    loadings: Array,
    marks: Array,
    prior: Array,
    passes: int,
) -> tuple[Array, Array, Array]:
    """Return the new ``weights``, ``loadings`` and ``marks``. Arrays go by chain, but ``prior``.

    ``cross`` has the levels' products with each series' errors, times its precision. ``whole`` and
    ``apart`` give a spread's squared lengths, and those of its part outside other sets' relations.
    ``log_odds`` of a slot being filled go by the number of others that are. What an empty slot has
    as weights and loadings means nothing.
    """
    weights, loadings, marks = weights.copy(), loadings.copy(), marks.copy()
    count, filled = weights.shape[1], np.empty(weights.shape[1], np.int64)
    for chain in range(len(gram)):
        rows, pulls, states = weights[chain], loadings[chain], marks[chain]
        for turn in range(passes * count):
            slot, rank = turn % count, 0
            for other in range(count):
                if states[other, SPEED]:
                    filled[rank], rank = other, rank + 1
            for _ in range(MIXES if rank > 1 else 0):
                first = int(rng.random() * rank)
                one, other = (
                    filled[first],
                    filled[(first + 1 + int(rng.random() * (rank - 1))) % rank],
                )
                moved = rows[one], pulls[one], states[one]
                _mix(rng, whole[chain], prior, moved, (rows[other], pulls[other], states[other]))
            left, outside = cross[chain].copy(), apart[chain].copy()
            for other in filled[:rank]:
                if other != slot:
                    _take_out(
                        gram[chain], precisions[chain], rows[other], pulls[other], left, outside
                    )
            data = gram[chain], left, precisions[chain], whole[chain], outside
            odds = log_odds[chain, rank - (states[slot, SPEED] > 0)]
            _move(rng, data, prior, odds, (rows[slot], pulls[slot], states[slot]))
    return weights, loadings, marks
