"""Candidates for a relation's weights: a mixture of the directions of normal vectors."""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import loop
from map_em.loops import dot
from pm_bvecm.posterior.joint.algebra import factorise, solve, solve_back, times

#: Proposals gather this sharply around the best spread, where 1 is about as the likelihood does.
SHARPNESS = (0.0, 0.25, 1.0)
#: The standard deviation of a term's weight, in the proposal that is like the prior.
TERM_SD = 1.8


@loop
def _largest_root(root: Array, explained: Array) -> float:
    """Return a close upper bound on the fall in the errors' squares that one spread can bring."""
    white = np.empty(explained.shape)
    for _ in range(2):
        for row in range(len(root)):
            for column in range(len(root)):
                white[row, column] = explained[column, row]
            solve(root, white[row])
        explained = white.copy()
    for _ in range(3):  # the norm of a high power of a matrix is that of its largest root
        white = times(white, white)
    return (1 + 1e-9) * dot(white.ravel(), white.ravel()) ** (1 / 16)


@loop
def proposals(gram: Array, cross: Array, precision: Array, n_obs: float) -> tuple[Array, Array]:
    """Return roots of the vectors' precisions, and their log determinants.

    The last kind is like the prior. The others are on the scale of the levels, and gather around
    the spread that explains most.
    """
    (size, count), root = cross.shape, precision.copy()
    for series in range(size):
        root[series, series] += 1 / n_obs
    factorise(root)
    scores = np.empty((count, size))
    for row in range(count):
        for series in range(size):
            scores[row, series] = cross[series, row]
        solve(root, scores[row])
    explained, largest = times(scores, scores), 0.0
    roots, volumes = np.zeros((len(SHARPNESS) + 1, count, count)), np.empty(len(SHARPNESS) + 1)
    for kind in range(len(SHARPNESS)):
        for row in range(count):
            for column in range(row + 1):
                levels = gram[row, column] + (row == column >= size) * n_obs / count
                misfit = largest * levels - explained[row, column]
                roots[kind, row, column] = levels + SHARPNESS[kind] * misfit
        volumes[kind] = factorise(roots[kind])
        if kind == 0:
            largest = _largest_root(roots[0], explained)
    for row in range(count):
        roots[-1, row, row] = 1.0 if row < size else 1 / (TERM_SD**2 * size)
    volumes[-1] = factorise(roots[-1])
    return roots, volumes


@loop
def draw_direction(rng: np.random.Generator, roots: Array, size: int, weights: Array) -> None:
    """Fill ``weights`` with a candidate whose first ``size`` entries have the length 1."""
    for row in range(len(weights)):
        weights[row] = rng.standard_normal()
    solve_back(roots[int(rng.random() * len(roots))], weights)
    length = math.sqrt(dot(weights[:size], weights))
    for row in range(len(weights)):
        weights[row] /= length


@loop
def log_uniform(size: int) -> float:
    """Return the log density of a uniform direction among so many coordinates."""
    return math.lgamma(size / 2) - size / 2 * math.log(math.pi)


@loop
def log_proposal(roots: Array, volumes: Array, weights: Array) -> float:
    """Return the log density of a direction, but for `log_uniform`."""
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
