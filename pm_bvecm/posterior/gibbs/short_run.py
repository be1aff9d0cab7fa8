"""All of the model but its relations: terms, lags and errors, with their priors.

In standardised units the changes are ``relations + shared @ C + own lags + e``. Errors have a full
covariance within each block of *core* series, common factors across all, and a variance of their
own elsewhere. Only core series adjust. With few series one block holds them all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from map_em.arrays import Array, orthonormalise, project_out
from map_em.vecm.system import SPANS, Lags, System
from pm_bvecm.posterior.errors.choice import (
    are_sticky,
    choose_law,
    count_factors,
    shock_order,
    suits_sticky_series,
    tamed_rows,
)
from pm_bvecm.posterior.errors.laws import AUTO, LAWS, check_errors
from pm_bvecm.posterior.errors.model import ErrorModel
from pm_bvecm.posterior.gibbs.dither import dither_of
from pm_bvecm.posterior.gibbs.gaps import Gaps
from pm_bvecm.posterior.priors import Priors

#: The prior mean of a factor's variance. Its loadings have the covariance of the other errors.
FACTOR_VARIANCE = 0.1
#: A covariance's inverse Wishart prior has this many degrees of freedom more than its size.
EXTRA_FREEDOM = 2
#: No combination of errors has less variance than this, or an identity would defeat the algebra.
VARIANCE_FLOOR = 1e-9
#: The typical scale of a first lag's coefficients, and the deviation of a learnt scale's log.
LAG_SCALE, SCALE_SPREAD = 0.15, 1.2
#: The typical scales of other series' averages by span, as a share of that, and the deviation of
#: their logs. Were these free, long averages would be relations under another name: they would
#: forecast badly, and the chains would be slow to choose between the two.
ACROSS, ACROSS_SPREAD = (1 / 3, 1, 1 / 15), 0.15
#: The scales are numbered: the drift's, each lag's, each span's for own and then for all series'
#: averages, and last a constant 1 for other terms.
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
        They turn C into the coefficients of the unrestricted terms, and of full lags and averages.
    lagged, own, own_groups
        Own lags and then any averages (lag, time, series), flags (lag, series) for those that are
        in the model, and the number of each one's scale.
    blocks
        Places in the ``core``, in the order of their shocks.
    misfitted
        Flags for the sticky series whose adjustment the law of the errors cannot see.
    tame, shocks
        Factors that shrink wild rows, and rough residuals times them.
    change_cov
        The covariance of each block's changes, which the priors of the relations are stated in.
        That of the errors would not do, since a series that copies another a row late has none.
    core_cov, outer_variance
        The prior means of the errors' scale matrix, which for normal errors is their covariance.
    gaps
        The cells of the system's panel that hold a first guess, if any do.
    """

    system: System
    scale: Array
    flat: Array
    to_flat: Array
    changes: Array
    dither: Array
    shared: Array
    groups: Array
    log_scales: Normal
    to_terms: Array
    to_lags: Array
    lagged: Array
    own: Array
    own_groups: Array
    core: Array
    blocks: list[Array]
    errors: str
    misfitted: Array
    tame: Array
    shocks: Array
    change_cov: Array
    core_cov: Array
    outer_variance: Array
    n_factors: int
    gaps: Gaps | None

    @property
    def law(self) -> type[ErrorModel]:
        """The law that ``errors`` names."""
        return LAWS[self.errors]

    @property
    def shock_places(self) -> Array:
        """Each series' place in the order of the shocks."""
        return np.argsort(np.r_[self.core[self.order], self.outer])

    @cached_property
    def outer(self) -> Array:
        """The series outside the core."""
        return np.setdiff1d(np.arange(self.system.n_series), self.core)

    @property
    def long(self) -> bool:
        """Whether the own lags end with the averages of the changes."""
        return bool((self.own_groups > self.system.lags.order).any())

    @property
    def order(self) -> Array:
        """The places of the core, in the order of their shocks."""
        return np.concatenate([np.empty(0, int), *self.blocks])

    @cached_property
    def has_drift(self) -> bool:
        """Whether the constant has a learnt scale, so that each relation needs its own mean."""
        return DRIFT in self.groups


