"""Conjugate draws from a `Specification`, one block after another.

The shared regressors have a flat prior and are integrated out, then drawn given the rest. Levels
and constants are so collinear that the chain would otherwise crawl.
"""

from collections.abc import Iterator

import numpy as np

from map_em.arrays import (
    Array,
    least_squares,
    orthonormal_basis,
    project_out,
    svd,
    triangular_factor,
)
from pm_bvecm.posterior.relations.specification import (
    COVARIANCE_SCALE,
    FACTOR_PRIOR,
    LAG_SD,
    LOADING_SD,
    Specification,
)

Rng = np.random.Generator


def _normal(rng: Rng, precision: Array, shift: Array) -> Array:
    """Draw from the normal with the given precision and mean ``precision^-1 shift``, or a stack."""
    root = np.linalg.cholesky(precision)
    noise = root @ rng.standard_normal((*shift.shape, 1))
    return np.linalg.solve(precision, shift[..., None] + noise)[..., 0]


def _regression(rng: Rng, regressors: Array, response: Array, variances: Array, sd: float) -> Array:
    """Draw coefficients (equation, regressor) of independent equations under a N(0, sd^2) prior."""
    values, vectors = np.linalg.eigh(regressors.T @ regressors)
    precision = values / variances[:, None] + sd**-2
    mean = (response.T @ regressors @ vectors) / variances[:, None] / precision
    return (mean + rng.standard_normal(mean.shape) / np.sqrt(precision)) @ vectors.T


