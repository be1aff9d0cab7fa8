"""Tell the draws whose spreads and changes are stationary."""

import numpy as np

from map_em.arrays import Array

#: A transition matrix is squared up to this many times, to see whether its powers die out.
SQUARINGS = 30


def are_stable(alpha: Array, beta: Array, gamma: Array) -> Array:
    """Flag the draws in which all roots are inside the unit circle, but for the common trends'.

    ``gamma`` is as in `lag_effect`. A column of beta that is zero is no relation.
    """
    (count, size, rank), order = beta.shape, gamma.shape[1]
    gamma = gamma * np.eye(size) if gamma.shape[-1] == 1 else gamma
    slopes = np.concatenate([alpha, *gamma.swapaxes(0, 1)], axis=2)
    # The spreads and the recent changes together are a first-order autoregression.
    powers = np.tile(np.eye(rank + order * size, k=-size), (count, 1, 1))
    powers[:, :rank] = beta.mT @ slopes
    powers[:, np.arange(rank), np.arange(rank)] += beta.any(axis=1)
    powers[:, rank : rank + size] = slopes[:, : order * size]
    stable, open_ = np.zeros(count, bool), np.arange(count)
    for _ in range(SQUARINGS):  # this is many times faster than finding the roots
        squares = np.einsum("dij,dij->d", powers, powers)
        stable[open_[squares < 1]] = True
        if not (going := (squares >= 1) & (squares < 1e100)).any():
            break
        open_, powers = open_[going], powers[going]
        powers = powers @ powers
    return stable
