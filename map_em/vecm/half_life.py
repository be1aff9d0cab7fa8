"""The deviations of spreads, from which their half-lives are measured."""

import numpy as np

from map_em.arrays import Array, orthonormal_basis, project_out
from map_em.vecm.outliers import without_outliers
from map_em.vecm.system import System

#: A spread that is under this share of its series' levels is rounding error.
_ROUNDING = 1e-10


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


def typical_deviation(system: System, beta: Array, *, long: bool = False) -> tuple[Array, Array]:
    """Return the spreads and the recent changes that go with a unit deviation of each spread.

    They are shaped (spread, relation) and (lag, series, relation). If ``long``, the averages
    follow the lags.
    """
    spreads = deviations(system, system.panel @ beta)[system.rows - 1]
    spreads = spreads - spreads.mean(axis=0)
    weights = spreads / (spreads**2).sum(axis=0)
    recent = np.array([lag.T @ weights for lag in system.past(long)])
    return spreads.T @ weights, recent.reshape(len(recent), *beta.shape)
