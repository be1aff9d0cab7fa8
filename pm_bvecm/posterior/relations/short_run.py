"""All of the model but its relations: terms, lags and errors, with their priors.

In standardised units the changes are ``relations + shared @ C + own lags + e``. Errors have a full
covariance within each block of *core* series, common factors across all, and a variance of their
own elsewhere. Only core series adjust. With few series one block holds them all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from map_em.arrays import Array, orthonormalise, project_out
from map_em.vecm.system import System
from pm_bvecm.posterior.errors import choose_errors, count_factors, tamed_rows
from pm_bvecm.posterior.priors import Priors

#: The prior mean of a factor's variance. Its loadings have the covariance of the other errors.
FACTOR_VARIANCE = 0.1
#: A covariance's inverse Wishart prior has this many degrees of freedom more than its size.
EXTRA_FREEDOM = 2
#: No combination of errors has less variance than this, or an identity would defeat the algebra.
VARIANCE_FLOOR = 1e-9
#: The typical scale of a first lag's coefficients, and the deviation of a learnt scale's log.
LAG_SCALE, SCALE_SPREAD = 0.15, 1.2
#: The scales are numbered: the drift's, each lag's, and last a constant 1 for all other terms.
DRIFT, UNSCALED = 0, -1


@dataclass(frozen=True)
class Normal:
    """Independent normal priors."""

    mean: Array
    sd: Array


@dataclass(frozen=True)
class ShortRun:
    """The data and the priors.

    Attributes
    ----------
    scale
        Each series' changes were divided by this.
    flat, to_flat
        An orthonormal basis of the unrestricted terms other than the drift, which are taken out of
        all other columns, and the weights on the terms that make it.
    shared, groups
        Regressors of all equations, and the number of each one's scale. Times that scale, a row of
        C is as likely as a row of errors.
    log_scales
        The prior of the scales. One whose deviation is 0 is not learnt.
    to_terms, to_lags
        They turn C into the coefficients of the unrestricted terms, and of full lags.
    lagged, own
        Own lags (lag, time, series), and flags (lag, series) for those that are in the model.
    blocks
        Places in the ``core``.
    tame, shocks
        Factors that shrink wild rows, and rough residuals times them.
    change_cov
        The covariance of each block's changes, which the priors of the relations are stated in.
        That of the errors would not do, since a series that copies another a row late has none.
    core_cov, outer_variance
        The prior means of the errors' scale matrix, which for normal errors is their covariance.
    """

    system: System
    scale: Array
    flat: Array
    to_flat: Array
    changes: Array
    shared: Array
    groups: Array
    log_scales: Normal
    to_terms: Array
    to_lags: Array
    lagged: Array
    own: Array
    core: Array
    blocks: list[Array]
    errors: str
    tame: Array
    shocks: Array
    change_cov: Array
    core_cov: Array
    outer_variance: Array
    n_factors: int

    @property
    def outer(self) -> Array:
        """The series outside the core."""
        return np.setdiff1d(np.arange(self.system.n_series), self.core)

    @property
    def has_drift(self) -> bool:
        """Whether the constant has a learnt scale, so that each relation needs its own mean."""
        return DRIFT in self.groups


def short_run(
    system: System,
    residuals: Array,
    scale: Array,
    blocks: list[Array],
    errors: str,
    priors: Priors,
    drift: bool,
) -> ShortRun:
    """Set it up. ``residuals`` give the priors their units, and ``blocks`` are sets of series.

    With ``drift`` the constant's prior lies around zero at a learnt scale. Otherwise it is like
    that of the other terms: around least squares, and worth one row.
    """
    n_obs, lags, terms = system.n_obs, system.lags, system.terms.outside(system.rows)
    drifts = int(drift and "co" in system.terms.deterministic)
    centre = np.eye(terms.shape[1])
    centre[:drifts] -= terms.mean(axis=0)
    flat, to_flat = orthonormalise(terms @ centre[:, drifts:])
    to_flat = centre[:, drifts:] @ to_flat
    changes = project_out(flat, system.changes / scale)
    lagged = project_out(flat, np.reshape(system.lagged, (-1, *changes.shape)) / scale)
    lagged -= drifts * lagged.mean(axis=1, keepdims=True)  # so the constant is the drift itself

    both = np.stack([residuals, system.changes]) / scale
    shocks, moves = project_out(orthonormalise(terms)[0], both)
    errors = choose_errors(errors, shocks)
    tame = np.ones((n_obs, 1)) if errors == "normal" else tamed_rows(shocks)[:, None]
    shocks, moves = shocks * tame, moves * tame

    to_terms = np.c_[np.eye(terms.shape[1], drifts), np.sqrt(n_obs) * to_flat]
    shared, to_lags = terms @ to_terms, np.empty((0, 0))
    groups = [DRIFT] * drifts + [UNSCALED] * flat.shape[1]
    if lags.full:  # in units of uncorrelated changes, so that one scale suits all
        to_lags = np.kron(np.eye(lags.order), np.linalg.cholesky(np.linalg.inv(covariance(moves))))
        shared = np.c_[shared, np.hstack(list(lagged)) @ to_lags]
        groups += np.repeat(np.arange(lags.order) + 1, system.n_series).tolist()
    maps = block_diag(to_terms, to_lags)

    core = np.sort(np.concatenate([np.empty(0, int), *blocks]))
    places, outer = [np.searchsorted(core, one) for one in blocks], np.delete(shocks, core, 1)
    core_cov, change_cov = np.zeros((2, len(core), len(core)))
    for block in places:
        core_cov[np.ix_(block, block)] = covariance(shocks[:, core[block]])
        change_cov[np.ix_(block, block)] = covariance(moves[:, core[block]])
    own_lags = 0 if lags.full else lags.order
    return ShortRun(
        system=system,
        scale=scale,
        flat=flat,
        to_flat=to_flat,
        changes=changes,
        shared=shared,
        groups=np.array(groups, int),
        log_scales=_scale_prior(priors, lags.order, bool(drifts)),
        to_terms=maps[: len(to_terms)],
        to_lags=maps[len(to_terms) :],
        lagged=lagged[:own_lags],
        own=lags.own[:own_lags],
        core=core,
        blocks=[block for block in places if len(block)],
        errors=errors,
        tame=tame,
        shocks=shocks,
        change_cov=change_cov,
        core_cov=core_cov,
        outer_variance=(outer**2).mean(axis=0) + VARIANCE_FLOOR * n_obs,
        n_factors=count_factors(shocks) if outer.size or len(blocks) > 1 else 0,
    )


def covariance(shocks: Array) -> Array:
    """Return their covariance, above the floor."""
    return shocks.T @ shocks / len(shocks) + VARIANCE_FLOOR * len(shocks) * np.eye(shocks.shape[1])


def _scale_prior(priors: Priors, order: int, has_drift: bool) -> Normal:
    lags = (priors.lag_scale or LAG_SCALE) * np.arange(1.0, order + 1) ** -priors.lag_decay
    learnt = np.r_[has_drift, [priors.lag_scale is None] * order, False]
    return Normal(np.log(np.r_[priors.drift_scale, lags, 1]), SCALE_SPREAD * learnt)
