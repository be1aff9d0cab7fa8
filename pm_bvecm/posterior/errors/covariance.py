"""Draws of the errors' covariance, in a form that never needs the matrix of many series."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from map_em.arrays import Array
from map_em.vecm.stacked import Stacked


@dataclass(frozen=True, eq=False)
class Covariance(Stacked):
    """``Sigma = loadings loadings' + D``, where D is full among the core and diagonal elsewhere.

    The errors are made of independent *shocks*: one for each series, and then one for each factor.

    Attributes
    ----------
    core, order
        The series that have a full covariance, and their places in the order of their shocks. A
        series' shock is its error given those before it.
    core_cov
        D among the core, (draw, core, core).
    variance
        D's diagonal, (draw, series), with zeros for the core.
    loadings
        The factors' loadings, (draw, series, factor).
    """

    common: ClassVar[tuple[str, ...]] = ("core", "order")

    core: Array
    order: Array
    core_cov: Array
    variance: Array
    loadings: Array

    @classmethod
    def full(cls, matrices: Array) -> "Covariance":
        """Take whole matrices, shaped (draw, series, series)."""
        count, size, _ = matrices.shape
        every = np.arange(size)
        return cls(every, every, matrices, np.zeros((count, size)), np.zeros((count, size, 0)))

    def __len__(self) -> int:
        return len(self.variance)

    @property
    def n_series(self) -> int:
        """The number of series."""
        return self.variance.shape[1]

    @property
    def n_shocks(self) -> int:
        """The number of series and factors."""
        return self.n_series + self.loadings.shape[2]

    def times(self, vectors: Array) -> Array:
        """Multiply vectors shaped (draw, series, column) by Sigma."""
        product = self.loadings @ (self.loadings.mT @ vectors)
        product += self.variance[:, :, None] * vectors
        product[:, self.core] += self.core_cov @ vectors[:, self.core]
        return product

    def matrix(self) -> Array:
        """Return Sigma, (draw, series, series)."""
        return self.times(np.tile(np.eye(self.n_series), (len(self), 1, 1)))

    def variances(self) -> Array:
        """Return its diagonal, (draw, series)."""
        variances = self.variance + np.vecdot(self.loadings, self.loadings)
        variances[:, self.core] += np.diagonal(self.core_cov, axis1=1, axis2=2)
        return variances

    def _core_root(self) -> Array:
        """Return the root of ``core_cov`` that is lower triangular in the order of the shocks."""
        back = np.argsort(self.order)
        ordered = self.core_cov[:, self.order[:, None], self.order]
        return np.linalg.cholesky(ordered)[:, back[:, None], back]

    def errors_from(self, shocks: Array) -> Array:
        """Return the errors (draw, series, column) that shocks (draw, shock, column) make."""
        own, factors = np.split(shocks, [self.n_series], axis=1)
        errors = np.sqrt(self.variance)[:, :, None] * own
        errors[:, self.core] = self._core_root() @ own[:, self.core]
        return errors + self.loadings @ factors

    def effects_of_shocks(self, weights: Array) -> Array:
        """Return each shock's effect (draw, shock, column) on the weighted sums of the errors.

        ``weights`` is (draw, series, column). This is the transpose of `errors_from`.
        """
        own = np.sqrt(self.variance)[..., None] * weights
        own[:, self.core] = self._core_root().mT @ weights[:, self.core]
        return np.concatenate([own, self.loadings.mT @ weights], axis=1)

    def shock_deviations(self) -> Array:
        """Return the standard deviation of each series' shock, (draw, series)."""
        deviations = np.sqrt(self.variance)
        deviations[:, self.core] = np.diagonal(self._core_root(), axis1=1, axis2=2)
        return deviations

    def whitened(self, errors: Array) -> Array:
        """Return the series' standard shocks behind errors (draw, row, series) without factors."""
        deviations = self.shock_deviations()
        unit_root = self._core_root() / deviations[:, self.core, None]
        shocks = errors / deviations[:, None]
        shocks[..., self.core] = shocks[..., self.core] @ np.linalg.inv(unit_root).mT
        return shocks

    def decorrelated(self, errors: Array, sizes: Array | float = 1.0) -> Array:
        """Return errors (draw, row, series) times an inverse root of Sigma, factors included.

        That is the Sigma of shocks with these ``sizes``, which broadcast to (draw, shock).
        """
        sizes = np.broadcast_to(sizes, (len(self), self.n_shocks))
        own, of_factors = np.split(sizes[:, None], [self.n_series], axis=2)
        shocks = self.whitened(errors) / own
        loadings = self.whitened(self.loadings.mT) * of_factors.mT / own
        if not loadings.size:
            return shocks
        variances, axes = np.linalg.eigh(loadings @ loadings.mT)
        directions = axes.mT @ loadings
        widening = np.sqrt(1 + variances)[:, None]
        return shocks - shocks @ directions.mT / (widening * (1 + widening)) @ directions

    def mahalanobis(self, errors: Array) -> tuple[Array, Array]:
        """Return the rows' ``e' Sigma^-1 e`` (draw, row), and ``log det Sigma / 2`` (draw, 1).

        The factors are taken out by Woodbury's identity.
        """
        shocks, loadings = self.whitened(errors), self.whitened(self.loadings.mT)
        inner_root = np.linalg.cholesky(np.eye(loadings.shape[1]) + loadings @ loadings.mT)
        scores = shocks @ np.linalg.solve(inner_root, loadings).mT
        pivots = np.c_[self.shock_deviations(), np.diagonal(inner_root, axis1=1, axis2=2)]
        distances = np.vecdot(shocks, shocks) - np.vecdot(scores, scores)
        return distances, np.log(pivots).sum(axis=1, keepdims=True)
