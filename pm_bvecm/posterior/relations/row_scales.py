"""Draws of what makes some rows of errors larger than others: heavy tails and volatility.

Row t is Student-t with the scale matrix ``exp(g[t] - mean(g)) S``, where g is a stationary AR(1),
or zero. Centring g keeps S at the sample's typical level. Only its prior then knows of the level of
g, which is integrated out.

Given g, its persistence and step are all but fixed, and a Gibbs sampler would crawl. So g is
written as ``mode + root^-1 z``, for a normal approximation to its conditional law. z is then nearly
standard normal whatever those parameters are, and Metropolis steps move them at a fixed z (Kleppe,
2019). The exact density decides on every step.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from map_em.arrays import Array
from pm_bvecm.posterior.relations.short_run import EXTRA_FREEDOM, ShortRun

#: The priors: nu - 2 is gamma (shape, rate), the persistence Beta(this, 1), the step half-normal.
NU_PRIOR, PERSISTENCE_PRIOR, STEP_PRIOR = (2.0, 0.1), 8.0, 0.3
#: What moves: log(nu - 2), the log of a factor on the scale, logit(persistence) and log(step).
NU, SCALE, PERSISTENCE, STEP = range(4)
#: The Metropolis steps of one sweep. A longer step goes with less persistence and lighter tails.
_DIRECTIONS = {
    "student_t": np.eye(4)[[NU, SCALE, NU, SCALE]],
    "volatile": np.array([[0, 0, 0, 1], [0, 0, 1, 0], [0, 0, -2, 1], [1, 0, -0.3, 0.3]]),
}
ACCEPTANCE = 0.35
#: With up to this many rows the steps for the volatility are cheap, and are made twice.
SHORT = 1000


class _Normal(NamedTuple):
    """A normal law with the precision L D L', for a unit bidiagonal L, and ``precision @ mean``."""

    diagonal: Array
    below: Array
    shift: Array

    def path(self, z: Array) -> Array:
        noise = np.sqrt(self.diagonal) * z
        noise[:, 1:] += self.below[:, :-1] * noise[:, :-1]
        sides = self.diagonal.ravel(), self.below.ravel()[:-1], (self.shift + noise).ravel()
        return lapack.dpttrs(*sides)[0].reshape(z.shape)

    def standardised(self, path: Array) -> Array:
        gap = path - self.path(np.zeros(path.shape))
        gap[:, :-1] += self.below[:, :-1] * gap[:, 1:]
        return np.sqrt(self.diagonal) * gap


