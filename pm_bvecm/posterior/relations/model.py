"""The VECM given its relations, declared in PyMC."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from map_em.arrays import Array
from map_em.vecm.half_life import typical_deviation
from pm_bvecm.posterior.declaring import named, new_model
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors
from pm_bvecm.posterior.relations import free_variables, units
from pm_bvecm.posterior.relations.distribution import correlated_rows
from pm_bvecm.posterior.relations.free_variables import COMMON, SPREAD
from pm_bvecm.posterior.relations.row_scales import NU_PRIOR, PERSISTENCE_PRIOR, STEP_PRIOR
from pm_bvecm.posterior.relations.short_run import EXTRA_FREEDOM, FACTOR_VARIANCE, ShortRun
from pm_bvecm.posterior.relations.specification import Specification, specify
from pm_bvecm.posterior.results import FIT_ID, fit_id
from pm_bvecm.record import Record
from pm_bvecm.support import dims


def build_relations_model(
    fit: Any, *, errors: str = "auto", priors: Priors = DEFAULT_PRIORS, name: str = ""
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
    name
        With a name, the model becomes part of the one in whose context this is called, and its
        variables and dimensions begin with ``name::``. Without one it stands alone.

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
        ``lag_scale`` multiplies the lags' coefficients in ``shared``, unless it was given.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> model = bv.build_relations_model(fit, errors="student_t")
    >>> model.named_vars_to_dims["beta"]
    ('series', 'relation')
    """
    record = Record.of(fit)
    return declare(record, specify(record, errors, priors), name)


def declare(record: Record, spec: Specification, name: str = "") -> pm.Model:
    """Write ``spec`` as a PyMC model."""
    system, short, parts = record.system, spec.short, {}

    def result(name: str, value: Any) -> None:
        """Name a result before it is used, so that ``pm.do`` can replace it."""
        parts[name] = pm.Deterministic(name, value, dims=named(*units.dims_of(name, system)))

    with new_model(name, free_variables.coordinates(record, spec)) as model:
        pm.Data(FIT_ID, fit_id(record))
        scales = _scales(short)
        if record.rank:
            weights = units.weights(record, spec, _shift(spec))
            for one in ["beta", "inside"][: 1 + bool(record.vecm.inside.size)]:
                result(one, weights[one])
            result("alpha", units.loadings(spec, _core_alpha(spec, parts["beta"])))
        shared = _free(pm.Normal, "shared") if short.shared.size else None
        own = pt.zeros(short.own.shape)
        if short.own.any():
            used = np.nonzero(short.own)
            own = own[used].set(_free(pm.Normal, "own_lags", 0, scales[1 + used[0]]))
        scale_matrix, shared = _scale_matrix(short, shared)
        slopes = None if shared is None else shared * scales[short.groups, None]
        if short.errors != "normal":
            result("nu", 2 + _free(pm.Gamma, "nu_above_two", *NU_PRIOR))
        for one, value in units.covariance(short, scale_matrix, parts.get("nu")).items():
            result(one, value)
        if system.lags.order:
            for one, value in units.lags(short, slopes, own).items():
                result(one, value)
        if record.vecm.outside.size:
            result("outside", units.outside(short, slopes, parts))
        result("sigma", units.deviations(short, parts))
        _observe(short, parts, units.expected_changes(system, parts), system.changes)
        if record.rank:
            _starting_deviations(record)
    order = list(units.DIMS)
    model.deterministics.sort(key=lambda one: order.index(one.name) if one.name in order else 99)
    return model


def _free(law: Any, name: str, *parameters: Any, **options: Any) -> Any:
    return law(name, *parameters, dims=named(*free_variables.DIMS[name]), **options)


def _scales(spec: ShortRun) -> Any:
    """Declare those that are learnt, and return all."""
    prior, lags = spec.log_scales, slice(1, -1)
    scales = pt.as_tensor(np.exp(prior.mean))
    if prior.sd[lags].any():
        drawn = pm.LogNormal("lag_scale", prior.mean[lags], prior.sd[lags], dims=named(dims.LAG))
        scales = scales[lags].set(drawn)
    return scales


def _normal(mean: Any, sd: Any, size: Any) -> Any:
    return pm.Normal.dist(mean, sd, size=size)


def _start_at(estimate: Array, variable: Any, size: Any, *_: Any) -> Any:
    return pt.as_tensor(estimate)


def _shift(spec: Specification) -> Any:
    """Declare the weights, and return the standardised beta less its estimate."""
    shift, estimate = pt.zeros(spec.beta.shape), spec.beta[spec.free]
    if len(estimate):  # an initval would also start at the estimate, but pm.do refuses those
        start, prior = partial(_start_at, estimate), (spec.weights.mean, spec.weights.sd)
        weights = _free(pm.CustomDist, "weights", *prior, dist=_normal, support_point=start)
        shift = shift[np.nonzero(spec.free)].set(weights - estimate)
    return shift


