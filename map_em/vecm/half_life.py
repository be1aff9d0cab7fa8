"""How long a spread takes to close half of a deviation."""

import numpy as np

from map_em.arrays import Array, orthonormal_basis, project_out
from map_em.vecm.outliers import without_outliers
from map_em.vecm.system import SPANS, System

#: A spread that is under this share of its series' levels is rounding error.
_ROUNDING = 1e-10


def lag_effect(gamma: Array, recent: list[Array], momentum: Array | None = None) -> Array | float:
    """Return what the ``recent`` changes add to the next. Each is shaped (draw, series, column).

    ``gamma`` is (draw, lag, equation, series), or (draw, lag, equation, 1) for own lags. With
    ``momentum``, which has the spans in place of the lags, ``recent`` ends with the averages.
    """
    apply = np.multiply if gamma.shape[-1] == 1 else np.matmul
    slopes = [*gamma.swapaxes(0, 1), *([] if momentum is None else momentum.swapaxes(0, 1))]
    return sum(map(apply, slopes, recent), 0.0)


def advanced(recent: list[Array], change: Array, order: int) -> list[Array]:
    """Return the ``recent`` changes, and any averages after them, one row later."""
    averages = [x + (change - x) / span for x, span in zip(recent[order:], SPANS, strict=False)]
    return [change, *recent][:order] + averages


def deviations(system: System, spreads: Array) -> Array:
    """Return ``spreads``, which have all of the panel's rows, less their means given its terms."""
    rows = np.arange(len(spreads))
    terms = np.hstack([np.ones((len(rows), 1)), system.terms.outside(rows), system.spread_terms])
    return project_out(orthonormal_basis(terms), spreads)


def lasting_share(system: System, weights: Array, inside: Array, free: Array) -> float:
    """Return the share of a spread's squared deviations that its fixed inside terms leave for good.

    That is what those terms would explain if they were free too. ``weights`` is (series,),
    ``inside`` is (term,), and ``free`` is (term, direction), for the terms that are free already.
    """
    terms = system.spread_terms
    outside = system.terms.outside(np.arange(len(terms)))
    spread = without_outliers((system.panel @ weights + terms @ inside)[:, None])
    deviation = project_out(orthonormal_basis(np.c_[outside, terms @ free]), spread)
    lasting = orthonormal_basis(np.c_[outside, terms]).T @ deviation
    rounding = _ROUNDING * np.abs(system.panel) @ np.abs(weights)
    return float((lasting**2).sum() / ((deviation**2).sum() + (rounding**2).sum()))


def typical_deviation(system: System, beta: Array, long: bool = False) -> tuple[Array, Array]:
    """Return the spreads and the recent changes that go with a unit deviation of each spread.

    They are shaped (spread, relation) and (lag, series, relation). If ``long``, the averages
    follow the lags.
    """
    spreads = deviations(system, system.panel @ beta)[system.rows - 1]
    spreads = spreads - spreads.mean(axis=0)
    weights = spreads / (spreads**2).sum(axis=0)
    recent = np.array([lag.T @ weights for lag in system.past(long)])
    return spreads.T @ weights, recent.reshape(len(recent), *beta.shape)


def half_lives(
    alpha: Array,
    beta: Array,
    gamma: Array,
    start: tuple[Array, Array],
    horizon: int,
    momentum: Array | None = None,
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
        change = alpha @ spreads + lag_effect(gamma, recent, momentum)
        before = np.einsum("dii->di", spreads)
        spreads = spreads + beta.transpose(0, 2, 1) @ change
        recent = advanced(recent, change, gamma.shape[1])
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
            momentum = None if momentum is None else momentum[going]
    return result