class RowScales:
    """Each chain's parameters ``point`` and its centred ``path`` g."""

    def __init__(self, spec: ShortRun, chains: int, rng: np.random.Generator) -> None:
        n_obs, self.size = spec.changes.shape[-2:]
        self.rng, self.volatile = rng, spec.errors == "volatile"
        self.point = rng.normal([2.0, 0, 2.5, -1.8], [0.5, 0, 0.5, 0.3], (chains, 4))
        self.path = np.zeros((chains, n_obs))
        self.directions = _DIRECTIONS[spec.errors]
        self.widths = np.full((len(self.directions) + 1, chains), 0.5)
        self.sweeps = 0
        #: The power of the factor on S in its own prior and in that of C, times -2.
        self.freedom = sum(len(block) * (len(block) + EXTRA_FREEDOM) for block in spec.blocks)
        self.freedom += len(spec.outer) * (1 + EXTRA_FREEDOM)
        self.freedom += spec.shared.shape[1] * (self.size + spec.n_factors)

    @property
    def nu(self) -> Array:
        """The degrees of freedom, shaped (chain, 1)."""
        return _nu(self.point)

    def state(self) -> dict[str, Array]:
        """Return the parameters under the names of the PyMC model."""
        if not self.volatile:
            return {"nu": self.nu[:, 0]}
        persistence, step = _autoregression(self.point)
        pull = _pull(persistence, step, self.path.shape)
        noise = self.rng.standard_normal(len(pull)) * np.sqrt(pull.sum(axis=1))
        long_run = (np.vecdot(pull, self.path) + noise) / pull.sum(axis=1)
        return {
            "nu": self.nu[:, 0],
            "volatility_persistence": persistence[:, 0],
            "volatility_step": step[:, 0],
            "volatility_log_level": long_run / 2,
            "volatility": np.exp(self.path / 2),
        }

    def draw(self, distances: Array, prior_squares: Array, tuning: bool) -> tuple[Array, Array]:
        """Return the rows' weights, and the factor by which the moves have changed S.

        ``distances`` are the rows' squared lengths under S. ``prior_squares`` is what the priors
        of S and C have in their exponents, times -2.
        """
        self.point[:, SCALE] = 0
        self.distances, self.prior_squares = np.maximum(distances, 1e-12), prior_squares
        self._metropolis(tuning)
        self.sweeps += 1
        nu, scales = self.nu, np.exp(self.path + self.point[:, [SCALE]])
        mixing = self.rng.chisquare(nu + self.size, scales.shape) / (nu + self.distances / scales)
        level = self.path.mean(axis=1)
        self.path -= level[:, None]
        return mixing * np.exp(-self.path), np.exp(self.point[:, SCALE] + level)

    def _metropolis(self, tuning: bool) -> None:
        z = self.path
        if self.volatile:
            self.level = np.log(self.distances).mean(axis=1, keepdims=True)
            if tuning or not self.sweeps:
                self._adapt()
            z = self._approximation(self.point).standardised(self.path)
        height, _ = self._log_density(self.point, z)
        rounds = 2 if self.volatile and z.shape[1] <= SHORT else 1
        for move in [*range(len(self.directions) + self.volatile)] * rounds:
            point, tried_z, width = self.point.copy(), z, self.widths[move]
            if move < len(self.directions):  # steps near the width mix best (Yang and Rodríguez)
                lengths = self.rng.choice([-1, 1], len(width)) + 0.3 * self.rng.normal(
                    size=len(width)
                )
                point += (width * lengths)[:, None] * self.directions[move]
                point[:, SCALE] += _typical_size(self.point) - _typical_size(point)
            else:  # a rotation towards fresh noise, which leaves the standard normal law as it is
                angle = np.minimum(width, np.pi / 2)[:, None]
                tried_z = np.cos(angle) * z + np.sin(angle) * self.rng.standard_normal(z.shape)
            with np.errstate(over="ignore", invalid="ignore"):
                tried, path = self._log_density(np.clip(point, -30, 30), tried_z)
            taken = tried - height > -self.rng.standard_exponential(len(height))
            taken &= np.abs(point).max(axis=1) < 30
            self.point[taken], self.path[taken], height[taken] = (
                point[taken],
                path[taken],
                tried[taken],
            )
            z = np.where(taken[:, None], tried_z, z)
            if tuning:
                width *= np.exp((taken - ACCEPTANCE) / (1 + self.sweeps / 10) ** 0.7)
                np.minimum(width, 3, out=width)

    def _adapt(self) -> None:
        """Move the point around which the likelihood is expanded towards the mode of g."""
        if not self.sweeps:
            self.centre = np.zeros(self.path.shape) - np.log(self.size)
        self.tilt = ((self.freedom - self.prior_squares) / self.path.shape[1])[:, None]
        for _ in range(1 if self.sweeps else 20):
            mode = self._approximation(self.point).path(np.zeros(self.path.shape))
            self.centre += 0.5 * np.clip(mode - self.level - self.centre, -1, 1)
        if not self.sweeps:
            self.path = self.centre + self.level

    def _approximation(self, point: Array) -> _Normal:
        nu, (persistence, step) = _nu(point), _autoregression(point)
        centre = self.centre + self.level
        ratio = self.distances / (self.distances + nu * np.exp(centre + point[:, [SCALE]]))
        slope = (nu + self.size) / 2 * ratio
        curvature = slope * (1 - ratio)
        diagonal = curvature + (1 + persistence**2) / step**2
        diagonal[:, [0, -1]] -= (persistence / step) ** 2
        below = np.full(diagonal.shape, -persistence / step**2)
        below[:, -1] = 0  # the chains are laid end to end
        pivots, ratios, _ = lapack.dpttrf(diagonal.ravel(), below.ravel()[:-1])
        shift = slope - (self.size + self.tilt) / 2 + curvature * centre
        shift += _pull(persistence, step, shift.shape) * centre.mean(axis=1, keepdims=True)
        return _Normal(
            pivots.reshape(shift.shape), np.append(ratios, 0).reshape(shift.shape), shift
        )

    def _log_density(self, point: Array, z: Array) -> tuple[Array, Array]:
        """Return the log posterior over the standard normal density of z, and the path."""
        nu, n_obs, path = _nu(point)[:, 0], z.shape[1], z
        total = NU_PRIOR[0] * point[:, NU] - NU_PRIOR[1] * (nu - 2)
        if self.volatile:
            normal = self._approximation(point)
            path, (persistence, step) = normal.path(z), _autoregression(point)
            shocks = path / step
            shocks[:, 1:] -= persistence * shocks[:, :-1]
            shocks[:, :1] *= np.sqrt(1 - persistence**2)
            total += (z**2 - shocks**2 - np.log(normal.diagonal)).sum(axis=1) / 2
            prior = PERSISTENCE_PRIOR * np.log(persistence) + np.log1p(-persistence)
            prior += np.log1p(-(persistence**2)) / 2 - (step / STEP_PRIOR) ** 2 / 2
            pull = _pull(persistence, step, path.shape)
            total += (np.vecdot(pull, path) ** 2 / pull.sum(axis=1) - np.log(pull.sum(axis=1))) / 2
            total += prior[:, 0] - (n_obs - 1) * point[:, STEP]
        log_scales = path + point[:, [SCALE]]
        misfit = np.log1p(self.distances * np.exp(-log_scales) / nu[:, None]).sum(axis=1)
        total += n_obs * (special.gammaln((nu + self.size) / 2) - special.gammaln(nu / 2))
        total -= self.size * (n_obs * np.log(nu) + log_scales.sum(axis=1)) / 2
        change = log_scales.mean(axis=1)
        total -= (self.freedom * change + self.prior_squares * np.exp(-change)) / 2
        return total - (nu + self.size) * misfit / 2, path


def _nu(point: Array) -> Array:
    return 2 + np.exp(point[:, [NU]])


def _autoregression(point: Array) -> tuple[Array, Array]:
    return special.expit(point[:, [PERSISTENCE]]), np.exp(point[:, [STEP]])


def _pull(persistence: Array, step: Array, shape: tuple[int, ...]) -> Array:
    """Return the sums of the rows of the autoregression's precision matrix."""
    pull = np.full(shape, ((1 - persistence) / step) ** 2)
    pull[:, [0, -1]] = (1 - persistence) / step**2
    return pull


def _typical_size(point: Array) -> Array:
    """Return what heavy tails add to the mean log of a row's squared length."""
    half = _nu(point)[:, 0] / 2
    return np.log(half) - special.digamma(half)
