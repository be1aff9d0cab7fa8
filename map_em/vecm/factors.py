"""The common factors of a fit in which many series follow them, and the relations that they make.

With the factors ``f = W' y`` and loadings that obey ``W' Lambda = I``, a follower's *gap* is
``y[i] - Lambda[i] f``. The gaps of the series that W weighs sum to zero under those weights. So m
followers of q factors make m - q relations, and the gaps of q of them are *implied* by the others.
"""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array

#: The factors are unknown in a row whose series hold less than this share of what tells them apart.
LEAST_OBSERVED = 0.05


@dataclass(frozen=True)
class Factors:
    """What a fit knows of them.

    Attributes
    ----------
    weights, loadings
        W and Lambda, each (series, factor).
    follows, half_life, p_values
        By series: whether it follows, the half-life of its gap or else NaN, and the level at which
        the test of the followers confirms it.
    speed_errors
        By series: the standard error of its speed, as a share of that speed, or else 0.
    on_series, on_factors
        The relations as they are written: beta is ``on_series + weights @ on_factors``.
    is_gap
        Flags for the relations that are a follower's gap. The others are the *core's*: they hold
        among the factors and the series that do not follow.
    """

    weights: Array
    loadings: Array
    follows: Array
    half_life: Array
    p_values: Array
    speed_errors: Array
    on_series: Array
    on_factors: Array
    is_gap: Array

    @property
    def names(self) -> list[str]:
        """Those of the factors."""
        return [f"factor {number + 1}" for number in range(self.weights.shape[1])]

    @property
    def sources(self) -> Array:
        """Flags for the series that the factors are made of. All of them follow."""
        return np.count_nonzero(self.weights, axis=1) > 0

    def values(self, panel: Array) -> Array:
        """Return the factors (row, factor) of a ``panel``, in which later rows may have NaN.

        A source that is missing is taken to keep the gap g that it last had. With m for the missing
        series and o for the others, ``(I - W[m]' Lambda[m]) f = W[o]' y[o] + W[m]' g[m]``.
        """
        values = np.nan_to_num(panel) @ self.weights
        missing = np.isnan(panel) & self.sources
        gaps = np.full(len(self.weights), np.nan)
        for row in np.flatnonzero(missing.any(axis=1)):
            if row:
                last_gaps = panel[row - 1] - self.loadings @ values[row - 1]
                gaps = np.where(np.isnan(last_gaps), gaps, last_gaps)
            weights = self.weights[missing[row]]
            observed = np.eye(values.shape[1]) - weights.T @ self.loadings[missing[row]]
            if np.abs(np.linalg.eigvals(observed)).min() < LEAST_OBSERVED:
                values[row] = np.nan
            else:
                values[row] = np.linalg.solve(observed, values[row] + gaps[missing[row]] @ weights)
        return values

    @property
    def linked(self) -> Array:
        """Flags for the series that do not follow, but are in a relation of the core."""
        return np.count_nonzero(self.on_series[:, ~self.is_gap], axis=1) > 0

    @property
    def among_factors(self) -> Array:
        """Flags for the relations that hold among the factors alone."""
        return np.count_nonzero(self.on_series, axis=0) == 0

    @property
    def n_trends(self) -> int:
        """The number of common trends that the followers share."""
        return self.weights.shape[1] - int(self.among_factors.sum())

    @property
    def core_weights(self) -> Array:
        """The weights (series, core) that make the *core*: the factors and the linked series."""
        linked = np.flatnonzero(self.linked)
        return np.c_[self.weights, np.arange(len(self.weights))[:, None] == linked]

    @property
    def core_beta(self) -> Array:
        """The core's relations, shaped (core, relation)."""
        return np.vstack([self.on_factors, self.on_series[self.linked]])[:, ~self.is_gap]


def least_correction(weights: Array, variances: Array) -> Array:
    """Return ``C = D W (W' D W)^-1``, for the gaps' ``variances`` D (..., series).

    Let x have a row for each series, with independent errors of those variances. If ``W' x`` must
    equal b, then ``x + C (b - W' x)`` is the likeliest x that does. It leaves alone the series that
    the factors are not made of, however large their loadings.
    """
    weighted = variances[..., None] * weights
    return np.linalg.solve(weights.T @ weighted, weighted.mT).mT


def projected(vectors: Array, correction: Array, weights: Array) -> Array:
    """Return ``M = I - C W'`` times ``vectors`` (..., series, column). Swap C and W for ``M'``."""
    return vectors - correction @ (weights.mT @ vectors)


def gap_loadings(speeds: Array, weights: Array, kept: Array, implied: Array) -> Array:
    """Return alpha (..., series, gap) for the gaps of the ``kept`` series.

    Each of those closes its own at its speed. An ``implied`` series' gap is a sum of theirs.
    """
    alpha = np.zeros((*speeds.shape, len(kept)))
    alpha[..., kept, np.arange(len(kept))] = -speeds[..., kept]
    of_kept = -np.linalg.solve(weights[implied].T, weights[kept].T)
    alpha[..., implied, :] = -speeds[..., implied, None] * of_kept
    return alpha
