"""Bootstrap draws of a VECM's estimates, at its rank and with its zeros.

Each panel reruns the model on blocks of its own residuals. Random signs would not do here, since
they leave the errors' covariance as it is (Brüggemann, Jentsch and Trenkler, 2016). The model is
then estimated again. If it has zeros or restrictions, that is by switching between least squares
for the loadings and lags, and generalised least squares for the relations' free weights.
"""

import math
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, orthonormal_basis, project_out
from map_em.vecm.dynamics import Dynamics, LagOperator, State
from map_em.vecm.johansen import Reduced, regression_blocks
from map_em.vecm.loadings import Vecm
from map_em.vecm.residuals import free_directions, residuals
from map_em.vecm.system import System

#: The steps for the weights. They start from the estimates, which are the truth of each panel.
SWITCHES = 6
#: A block of residuals has this multiple of the cube root of their number.
BLOCK = 0.5


def resampled_panels(system: System, vecm: Vecm, count: int, rng: np.random.Generator) -> Array:
    """Return panels (draw, row, series) that start from the system's first rows."""
    errors = residuals(system, vecm)
    order = system.lags.order
    n_obs = system.n_obs
    length = max(round(BLOCK * n_obs ** (1 / 3)), 1)
    starts = rng.integers(n_obs, size=(math.ceil(n_obs / length), 1, count))
    rows = (starts + np.arange(length)[:, None]).reshape(-1, count)[:n_obs] % n_obs
    of_terms = system.terms.outside(system.rows) @ vecm.outside
    of_terms += system.terms.inside(system.rows) @ vecm.inside @ vecm.alpha.T
    forcing = (errors - errors.mean(axis=0))[rows] + of_terms[:, None]

    first_rows = system.panel[: order + 1]
    recent = [change[:, None] for change in np.diff(first_rows, axis=0)[::-1]]
    dynamics = Dynamics(vecm.alpha[None], vecm.beta[None], LagOperator.of(vecm.gamma[None]))
    later = np.concatenate(list(dynamics.run(State(first_rows[-1, :, None], recent), forcing.mT)))
    return np.concatenate([np.tile(first_rows, (count, 1, 1)), later.transpose(2, 0, 1)], axis=1)


class Refitted(NamedTuple):
    """Each panel's ``dynamics``, and its residuals' ``covariance`` (draw, series, series)."""

    dynamics: Dynamics
    covariance: Array


def _solved(gram: Array, cross: Array) -> Array:
    """Solve stacked normal equations, whatever the regressors' units."""
    unit = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))[..., None]
    ridge = 1e-12 * np.eye(gram.shape[1])
    return np.linalg.solve(gram / unit / unit.mT + ridge, cross / unit) / unit


def _short_run(regressors: Array, changes: Array, used: Array) -> Array:
    """Regress each equation on the regressors that are ``used`` (regressor, equation) in it."""
    gram = regressors.mT @ regressors
    cross = regressors.mT @ changes
    coefficients = np.zeros(cross.shape)
    for own in np.unique(used, axis=1).T if used.size else ():
        rows, equations = np.ix_(own, (used == own[:, None]).all(axis=0))
        coefficients[:, rows, equations] = _solved(gram[:, rows, rows.T], cross[:, rows, equations])
    return coefficients


def refitted(system: System, vecm: Vecm, panels: Array, *, is_johansens: bool) -> Refitted:
    """Estimate the model of ``vecm`` on each of the ``panels``."""
    size, rank, order = system.n_series, vecm.beta.shape[1], system.lags.order
    terms = orthonormal_basis(system.terms.outside(system.rows))
    lagged, levels, changes = regression_blocks(system, panels)
    lags = project_out(terms, np.concatenate([changes[..., :0], *lagged], axis=2))
    levels, changes = project_out(terms, levels), project_out(terms, changes)

    own_lags = system.lags.own[..., None] & np.eye(size, dtype=bool)
    used = np.vstack([vecm.alpha.T != 0, (own_lags | system.lags.full).reshape(-1, size)])
    directions, free = free_directions(system, vecm)
    ways, relations = np.nonzero(free)
    moves = levels @ directions
    if system.lags.full:  # the lags of all equations can then move with the weights
        moves = project_out(np.linalg.qr(lags)[0], moves)
    beta = np.tile(np.vstack([vecm.beta, vecm.inside]), (len(panels), 1, 1))
    if is_johansens:
        beta = Reduced.of(system, panels).unrestricted()[1][..., :rank]

    switches = 0 if is_johansens or not free.any() else SWITCHES
    for switches_left in reversed(range(1 + switches)):
        regressors = np.concatenate([levels @ beta, lags], axis=2)
        coefficients = _short_run(regressors, changes, used)
        errors = changes - regressors @ coefficients
        alpha = coefficients[:, :rank].mT
        covariance = errors.mT @ errors / system.n_obs
        if switches_left:
            pull = _solved(covariance, alpha)
            information = (moves.mT @ moves)[:, ways[:, None], ways]
            information *= (alpha.mT @ pull)[:, relations[:, None], relations]
            steps = np.zeros((len(panels), *free.shape))
            steps[:, free] = _solved(information, (moves.mT @ errors @ pull)[:, free, None])[..., 0]
            beta += directions @ steps

    gamma = coefficients[:, rank:].reshape(len(panels), order, size, size).mT
    return Refitted(Dynamics(alpha, beta[:, :size], LagOperator.of(gamma)), covariance)
