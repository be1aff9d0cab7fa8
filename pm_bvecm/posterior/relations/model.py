"""The VECM given its relations, declared in PyMC."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from map_em.arrays import Array
from map_em.vecm.half_life import typical_deviation
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors
from pm_bvecm.posterior.relations import units
from pm_bvecm.posterior.relations.distribution import correlated_rows
from pm_bvecm.posterior.relations.row_scales import NU_PRIOR, PERSISTENCE_PRIOR, STEP_PRIOR
from pm_bvecm.posterior.relations.specification import (
    EXTRA_FREEDOM,
    FACTOR_VARIANCE,
    Specification,
    specify,
    weight_names,
)
from pm_bvecm.posterior.results import FIT_ID, fit_id
from pm_bvecm.record import Record
from pm_bvecm.support import dims

#: The free variables have dimensions of their own, which keeps those of the results in order.
WEIGHT, SPREAD, REGRESSOR, RESPONSE, COMMON = "weight", "spread", "regressor", "response", "common"
OWN_LAG = "own_lag"


def build_relations_model(
    fit: Any, *, errors: str = "auto", priors: Priors = DEFAULT_PRIORS
) -> pm.Model:
    """Return the PyMC model whose posterior `Fit.sample_relations` draws.

    It is an ordinary model: extend it, intervene with ``pm.do``, and sample it with NUTS. The
    result serves `Fit.forecast`, `Fit.irf`, `check_posterior` and `summarize_relations`.

    Parameters
    ----------
    fit
        A `Fit`, which gives the rank, each relation's series, the lags and the other terms.
    errors, priors
        As in `Fit.sample_relations`.

    Returns
    -------
    pymc.Model
        The observed ``changes`` (time, series) are in the data's units, and so are the
        deterministic variables, which are those of `Fit.sample_relations` but for ``half_life``.

        The free variables are standardised: ``weights`` (beta's free entries), ``core_alpha``
        (where a pivot's entry is ``beta' alpha``), ``shared`` (terms, exog and full lags) and
        ``own_lags``. ``core_cholesky`` and ``core_chi_square`` are Bartlett's factor of an inverse
        Wishart matrix with the mean ``core_cov_prior``. Among many series there are also
        ``outer_variance``, and ``factor_weights`` on factors with the variances ``factor_size``.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> model = bv.build_relations_model(fit, errors="student_t")
    >>> model.named_vars_to_dims["beta"]
    ('series', 'relation')
    """
    record = Record.of(fit)
    return declare(record, specify(record, errors, priors))


def declare(record: Record, spec: Specification) -> pm.Model:
    """Write ``spec`` as a PyMC model."""
    system, parts = record.system, {}

    def result(name: str, value: Any) -> None:
        """Name a result before it is used, so that ``pm.do`` can replace it."""
        parts[name] = pm.Deterministic(name, value, dims=units.dims_of(name, system))

    with pm.Model(coords=_coords(record, spec)) as model:
        pm.Data(FIT_ID, fit_id(record))
        if record.rank:
            weights = units.weights(record, spec, _shift(spec))
            for name in ["beta", "inside"][: 1 + bool(record.vecm.inside.size)]:
                result(name, weights[name])
            result("alpha", units.loadings(spec, _core_alpha(spec, parts["beta"])))
        shared = pm.Normal("shared", dims=(REGRESSOR, RESPONSE)) if spec.shared.size else None
        own = pt.zeros(spec.own_sd.shape)
        if spec.own_sd.any():
            used = np.nonzero(spec.own_sd)
            own = own[used].set(pm.Normal("own_lags", 0, spec.own_sd[used], dims=OWN_LAG))
        scale_matrix, shared = _scale_matrix(spec, shared)
        if spec.errors != "normal":
            result("nu", 2 + pm.Gamma("nu_above_two", *NU_PRIOR))
        for name, value in units.covariance(spec, scale_matrix, parts.get("nu")).items():
            result(name, value)
        if system.lags.order:
            for name, value in units.lags(record, spec, shared, own).items():
                result(name, value)
        if record.vecm.outside.size:
            result("outside", units.outside(record, spec, shared, parts))
        result("sigma", units.deviations(spec, parts))
        _observe(spec, parts, units.expected_changes(system, parts), system.changes)
        if record.rank:
            _starting_deviations(record)
    order = list(units.DIMS)
    model.deterministics.sort(key=lambda one: order.index(one.name) if one.name in order else 99)
    return model


def _coords(record: Record, spec: Specification) -> dict[str, Any]:
    coords = units.result_coordinates(record, spec)
    series, (rows, columns) = coords[dims.SERIES], np.nonzero(spec.free)
    weights = weight_names(record, spec.units.used[rows], columns)
    coords |= {
        WEIGHT: [f"{relation} {name}" for relation, name in weights],
        SPREAD: coords[dims.RELATION],
        REGRESSOR: np.arange(spec.shared.shape[1]),
        RESPONSE: series,
        COMMON: coords[dims.FACTOR],
        OWN_LAG: [f"{series[one]} lag {lag + 1}" for lag, one in np.argwhere(spec.own_sd)],
    }
    return {dim: labels for dim, labels in coords.items() if len(labels)}


def _normal(mean: Any, sd: Any, size: Any) -> Any:
    return pm.Normal.dist(mean, sd, size=size)


def _start_at(estimate: Array, variable: Any, size: Any, *_: Any) -> Any:
    return pt.as_tensor(estimate)


def _shift(spec: Specification) -> Any:
    """Declare the weights, and return the standardised beta less its estimate."""
    shift, estimate = pt.zeros(spec.beta.shape), spec.beta[spec.free]
    if len(estimate):  # an initval would also start at the estimate, but pm.do refuses those
        start, prior = partial(_start_at, estimate), (spec.weights.mean, spec.weights.sd)
        weights = pm.CustomDist("weights", *prior, dist=_normal, support_point=start, dims=WEIGHT)
        shift = shift[np.nonzero(spec.free)].set(weights - estimate)
    return shift


def _core_alpha(spec: Specification, beta: Any) -> Any:
    """Declare the loadings. A pivot's is what it takes to give its relation the speed drawn."""
    adjusts = spec.adjusts[:, None]  # the others' draws go unused, at a scale that suits NUTS
    prior = spec.loadings.mean, np.where(adjusts, spec.loadings.sd, 1)
    drawn = pm.Normal("core_alpha", *prior, dims=(dims.CORE, SPREAD))
    is_pivot = np.arange(len(spec.core))[:, None] == spec.pivots
    exchange = beta[spec.core] * np.outer(spec.units.scale[spec.core], spec.units.pivot)
    others = drawn * (adjusts & ~is_pivot)
    own = (drawn - (exchange * others).sum(axis=0)) / (exchange * is_pivot).sum(axis=0)
    return others + own * is_pivot


def _bartlett(name: str, size: int, dim: str) -> Any:
    """Declare the triangular root of a standard Wishart matrix."""
    root, pairs = pt.zeros((size, size)), np.tril_indices(size, -1)
    if size > 1:
        model = pm.modelcontext(None)
        labels = [f"{model.coords[dim][i]} {model.coords[dim][j]}" for i, j in np.transpose(pairs)]
        model.add_coord(f"{name}_pair", labels)
        root = root[pairs].set(pm.Normal(f"{name}_cholesky", dims=f"{name}_pair"))
    freedom = size + EXTRA_FREEDOM - np.arange(size)
    return root + pt.diag(pt.sqrt(pm.ChiSquared(f"{name}_chi_square", freedom, dims=dim)))


def _scale_matrix(spec: Specification, shared: Any) -> tuple[dict[str, Any], Any]:
    """Return its parts, and the white rows ``shared`` with it as their covariance."""
    size, parts = len(spec.core), {}
    if size:
        bartlett, both = _bartlett("core", size, dims.CORE), (dims.CORE, dims.CORE_BIS)
        mean = pt.linalg.cholesky(pm.Data("core_cov_prior", spec.core_cov, dims=both))
        root = pt.linalg.solve_triangular(bartlett, mean.T, lower=True)
        parts["cov"] = pm.Deterministic("core_cov", root.T @ root, dims=both)
    if len(spec.outer):
        prior = (1 + EXTRA_FREEDOM) / 2, spec.outer_variance / 2
        parts["variance"] = variance = pm.InverseGamma("outer_variance", *prior, dims=dims.OUTER)

    def coloured(rows: Any) -> Any:
        if not len(spec.outer):
            return rows @ root
        outer = rows[:, spec.outer].set(rows[:, spec.outer] * pt.sqrt(variance))
        return outer[:, spec.core].set(rows[:, spec.core] @ root) if size else outer

    shared = None if shared is None else coloured(shared)
    if spec.n_factors:
        bartlett, identity = _bartlett("factor", spec.n_factors, COMMON), np.eye(spec.n_factors)
        sizes = pt.linalg.solve_triangular(bartlett, FACTOR_VARIANCE**0.5 * identity, lower=True)
        pm.Deterministic("factor_size", (sizes**2).sum(axis=0), dims=COMMON)
        loadings = sizes @ coloured(pm.Normal("factor_weights", dims=(RESPONSE, COMMON)).T)
        parts["factor_loadings"] = loadings.T
        if shared is not None:
            shared += pm.Normal("factor_shared", dims=(REGRESSOR, COMMON)) @ loadings
    return parts, shared


def _joined(spec: Specification, parts: dict[str, Any]) -> Any:
    """Return the whole covariance."""
    if not len(spec.outer):
        return parts["cov"]
    covariance = pt.zeros((len(spec.units.scale),) * 2)[spec.outer, spec.outer].set(
        parts["variance"]
    )
    if len(spec.core):
        covariance = covariance[np.ix_(spec.core, spec.core)].set(parts["cov"])
    if spec.n_factors:
        covariance += parts["factor_loadings"] @ parts["factor_loadings"].T
    return covariance


def _observe(spec: Specification, parts: dict[str, Any], mean: Any, changes: Array) -> None:
    volatility = _volatility(len(changes)) if spec.errors == "volatile" else np.ones(len(changes))
    law = mean, _joined(spec, parts), volatility, parts.get("nu")
    correlated_rows("changes", *law, observed=changes, dims=(dims.TIME, dims.SERIES))


def _volatility(n_obs: int) -> Any:
    persistence = pm.Beta("volatility_persistence", PERSISTENCE_PRIOR, 1)
    step = pm.HalfNormal("volatility_step", STEP_PRIOR)
    path = step * pm.Normal("volatility_shocks", dims=dims.TIME)
    path = path[0].set(path[0] / pt.sqrt(1 - persistence**2))
    reach = 1
    while reach < n_obs:  # the autoregression, by doubling the rows that each sum covers
        path = path[reach:].inc(persistence**reach * path[:-reach])
        reach *= 2
    pm.Deterministic("volatility_log_level", -path.mean() / 2)
    return pm.Deterministic("volatility", pt.exp((path - path.mean()) / 2), dims=dims.TIME)


def _starting_deviations(record: Record) -> None:
    """Store what `summarize_relations` needs to work out half-lives."""
    spreads, recent = typical_deviation(record.system, record.vecm.beta)
    pm.Data("typical_spreads", spreads, dims=(SPREAD, dims.RELATION))
    if len(recent):
        pm.Data("typical_changes", recent, dims=(dims.LAG, dims.SERIES, dims.RELATION))
