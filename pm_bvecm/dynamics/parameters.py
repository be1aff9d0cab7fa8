"""Posterior draws of the VECM as plain arrays, with its error covariance kept in parts."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from map_em.arrays import Array
from map_em.vecm.half_life import lag_effect
from pm_bvecm.posterior.relations.sampling import sample_relations
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates, posterior_groups
from pm_bvecm.support import dims

#: Values in the working arrays of one batch of draws.
BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class Parameters:
    """Every array but ``core`` starts with one axis of draws.

    The covariance is ``factors @ factors'``, plus ``cov`` among the ``core``, plus ``variance`` on
    the diagonal.
    """

    alpha: Array
    beta: Array
    inside: Array
    outside: Array
    gamma: Array
    cov: Array
    variance: Array
    factors: Array
    core: Array

    @classmethod
    def of(
        cls, record: Record, posterior: Any, seed: int | None
    ) -> tuple["Parameters", dict[str, Any]]:
        """Return the draws and their labels, sampling first if there is no ``posterior``."""
        posterior = sample_relations(record, random_seed=seed) if posterior is None else posterior
        needed = "cov" if "cov" in getattr(posterior, "posterior", ()) else "variance"
        draws = posterior_groups(record, posterior, needed, "fit.sample_relations()")["posterior"]
        count, vecm = draws.sizes[dims.CHAIN] * draws.sizes[dims.DRAW], record.vecm
        series = list(coordinates(record)[dims.SERIES])
        core = np.array([series.index(name) for name in draws.indexes.get(dims.CORE, [])], int)

        def flat(name: str, *shape: int) -> Array:
            if 0 in shape:
                return np.zeros((count, *shape))
            return (
                draws[name].transpose(dims.CHAIN, dims.DRAW, ...).to_numpy().reshape(count, *shape)
            )

        variance = np.zeros((count, record.n_series))
        outer = np.setdiff1d(np.arange(record.n_series), core)
        variance[:, outer] = flat("variance", len(outer))
        names = ("alpha", "beta", "inside", "outside", "gamma")
        parameters = cls(
            **{name: flat(name, *getattr(vecm, name).shape) for name in names},
            cov=flat("cov", len(core), len(core)),
            variance=variance,
            factors=flat("factor_loadings", record.n_series, draws.sizes.get(dims.FACTOR, 0)),
            core=core,
        )
        return parameters, {dim: draws[dim].to_numpy() for dim in (dims.CHAIN, dims.DRAW)}

    def __len__(self) -> int:
        return len(self.alpha)

    def batches(self, columns: int) -> Iterator[tuple[slice, "Parameters"]]:
        """Split the draws, for work on ``columns`` vectors of series at a time."""
        size = max(1, BATCH_VALUES // (self.variance.shape[1] * columns))
        for first in range(0, len(self), size):
            rows = slice(first, first + size)
            names = [field.name for field in fields(self) if field.name != "core"]
            yield rows, replace(self, **{name: getattr(self, name)[rows] for name in names})

    def expected_change(self, levels: Array, recent: list[Array]) -> Array:
        """Apply the long-run and short-run matrices to vectors shaped (draw, series, column)."""
        return self.alpha @ (self.beta.swapaxes(1, 2) @ levels) + lag_effect(self.gamma, recent)

    def transposed(self) -> "Parameters":
        """Return the system whose responses are the transposes of this one's."""
        gamma = self.gamma if self.gamma.shape[-1] == 1 else self.gamma.swapaxes(2, 3)
        return replace(self, alpha=self.beta, beta=self.alpha, gamma=gamma)

    def covariance_times(self, vectors: Array) -> Array:
        """Multiply vectors shaped (draw, series, column) by the error covariance."""
        product = self.factors @ (self.factors.swapaxes(1, 2) @ vectors)
        product += self.variance[:, :, None] * vectors
        product[:, self.core] += self.cov @ vectors[:, self.core]
        return product

    def shocks(self, rng: np.random.Generator, count: int) -> Array:
        """Draw errors shaped (draw, series, count)."""
        noise = rng.standard_normal((*self.variance.shape, count))
        errors = np.sqrt(self.variance)[:, :, None] * noise
        errors[:, self.core] = np.linalg.cholesky(self.cov) @ noise[:, self.core]
        return errors + self.factors @ rng.standard_normal(
            (len(self), self.factors.shape[2], count)
        )


def draw_count(posterior: Any) -> int:
    """Return how many draws `Parameters.of` will give, without sampling."""
    sizes = getattr(getattr(posterior, "posterior", None), "sizes", {})
    return sizes.get(dims.CHAIN, 4) * sizes.get(dims.DRAW, 1000)