class _Terms(NamedTuple):
    """The unrestricted terms ``values`` (time, term), of which ``n_drifts`` have a learnt scale.

    ``flat`` and ``to_flat`` are as in `ShortRun`.
    """

    values: Array
    n_drifts: int
    flat: Array
    to_flat: Array

    @classmethod
    def of(cls, system: System, *, drift: bool) -> "_Terms":
        values = system.terms.outside(system.rows)
        n_drifts = int(drift and "co" in system.terms.deterministic)
        centring = np.eye(values.shape[1])
        centring[:n_drifts] -= values.mean(axis=0)
        flat, to_flat = orthonormalise(values @ centring[:, n_drifts:])
        return cls(values, n_drifts, flat, centring[:, n_drifts:] @ to_flat)


class _Shared(NamedTuple):
    """The ``regressors`` of all equations, and the other three as in `ShortRun`."""

    regressors: Array
    groups: Array
    to_terms: Array
    to_lags: Array


def _shared(terms: _Terms, lags: Lags, past: Array, changes: Array) -> _Shared:
    """Join the terms and any full lags. ``past`` (lag, time, series) ends with any averages."""
    n_obs, n_terms = terms.values.shape
    to_terms = np.c_[np.eye(n_terms, terms.n_drifts), np.sqrt(n_obs) * terms.to_flat]
    regressors = terms.values @ to_terms
    groups = [DRIFT] * terms.n_drifts + [UNSCALED] * terms.flat.shape[1]
    to_lags = np.empty((0, 0))
    if lags.full:
        # One scale suits all in units of uncorrelated changes. In their own units, the averages of
        # a spread's changes would be large enough to take the place of its relation.
        whitener = np.linalg.cholesky(np.linalg.inv(covariance(changes)))
        to_lags = np.kron(np.eye(len(past)), whitener)
        regressors = np.c_[regressors, np.hstack(list(past)) @ to_lags]
        n_spans = len(past) - lags.order
        of_lags = 1 + np.arange(lags.order)
        of_cross_averages = 1 + lags.order + n_spans + np.arange(n_spans)
        groups += np.repeat(np.r_[of_lags, of_cross_averages], past.shape[2]).tolist()
    maps = block_diag(to_terms, to_lags)
    return _Shared(regressors, np.array(groups, int), maps[:n_terms], maps[n_terms:])


def _within_blocks(values: Array, core: Array, blocks: list[Array]) -> Array:
    """Return the core's covariance of ``values`` (time, series), with zeros between blocks."""
    matrix = np.zeros((len(core), len(core)))
    for places in blocks:
        matrix[np.ix_(places, places)] = covariance(values[:, core[places]])
    return matrix


