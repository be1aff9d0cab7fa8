"""The laws of the errors, and the choice among them from the residuals.

A row of errors has covariance ``volatility[t]**2 * cov``. It is normal, or Student-t with ``nu``
degrees of freedom. The volatility is 1 unless the errors are "volatile" or "separate". In the last
law each series' shock, which is its error given those of the series before it, also has a
volatility and Student-t tails of its own.
"""

from typing import Any

import numpy as np
import scipy  # signal and stats load on first use, which spares most summaries a second
from scipy import special

from map_em.arrays import Array, orthonormal_basis, project_out, svd, unit_columns
from map_em.errors import check_choice

ERRORS = ("auto", "normal", "student_t", "volatile", "separate")
#: Each of the tests behind "auto" is one-sided at about 0.5%, with this normal quantile.
CLEAR = 2.58
MAX_FACTORS = 10


def log_density(distances: Array, size: Any, nu: Any) -> Array:
    """Return the log density at unit covariance, from squared lengths. ``nu=None`` is normal."""
    if nu is None:
        return -(size * np.log(2 * np.pi) + distances) / 2
    constant = special.gammaln((nu + size) / 2) - special.gammaln(nu / 2)
    constant -= size * np.log(np.pi * (nu - 2)) / 2
    return constant - (nu + size) / 2 * np.log1p(distances / (nu - 2))


def count_factors(residuals: Array) -> int:
    """Count the residual correlation's eigenvalues clearly above the Marchenko-Pastur edge."""
    n_obs, n_series = residuals.shape
    values = np.linalg.svd(unit_columns(residuals), compute_uv=False) ** 2
    edge = (1 + np.sqrt(n_series / n_obs)) ** 2
    return min(int((values > 1.1 * edge).sum()), MAX_FACTORS)


def whitened(residuals: Array) -> Array:
    """Return columns with mean square 1, and uncorrelated as far as the rows can tell."""
    n_obs, n_series = residuals.shape
    if n_obs >= 4 * n_series:
        return np.sqrt(n_obs) * orthonormal_basis(residuals)
    factors = svd(unit_columns(residuals))[0][:, : count_factors(residuals)]
    return np.sqrt(n_obs) * np.c_[factors, unit_columns(project_out(factors, residuals))]


def tamed_rows(residuals: Array) -> Array:
    """Return factors that shrink the largest rows to twice the median's squared length."""
    distances = (whitened(residuals) ** 2).sum(axis=1)
    return np.maximum(1, distances / (2 * np.median(distances))) ** -0.5


def _recent(values: Array) -> Array:
    """Return a sum of the earlier rows, which fade within some 10."""
    return scipy.signal.lfilter([0, 1], [1, -0.9], values, axis=0)


def _normal_scores(values: Array) -> Array:
    return special.ndtri(scipy.stats.rankdata(values, axis=0) / (len(values) + 1))


def recent_size(residuals: Array) -> Array:
    """Return a rough volatility for each cell, from the earlier rows of its series."""
    squares = unit_columns(residuals) ** 2 * len(residuals)
    return np.sqrt(1 + _recent(squares - 1) / 11)


def shock_order(residuals: Array) -> Array:
    """Put first the series whose volatility varies most, whatever the order of the columns."""
    return np.argsort(-np.log(recent_size(residuals)).std(axis=0), kind="stable")


def volatility_differs(shocks: Array) -> bool:
    """Say whether each shock's share of its row persists, which no common volatility can cause."""
    squares = unit_columns(shocks) ** 2
    scores = _normal_scores(squares / (squares.sum(axis=1, keepdims=True) + 1e-300))
    products = np.vecdot(scores, _recent(scores))
    return bool(products.sum() > CLEAR * np.sqrt(products @ products))


def choose_errors(errors: str, residuals: Array) -> str:
    """Resolve "auto": volatile if large rows cluster, else Student-t if the tails are heavy."""
    if check_choice("errors", errors, ERRORS) != "auto":
        return errors
    shocks = whitened(residuals - residuals.mean(axis=0))
    distances, size = (shocks**2).sum(axis=1), shocks.shape[1]
    scores = _normal_scores(distances)
    recent = _recent(scores)
    if scores @ recent > CLEAR * np.sqrt(recent @ recent):
        return "volatile"
    nu, variance = 2 + np.geomspace(0.5, 100, 12)[:, None], np.geomspace(0.7, 2, 22)[:, None, None]
    fits = log_density(distances / variance, size, nu) - size * np.log(variance) / 2
    gain = fits.sum(axis=2).max() - log_density(distances, size, None).sum()
    return "student_t" if 2 * gain > CLEAR**2 else "normal"
