"""Fixed noise in the changes, without which an own volatility could fall without end."""

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.errors.choice import shock_order

#: The least noise for a change of zero, in standard deviations of the changes, and the most, in
#: those of the series' own shock.
LEAST, MOST = 0.03, 0.3
#: No caller's ``random_seed`` starts this stream. The model would otherwise find the same numbers
#: in its other noise, or in simulated data, and predict them.
SEED = np.random.SeedSequence(0, spawn_key=tuple(b"dither"))


def dither_of(changes: Array, blocks: list[Array], roots: list[Array], floor: float) -> Array:
    """Return the noise for standardised ``changes`` (row, series).

    Where a change is exactly zero, the series gets a shock the size of a rounding error. It moves
    the later series of the block as any of its shocks would, so it hides no tight relation. The
    ``roots`` are Cholesky's factors of the errors' covariance in each of the ``blocks``.

    Every change also gets noise of the variance ``floor``, for the rows where an identity is exact.
    """
    noise = np.random.default_rng(SEED).standard_normal((2, *changes.shape))
    of_zeros, of_floor = noise[..., shock_order(changes).argsort()]  # whatever the columns' order

    is_zero = changes == 0
    smallest = np.where(is_zero, np.inf, abs(changes)).min(axis=0)
    rounding = np.clip(smallest / np.sqrt(12), LEAST, MOST)
    dither = is_zero * rounding * of_zeros
    for block, root in zip(blocks, roots, strict=True):
        in_own_shocks = np.minimum(rounding[block] / np.diag(root), MOST)
        shocks = is_zero[:, block] * in_own_shocks * of_zeros[:, block]
        dither[:, block] = shocks @ root.T
    return dither + np.sqrt(floor) * of_floor
