"""The VECM given its relations, declared in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pm_bvecm.posterior.relations.specification import (
    COVARIANCE_SCALE,
    FACTOR_PRIOR,
    LAG_SD,
    LOADING_SD,
    Specification,
    specify,
)
from pm_bvecm.record import Record


def build_relations_model(fit: Any) -> pm.Model:
    """Return the PyMC model whose posterior `Fit.sample_relations` draws.

    Parameters
    ----------
    fit
        A `Fit`, which gives the rank, each relation's series, the lags and the other terms.

    Returns
    -------
    pymc.Model
        In standardised units. Its variables, where the fit has them, are ``weights`` (beta's free
        entries), ``shared`` (deterministic terms, exog and full lags) and ``own_lags``;
        ``core_alpha`` and ``core_cov`` for the series that may adjust; and ``outer_variance``,
        ``factor_size`` and ``factor_loadings`` for the errors of the others.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> "core_alpha" in bv.build_relations_model(fit).named_vars
    True
    """
    return declare(specify(Record.of(fit)))


def declare(spec: Specification) -> pm.Model:
    """Write ``spec`` as a PyMC model."""
    n_series, rank = spec.changes.shape[1], spec.beta.shape[1]
    with pm.Model() as model:
        mean = pt.zeros(spec.changes.shape)
        if rank:
            beta = pt.as_tensor(spec.beta)
            if spec.free.any():
                sd = spec.weight_sd[np.nonzero(spec.free)[1]]
                weights = pm.Normal("weights", 0, sd, initval=spec.beta[spec.free])
                beta = beta[np.nonzero(spec.free)].set(weights)
            alpha = pm.Normal("core_alpha", 0, LOADING_SD, shape=(len(spec.core), rank))
            mean = mean[:, spec.core].inc(pt.dot(spec.levels, beta) @ alpha.T)
        if spec.shared.size:
            mean += pt.dot(spec.shared, pm.Flat("shared", shape=(spec.shared.shape[1], n_series)))
        if spec.own.any():
            values = pm.Normal("own_lags", 0, LAG_SD, shape=int(spec.own.sum()))
            own = pt.zeros(spec.own.shape)[np.nonzero(spec.own)].set(values)
            mean += (own[:, None, :] * spec.lagged).sum(axis=0)
        pm.MvNormal("changes", mean, _covariance(spec), observed=spec.changes)
    return model


def _covariance(spec: Specification) -> Any:
    n_series = spec.changes.shape[1]
    covariance = pt.zeros((n_series, n_series))
    if len(spec.core):
        covariance = covariance[np.ix_(spec.core, spec.core)].set(_inverse_wishart(len(spec.core)))
    if len(spec.outer):
        ones = np.ones(len(spec.outer))
        variance = pm.InverseGamma("outer_variance", ones, COVARIANCE_SCALE / 2, initval=ones)
        covariance = covariance[spec.outer, spec.outer].set(variance)
    if spec.n_factors:
        sizes = pt.sqrt(pm.InverseGamma("factor_size", *FACTOR_PRIOR, shape=spec.n_factors))
        loadings = pm.Normal("factor_loadings", 0, sizes, shape=(n_series, spec.n_factors))
        covariance += loadings @ loadings.T
    return covariance


def _inverse_wishart(size: int) -> Any:
    """Declare the prior, with ``size + 1`` degrees of freedom, on the Cholesky factor."""
    packed = pm.Flat("core_cholesky", shape=size * (size + 1) // 2)
    lower = pt.zeros((size, size))[np.tril_indices(size)].set(packed)
    log_diagonal = pt.diag(lower)
    root = lower + pt.diag(pt.exp(log_diagonal) - log_diagonal)
    inverse = pt.linalg.solve_triangular(root, np.eye(size), lower=True)
    jacobian_powers = size + 1 - np.arange(size)
    density = ((jacobian_powers - 2 * (size + 1)) * log_diagonal).sum()
    pm.Potential("core_cov_prior", density - COVARIANCE_SCALE / 2 * (inverse**2).sum())
    return pm.Deterministic("core_cov", root @ root.T)
