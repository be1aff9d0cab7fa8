"""Johansen's reduced-rank regression."""

from map_em.arrays import Array, orthonormal_basis, orthonormalise, project_out, svd
from map_em.errors import InputError
from map_em.vecm.system import System


def maximum_likelihood(system: System, rank: int) -> Array:
    """Return Johansen's estimate of beta, with the weights of the inside terms as last rows."""
    needed = 2 * system.n_series + system.controls.shape[1]
    if system.n_obs <= needed:
        raise InputError(
            f"sparse=False needs more than {needed} observations for {system.n_series} series and "
            f"k_ar_diff={system.lags.order}; there are {system.n_obs}. Use sparse=True."
        )
    controls = orthonormal_basis(system.shared)
    change_basis = orthonormalise(project_out(controls, system.changes))[0]
    level_basis, weights = orthonormalise(project_out(controls, system.long_run_levels))
    directions = svd(change_basis.T @ level_basis)[2]  # by canonical correlation, largest first
    return (weights @ directions.T)[:, :rank]
