"""The free variables of the PyMC model, and their values in the Gibbs sampler's draws.

PyMC draws any free variable that a posterior lacks from its prior, so the draws carry them all.
"""

from typing import Any

import numpy as np
import scipy  # stats loads on first use

from map_em.arrays import Array
from map_em.vecm.system import SPANS
from pm_bvecm.posterior.draws.variables import result_coordinates
from pm_bvecm.posterior.gibbs.short_run import FACTOR_VARIANCE, ShortRun
from pm_bvecm.posterior.relations.specification import Specification, weight_names
from pm_bvecm.support import dims

#: They have dimensions of their own, which keeps those of the results in order.
WEIGHT, SPREAD, REGRESSOR, RESPONSE, COMMON = "weight", "spread", "regressor", "response", "common"
OWN_LAG, PAST = "own_lag", "past"
DIMS = {
    "weights": (WEIGHT,),
    "core_alpha": (dims.CORE, SPREAD),
    "shared": (REGRESSOR, RESPONSE),
    "own_lags": (OWN_LAG,),
    "core_cholesky": ("core_pair",),
    "core_chi_square": (dims.CORE,),
    "outer_variance": (dims.OUTER,),
    "factor_cholesky": ("factor_pair",),
    "factor_chi_square": (COMMON,),
    "factor_weights": (RESPONSE, COMMON),
    "factor_shared": (REGRESSOR, COMMON),
}


def coordinates(spec: Specification) -> dict[str, Any]:
    """Return the labels of all dimensions that the model uses."""
    record = spec.start.record
    coords = result_coordinates(record, spec.short)
    own_lags = [f"lag {x}" for x in spec.short.own_groups]
    own_lags[len(own_lags) - len(SPANS) * spec.short.long :] = [
        f"span {x}" for x in SPANS
    ] * spec.short.long
    coords[PAST] = [*map(str, coords[dims.LAG]), *(f"span {x}" for x in SPANS * spec.short.long)]
    series = coords[dims.SERIES]
    rows, columns = np.nonzero(spec.free)
    weights = weight_names(record, spec.units.used[rows], columns)
    for name, labels in (
        ("core", coords[dims.CORE][spec.short.order]),
        ("factor", coords[dims.FACTOR]),
    ):
        pairs = zip(*np.tril_indices(len(labels), -1), strict=True)
        coords[f"{name}_pair"] = [f"{labels[i]} {labels[j]}" for i, j in pairs]
    coords |= {
        WEIGHT: [f"{relation} {name}" for relation, name in weights],
        SPREAD: coords[dims.RELATION],
        REGRESSOR: np.arange(spec.short.shared.shape[1]),
        RESPONSE: series,
        COMMON: coords[dims.FACTOR],
        OWN_LAG: [f"{series[one]} {own_lags[lag]}" for lag, one in np.argwhere(spec.short.own)],
    }
    return {dim: labels for dim, labels in coords.items() if len(labels)}


def priors(spec: Specification) -> dict[str, Any]:
    """Return those of the relations' weights and loadings, as SciPy's distributions."""
    loadings_sd = np.where(spec.adjusts[:, None], spec.loadings.sd, 1)
    return {
        "weights": scipy.stats.norm(spec.weights.mean, spec.weights.sd),
        "core_alpha": scipy.stats.norm(spec.loadings.mean, loadings_sd),
    }


def from_draws(
    spec: Specification, raw: dict[str, Array], rng: np.random.Generator
) -> dict[str, Array]:
    """Return their values, given the sampler's ``raw`` draws."""
    beta = spec.beta + raw["shift"]
    alpha = raw["core_alpha"].copy()
    closing = (spec.exchange @ beta * alpha).sum(axis=-2)
    alpha[..., spec.pivots, np.arange(len(spec.pivots))] = closing
    alpha[..., ~spec.adjusts, :] = rng.standard_normal(alpha[..., ~spec.adjusts, :].shape)
    free = {
        "weights": beta[..., spec.free],
        "core_alpha": alpha,
        "own_lags": raw["own"][..., spec.short.own],
        "outer_variance": raw["variance"],
        **_of_scale_matrix(spec.short, raw),
    }
    return free | spec.short.law.free_values(raw)


def _bartlett(name: str, mean: Array, root: Array, order: Array) -> tuple[dict[str, Array], Array]:
    """Return the variables behind an inverse Wishart matrix, and the inverse of its ``root``."""
    whiten = np.linalg.inv(root)
    within = (..., order[:, None], order)
    lower = whiten[within].mT @ np.linalg.cholesky(mean[within])
    rows, columns = np.tril_indices(len(mean), -1)
    variables = {
        f"{name}_cholesky": lower[..., rows, columns],
        f"{name}_chi_square": np.diagonal(lower, 0, -2, -1)[..., np.argsort(order)] ** 2,
    }
    return variables, whiten


def _of_scale_matrix(spec: ShortRun, raw: dict[str, Array]) -> dict[str, Array]:
    free, whiten = _bartlett("core", spec.core_cov, raw["root"], spec.order)

    def whitened(rows: Array) -> Array:
        white = np.empty(rows.shape)
        white[..., spec.core] = rows[..., spec.core] @ whiten
        white[..., spec.outer] = rows[..., spec.outer] / np.sqrt(raw["variance"])[..., None, :]
        return white

    shared = raw["slopes"] / raw["scales"][..., spec.groups, None]
    if spec.n_factors:
        root, loadings, means = raw["factor_root"], raw["factor_loadings"].mT, raw["factor_means"]
        prior = FACTOR_VARIANCE * np.eye(spec.n_factors)
        order = np.arange(spec.n_factors)
        sizes = _bartlett("factor", prior, root, order)[0]
        shared = shared - means @ loadings
        weights = whitened(np.linalg.solve(root, loadings)).mT
        free |= sizes | {"factor_weights": weights, "factor_shared": means}
    return free | {"shared": whitened(shared)}
