"""The VECM given its relations, declared in PyMC."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from map_em.arrays import Array
from map_em.vecm.half_life import typical_deviation
from pm_bvecm.posterior.declaring import named, new_model
from pm_bvecm.posterior.draws.fingerprints import FIT_ID, fit_id
from pm_bvecm.posterior.draws.variables import GAPPY, ROW, SCALES, SHOCK_ORDER, variables_of
from pm_bvecm.posterior.errors.observed import Observed
from pm_bvecm.posterior.gibbs import units
from pm_bvecm.posterior.gibbs.gaps import Gaps
from pm_bvecm.posterior.gibbs.short_run import EXTRA_FREEDOM, FACTOR_VARIANCE, ShortRun
from pm_bvecm.posterior.gibbs.unobserved import shifted
from pm_bvecm.posterior.relations import free_variables
from pm_bvecm.posterior.relations import units as relation_units
from pm_bvecm.posterior.relations.free_variables import COMMON, PAST, SPREAD
from pm_bvecm.posterior.relations.observed_levels import declare_regression
from pm_bvecm.posterior.relations.specification import Specification
from pm_bvecm.record import Record
from pm_bvecm.support import dims, labels

#: The prior deviation of an unobserved cell around its first guess, in shocks: all but flat.
VAGUE = 1000.0


def declare(spec: Specification, name: str = "", *, settable: bool = False) -> pm.Model:
    """Write ``spec`` as a PyMC model. If it is ``settable``, its levels are ``pm.Data``."""
    record, short, parts = spec.start.record, spec.short, {}
    variables = variables_of(short)

    def result(name: str, value: Any) -> None:
        """Name a result before it is used, so that ``pm.do`` can replace it."""
        parts[name] = pm.Deterministic(name, value, dims=named(*variables[name]))

    with new_model(name, free_variables.coordinates(spec)) as model:
        pm.Data(FIT_ID, fit_id(record))
        scales = _scales(short)
        if record.rank:
            weights = relation_units.weights(spec, _shift(spec))
            result("beta", weights["beta"])
            if record.inside_names:
                result("inside", weights["inside"])
            result("alpha", relation_units.loadings(spec, _core_alpha(spec, parts["beta"])))

        shared = _free(pm.Normal, "shared") if short.shared.size else None
        own = _own_lags(short, scales)
        scale_matrix, shared = _scale_matrix(short, shared)
        slopes = None if shared is None else shared * scales[short.groups, None]
        parts |= short.law.declare_parameters()
        found = units.covariance(short, scale_matrix, parts) | units.lags(short, slopes, own)
        for one, value in found.items():
            result(one, value)
        if spec.start.vecm.outside.size:
            result("outside", units.outside(short, slopes, parts))
        result("sigma", units.deviations(short, parts))

        regression = declare_regression(short) if settable else units.Regression.of(short)
        mean = units.expected_changes(short.system, parts, regression)
        if short.gaps is not None:
            mean = mean + _gaps(record, short, short.gaps, parts)
        _observe(short, parts, regression.changes, mean)
        if record.rank:
            _starting_deviations(spec)
    places = {name: place for place, name in enumerate(variables)}
    model.deterministics.sort(key=lambda one: places.get(one.name, len(places)))
    return model


def _free(law: Any, name: str, *parameters: Any, **options: Any) -> pt.TensorVariable:
    return law(name, *parameters, dims=named(*free_variables.DIMS[name]), **options)


def _scales(spec: ShortRun) -> pt.TensorVariable:
    """Declare those that are learnt, and return all."""
    prior = spec.log_scales
    scales = pt.as_tensor(np.exp(spec.log_scales.mean))
    for name, rows in units.scale_numbers(spec).items():
        law = prior.mean[rows], prior.sd[rows]
        scales = scales[rows].set(pm.LogNormal(name, *law, dims=named(*SCALES[name])))
    return scales


def _own_lags(spec: ShortRun, scales: Any) -> pt.TensorVariable:
    """Declare those that are in the model, and return all, (lag, series)."""
    own = pt.zeros(spec.own.shape)
    if not spec.own.any():
        return own
    lags, series = np.nonzero(spec.own)
    return own[lags, series].set(_free(pm.Normal, "own_lags", 0, scales[spec.own_groups[lags]]))


def _normal(mean: Any, sd: Any, size: Any) -> pt.TensorVariable:
    return pm.Normal.dist(mean, sd, size=size)


def _start_at(estimate: Array, variable: Any, size: Any, *_: Any) -> pt.TensorVariable:
    return pt.as_tensor(estimate)


def _shift(spec: Specification) -> pt.TensorVariable:
    """Declare the weights, and return the standardised beta less its estimate."""
    shift = pt.zeros(spec.beta.shape)
    estimate = spec.beta[spec.free]
    if len(estimate):  # an initval would also start at the estimate, but pm.do refuses those
        start = partial(_start_at, estimate)
        prior = (spec.weights.mean, spec.weights.sd)
        weights = _free(pm.CustomDist, "weights", *prior, dist=_normal, support_point=start)
        shift = shift[np.nonzero(spec.free)].set(weights - estimate)
    return shift


def _core_alpha(spec: Specification, beta: Any) -> pt.TensorVariable:
    """Declare the loadings. A pivot's is what it takes to give its relation the speed drawn."""
    adjusts = spec.adjusts[:, None]  # the others' draws go unused, at a scale that suits NUTS
    prior = spec.loadings.mean, np.where(adjusts, spec.loadings.sd, 1)
    drawn = _free(pm.Normal, "core_alpha", *prior)
    is_pivot = np.arange(len(spec.short.core))[:, None] == spec.pivots
    exchange = beta[spec.short.core] * np.outer(spec.short.scale[spec.short.core], spec.units.pivot)
    others = drawn * (adjusts & ~is_pivot)
    own = (drawn - (exchange * others).sum(axis=0)) / (exchange * is_pivot).sum(axis=0)
    return others + own * is_pivot


