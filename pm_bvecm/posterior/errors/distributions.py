"""The parts from which the laws of the errors are declared in PyMC.

The likelihoods give each series' density given those before it in its row. They sum to the row's,
and unlike that of ``pm.MvNormal`` they have the shape of the data, which ``az.loo_pit`` needs.
``pm.MvStudentT`` would also factorise a matrix for every row's volatility.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pm_bvecm.posterior.declaring import autoregression, named
from pm_bvecm.posterior.errors.observed import Observed
from pm_bvecm.posterior.errors.volatility_density import (
    LEAST_NU,
    NU_PRIOR,
    PERSISTENCE_PRIOR,
    STEP_PRIOR,
)
from pm_bvecm.support import dims


def _above_two(size: Any) -> pt.TensorVariable:
    return LEAST_NU - 2 + pm.Gamma.dist(*NU_PRIOR, size=size)


def degrees_of_freedom(name: str, *by: str) -> pt.TensorVariable:
    """Declare them once, or for each entry of the dimensions ``by``."""
    above_two = pm.CustomDist(
        f"{name}_above_two",
        dist=_above_two,
        default_transform=pm.distributions.transforms.Interval(LEAST_NU - 2, None),
        dims=named(*by),
    )
    return pm.Deterministic(name, 2 + above_two, dims=named(*by))


def stochastic_volatility(name: str, n_obs: int, *by: str) -> pt.TensorVariable:
    """Declare a `Volatility` by time, once or for each entry of the dimensions ``by``.

    Its logarithm has a mean of zero over the sample, so that Sigma is that of a typical row.
    """
    each, paths = named(*by), named(dims.TIME, *by)
    persistence = pm.Beta(f"{name}_persistence", PERSISTENCE_PRIOR, 1, dims=each)
    step = pm.HalfNormal(f"{name}_step", STEP_PRIOR, dims=each)
    path = step * pm.Normal(f"{name}_shocks", dims=paths)
    path = path[0].set(path[0] / pt.sqrt(1 - persistence**2))
    path = autoregression(path, persistence, n_obs)
    pm.Deterministic(f"{name}_log_level", -path.mean(axis=0) / 2, dims=each)
    return pm.Deterministic(name, pt.exp((path - path.mean(axis=0)) / 2), dims=paths)


def _observe(changes: Any, *parameters: Any, **law: Any) -> None:
    tensors = map(pt.as_tensor, parameters)
    pm.CustomDist("changes", *tensors, **law, observed=changes, dims=named(dims.TIME, dims.SERIES))


def _squared_shocks(value: Any, mean: Any, root: Any) -> pt.TensorVariable:
    return pt.linalg.solve_triangular(root, (value - mean).T, lower=True).T ** 2


def _draw_normal(mean: Any, root: Any, scale: Any, size: Any) -> pt.TensorVariable:
    return mean + pm.Normal.dist(shape=mean.shape) @ root.T * scale[:, None]


def _logp_normal(value: Any, mean: Any, root: Any, scale: Any) -> pt.TensorVariable:
    squares = _squared_shocks(value, mean, root) / scale[:, None] ** 2
    return -(np.log(2 * np.pi) + squares) / 2 - pt.log(scale[:, None] * pt.diag(root))


def normal_rows(changes: Any, mean: Any, cov: Any, scale: Any = None) -> None:
    """Observe ``changes[t] ~ N(mean[t], scale[t]**2 cov)``. By default the scale is 1."""
    scale = pt.ones(changes.shape[0]) if scale is None else scale
    law = {"dist": _draw_normal, "logp": _logp_normal, "signature": "(t,p),(p,p),(t)->(t,p)"}
    _observe(changes, mean, pt.linalg.cholesky(cov), scale, **law)


def _draw_student_t(mean: Any, root: Any, volatility: Any, nu: Any, size: Any) -> pt.TensorVariable:
    mixing = pm.ChiSquared.dist(nu, shape=volatility.shape)
    noise = pm.Normal.dist(shape=mean.shape) @ root.T
    return mean + noise * (volatility * pt.sqrt((nu - 2) / mixing))[:, None]


def _logp_student_t(
    value: Any, mean: Any, root: Any, volatility: Any, nu: Any
) -> pt.TensorVariable:
    """Given the shocks before it, a shock is Student-t with one more degree of freedom for each."""
    squares = _squared_shocks(value, mean, root) / volatility[:, None] ** 2
    freedom = nu + pt.arange(root.shape[0])
    squares_before = nu - 2 + squares.cumsum(axis=1) - squares
    constant = pt.gammaln((freedom + 1) / 2) - pt.gammaln(freedom / 2) - pt.log(pt.diag(root))
    misfit = pt.log(np.pi * squares_before) + (freedom + 1) * pt.log1p(squares / squares_before)
    return constant - pt.log(volatility)[:, None] - misfit / 2


def student_t_rows(changes: Any, mean: Any, cov: Any, volatility: Any, nu: Any) -> None:
    """Observe Student-t rows with the covariance ``volatility[t]**2 cov``."""
    signature = "(t,p),(p,p),(t),()->(t,p)"
    law = {"dist": _draw_student_t, "logp": _logp_student_t, "signature": signature}
    _observe(changes, mean, pt.linalg.cholesky(cov), volatility, nu, **law)


def _draw_separate(mean: Any, root: Any, sizes: Any, nu: Any, size: Any) -> pt.TensorVariable:
    return mean + (pm.StudentT.dist(nu, shape=mean.shape) * pt.sqrt(1 - 2 / nu) * sizes) @ root.T


def _logp_separate(value: Any, mean: Any, root: Any, sizes: Any, nu: Any) -> pt.TensorVariable:
    shocks = pt.linalg.solve(root, (value - mean).T).T
    scales = sizes * pt.sqrt(1 - 2 / nu)
    return pm.logp(pm.StudentT.dist(nu), shocks / scales) - pt.log(scales * pt.diag(root))


def separate_shocks(observed: Observed, nu: Any, own_nu: Any) -> None:
    """Observe the rows of `SeparateErrors`, with each row's weight and factors as variables."""
    n_obs, mean, places = observed.n_obs, observed.mean, observed.shock_places
    common = stochastic_volatility("volatility", n_obs)
    own = stochastic_volatility("own_volatility", n_obs, dims.SERIES)
    pm.Deterministic("own_volatility_last", own[-1], dims=named(dims.SERIES))
    pm.Deterministic("own_volatility_peak", own.max(axis=0), dims=named(dims.SERIES))
    row_weight = pm.Gamma("row_weight", nu / 2, nu / 2, dims=named(dims.TIME))
    row_scale = (common * pt.sqrt((1 - 2 / nu) / row_weight))[:, None]
    if observed.loadings is not None:
        factors = pm.Normal("factor_values", dims=named(dims.TIME, dims.FACTOR))
        mean = mean + row_scale * factors @ observed.loadings.T
    order = np.argsort(places)
    root = pt.linalg.cholesky(observed.cov[np.ix_(order, order)])[np.ix_(places, places)]
    signature = "(t,p),(p,p),(t,p),(p)->(t,p)"
    law = {"dist": _draw_separate, "logp": _logp_separate, "signature": signature}
    _observe(observed.changes, mean, root, row_scale * own, own_nu, **law)
