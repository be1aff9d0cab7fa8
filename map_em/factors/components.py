"""The common factors of a panel: principal components of its changes, as sums of its series."""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, column_norms, least_squares, project_out, unit_columns
from map_em.calibrated.volatility import common_weights
from map_em.vecm.system import System

#: The most factors, and the fewest series for each.
MOST_FACTORS, SERIES_A_FACTOR = 10, 3
#: The components are found again this many times, with each series over its own part's deviation.
REWEIGHTINGS = 2
#: With this many rows a series, a regression on all others gives a first idea of that part.
ROWS_A_SERIES = 3
#: No series' own part counts as smaller than this share of the median one's, or one that the
#: factors happen to fit well would soon be a factor itself.
SMALLEST_OWN_PART = 0.5


class Components(NamedTuple):
    """The factors are ``levels @ weights``. Their changes are uncorrelated, with variance 1.

    ``loadings`` regress each series' changes on those. Both are (series, factor), and
    ``weights' loadings`` is the identity.
    """

    weights: Array
    loadings: Array


def tamed_changes(system: System) -> Array:
    """Return the changes (row, series) net of the terms, with volatile rows shrunk."""
    plain = system.without_lags()
    changes = project_out(plain.controls, plain.changes)
    return changes * common_weights(changes)[:, None]


def _leading(changes: Array, count: int) -> tuple[Array, Array]:
    """Return the first principal components' sums of squares, and their axes (series, count)."""
    n_obs, n_series = changes.shape
    is_wide = n_series > n_obs
    values, vectors = np.linalg.eigh(changes @ changes.T if is_wide else changes.T @ changes)
    values = np.maximum(values[::-1][:count], 1e-100)
    vectors = vectors[:, ::-1][:, :count]
    return values, changes.T @ vectors / np.sqrt(values) if is_wide else vectors


def _count(changes: Array, squares: Array) -> int:
    """Choose how many components to keep, by the second criterion of Bai and Ng (2002)."""
    n_obs, n_series = changes.shape
    total = (changes**2).sum()
    left = np.maximum(total - squares.cumsum(), 1e-12 * total)
    penalty = (n_obs + n_series) / (n_obs * n_series) * np.log(min(n_obs, n_series))
    return 1 + int((np.log(left) + penalty * np.arange(len(left))).argmin())


def _unique_shares(changes: Array) -> Array:
    """Return the share of each series' deviation that the others cannot explain, if rows allow."""
    n_obs, n_series = changes.shape
    if n_obs < ROWS_A_SERIES * n_series:  # among so many, unequal shares hardly matter
        return np.ones(n_series)
    scaled = unit_columns(changes)
    return np.diag(np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(n_series))) ** -0.5


def _units(changes: Array, own_shares: Array) -> Array:
    """Return the size of each series' own part."""
    floor = max(SMALLEST_OWN_PART * np.median(own_shares), 1e-6)
    return column_norms(changes) * np.maximum(own_shares, floor)


def components(changes: Array, sources: Array) -> Components:
    """Make the factors of the flagged ``sources``, from the `tamed_changes` of all series.

    Their number is settled before any reweighting, which would only confirm a surplus one.
    """
    used = changes[:, sources]
    most = max(min(MOST_FACTORS, used.shape[1] // SERIES_A_FACTOR), 1)
    unit = _units(used, _unique_shares(used))
    squares, axes = _leading(used / unit, most)
    count = _count(used / unit, squares)
    axes = axes[:, :count]
    for _ in range(REWEIGHTINGS):
        own_parts = used - (used / unit) @ axes @ axes.T * unit
        unit = _units(used, column_norms(own_parts) / column_norms(used))
        squares, axes = _leading(used / unit, count)

    axes = axes * np.where(axes.sum(axis=0) < 0, -1, 1)  # most series rise with each factor
    weights = np.zeros((len(sources), axes.shape[1]))
    weights[sources] = axes / unit[:, None] * np.sqrt(len(used) / squares[:count])
    return Components(weights, least_squares(changes @ weights, changes).T)
