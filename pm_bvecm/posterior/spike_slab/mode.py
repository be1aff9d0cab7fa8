"""The posterior mode, found through the PyMC model's own density and gradient."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import optimize, special

from map_em.arrays import Array
from map_em.errors import ConvergenceWarning, check_choice
from map_em.notes import note
from map_em.spike_slab.em import THETA_FLOOR
from map_em.spike_slab.restarts import highest_mode
from pm_bvecm.posterior.spike_slab.model import build_model, problem_of
from pm_bvecm.storage.groups import dataset
from pm_bvecm.support.dims import BASIS, EQUATION, SERIES

#: Stands for zero on one side of the kink, where the gradient is defined.
_TINY = 1e-30
_ORTHANTS = 30


def find_map(source: Any, *, start: str = "em") -> xr.Dataset:
    """Maximise the density of the spike-and-slab PyMC model.

    The density has kinks at zero, where ``pm.find_MAP`` stalls. For set signs it is smooth,
    so this maximises with the signs held, flips the zeros that want to cross, and repeats.

    Parameters
    ----------
    source
        A `Fit`, or a model from `build_model`.
    start
        "em" starts from the EM's mode and "zero" from R = 0. They may end at different maxima.

    Returns
    -------
    xarray.Dataset
        ``R`` (basis, equation), ``theta`` and ``sigma2`` (series) in the model's scaled units, with
        the log density in the attribute ``logp``.

    See Also
    --------
    build_model, compare

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> bv.find_map(bv.fit(bv.simulate(n_series=4, rank=1).data))["R"].dims
    ('basis', 'equation')
    """
    check_choice("start", start, ("em", "zero"))
    model = source if isinstance(source, pm.Model) else build_model(source)
    problem = problem_of(model, "find_map")
    design, simple = problem.design, problem.options.simple
    coefficients, theta = np.zeros(design.cross.T.shape), problem.fixed_theta
    variance = np.ones(design.n_series)
    if start == "em":
        options = replace(problem.options, posterior_mode=True)
        mode = highest_mode(design, problem.spike_rate, options, problem.variance_prior)
        coefficients, theta, variance = mode.coefficients, mode.theta, mode.variance
    rest = {"sigma2_log__": np.log(variance[0] if simple else variance)}
    if not simple:
        rest["theta_logodds__"] = special.logit(theta)
    point, logp = _maximise(model, coefficients, rest, design.n_obs)
    variables = {
        "R": ((BASIS, EQUATION), point["R"]),
        "theta": ((SERIES,), theta if simple else special.expit(point["theta_logodds__"])),
        "sigma2": (() if simple else (SERIES,), np.exp(point["sigma2_log__"])),
    }
    logp += design.n_obs * np.log(design.scale).sum()
    return dataset(variables, problem.coords).assign_attrs(logp=logp, start=start)


def _maximise(
    model: pm.Model, coefficients: Array, rest: dict[str, Array], n_obs: int
) -> tuple[dict[str, Array], float]:
    """Run L-BFGS-B on the sizes of R, in standard errors, and on the transformed ``rest``."""
    inputs = {variable.name: variable for variable in model.value_vars}
    order = [model.values_to_rvs[inputs[name]] for name in ("R", *rest)]
    outputs = [model.logp(jacobian=False), model.dlogp(order, jacobian=False)]
    density = model.compile_fn(outputs, inputs=model.value_vars)
    size = coefficients.size
    cuts = np.cumsum([size, *(np.size(value) for value in rest.values())])[:-1]

    def unpack(vector: Array, signs: Array, tiny: float) -> dict[str, Array]:
        sizes, *others = np.split(vector, cuts)
        point = {
            name: x.reshape(np.shape(rest[name])) for name, x in zip(rest, others, strict=True)
        }
        return point | {"R": (signs * np.maximum(sizes / n_obs, tiny)).reshape(coefficients.shape)}

    def loss(vector: Array, signs: Array) -> tuple[float, Array]:
        value, gradient = density(unpack(vector, signs, _TINY))
        return -float(value), -np.r_[gradient[:size] * signs / n_obs, gradient[size:]]

    signs = np.where(coefficients.ravel() < 0, -1.0, 1.0)
    vector = np.concatenate([np.abs(coefficients).ravel() * n_obs, *map(np.ravel, rest.values())])
    limit = -np.log(THETA_FLOOR)
    is_size = np.arange(len(vector)) < size
    bounds = optimize.Bounds(np.where(is_size, 0, -limit), np.where(is_size, np.inf, limit))
    for _ in range(_ORTHANTS):
        result = optimize.minimize(
            loss, vector, (signs,), "L-BFGS-B", jac=True, bounds=bounds, options={"ftol": 1e-14}
        )
        vector = result.x
        flipped = np.where(vector[:size] == 0, -signs, signs)
        crossing = (vector[:size] == 0) & (loss(vector, flipped)[1][:size] < -1e-6)
        signs = np.where(crossing, flipped, signs)
        if not crossing.any() and result.status != 1:
            break
    else:
        note("find_map did not converge.", ConvergenceWarning)
    return unpack(vector, signs, 0.0), -float(result.fun)
