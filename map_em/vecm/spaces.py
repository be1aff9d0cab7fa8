"""Linear spaces of weights, as columns. Elimination keeps a user's ties and zeros exact.

A number counts as zero only when it is what two nearly equal ones leave, so units do not matter.
"""

from collections.abc import Iterable

import numpy as np

from map_em.arrays import Array

_CANCELLED = 1e-10


def _less(columns: Array, multiples: Array) -> Array:
    left = columns - multiples
    return np.where(np.abs(left) > _CANCELLED * np.abs(multiples), left, 0.0)


def where_zero(space: Array, weights: Array) -> Array:
    """Return the part of a space in which ``weights`` sum the entries to zero."""
    sums = weights @ space
    sums[np.abs(sums) <= _CANCELLED * (np.abs(weights) @ np.abs(space))] = 0
    if not sums.any():
        return space
    last = np.flatnonzero(sums)[-1]
    return np.delete(_less(space, np.outer(space[:, last], sums / sums[last])), last, axis=1)


def reduced_echelon(space: Array, first: Iterable[int] = ()) -> tuple[Array, list[int]]:
    """Return independent columns that each have a 1 in a row where the others have 0, and the rows.

    The rows are the earliest possible, after those to be tried ``first``.
    """
    rest, done = space.astype(float), space[:, :0].astype(float)
    leads: list[int] = []
    for row in dict.fromkeys([*first, *np.flatnonzero(space.any(axis=1)).tolist()]):
        if rest[row].any():
            chosen = int(np.flatnonzero(rest[row])[0])
            column, rest = rest[:, chosen] / rest[row, chosen], np.delete(rest, chosen, axis=1)
            rest, done = (_less(x, np.outer(column, x[row])) for x in (rest, done))
            done, leads = np.c_[done, column], [*leads, row]
    return done, leads
