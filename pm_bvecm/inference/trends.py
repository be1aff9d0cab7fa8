"""`Fit.common_trends` and `Fit.price_discovery`."""

from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array, orthonormal_basis, project_out
from map_em.errors import InputError, check_share
from pm_bvecm.posterior.defaults import draws_for, point_estimates
from pm_bvecm.posterior.draws.draws import RANK_FIXED, Draws
from pm_bvecm.posterior.draws.groups import NEEDS_NAMES
from pm_bvecm.record import Record
from pm_bvecm.support import dims, memory

STATISTICS = ("estimate", "median", "low", "high")
#: The intervals come from about this many draws.
DRAWS = 1000
#: Up to this many series, Hasbrouck's bounds are over all orders.
ALL_ORDERS = 12


def _draws(record: Record, posterior: Any, random_seed: int | None, call: str) -> Draws:
    draws = draws_for(record, posterior, random_seed, call=call, fixed_rank=True)
    if not draws.rank_is_fixed:
        raise InputError(NEEDS_NAMES)
    return draws.thinned(DRAWS).written_out(record.vecm)


def _levels(prob: float) -> list[float]:
    check_share("prob", prob)
    return [0.5, (1 - prob) / 2, (1 + prob) / 2]


def common_trends(
    record: Record, posterior: Any, prob: float, random_seed: int | None
) -> pd.DataFrame:
    """See `Fit.common_trends`."""
    system = record.system
    vecm = record.vecm
    levels = _levels(prob)
    speeds = vecm.beta.T @ vecm.alpha / _spread_ratios(record)
    if record.rank and np.linalg.matrix_rank(speeds) < record.rank:
        raise InputError("Some spread is closed by no series, so it has no transitory part.")
    rows = np.arange(len(system.panel))
    memory.require(24.0 * DRAWS * len(rows) * (record.rank + 1), "Its intervals", "Use fewer rows.")
    line = np.c_[np.ones(len(rows)), system.terms.places(rows)][
        :, : 1 + ("lo" in system.terms.deterministic)
    ]
    values = project_out(orthonormal_basis(line), np.c_[system.panel, system.spread_terms])

    def pieces(alpha: Array, beta: Array, inside: Array) -> tuple[Array, Array]:
        """Return the spreads, and alpha (beta' alpha)^-1."""
        spreads = values @ np.concatenate([beta, inside], axis=-2)
        return spreads, np.linalg.solve(alpha.mT @ beta, alpha.mT).mT

    spreads, effects = pieces(vecm.alpha, vecm.beta, vecm.inside)
    transitory = np.zeros((len(STATISTICS), *system.panel.shape))
    transitory[0] = spreads @ effects.T
    if record.rank:
        drawn = _draws(record, posterior, random_seed, "common_trends")
        spreads, effects = pieces(drawn.matrices.alpha, drawn.matrices.beta, drawn.inside)
        for series in np.flatnonzero(effects.any(axis=(0, 2))):
            paths = (spreads @ effects[:, series, :, None])[..., 0]
            transitory[1:, :, series] = np.quantile(paths, levels, axis=0)
    parts = {"permanent": system.panel - transitory[[0, 1, 3, 2]], "transitory": transitory}
    frames = {
        (part, statistic): pd.DataFrame(block, record.levels.index, record.series)
        for part in parts
        for statistic, block in zip(STATISTICS, parts[part], strict=True)
    }
    table = pd.concat(frames, axis=1, names=["part", "statistic", dims.SERIES])
    table.attrs["note"] = RANK_FIXED
    return table


def _spread_ratios(record: Record) -> Array:
    sizes = (record.system.net_levels @ record.vecm.beta).std(axis=0)
    return sizes[:, None] / sizes


def price_discovery(
    record: Record, posterior: Any, prob: float, random_seed: int | None
) -> pd.DataFrame:
    """See `Fit.price_discovery`."""
    size, levels = record.n_series, _levels(prob)
    if record.rank != size - 1:
        raise InputError(
            f"Price discovery needs series that share one trend, and so rank {size - 1}, not "
            f"{record.rank}. Fit only the prices of one asset, with beta= or rank= if need be."
        )
    drawn = _draws(record, posterior, random_seed, "price_discovery")
    point = point_estimates(record)
    estimate, by_draw = (
        shares(x.matrices.alpha, x.matrices.beta, x.errors.covariance.matrix())
        for x in (point, drawn)
    )
    values = np.vstack([estimate, np.quantile(by_draw, levels, axis=0)])
    kinds = ["component share", "least information share", "most information share"]
    index = pd.MultiIndex.from_product([kinds, record.series], names=["quantity", dims.SERIES])
    table = pd.DataFrame(values.reshape(len(STATISTICS), -1).T + 0.0, index, STATISTICS)
    table.attrs["note"] = RANK_FIXED
    return table


def shares(alpha: Array, beta: Array, covariance: Array) -> Array:
    """Return the component shares and Hasbrouck's two bounds, shaped (draw, 3, series)."""
    scale = np.sqrt(np.diagonal(covariance, 0, 1, 2))[..., None]

    def complement(columns: Array) -> Array:
        return np.linalg.qr(columns, mode="complete")[0][..., -1]

    # With each series in units of its shocks: the trend's weight on them, and its effect on it.
    weights, effects = complement(alpha / scale), complement(beta * scale)
    component = weights * effects / (weights * effects).sum(axis=1, keepdims=True)
    least, most = _bounds(weights, covariance / scale / scale.mT)
    return np.stack([component, least, most], axis=1)


def _bounds(weights: Array, correlation: Array) -> tuple[Array, Array]:
    """Return the least and the most of the trend's variance that each shock explains.

    That depends only on which shocks come before it, so each set of them is swept out in turn.
    Among many series, only the first and the last place are tried.
    """
    size = weights.shape[1]
    total = np.einsum("di,dij,dj->d", weights, correlation, weights)[:, None]
    least = weights**2 / np.diagonal(np.linalg.inv(correlation), 0, 1, 2)
    most = least.copy()

    def visit(left: Array, rest: Array, start: int) -> None:
        with_trend = (left @ weights[:, rest, None])[..., 0]
        explained = with_trend**2 / np.diagonal(left, 0, 1, 2)
        least[:, rest] = np.minimum(least[:, rest], explained)
        most[:, rest] = np.maximum(most[:, rest], explained)
        for place in range(start, len(rest) if len(rest) > 2 and size <= ALL_ORDERS else 0):
            others = np.delete(np.arange(len(rest)), place)
            cross = left[:, others, place, None]
            swept = (
                left[:, others[:, None], others]
                - cross @ cross.mT / left[:, place, place, None, None]
            )
            visit(swept, rest[others], place)

    visit(correlation, np.arange(size), 0)
    return least / total, most / total
