"""Draws from normal laws that are given by their precision, as full conditionals are."""

import numpy as np
from scipy import linalg

from map_em.arrays import Array

Rng = np.random.Generator


def draw_normal(rng: Rng, precision: Array, shift: Array) -> Array:
    """Draw from each normal of a stack, given its precision and the mean ``precision^-1 shift``."""
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*shift.shape, 1))
    return np.linalg.solve(precision, shift[..., None] + noise)[..., 0]


def draw_banded(rng: Rng, band: Array, shift: Array) -> Array:
    """Do the same for one normal, whose precision is given as a lower band."""
    root = linalg.cholesky_banded(band, lower=True)
    white = linalg.lapack.dtbtrs(root, shift, "L")[0] + rng.standard_normal(len(shift))
    return linalg.lapack.dtbtrs(root, white, "L", "T")[0]