def _bartlett(name: str, order: Array) -> pt.TensorVariable:
    """Declare the upper root of a standard Wishart matrix, for shocks in an ``order``."""
    root = pt.zeros((len(order), len(order)))
    if len(order) > 1:
        root = root[np.tril_indices(len(order), -1)].set(_free(pm.Normal, f"{name}_cholesky"))
    squares = _free(pm.ChiSquared, f"{name}_chi_square", 1 + EXTRA_FREEDOM + np.argsort(order))
    return root.T + pt.diag(pt.sqrt(squares[order]))


def _scale_matrix(spec: ShortRun, shared: Any) -> tuple[dict[str, Any], Any]:
    """Return its parts, and the white rows ``shared`` with it as their covariance."""
    size, order, parts = len(spec.core), spec.order, {}
    if size:
        bartlett = _bartlett("core", order)
        both = named(dims.CORE, dims.CORE_BIS)
        mean = pm.Data("core_cov_prior", spec.core_cov, dims=both)[np.ix_(order, order)]
        root = pt.linalg.solve_triangular(bartlett, pt.linalg.cholesky(mean).T)
        parts["root"] = root = root[np.ix_(*2 * [np.argsort(order)])]
        pm.Deterministic("core_cov", root.T @ root, dims=both)
    if len(spec.outer):
        prior = (1 + EXTRA_FREEDOM) / 2, spec.outer_variance / 2
        parts["variance"] = variance = _free(pm.InverseGamma, "outer_variance", *prior)

    def coloured(rows: Any) -> pt.TensorVariable:
        if not len(spec.outer):
            return rows @ root
        outer = rows[:, spec.outer].set(rows[:, spec.outer] * pt.sqrt(variance))
        return outer[:, spec.core].set(rows[:, spec.core] @ root) if size else outer

    shared = None if shared is None else coloured(shared)
    if spec.n_factors:
        bartlett = _bartlett("factor", np.arange(spec.n_factors))
        identity = np.eye(spec.n_factors)
        sizes = pt.linalg.solve_triangular(bartlett, FACTOR_VARIANCE**0.5 * identity)
        pm.Deterministic("factor_size", (sizes**2).sum(axis=0), dims=named(COMMON))
        loadings = sizes @ coloured(_free(pm.Normal, "factor_weights").T)
        parts["factor_loadings"] = loadings.T
        if shared is not None:
            shared += _free(pm.Normal, "factor_shared") @ loadings
    return parts, shared


