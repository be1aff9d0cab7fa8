"""Student-t rows that share one covariance, each at a volatility of its own, in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def _draw(mean: Any, root: Any, volatility: Any, nu: Any, size: Any) -> Any:
    noise = pm.Normal.dist(shape=mean.shape) @ _matrix(root).T
    mixing = pm.ChiSquared.dist(nu, shape=volatility.shape)
    return mean + noise * (volatility * pt.sqrt((nu - 2) / mixing))[:, None]


def _logp(value: Any, mean: Any, root: Any, volatility: Any, nu: Any) -> Any:
    root, size = _matrix(root), root.shape[-1]
    shocks = pt.linalg.solve_triangular(root, (value - mean).T, lower=True) / volatility
    log_scale = pt.log(pt.diag(root)).sum() + size * pt.log(volatility * pt.sqrt(np.pi * (nu - 2)))
    misfit = (nu + size) / 2 * pt.log1p((shocks**2).sum(axis=0) / (nu - 2))
    return pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - log_scale - misfit


def _matrix(root: Any) -> Any:
    """Drop the axis of rows that PyMC may add."""
    return root if root.ndim == 2 else root[0]


def scaled_student_t(name: str, mean: Any, root: Any, volatility: Any, nu: Any, **rest: Any) -> Any:
    """Declare rows with the covariance ``volatility[t]**2 * root @ root'``.

    ``pm.MvStudentT`` would factorise a matrix for every row.
    """
    parameters = pt.as_tensor(mean), root, pt.as_tensor(volatility), nu
    signature = "(p),(p,p),(),()->(p)"
    return pm.CustomDist(name, *parameters, dist=_draw, logp=_logp, signature=signature, **rest)
