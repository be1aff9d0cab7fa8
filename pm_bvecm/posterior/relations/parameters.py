"""Posterior draws of the VECM as plain arrays, with its error covariance kept in parts."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.vecm.half_life import lag_effect
from map_em.vecm.system import Lags, System
from pm_bvecm.posterior.errors import log_density
from pm_bvecm.posterior.relations.units import dims_of, expected_changes
from pm_bvecm.posterior.results import as_drawn
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates
from pm_bvecm.support import dims

#: Values in the working arrays of one batch of draws.
BATCH_VALUES = 500_000
#: Volatility runs on up to this multiple of the sample's highest. The data say nothing of what lies
#: beyond, and a log-normal tail would make a few paths absurd.
CEILING = 2.0


def filled_slots(
    included: Array,
    loading: Array,
    weight: Array,
    terms: Array,
    series: Array,
    slots: Array,
    size: int,
) -> list[Array]:
    """Return alpha, beta and the terms' weights, with as many columns as the highest rank.

    ``loading`` and ``weight`` go by member: one of ``size`` ``series``, in one of the ``slots``.
    """
    rank = included.sum(axis=-1).max()
    *lead, member = np.nonzero(included[..., slots])
    entries = *lead, series[member], (included.cumsum(axis=-1) - 1)[*lead, slots[member]]
    alpha, beta = (np.zeros((*included.shape[:-1], size, rank)) for _ in range(2))
    alpha[entries], beta[entries] = loading[*lead, member], weight[*lead, member]
    order = np.argsort(~included, axis=-1, kind="stable")[..., None, :rank]
    return [alpha, beta, np.take_along_axis(terms, order, -1)]


@dataclass(frozen=True)
class Parameters:
    """Every array but ``core`` starts with one axis of draws.

    The covariance is ``factors @ factors'``, plus ``cov`` among the ``core``, plus ``variance`` on
    the diagonal. Student-t errors have ``nu``. Volatile ones also have ``volatility`` by time, and
    its ``process``: the persistence, step, and the log of its long-run level.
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
    nu: Array | None = None
    volatility: Array | None = None
    process: Array | None = None

    @classmethod
    def of(cls, record: Record, draws: xr.Dataset) -> "Parameters":
        """Read labelled draws, from any sampler."""
        count, record = draws.sizes[dims.CHAIN] * draws.sizes[dims.DRAW], as_drawn(record, draws)
        size, lags, vecm = record.n_series, record.system.lags, record.vecm
        series = list(coordinates(record)[dims.SERIES])
        core = np.array([series.index(name) for name in draws.indexes.get(dims.CORE, [])], int)

        def flat(name: str, *shape: int) -> Array:
            if 0 in shape:
                return np.zeros((count, *shape))
            if name not in draws or draws[name].size != count * np.prod(shape):
                raise InputError(f"The posterior lacks {name}, or part of it. Pass all of it.")
            order = (dims.TIME,) if name == "volatility" else dims_of(name, record.system)
            values = draws[name].transpose(dims.CHAIN, dims.DRAW, *order).to_numpy()
            return values.reshape(count, *shape)

        variance = np.zeros((count, record.n_series))
        outer = np.setdiff1d(np.arange(record.n_series), core)
        variance[:, outer] = flat("variance", len(outer))
        noise = {"nu": flat("nu")} if "nu" in draws else {}
        if "volatility_step" in draws:
            process = [flat(f"volatility_{name}") for name in ("persistence", "step", "log_level")]
            noise |= {
                "volatility": flat("volatility", record.n_obs),
                "process": np.stack(process, 1),
            }
        if "rank" not in draws:
            relations = [flat(x, *getattr(vecm, x).shape) for x in ("alpha", "beta", "inside")]
        elif "Pi" in draws:
            # Each series and each term stands for a relation of its own.
            both = np.concatenate(
                [flat("Pi", size, size), flat("Pi_inside", size, len(vecm.inside))], 2
            )
            identity = np.broadcast_to(np.eye(both.shape[2]), (count, *both.shape[2:] * 2))
            relations = [both, identity[:, :size], identity[:, size:]]
        else:
            candidates = draws.indexes.get(dims.CANDIDATE, pd.Index([]))
            members = [np.asarray(draws.get(f"member_{x}", [])) for x in ("series", "candidate")]
            relations = filled_slots(
                flat("included", len(candidates)) > 0,
                flat("loading", len(members[0])),
                flat("weight", len(members[0])),
                flat("inside_weight", len(vecm.inside), len(candidates)),
                pd.Index(series).get_indexer(members[0]),
                candidates.get_indexer(members[1]),
                size,
            )
        alpha, beta, inside = relations
        return cls(
            alpha=alpha,
            beta=beta,
            inside=inside,
            outside=flat("outside", *vecm.outside.shape),
            gamma=flat("gamma", lags.order, size, size if lags.full else 1),
            cov=flat("cov", len(core), len(core)),
            variance=variance,
            factors=flat("factor_loadings", record.n_series, draws.sizes.get(dims.FACTOR, 0)),
            core=core,
            **noise,
        )

    @property
    def lags(self) -> Lags:
        """The lags that the draws have."""
        return Lags.uniform(self.gamma.shape[1], self.gamma.shape[2], self.gamma.shape[3] > 1)

    def __len__(self) -> int:
        return len(self.alpha)

    def __getitem__(self, rows: Any) -> "Parameters":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        drawn = {k: x[rows] for k, x in values.items() if x is not None and k != "core"}
        return replace(self, **drawn)

    def batches(self, columns: int) -> Iterator[tuple[slice, "Parameters"]]:
        """Split the draws, for work on ``columns`` vectors of series at a time."""
        size = max(1, BATCH_VALUES // (self.variance.shape[1] * columns))
        for first in range(0, len(self), size):
            yield slice(first, first + size), self[first : first + size]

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

    def residuals(self, system: System) -> Array:
        """Return the sample's errors, shaped (draw, time, series)."""
        gamma = self.gamma if system.lags.full else self.gamma[..., 0]
        parts = vars(self) | {"gamma": gamma}
        return system.changes - expected_changes(system, parts)

    def log_likelihood_by_series(self, residuals: Array) -> Array:
        """Return the log density of each of the `residuals`, given those before it in its row."""
        size = residuals.shape[2]
        covariance = self.covariance_times(np.tile(np.eye(size), (len(self), 1, 1)))
        scale = np.sqrt(np.diagonal(covariance, 0, 1, 2))[:, None]
        root = np.linalg.cholesky(covariance / scale / scale.mT)
        scale = scale if self.volatility is None else scale * self.volatility[..., None]
        distances = (((residuals / scale) @ np.linalg.inv(root).mT) ** 2).cumsum(axis=2)
        nu = None if self.nu is None else self.nu[:, None, None]
        so_far = log_density(distances, np.arange(1, size + 1), nu)
        return np.diff(so_far, prepend=0) - np.log(scale * np.diagonal(root, 0, 1, 2)[:, None])

    def distances(self, residuals: Array) -> tuple[Array, Array]:
        """Return the rows' squared distances at unit volatility, and the log of the volume element.

        The covariance of many series is never formed.
        """
        root, deviations = np.linalg.cholesky(self.cov), np.sqrt(self.variance)
        deviations[:, self.core] = np.diagonal(root, 0, 1, 2)
        whiten = np.linalg.inv(root / deviations[:, self.core, None]).mT
        errors, loadings = residuals / deviations[:, None], self.factors.mT / deviations[:, None]
        for rows in (errors, loadings):
            rows[..., self.core] = rows[..., self.core] @ whiten
        inner = np.linalg.cholesky(np.eye(loadings.shape[1]) + loadings @ loadings.mT)
        scores = errors @ np.linalg.solve(inner, loadings).mT
        log_scale = np.log(np.c_[deviations, np.diagonal(inner, 0, 1, 2)]).sum(axis=1)[:, None]
        return np.vecdot(errors, errors) - np.vecdot(scores, scores), log_scale

    def log_likelihood(self, residuals: Array) -> Array:
        """Return that of whole rows."""
        distances, log_scale = self.distances(residuals)
        volatility = 1.0 if self.volatility is None else self.volatility
        size, nu = residuals.shape[2], None if self.nu is None else self.nu[:, None]
        return (
            log_density(distances / volatility**2, size, nu) - log_scale - size * np.log(volatility)
        )

    def shocks(self, rng: np.random.Generator, count: int, volatility: Array | None) -> Array:
        """Draw errors shaped (draw, series, count), at a ``volatility`` shaped (draw, count)."""
        noise = rng.standard_normal((*self.variance.shape, count))
        errors = np.sqrt(self.variance)[:, :, None] * noise
        errors[:, self.core] = np.linalg.cholesky(self.cov) @ noise[:, self.core]
        errors += self.factors @ rng.standard_normal((len(self), self.factors.shape[2], count))
        if self.nu is not None:
            nu = self.nu[:, None, None]
            errors *= np.sqrt((nu - 2) / rng.chisquare(nu, (len(self), 1, count)))
        return errors if volatility is None else errors * volatility[:, None]

    def future_volatility(self, rng: np.random.Generator, count: int) -> Array | None:
        """Run the volatility on from the sample's last row, if it varies."""
        if self.volatility is None or self.process is None:
            return None
        persistence, step, level = self.process.T
        logs, highest = (
            [np.log(self.volatility[:, -1])],
            np.log(CEILING * self.volatility.max(axis=1)),
        )
        for shock in rng.standard_normal((count, len(self))):
            logs.append(
                np.minimum(level + persistence * (logs[-1] - level) + step * shock / 2, highest)
            )
        return np.exp(logs[1:]).T
