"""How long a spread takes to close half of a deviation."""

import numpy as np

from map_em.arrays import Array, orthonormal_basis, project_out
from map_em.vecm.system import System


def lag_effect(gamma: Array, changes: list[Array]) -> Array | float:
    """Sum Gamma_i times the change i periods ago, over draws: changes are (draw, series, column).

    ``gamma`` is (draw, lag, equation, series), or (draw, lag, equation, 1) for own lags.
    """
    apply = np.multiply if gamma.shape[-1] == 1 else np.matmul
    return sum((apply(gamma[:, lag], change) for lag, change in enumerate(changes)), 0.0)


def deviations(system: System, spreads: Array) -> Array:
    """Return ``spreads``, which have all of the panel's rows, less their means given its terms."""
    rows = np.arange(len(spreads))
    terms = np.hstack([np.ones((len(rows), 1)), system.terms.outside(rows), system.spread_terms])
    return project_out(orthonormal_basis(terms), spreads)


def typical_deviation(system: System, beta: Array) -> tuple[Array, Array]:
    """Return the spreads and the recent changes that go with a unit deviation of each spread.

    They are shaped (spread, relation) and (lag, series, relation).
    """
    spreads = deviations(system, system.panel @ beta)[system.rows - 1]
    spreads = spreads - spreads.mean(axis=0)
    weights = spreads / (spreads**2).sum(axis=0)
    recent = np.array([lag.T @ weights for lag in system.lagged])
    return spreads.T @ weights, recent.reshape(system.lags.order, *beta.shape)


def half_lives(
    alpha: Array, beta: Array, gamma: Array, start: tuple[Array, Array], horizon: int
) -> Array:
    """Return, by draw and relation, the periods until an expected deviation has halved.

    The deviation starts from a `typical_deviation`, or from one for each draw. It is interpolated
    geometrically between periods, so an AR(1) spread gives log(1/2) / log(rho). Beyond ``horizon``
    it is infinite.
    """
    result = np.full((len(alpha), alpha.shape[2]), np.inf)
    draws = np.arange(len(alpha))
    spreads = np.broadcast_to(start[0], (len(alpha), *start[0].shape[-2:]))
    recent = [np.broadcast_to(change, alpha.shape) for change in start[1]]
    for period in range(horizon):
        change = alpha @ spreads + lag_effect(gamma, recent)
        before = np.einsum("dii->di", spreads)
        spreads = spreads + beta.transpose(0, 2, 1) @ change
        recent = [change, *recent][: len(recent)]
        after = np.einsum("dii->di", spreads)
        row, relation = np.nonzero((after <= 0.5) & np.isinf(result[draws]))
        high, low = before[row, relation], np.maximum(after[row, relation], 1e-3)
        result[draws[row], relation] = period + np.log(0.5 / high) / np.log(low / high)
        going = np.isinf(result[draws]).any(axis=1) & (np.abs(after).max(axis=1, initial=0) < 1e6)
        if not going.any():
            break
        if not going.all():
            draws, alpha, beta, gamma = draws[going], alpha[going], beta[going], gamma[going]
            spreads, recent = spreads[going], [change[going] for change in recent]
    return result
