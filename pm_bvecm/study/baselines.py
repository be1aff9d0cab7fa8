"""Forecasts of one series from its own past, for a model of many to be judged against."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from map_em.arrays import Array, least_squares, triangular_factor

#: An autoregression has up to this many lags, as far as there are this many rows for each.
MOST_LAGS, ROWS_A_LAG = 12, 10
#: The persistences of a volatility that are tried, and the weights of the latest shock in it.
PERSISTENCES, WEIGHTS = (0.9, 0.97, 0.99, 0.998), (0.03, 0.06, 0.12, 0.24)


def _regressors(changes: Array, order: int) -> Array:
    """Return a constant and the lags, for each row after the first ``order`` and for the next."""
    lags = [changes[order - lag : len(changes) + 1 - lag] for lag in range(1, order + 1)]
    return np.column_stack([np.ones(len(changes) + 1 - order), *lags])


@dataclass(frozen=True)
class Autoregression:
    """One in the changes, with a constant first among its ``slopes``.

    Its shocks are normal with the deviation ``size``. With a ``persistence`` they are resampled
    instead, at a scale that follows their recent absolute values and returns to ``size``.
    """

    slopes: Array
    size: float
    persistence: float = 0.0
    weight: float = 0.0

    def residuals(self, changes: Array) -> Array:
        """Return the errors one row ahead."""
        order = len(self.slopes) - 1
        return changes[order:] - _regressors(changes, order)[:-1] @ self.slopes

    def scales(self, residuals: Array) -> Array:
        """Return the scale of each of the ``residuals``, and of the next."""
        news, kept = self.persistence * self.weight, self.persistence * (1 - self.weight)
        return self.size + signal.lfilter(
            [0, news], [1, -kept], np.r_[abs(residuals) - self.size, 0]
        )

    def paths(self, levels: Array, steps: int, count: int, rng: np.random.Generator) -> Array:
        """Simulate ``count`` futures of the levels, shaped (draw, step)."""
        changes, order = np.diff(levels), len(self.slopes) - 1
        shocks = self.size * rng.standard_normal((count, steps))
        if self.persistence:
            residuals = self.residuals(changes)
            scales = self.scales(residuals)
            shocks, scale = rng.choice(residuals / scales[:-1], shocks.shape), scales[-1]
            for step in shocks.T:
                step *= scale
                latest = scale + self.weight * (abs(step) - scale)
                scale = self.size + self.persistence * (latest - self.size)
        recursion = np.r_[1, -self.slopes[1:]]
        start = np.tile(signal.lfiltic([1], recursion, changes[: -order - 1 : -1]), (count, 1))
        future = signal.lfilter([1], recursion, shocks + self.slopes[0], zi=start)[0]
        return levels[-1] + future.cumsum(axis=1)


def fit_baselines(levels: Array) -> dict[str, Autoregression]:
    """Return a walk without drift, an autoregression by Akaike's criterion, and a volatile one."""
    changes = np.diff(levels)
    most = min(MOST_LAGS, len(changes) // ROWS_A_LAG)
    factor = triangular_factor(np.c_[_regressors(changes, most)[:-1], changes[most:]])
    squares = np.cumsum(factor[:0:-1, -1] ** 2)[::-1] + 1e-300
    order = int(np.argmin((len(changes) - most) * np.log(squares) + 2 * np.arange(most + 1)))
    regressors, response = _regressors(changes, order)[:-1], changes[order:, None]
    slopes = least_squares(regressors, response)[:, 0]
    residuals = Autoregression(slopes, 0).residuals(changes)

    def misfit(model: Autoregression) -> float:
        """Return minus the log likelihood of Laplace's law."""
        scales = model.scales(residuals)[:-1]
        return float((np.log(scales) + abs(residuals) / scales).sum())

    size = abs(residuals).mean()
    volatile = min(
        (Autoregression(slopes, size, x, w) for x in PERSISTENCES for w in WEIGHTS), key=misfit
    )
    scales = volatile.scales(residuals)[:-1, None]
    weighted = least_squares(regressors / scales, response / scales)[:, 0]
    return {
        "random walk": Autoregression(np.zeros(1), np.sqrt(np.mean(changes**2))),
        "autoregression": Autoregression(slopes, residuals.std(ddof=order + 1)),
        "volatile autoregression": replace(volatile, slopes=weighted),
    }