def _core_alpha(spec: Specification, beta: Any) -> Any:
    """Declare the loadings. A pivot's is what it takes to give its relation the speed drawn."""
    adjusts = spec.adjusts[:, None]  # the others' draws go unused, at a scale that suits NUTS
    prior = spec.loadings.mean, np.where(adjusts, spec.loadings.sd, 1)
    drawn = _free(pm.Normal, "core_alpha", *prior)
    is_pivot = np.arange(len(spec.short.core))[:, None] == spec.pivots
    exchange = beta[spec.short.core] * np.outer(spec.short.scale[spec.short.core], spec.units.pivot)
    others = drawn * (adjusts & ~is_pivot)
    own = (drawn - (exchange * others).sum(axis=0)) / (exchange * is_pivot).sum(axis=0)
    return others + own * is_pivot


def _bartlett(name: str, size: int) -> Any:
    """Declare the triangular root of a standard Wishart matrix."""
    root = pt.zeros((size, size))
    if size > 1:
        root = root[np.tril_indices(size, -1)].set(_free(pm.Normal, f"{name}_cholesky"))
    freedom = size + EXTRA_FREEDOM - np.arange(size)
    return root + pt.diag(pt.sqrt(_free(pm.ChiSquared, f"{name}_chi_square", freedom)))


def _scale_matrix(spec: ShortRun, shared: Any) -> tuple[dict[str, Any], Any]:
    """Return its parts, and the white rows ``shared`` with it as their covariance."""
    size, parts = len(spec.core), {}
    if size:
        bartlett, both = _bartlett("core", size), named(dims.CORE, dims.CORE_BIS)
        mean = pt.linalg.cholesky(pm.Data("core_cov_prior", spec.core_cov, dims=both))
        root = pt.linalg.solve_triangular(bartlett, mean.T, lower=True)
        parts["cov"] = pm.Deterministic("core_cov", root.T @ root, dims=both)
    if len(spec.outer):
        prior = (1 + EXTRA_FREEDOM) / 2, spec.outer_variance / 2
        parts["variance"] = variance = _free(pm.InverseGamma, "outer_variance", *prior)

    def coloured(rows: Any) -> Any:
        if not len(spec.outer):
            return rows @ root
        outer = rows[:, spec.outer].set(rows[:, spec.outer] * pt.sqrt(variance))
        return outer[:, spec.core].set(rows[:, spec.core] @ root) if size else outer

    shared = None if shared is None else coloured(shared)
    if spec.n_factors:
        bartlett, identity = _bartlett("factor", spec.n_factors), np.eye(spec.n_factors)
        sizes = pt.linalg.solve_triangular(bartlett, FACTOR_VARIANCE**0.5 * identity, lower=True)
        pm.Deterministic("factor_size", (sizes**2).sum(axis=0), dims=named(COMMON))
        loadings = sizes @ coloured(_free(pm.Normal, "factor_weights").T)
        parts["factor_loadings"] = loadings.T
        if shared is not None:
            shared += _free(pm.Normal, "factor_shared") @ loadings
    return parts, shared


def _joined(spec: ShortRun, parts: dict[str, Any]) -> Any:
    """Return the whole covariance."""
    if not len(spec.outer):
        return parts["cov"]
    covariance = pt.zeros((len(spec.scale),) * 2)[spec.outer, spec.outer].set(parts["variance"])
    if len(spec.core):
        covariance = covariance[np.ix_(spec.core, spec.core)].set(parts["cov"])
    if spec.n_factors:
        covariance += parts["factor_loadings"] @ parts["factor_loadings"].T
    return covariance


def _observe(spec: ShortRun, parts: dict[str, Any], mean: Any, changes: Array) -> None:
    volatility = _volatility(len(changes)) if spec.errors == "volatile" else np.ones(len(changes))
    law = mean, _joined(spec, parts), volatility, parts.get("nu")
    correlated_rows("changes", *law, observed=changes, dims=named(dims.TIME, dims.SERIES))


def _volatility(n_obs: int) -> Any:
    persistence = pm.Beta("volatility_persistence", PERSISTENCE_PRIOR, 1)
    step = pm.HalfNormal("volatility_step", STEP_PRIOR)
    path = step * _free(pm.Normal, "volatility_shocks")
    path = path[0].set(path[0] / pt.sqrt(1 - persistence**2))
    reach = 1
    while reach < n_obs:  # the autoregression, by doubling the rows that each sum covers
        path = path[reach:].inc(persistence**reach * path[:-reach])
        reach *= 2
    pm.Deterministic("volatility_log_level", -path.mean() / 2)
    return pm.Deterministic("volatility", pt.exp((path - path.mean()) / 2), dims=named(dims.TIME))


def _starting_deviations(record: Record) -> None:
    """Store what `summarize_relations` needs to work out half-lives."""
    spreads, recent = typical_deviation(record.system, record.vecm.beta)
    pm.Data("typical_spreads", spreads, dims=named(SPREAD, dims.RELATION))
    if len(recent):
        pm.Data("typical_changes", recent, dims=named(dims.LAG, dims.SERIES, dims.RELATION))