class Chain:
    """One chain's state, on data net of the shared regressors."""

    def __init__(self, spec: Specification, rng: Rng) -> None:
        self.spec, self.rng, self.core, self.outer = spec, rng, spec.core, spec.outer
        self.controls = orthonormal_basis(spec.shared)
        self.freedom = len(spec.changes) - self.controls.shape[1]
        self.used = np.flatnonzero(spec.free.any(axis=1) | spec.beta.any(axis=1))
        lagged = spec.lagged if spec.own.any() else spec.lagged[:0]
        blocks = [
            spec.changes,
            spec.levels[:, self.used],
            *(lagged * spec.own[: len(lagged), None]),
        ]
        self.on_shared = [least_squares(spec.shared, block) for block in blocks]
        self.shared_root = least_squares(spec.shared, self.controls)
        blocks = [project_out(self.controls, block) for block in blocks]
        if not spec.n_factors:  # only cross products matter then, and fewer rows can carry them
            cuts = np.cumsum([block.shape[1] for block in blocks])[:-1]
            blocks = np.hsplit(triangular_factor(np.hstack(blocks)), cuts)
        self.changes: Array = blocks[0]
        self.levels: Array = blocks[1]
        self.lagged = np.array(blocks[2:]).reshape(-1, *self.changes.shape)
        self.free = np.nonzero(spec.free[self.used])
        self.free_gram = self.levels[:, self.free[0]].T @ self.levels[:, self.free[0]]
        self._start()

    def _start(self) -> None:
        spec, rng = self.spec, self.rng
        n_series = self.changes.shape[1]
        self.beta = spec.beta[self.used].copy()
        self.beta[self.free] *= 1 + 0.02 * rng.standard_normal(len(self.free[0]))
        self.own = np.zeros((len(self.lagged), n_series))
        self.factors = self.changes[:, :0]
        if spec.n_factors:
            left = svd(self.changes)[0]
            self.factors = left[:, : spec.n_factors] * np.sqrt(self.freedom)
        self.loadings = self.changes.T @ self.factors / self.freedom
        spreads = self.levels @ self.beta
        rest = self.changes - self.factors @ self.loadings.T
        self.alpha = least_squares(spreads, rest[:, self.core]).T
        rest[:, self.core] -= spreads @ self.alpha.T
        self._draw_errors(rest)

    def _draw_errors(self, residuals: Array) -> None:
        """Draw the core's inverse Wishart covariance, by Bartlett's method, and the variances."""
        size, rng = len(self.core), self.rng
        block = residuals[:, self.core]
        root = np.linalg.cholesky(block.T @ block + COVARIANCE_SCALE * np.eye(size))
        bartlett = np.tril(rng.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(self.freedom + size + 1 - np.arange(size))))
        half = np.linalg.solve(bartlett, root.T)
        self.cov = half.T @ half
        self.eigenvalues, self.rotation = np.linalg.eigh(self.cov)
        self.precision = self.rotation / self.eigenvalues @ self.rotation.T
        squares = np.einsum("ti,ti->i", residuals, residuals)[self.outer] + COVARIANCE_SCALE
        self.variance = squares / rng.chisquare(self.freedom + 2, len(self.outer))

    def _core_regression(self, regressors: Array, response: Array, sd: float) -> Array:
        rotated = _regression(self.rng, regressors, response @ self.rotation, self.eigenvalues, sd)
        return self.rotation @ rotated

    def _draw_relations(self, target: Array) -> Array:
        """Draw beta and then alpha for the core's ``target``, and return what they explain."""
        rows, columns = self.free
        self.beta[self.free] = 0
        pull = self.precision @ self.alpha
        shift = self.levels.T @ ((target - self.levels @ self.beta @ self.alpha.T) @ pull)
        precision = self.free_gram * (self.alpha.T @ pull)[np.ix_(columns, columns)]
        precision += np.diag(self.spec.weight_sd[columns] ** -2)
        self.beta[self.free] = _normal(self.rng, precision, shift[rows, columns])
        spreads = self.levels @ self.beta
        self.alpha = self._core_regression(spreads, target, LOADING_SD)
        return spreads @ self.alpha.T

    def _draw_own_lags(self, target: Array) -> None:
        used = self.spec.own
        lag, member = np.nonzero(used[:, self.core])
        regressors = self.lagged[lag, :, self.core[member]]
        precision = regressors @ regressors.T * self.precision[np.ix_(member, member)]
        shift = (regressors * (target[:, self.core] @ self.precision).T[member]).sum(axis=1)
        prior = LAG_SD**-2
        self.own[lag, self.core[member]] = _normal(
            self.rng, precision + prior * np.eye(len(lag)), shift
        )
        having = used[0, self.outer]
        series, variance = self.outer[having], self.variance[having, None, None]
        regressors = self.lagged[:, :, series].transpose(2, 0, 1)
        precision = regressors @ regressors.transpose(0, 2, 1) / variance + prior * np.eye(
            len(used)
        )
        shift = (regressors @ target.T[series, :, None] / variance)[..., 0]
        self.own[:, series] = _normal(self.rng, precision, shift).T * used[:, series]

    def _draw_factors(self, target: Array) -> None:
        weighted = np.empty_like(self.loadings)
        weighted[self.core] = self.precision @ self.loadings[self.core]
        weighted[self.outer] = self.loadings[self.outer] / self.variance[:, None]
        covariance = np.linalg.inv(np.eye(self.spec.n_factors) + self.loadings.T @ weighted)
        noise = project_out(self.controls, self.rng.standard_normal(self.factors.shape))
        self.factors = target @ weighted @ covariance + noise @ np.linalg.cholesky(covariance).T
        shape, scale = FACTOR_PRIOR
        squares = (self.loadings**2).sum(axis=0)
        sizes = np.sqrt(
            (scale + squares / 2) / self.rng.gamma(shape + len(weighted) / 2, size=len(squares))
        )
        scaled = self.factors * sizes
        self.loadings[self.core] = sizes * self._core_regression(scaled, target[:, self.core], 1)
        self.loadings[self.outer] = sizes * _regression(
            self.rng, scaled, target[:, self.outer], self.variance, 1
        )

    def _net_of_lags(self) -> Array:
        return self.changes - np.einsum("lti,li->ti", self.lagged, self.own)

    def step(self) -> None:
        """Draw every block once."""
        common = self.factors @ self.loadings.T
        rest = self._net_of_lags()
        corrected = self._draw_relations(rest[:, self.core] - common[:, self.core])
        if len(self.lagged):
            target = self.changes - common
            target[:, self.core] -= corrected
            self._draw_own_lags(target)
            rest = self._net_of_lags()
        rest[:, self.core] -= corrected
        if self.spec.n_factors:
            self._draw_factors(rest)
            rest -= self.factors @ self.loadings.T
        self._draw_errors(rest)

    def _draw_shared(self) -> Array:
        changes, levels, *lagged = self.on_shared
        mean = changes - sum((lag * own for lag, own in zip(lagged, self.own, strict=True)), 0.0)
        mean[:, self.core] -= levels @ self.beta @ self.alpha.T
        noise = self.rng.standard_normal(mean.shape)
        noise[:, self.core] = noise[:, self.core] * np.sqrt(self.eigenvalues) @ self.rotation.T
        noise[:, self.outer] *= np.sqrt(self.variance)
        noise += self.rng.standard_normal((len(mean), self.spec.n_factors)) @ self.loadings.T
        return mean + self.shared_root @ noise

    def draws(self, tune: int, count: int) -> Iterator[dict[str, Array]]:
        """Yield ``count`` draws after ``tune`` steps, under the names of the PyMC model."""
        for number in range(tune + count):
            self.step()
            if number >= tune:
                own = np.zeros(self.spec.own.shape)
                own[: len(self.own)] = self.own
                yield {
                    "weights": self.beta[self.free],
                    "core_alpha": self.alpha,
                    "shared": self._draw_shared(),
                    "own_lags": own[self.spec.own],
                    "core_cov": self.cov,
                    "outer_variance": self.variance,
                    "factor_loadings": self.loadings,
                }
