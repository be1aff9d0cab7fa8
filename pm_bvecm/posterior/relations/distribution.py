"""Rows of correlated errors in PyMC, with a log density for each series.

Each series' density is given those before it in its row. They sum to the row's, and unlike that of
``pm.MvNormal`` they have the shape of the data, which ``az.loo_pit`` needs. ``pm.MvStudentT`` would
also factorise a matrix for every row's volatility.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def _draw_normal(mean: Any, root: Any, size: Any) -> pt.TensorVariable:
    return mean + pm.Normal.dist(shape=mean.shape) @ root.T


def _draw_student_t(mean: Any, root: Any, volatility: Any, nu: Any, size: Any) -> pt.TensorVariable:
    mixing = pm.ChiSquared.dist(nu, shape=volatility.shape)
    noise = pm.Normal.dist(shape=mean.shape) @ root.T
    return mean + noise * (volatility * pt.sqrt((nu - 2) / mixing))[:, None]


def _squares(value: Any, mean: Any, root: Any) -> pt.TensorVariable:
    return pt.linalg.solve_triangular(root, (value - mean).T, lower=True).T ** 2


def _logp_normal(value: Any, mean: Any, root: Any) -> pt.TensorVariable:
    return -(np.log(2 * np.pi) + _squares(value, mean, root)) / 2 - pt.log(pt.diag(root))


def _logp_student_t(
    value: Any, mean: Any, root: Any, volatility: Any, nu: Any
) -> pt.TensorVariable:
    squares = _squares(value, mean, root) / volatility[:, None] ** 2
    freedom, room = nu + pt.arange(root.shape[0]), nu - 2 + squares.cumsum(axis=1) - squares
    constant = pt.gammaln((freedom + 1) / 2) - pt.gammaln(freedom / 2) - pt.log(pt.diag(root))
    misfit = pt.log(np.pi * room) + (freedom + 1) * pt.log1p(squares / room)
    return constant - pt.log(volatility)[:, None] - misfit / 2


def correlated_rows(
    name: str, mean: Any, cov: Any, volatility: Any, nu: Any, **rest: Any
) -> pt.TensorVariable:
    """Declare normal rows if ``nu`` is None, else Student-t with ``volatility[t]**2 * cov``."""
    parameters = [pt.as_tensor(mean), pt.linalg.cholesky(cov)]
    if nu is None:
        law = {"dist": _draw_normal, "logp": _logp_normal, "signature": "(t,p),(p,p)->(t,p)"}
    else:
        parameters += [pt.as_tensor(volatility), nu]
        signature = "(t,p),(p,p),(t),()->(t,p)"
        law = {"dist": _draw_student_t, "logp": _logp_student_t, "signature": signature}
    return pm.CustomDist(name, *parameters, **law, **rest)


def _draw_separate(mean: Any, root: Any, sizes: Any, nu: Any, size: Any) -> pt.TensorVariable:
    return mean + (pm.StudentT.dist(nu, shape=mean.shape) * pt.sqrt(1 - 2 / nu) * sizes) @ root.T


def _logp_separate(value: Any, mean: Any, root: Any, sizes: Any, nu: Any) -> pt.TensorVariable:
    shocks, law = pt.linalg.solve(root, (value - mean).T).T, pm.StudentT.dist(nu)
    sizes = sizes * pt.sqrt(1 - 2 / nu)
    return pm.logp(law, shocks / sizes) - pt.log(sizes * pt.diag(root))


def separate_shocks(
    name: str, mean: Any, root: Any, sizes: Any, nu: Any, **rest: Any
) -> pt.TensorVariable:
    """Declare rows that are ``root`` times independent Student-t shocks with deviations ``sizes``.

    In some order of the series, ``root`` is triangular.
    """
    law = {"dist": _draw_separate, "logp": _logp_separate}
    signature = "(t,p),(p,p),(t,p),(p)->(t,p)"
    return pm.CustomDist(
        name, pt.as_tensor(mean), root, sizes, nu, signature=signature, **law, **rest
    )
