"""Draws from normal laws that are given by their precision, as full conditionals are."""

import numpy as np
from scipy import linalg

from map_em.arrays import Array

Rng = np.random.Generator
#: The size up to which a triangle is inverted whole.
SMALL_TRIANGLE = 14


def inverse_of_lower(roots: Array) -> Array:
    """Invert a stack of lower triangles by halves, which is several times faster than ``inv``."""
    if roots.shape[-1] <= SMALL_TRIANGLE:
        return np.linalg.inv(roots)
    half, inverse = roots.shape[-1] // 2, np.zeros(roots.shape)
    first = inverse[..., :half, :half] = inverse_of_lower(roots[..., :half, :half])
    second = inverse[..., half:, half:] = inverse_of_lower(roots[..., half:, half:])
    inverse[..., half:, :half] = -second @ roots[..., half:, :half] @ first
    return inverse


def draw_normal(rng: Rng, precision: Array, shift: Array) -> Array:
    """Draw from each normal of a stack, given its precision and the mean ``precision^-1 shift``."""
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*shift.shape, 1))
    return np.linalg.solve(precision, shift[..., None] + noise)[..., 0]


def draw_banded(rng: Rng, band: Array, shift: Array) -> Array:
    """Do the same for one normal, whose precision is given as a lower band."""
    root = linalg.cholesky_banded(band, lower=True)
    white = linalg.lapack.dtbtrs(root, shift, "L")[0] + rng.standard_normal(len(shift))
    return linalg.lapack.dtbtrs(root, white, "L", "T")[0]
