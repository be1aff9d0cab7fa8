"""Draws of a stochastic volatility v, which can run on or be filtered through new rows.

log v[t] = log_level + persistence (log v[t-1] - log_level) + step xi[t] / 2,  xi[t] ~ N(0, 1)
"""

from dataclasses import dataclass, replace

import numpy as np

from map_em.arrays import Array
from map_em.vecm.stacked import Stacked

#: Volatility runs on up to this multiple of the sample's highest. The data say nothing of what lies
#: beyond, and a log-normal tail would make a few paths absurd.
CEILING = 2.0
BISECTIONS = 14


@dataclass(frozen=True, eq=False)
class Volatility(Stacked):
    """The process, its ``last`` value and its ``peak``. Each is (draw,) or (draw, series)."""

    persistence: Array
    step: Array
    log_level: Array
    last: Array
    peak: Array

    def expected_log(self, log_before: Array) -> Array:
        """Return the mean of the next log volatility."""
        return self.log_level + self.persistence * (log_before - self.log_level)

    def run_on(self, rng: np.random.Generator, count: int) -> Array:
        """Draw the next ``count`` values, along a new last axis."""
        logs = [np.log(self.last)]
        highest = np.log(CEILING * self.peak)
        for shock in rng.standard_normal((count, *self.last.shape)):
            logs.append(np.minimum(self.expected_log(logs[-1]) + self.step * shock / 2, highest))
        return np.exp(np.stack(logs[1:], axis=-1))

    def ending_at(self, last: Array) -> "Volatility":
        """Return the process after it has moved on to ``last``."""
        return replace(self, last=last, peak=np.maximum(self.peak, last))


def stationary_path(
    rng: np.random.Generator, persistence: Array, step: Array, count: int
) -> tuple[Array, Array]:
    """Draw ``count`` values along a new last axis, over their geometric mean, and the log level."""
    logs = step * rng.standard_normal((count, *step.shape)) / 2
    logs[0] /= np.sqrt(1 - persistence**2)
    for row in range(1, count):
        logs[row] += persistence * logs[row - 1]
    mean = logs.mean(axis=0)
    return np.moveaxis(np.exp(logs - mean), 0, -1), -mean


class VolatilityFilter:
    """The ``mean`` and ``variance`` of a log volatility, whose law is taken as normal at each row.

    It scales ``size`` shocks, which are jointly Student-t with ``nu`` degrees of freedom.
    """

    def __init__(self, process: Volatility, nu: Array, size: int) -> None:
        self.process, self.nu, self.size = process, nu, size
        self.mean = np.log(process.last)
        self.variance = np.zeros(process.last.shape)

    @property
    def predicted(self) -> Array:
        """The mean for the next row, before it is seen."""
        return self.process.expected_log(self.mean)

    def update(self, distance: Array) -> None:
        """Take in the squared length of the next row's shocks, by Laplace's approximation."""
        prior_mean = self.predicted
        prior_variance = self.process.persistence**2 * self.variance + self.process.step**2 / 4
        low = prior_mean - self.size * prior_variance
        high = prior_mean + self.nu * prior_variance
        for _ in range(BISECTIONS):  # the mode is where prior and likelihood pull equally
            self.mean = (low + high) / 2
            share = distance / (distance + (self.nu - 2) * np.exp(2 * self.mean))
            likelihood_slope = (self.size + self.nu) * share - self.size
            rising = likelihood_slope > (self.mean - prior_mean) / prior_variance
            low, high = np.where(rising, self.mean, low), np.where(rising, high, self.mean)
        curvature = 2 * (self.size + self.nu) * share * (1 - share)
        self.variance = 1 / (1 / prior_variance + curvature)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw the volatility of the last row that was taken in."""
        return np.exp(self.mean + np.sqrt(self.variance) * rng.standard_normal(self.mean.shape))


def without_factors(shocks: Array, loadings: Array, precisions: Array) -> tuple[Array, Array]:
    """Return what the factors' posterior mean leaves of a row, and the variance of their part.

    ``shocks`` and their ``precisions`` are (draw, series), and ``loadings`` is (draw, factor,
    series). The factors are standard normal beforehand.
    """
    weighted = loadings * precisions[:, None]
    factor_precision = weighted @ loadings.mT + np.eye(loadings.shape[1])
    gains = np.linalg.inv(factor_precision) @ loadings
    fitted = np.vecdot(gains.mT, np.vecdot(weighted, shocks[:, None])[:, None])
    return shocks - fitted, np.vecdot(gains.mT, loadings.mT)
