"""Posterior draws of the VECM as plain arrays, and the dynamics that they give."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.vecm.half_life import lag_effect
from map_em.vecm.system import SPANS, Lags, System
from pm_bvecm.posterior.relations.error_law import SHOCK_ORDER, ErrorLaw
from pm_bvecm.posterior.relations.units import CELL_DIMS, OWN_PROCESS, dims_of, expected_changes
from pm_bvecm.posterior.relations.unobserved import shifted
from pm_bvecm.posterior.results import GAPPY, ROW, as_drawn
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates
from pm_bvecm.support import dims

#: Values in the working arrays of one batch of draws.
BATCH_VALUES = 500_000
LEAD = dims.CHAIN, dims.DRAW
FIXED = "core", "order", "unobserved"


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


def _members(labels: list[str], series: list[Any], candidates: list[str]) -> Array:
    """Return the places of the series and of the candidate that each member's label names."""
    places = {
        f"{name} in {candidate}": (row, slot)
        for slot, candidate in enumerate(candidates)
        for row, name in enumerate(series)
    }
    if not set(labels) <= places.keys():
        raise InputError("The posterior lacks some of its candidates. Pass all of it.")
    return np.array([places[label] for label in labels], int).reshape(-1, 2).T


@dataclass(frozen=True, kw_only=True)
class Parameters(ErrorLaw):
    """The coefficients too. ``cells`` shift the panel's ``unobserved`` ones from their first guess.

    Every array but those that are `FIXED` starts with one axis of draws.
    """

    alpha: Array
    beta: Array
    inside: Array
    outside: Array
    gamma: Array
    momentum: Array | None = None
    unobserved: Array | None = None
    cells: Array | None = None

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
            paths = {"volatility": (dims.TIME,)} | {k: x[::-1] for k, x in CELL_DIMS.items()}
            order = paths.get(name) or dims_of(name, record.system)
            values = draws[name].transpose(dims.CHAIN, dims.DRAW, *order).to_numpy()
            return values.reshape(count, *shape)

        variance = np.zeros((count, record.n_series))
        outer = np.setdiff1d(np.arange(record.n_series), core)
        variance[:, outer] = flat("variance", len(outer))
        optional = {"nu": flat("nu")} if "nu" in draws else {}
        if "volatility_step" in draws:
            process = [flat(f"volatility_{name}") for name in ("persistence", "step", "log_level")]
            optional |= {
                "volatility": flat("volatility", record.n_obs),
                "process": np.stack(process, 1),
            }
        n_factors = draws.sizes.get(dims.FACTOR, 0)
        if "momentum" in draws:
            optional["momentum"] = np.moveaxis(
                flat("momentum", size, size**lags.full, len(SPANS)), 3, 1
            )
        if "own_nu" in draws:
            if (places := draws.get(SHOCK_ORDER, draws.attrs.get(SHOCK_ORDER))) is None:
                raise InputError(f"The posterior lacks its {SHOCK_ORDER}. Pass all of it.")
            optional |= {
                "order": np.argsort(np.asarray(places).reshape(-1, size)[0, core]),
                "own_nu": flat("own_nu", size),
                "own_process": np.stack([flat(f"own_{x}", size) for x in OWN_PROCESS], 2),
            }
        if (unobserved := record.unobserved).any():
            if "levels" not in draws:
                raise InputError("The posterior lacks the group latent. Pass all of it.")
            rows, columns = np.nonzero(unobserved)
            columns = draws.indexes[GAPPY].get_indexer(np.array(series)[columns])
            levels = draws["levels"].transpose(*LEAD, ROW, GAPPY).to_numpy()[..., rows, columns]
            cells = levels.reshape(count, -1) - record.system.panel[unobserved]
            optional |= {"unobserved": unobserved, "cells": cells}
        if "own_volatility" in draws:
            optional |= {
                "own_volatility": flat("own_volatility", size, record.n_obs),
                "row_weight": flat("row_weight", record.n_obs),
                "factor_values": flat("factor_values", n_factors, record.n_obs),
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
            candidates = list(draws.indexes.get(dims.CANDIDATE, []))
            members = _members(list(draws.indexes.get(dims.MEMBER, [])), series, candidates)
            relations = filled_slots(
                flat("included", len(candidates)) > 0,
                flat("loading", len(members[0])),
                flat("weight", len(members[0])),
                flat("inside_weight", len(vecm.inside), len(candidates)),
                members[0],
                members[1],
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
            factors=flat("factor_loadings", size, n_factors),
            core=core,
            **optional,
        )

    @property
    def lags(self) -> Lags:
        """The lags that the draws have."""
        return Lags.uniform(self.gamma.shape[1], self.gamma.shape[2], self.gamma.shape[3] > 1)

    def __getitem__(self, rows: Any) -> "Parameters":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        drawn = {k: x[rows] for k, x in values.items() if x is not None and k not in FIXED}
        return replace(self, **drawn)

    def batches(self, columns: int) -> Iterator[tuple[slice, "Parameters"]]:
        """Split the draws, for work on ``columns`` vectors of series at a time."""
        columns += 0 if self.unobserved is None else len(self.unobserved)
        size = max(1, BATCH_VALUES // (self.variance.shape[1] * columns))
        for first in range(0, len(self), size):
            yield slice(first, first + size), self[first : first + size]

    def expected_change(self, levels: Array, recent: list[Array]) -> Array:
        """Apply the long-run and short-run matrices to vectors shaped (draw, series, column)."""
        return self.alpha @ (self.beta.swapaxes(1, 2) @ levels) + lag_effect(
            self.gamma, recent, self.momentum
        )

    def _shift(self, rows: int) -> tuple[Array, Array, Array]:
        """Return what the drawn cells add to the last ``rows`` levels, and as in `shifted`."""
        assert self.unobserved is not None
        shift, order = np.zeros((len(self), *self.unobserved.shape)), self.gamma.shape[1]
        shift[:, self.unobserved] = self.cells
        changes, past = shifted(shift, order, self.momentum is not None)
        return shift[:, -rows:], changes[:, 1 - rows :], past[:, :, -rows:]

    def start(self, system: System) -> tuple[Array, list[Array]]:
        """Return the last levels, and the changes and averages that act on the next row."""
        changes = list(np.diff(system.panel[len(system.panel) - self.gamma.shape[1] - 1 :], axis=0))
        averages = [] if self.momentum is None else list(system.last_averages)
        state = np.array([system.panel[-1], *changes[::-1], *averages])[:, None]
        if self.cells is not None:
            levels, _, past = self._shift(1)
            state = state + np.concatenate([levels, past[:, :, 0]], axis=1).swapaxes(0, 1)
        return state[0, ..., None], list(state[1:, ..., None])

    def transposed(self) -> "Parameters":
        """Return the system whose responses are the transposes of this one's."""
        lags = {"gamma": self.gamma, "momentum": self.momentum}
        turned: dict[str, Any] = {
            k: x.mT for k, x in lags.items() if x is not None and x.shape[-1] > 1
        }
        return replace(self, alpha=self.beta, beta=self.alpha, **turned)

    def residuals(self, system: System) -> Array:
        """Return the sample's errors, shaped (draw, time, series)."""
        gamma = self.gamma if system.lags.full else self.gamma[..., 0]
        parts = vars(self) | {"gamma": gamma}
        if self.momentum is not None:
            parts["momentum"] = np.moveaxis(
                self.momentum if system.lags.full else self.momentum[..., 0], 1, -1
            )
        residuals = system.changes - expected_changes(system, parts)
        if self.cells is None:
            return residuals
        levels, changes, past = self._shift(system.n_obs + 1)
        recent = list(past[:, :, :-1].transpose(1, 0, 3, 2))
        return residuals + changes - self.expected_change(levels[:, :-1].mT, recent).mT