def _joined(spec: ShortRun, parts: dict[str, Any]) -> pt.TensorVariable:
    """Return the whole covariance, factors aside."""
    if not len(spec.outer):
        return parts["cov"]
    covariance = pt.zeros((len(spec.scale),) * 2)[spec.outer, spec.outer].set(parts["variance"])
    if len(spec.core):
        covariance = covariance[np.ix_(spec.core, spec.core)].set(parts["cov"])
    return covariance


def _gaps(record: Record, spec: ShortRun, gaps: Gaps, parts: dict[str, Any]) -> pt.TensorVariable:
    """Declare the unobserved cells, and return what they add to the mean of the guessed changes."""
    system, order = spec.system, spec.system.lags.order
    rows, series = np.nonzero(gaps.unobserved)
    moves = pm.Normal("cells", 0, VAGUE, shape=int(gaps.free.sum()))
    moves = pt.zeros(system.panel.shape)[np.nonzero(gaps.free)].set(moves) * spec.scale
    if gaps.paired.any():
        moves = moves[1:].inc(-(moves * gaps.paired)[:-1])
    cells = pm.Deterministic("shift_of_cells", moves[rows, series])
    shift = pt.zeros(system.panel.shape)[rows, series].set(cells)
    own_labels = map(labels.storable, record.all_rows.levels.axes)
    pm.modelcontext(None).add_coords(dict(zip(named(ROW, GAPPY), own_labels, strict=True)))
    levels = pm.Deterministic("levels", system.panel + shift, dims=named(ROW, GAPPY))
    first_changes = (pt.diff(levels[: order + 1], axis=0) - gaps.drift) / spec.scale
    pm.Potential("first_changes", -(first_changes**2).sum() / 2)
    if len(gaps.late):
        away = levels[0, gaps.late] - gaps.first_mean
        pm.Potential("first_levels", -(away * (gaps.first_precision @ away)).sum() / 2)
    gappy = np.unique(rows)
    unit_shifts = (gappy[:, None] == np.arange(len(system.panel))).astype(float)[..., None]
    changes, past = shifted(unit_shifts, order, long=spec.long)
    lags = [one[:, :-1, 0].T @ shift[gappy] for one in past.swapaxes(0, 1)]
    moved = units.dynamic_effect(system, parts, shift[order:-1], None, *lags)
    return moved - changes[..., 0].T @ shift[gappy]


def _observe(spec: ShortRun, parts: dict[str, Any], changes: Any, mean: Any) -> None:
    """Declare the likelihood, by the law of the errors."""
    if spec.law.by_series:
        pm.Data(SHOCK_ORDER, spec.shock_places, dims=named(dims.SERIES))
    observed = Observed(
        changes=pt.as_tensor(changes),
        n_obs=spec.system.n_obs,
        mean=mean,
        cov=_joined(spec, parts),
        loadings=parts["factor_loadings"] if spec.n_factors else None,
        shock_places=spec.shock_places,
    )
    spec.law.declare_likelihood(observed, parts)


def _starting_deviations(spec: Specification) -> None:
    """Store what `summarize_relations` needs to work out half-lives."""
    start = spec.start
    spreads, recent = typical_deviation(start.system, start.vecm.beta, long=spec.short.long)
    pm.Data("typical_spreads", spreads, dims=named(SPREAD, dims.RELATION))
    if len(recent):
        pm.Data("typical_changes", recent, dims=named(PAST, dims.SERIES, dims.RELATION))
