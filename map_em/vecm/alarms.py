"""A sequential alarm that a spread no longer reverts to its mean.

Each new row adds the log-likelihood ratio of a random walk to the autoregression that the spread
followed in training, and the sum restarts when it falls below zero (Page's CUSUM). A spread whose
mean has moved stays away from the old one, which favours the walk too. Errors are Student-t, at a
scale that rises with recent volatility, so a wild day alone is no evidence.

The threshold comes from simulated futures in which nothing breaks, but the true speed, mean and
weights differ from their estimates as far as the training rows leave open.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from map_em.arrays import Array, least_squares, triangular_factor
from map_em.vecm.lags import longest_lag

#: The errors' degrees of freedom, and the weight of the past in their running variance.
FREEDOM, MEMORY = 5.0, 0.92
#: A shock counts in that variance as at most this many deviations, or one jump would hide a break.
WILDEST = 8.0
#: Futures are simulated for this many draws of the parameters, with shocks in blocks of rows.
PARAMETER_DRAWS, BLOCK = 250, 20
#: There are at least this many futures, and enough for so many to pass the threshold.
FUTURES, BEYOND = 3000, 20


def _regressors(gaps: Array, order: int) -> tuple[Array, Array]:
    """Return the changes of (..., time), and their lagged level and lagged changes."""
    changes = np.diff(gaps)
    lags = [changes[..., order - lag : -lag] for lag in range(1, order + 1)]
    return changes[..., order:], np.stack([gaps[..., order:-1], *lags], axis=-1)


@dataclass(frozen=True)
class Watch:
    """What a spread did in training.

    Attributes
    ----------
    gaps
        The spread less its mean.
    slopes, shocks
        The coefficients of its lagged level and lagged changes, and their residuals.
    others
        The levels (time, series) whose weights in it were estimated, less their means.
    """

    gaps: Array
    slopes: Array
    shocks: Array
    others: Array

    @classmethod
    def of(cls, gaps: Array, others: Array) -> "Watch":
        """Fit an autoregression, with lags by Schwarz's criterion."""
        longest = longest_lag(len(gaps))
        changes, columns = _regressors(gaps, longest)

        def criterion(order: int) -> float:
            some = columns[:, : order + 1]
            left = changes - some @ least_squares(some, changes[:, None])[:, 0]
            return len(left) * np.log(left @ left + 1e-300) + order * np.log(len(left))

        changes, columns = _regressors(gaps, min(range(longest + 1), key=criterion))
        slopes = least_squares(columns, changes[:, None])[:, 0]
        slopes[0] = min(slopes[0], -1 / len(gaps))
        return cls(gaps, slopes, changes - columns @ slopes, others)

    @property
    def order(self) -> int:
        """The number of lagged changes."""
        return len(self.slopes) - 1

    @property
    def reverts_clearly(self) -> bool:
        """Whether a random walk would seldom seem to revert this fast."""
        return bool(-self.slopes[0] * len(self.gaps) > 8 * abs(1 - self.slopes[1:].sum()))

    def evidence(self, later: Array) -> Array:
        """Return the CUSUM at each row of the gaps (..., time) that follow the training rows."""
        known = np.broadcast_to(self.gaps[-self.order - 1 :], (*later.shape[:-1], self.order + 1))
        changes, columns = _regressors(np.concatenate([known, later], axis=-1), self.order)
        errors = changes - columns @ self.slopes
        walk = errors + self.slopes[0] * columns[..., 0]
        usual = np.mean(self.shocks**2) + 1e-300
        # Under either hypothesis the lesser error is a shock's size or less.
        recent = np.minimum(np.minimum(errors**2, walk**2), WILDEST**2 * usual) - usual
        running = usual + lfilter([0, 1 - MEMORY], [1, -MEMORY], recent)
        scale = (FREEDOM - 2) * np.maximum(running, usual)
        gains = (FREEDOM + 1) / 2 * (np.log1p(errors**2 / scale) - np.log1p(walk**2 / scale))
        total = gains.cumsum(axis=-1)
        return total - np.minimum(np.minimum.accumulate(total, axis=-1), 0)

    def threshold(self, rows: int, level: float, rng: np.random.Generator) -> float:
        """Return what the `evidence` passes within so many ``rows`` with the chance ``level``."""
        each = math.ceil(max(FUTURES, int(BEYOND / level)) / PARAMETER_DRAWS)
        draws = self._plausible_slopes(rng)
        batches = np.array_split(draws, min(len(draws), 1 + len(draws) * each * rows // 10**6))
        highest = [self.evidence(self._futures(x, each, rows, rng)).max(axis=-1) for x in batches]
        return float(np.quantile(np.concatenate(highest), 1 - level))

    def _plausible_slopes(self, rng: np.random.Generator) -> Array:
        """Draw slopes by White's covariance, less the speed that fitting itself produces."""
        n_obs, columns = len(self.shocks), _regressors(self.gaps, self.order)[1]
        influence = np.linalg.pinv(columns) * self.shocks
        root = triangular_factor(influence.T)
        noise = rng.standard_normal((PARAMETER_DRAWS, len(root)))
        noise[:, 0] = ndtri((np.arange(PARAMETER_DRAWS) + 0.5) / PARAMETER_DRAWS)  # the speed's
        draws = self.slopes + noise @ root
        kept = max(1 + self.slopes[0], 0)
        bias = (1 + 3 * kept + 2 * kept * self.others.shape[1]) / n_obs
        draws[:, 0] = np.minimum(draws[:, 0] + bias * abs(1 - self.slopes[1:].sum()), -1 / n_obs)
        return draws

    def _futures(self, slopes: Array, count: int, rows: int, rng: np.random.Generator) -> Array:
        """Simulate what would be measured, were each row of ``slopes`` true: (draw, count, row).

        The true spread differs from the measured one by errors in the mean and in the weights. The
        latter grow as the other series wander.
        """
        (n_obs, size), shape, first = self.others.shape, (len(slopes), count), self.order + 1
        long_run = self.shocks.std() / -slopes[:, :1, None]
        errors = long_run * rng.standard_normal((*shape, 1 + size))
        weights = errors[..., 1:] @ np.linalg.pinv(triangular_factor(self.others)).T
        offsets = errors[..., :1] / np.sqrt(n_obs) + weights @ self.others[-first:].T
        starts = rng.integers(len(self.shocks), size=(*shape, math.ceil(rows / BLOCK), 1))
        picks = ((starts + np.arange(BLOCK)) % len(self.shocks)).reshape(*shape, -1)[..., :rows]
        signs = 2.0 * rng.integers(2, size=(2, *shape, rows), dtype=np.int8) - 1
        paths, pasts = signs[0] * self.shocks[picks], self.gaps[-first:] - offsets
        for path, past, own in zip(paths, pasts, slopes, strict=True):
            lagged = _polynomial(own, rows)
            path[:] = lfilter([1], lagged, np.c_[lfilter(lagged, 1, past), path])[:, first:]
        moves = np.diff(self.others, axis=0)[self.order :]
        for weight, move, drift in zip(weights.T, moves.T, moves.mean(axis=0), strict=True):
            paths += weight.T[..., None] * (drift + signs[1] * (move - drift)[picks]).cumsum(
                axis=-1
            )
        return paths + offsets[..., -1:]


def _polynomial(slopes: Array, rows: int) -> Array:
    """Return the autoregression in levels; without its lags if those make it explode."""
    lagged = np.convolve(np.r_[1, -slopes[1:]], [1, -1])
    lagged[1] -= slopes[0]
    if len(slopes) > 1 and np.abs(np.roots(lagged)).max() > 1 + 1 / rows:
        return np.array([1, -1 - max(slopes[0], -1)])
    return lagged
