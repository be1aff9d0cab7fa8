"""The model that `Fit.sample_relations` draws from, in standardised units.

Changes are ``levels @ beta @ alpha' + shared @ C + own lags + e``. Errors have a full covariance
among the *core* series, common factors across all, and a variance of their own elsewhere. Only core
series adjust. With few series the core is all of them, and there are no factors.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from map_em.arrays import (
    Array,
    column_norms,
    orthonormal_basis,
    project_out,
    unit_columns,
)
from map_em.errors import InputError, ModelWarning
from map_em.vecm.loadings import all_may_adjust
from map_em.vecm.residuals import free_weights
from pm_bvecm.record import Record

#: Prior standard deviations: of a weight beside its pivot's, a loading, and an own lag.
WEIGHT_SD, LOADING_SD, LAG_SD = 10.0, 10.0, 1.0
#: The inverse gamma prior on the variance of each factor's loadings. A fixed variance would set the
#: factor's size whenever the series outnumber the observations.
FACTOR_PRIOR = (1.0, 0.01)
#: The inverse Wishart's scale; with one degree of freedom more than its size it is nearly flat.
COVARIANCE_SCALE = 1e-6
MAX_FACTORS = 10


@dataclass(frozen=True)
class Specification:
    """The data and the pattern of free parameters.

    ``levels`` holds the lagged levels, then the inside terms, less ``centre`` and over ``spread``.
    ``beta`` is the point estimate in those units, of which the entries ``free`` are sampled.
    """

    changes: Array
    levels: Array
    shared: Array
    lagged: Array
    own: Array
    beta: Array
    free: Array
    weight_sd: Array
    core: Array
    n_factors: int
    scale: Array
    centre: Array
    spread: Array

    @property
    def outer(self) -> Array:
        """The series outside the core."""
        return np.setdiff1d(np.arange(self.changes.shape[1]), self.core)


def specify(record: Record) -> Specification:
    """Set up the model from a fit's rank, relations and lags."""
    system, vecm, scale = record.system, record.vecm, record.estimate.basis.scale
    n_obs, controls = system.n_obs, orthonormal_basis(system.shared)
    levels = system.long_run_levels
    centre = levels.mean(axis=0) * ("ci" in system.terms.deterministic)
    centre[system.n_series : system.n_series + 1] = 0  # the constant itself
    spread = column_norms(project_out(controls, levels - centre)) / np.sqrt(n_obs)
    levels = (levels - centre) / spread
    beta = np.vstack([vecm.beta, vecm.inside])
    beta[system.n_series : system.n_series + 1] += centre @ beta
    beta *= spread[:, None]
    beta /= column_norms(project_out(controls, levels @ beta)) / np.sqrt(n_obs)
    free, core = _pattern(record)
    return Specification(
        changes=system.changes / scale,
        levels=levels,
        shared=system.shared,
        lagged=np.array([lag / scale for lag in system.lagged]).reshape(-1, *system.changes.shape),
        own=system.lags.own,
        beta=beta,
        free=free,
        weight_sd=WEIGHT_SD * np.abs(beta[vecm.pivots, np.arange(record.rank)]),
        core=core,
        n_factors=0
        if len(core) == record.n_series
        else _count_factors(system.partial(vecm.beta)[0]),
        scale=scale,
        centre=centre,
        spread=spread,
    )


def _pattern(record: Record) -> tuple[Array, Array]:
    """Return the free entries of beta, and the core series."""
    vecm, n_obs = record.vecm, record.n_obs
    members = vecm.beta != 0
    few = all_may_adjust(record.system)
    if not few and record.settings.sparse and (crowded := members.sum(axis=0) > n_obs / 2.5).any():
        members[:, crowded] = False
        warnings.warn(
            f"{crowded.sum()} relation(s) have too many series for {n_obs} observations to inform "
            "their weights. These are held at their estimates, so the intervals are too narrow.",
            ModelWarning,
            stacklevel=5,
        )
    involved = members.any(axis=1) | vecm.alpha.any(axis=1)
    core = np.flatnonzero(involved | few | (not record.settings.sparse))
    if 2 * len(core) > n_obs:
        raise InputError(
            f"{len(core)} series are in relations or adjust to them, too many for {n_obs} "
            "observations. Fit a lower rank or fewer series."
        )
    estimated = np.vstack([members, np.ones(vecm.inside.shape, bool)])
    return estimated & free_weights(record.system, vecm), core


def _count_factors(residuals: Array) -> int:
    """Count the residual correlation's eigenvalues clearly above the Marchenko-Pastur edge."""
    n_obs, n_series = residuals.shape
    values = np.linalg.svd(unit_columns(residuals), compute_uv=False) ** 2
    edge = (1 + np.sqrt(n_series / n_obs)) ** 2
    return min(int((values > 1.1 * edge).sum()), MAX_FACTORS)
