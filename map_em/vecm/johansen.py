"""Johansen's reduced-rank regression."""

import numpy as np

from map_em.arrays import Array, orthonormal_basis, orthonormalise, project_out, svd
from map_em.errors import InputError
from map_em.vecm.system import System


def canonical(changes: Array, levels: Array) -> tuple[Array, Array, Array]:
    """Return squared canonical correlations, largest first, and weights on levels and changes."""
    change_basis, change_weights = orthonormalise(changes)
    level_basis, level_weights = orthonormalise(levels)
    left, values, right = svd(change_basis.T @ level_basis)
    return values**2, level_weights @ right.T, change_weights @ left


def maximum_likelihood(system: System, rank: int) -> Array:
    """Return Johansen's estimate of beta, with the weights of the inside terms as last rows."""
    needed = 2 * system.n_series + system.controls.shape[1]
    if system.n_obs <= needed:
        raise InputError(
            f"sparse=False needs more than {needed} observations for {system.n_series} series and "
            f"k_ar_diff={system.lags.order}; there are {system.n_obs}. Use sparse=True."
        )
    controls = orthonormal_basis(system.shared)
    levels = np.hstack([system.levels, system.terms.inside(system.rows)])
    vectors = canonical(project_out(controls, system.changes), project_out(controls, levels))[1]
    return vectors[:, :rank]