def short_run(
    system: System,
    residuals: Array,
    scale: Array,
    blocks: list[Array],
    errors: str,
    priors: Priors,
    *,
    drift: bool,
    long: bool,
    gaps: Gaps | None,
    is_ordered: bool,
) -> ShortRun:
    """Standardise the system by each series' ``scale``, choose the law, and state the priors.

    Rough ``residuals`` (time, series) give the priors their units, and ``blocks`` are the sets of
    series that have a full covariance. With ``drift`` the constant's prior lies around zero at a
    learnt scale. Otherwise it is like that of the other terms: around least squares, and worth one
    row. ``long`` adds the averages of the changes to the lags. If the series ``is_ordered``, the
    shocks keep that order, so that a minor factor's wild rows never reach a major one.
    """
    lags, terms = system.lags, _Terms.of(system, drift=drift)
    all_terms = orthonormalise(terms.values)[0]
    shocks = project_out(all_terms, residuals / scale)
    net_changes = project_out(all_terms, system.changes / scale)

    observed = shocks if gaps is None else gaps.residuals / scale  # no guess may settle a choice
    blocks = [block for block in blocks if len(block)]
    if not is_ordered:
        blocks = [block[shock_order(observed[:, block])] for block in blocks]
    core = np.sort(np.concatenate([np.empty(0, int), *blocks]))
    sticky = are_sticky(system.changes, project_out(all_terms, system.levels), blocks)
    if check_errors(errors) == AUTO:
        errors = choose_law(observed, blocks, sticky)
    law = LAWS[errors]
    if not law.by_series:  # the order of the shocks then does not matter
        blocks = [np.sort(block) for block in blocks]
    tame = tamed_rows(shocks)[:, None] if law.is_robust else np.ones((system.n_obs, 1))
    shocks, net_changes = shocks * tame, net_changes * tame
    dither = np.zeros(shocks.shape)
    if law.by_series:
        roots = [np.linalg.cholesky(covariance(observed[:, block])) for block in blocks]
        floor = VARIANCE_FLOOR * system.n_obs
        dither = dither_of(system.changes / scale, blocks, roots, floor)

    past = np.reshape(system.past(long), (-1, *shocks.shape))
    past = project_out(terms.flat, past / scale)
    if terms.n_drifts:  # the constant is then the drift itself
        past -= past.mean(axis=1, keepdims=True)
    shared = _shared(terms, lags, past, net_changes)
    n_full = lags.order if lags.full else 0
    n_spans = len(SPANS) if long else 0

    places = [np.searchsorted(core, block) for block in blocks]
    outer_shocks = np.delete(shocks, core, axis=1)
    n_factors = 0
    if outer_shocks.size or len(blocks) > 1:
        n_factors = count_factors(shocks if gaps is None else observed)
    return ShortRun(
        system=system,
        scale=scale,
        flat=terms.flat,
        to_flat=terms.to_flat,
        changes=project_out(terms.flat, system.changes / scale) + dither,
        dither=dither,
        shared=shared.regressors,
        groups=shared.groups,
        log_scales=_scale_prior(priors, lags, n_spans, has_drift=bool(terms.n_drifts)),
        to_terms=shared.to_terms,
        to_lags=shared.to_lags,
        lagged=past[n_full:],
        own=np.r_[lags.own[n_full:], np.ones((n_spans, system.n_series), bool)],
        own_groups=np.arange(n_full, len(past)) + 1,
        core=core,
        blocks=places,
        errors=errors,
        misfitted=sticky & (not suits_sticky_series(law, sticky)),
        tame=tame,
        shocks=shocks,
        change_cov=_within_blocks(net_changes, core, places),
        core_cov=_within_blocks(shocks, core, places),
        outer_variance=(outer_shocks**2).mean(axis=0) + VARIANCE_FLOOR * system.n_obs,
        n_factors=n_factors,
        gaps=gaps,
    )


def covariance(shocks: Array) -> Array:
    """Return their covariance, above the floor."""
    return shocks.T @ shocks / len(shocks) + VARIANCE_FLOOR * len(shocks) * np.eye(shocks.shape[1])


def _scale_prior(priors: Priors, lags: Lags, n_spans: int, *, has_drift: bool) -> Normal:
    """Return the prior of the log scales, in the order of their numbers."""
    n_across = n_spans if lags.full else 0
    own_decay = np.r_[np.arange(1.0, lags.order + 1) ** -priors.lag_decay, np.ones(n_spans)]
    of_lags = (priors.lag_scale or LAG_SCALE) * np.r_[own_decay, ACROSS[:n_across]]
    spreads = np.r_[np.full(len(own_decay), SCALE_SPREAD), np.full(n_across, ACROSS_SPREAD)]
    if priors.lag_scale is not None:
        spreads[:] = 0
    typical = np.r_[priors.drift_scale, of_lags, 1]
    return Normal(np.log(typical), np.r_[SCALE_SPREAD if has_drift else 0, spreads, 0])
