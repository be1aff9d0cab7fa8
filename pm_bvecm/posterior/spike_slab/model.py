"""The paper's hierarchical model, declared in PyMC."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from map_em.errors import InputError, check_choice
from pm_bvecm.posterior.spike_slab.distribution import Jeffreys, SpikeSlabLasso
from pm_bvecm.posterior.spike_slab.problem import JEFFREYS, Problem
from pm_bvecm.support.dims import BASIS, EQUATION, SERIES, TIME


def build_model(
    source: Any,
    *,
    spike_rate: Any = None,
    slab_rate: float | None = None,
    prior_a: Any = None,
    prior_b: Any = None,
    indicators: str = "summed",
    simple: bool | None = None,
    theta: Any = None,
    variance_prior: str | tuple[float, float] = "auto",
) -> pm.Model:
    """Return the spike-and-slab VECM as an ordinary PyMC model.

    Its variables are ``R`` (basis, equation), ``theta`` and ``sigma2`` (series), and the observed
    ``changes`` (time, series), which are scaled and net of deterministic terms and lags.

    Parameters
    ----------
    source
        A `Fit`, whose basis and hyperparameters are used, or data, which gets the paper's basis.
    spike_rate, slab_rate, prior_a, prior_b
        lambda_0, lambda_1, and a and b of theta's Beta prior. Data needs ``spike_rate``.
    indicators
        "summed" sums the Bernoulli indicators out. "entry" and "column" declare them as ``gamma``,
        one for each coefficient or for each equation.
    simple, theta
        The simple model, in which ``theta`` is fixed and one variance is shared.
    variance_prior
        "jeffreys", "proper" (inverse gamma, shape 2 and scale 1, which prior predictive sampling
        needs) or a ``(shape, scale)``. "auto" is Jeffreys' prior wherever the posterior is proper.

    Returns
    -------
    pymc.Model
        ``changes ~ Normal(levels @ S @ R, sigma2)``, with a spike-and-slab lasso prior on R.

    References
    ----------
    Yang and Shestopaloff, arXiv:2312.17061.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> model = bv.build_model(bv.fit(bv.simulate(n_series=4, rank=1).data))
    >>> [variable.name for variable in model.free_RVs]
    ['theta', 'R', 'sigma2']
    """
    check_choice("indicators", indicators, ("summed", "entry", "column"))
    problem = Problem.of(
        source,
        variance_prior,
        spike_rate=spike_rate,
        slab_rate=slab_rate,
        prior_a=prior_a,
        prior_b=prior_b,
        simple=simple,
        initial_theta=theta,
    )
    if theta is not None and not problem.options.simple:
        raise InputError("theta can be fixed only in the simple model: set simple=True.")
    return declare(problem, indicators)


def declare(problem: Problem, indicators: str = "summed") -> pm.Model:
    """Write ``problem`` as a PyMC model."""
    design, simple, slab_rate = problem.design, problem.options.simple, problem.options.slab_rate
    with pm.Model(coords=problem.coords) as model:
        theta = (
            problem.fixed_theta if simple else pm.Beta("theta", *problem.theta_prior, dims=SERIES)
        )
        if indicators == "summed":
            coefficients = SpikeSlabLasso(
                "R", theta, problem.spike_rate, slab_rate, dims=(BASIS, EQUATION)
            )
        else:
            dims = (BASIS, EQUATION) if indicators == "entry" else EQUATION
            rate = pt.switch(pm.Bernoulli("gamma", theta, dims=dims), slab_rate, problem.spike_rate)
            coefficients = pm.Laplace("R", 0, 1 / rate, dims=(BASIS, EQUATION))
        variance = _variance(problem.variance_prior, None if simple else SERIES)
        mean = pt.dot(design.regressors, coefficients)
        pm.Normal("changes", mean, pt.sqrt(variance), observed=design.response, dims=(TIME, SERIES))
    if indicators == "summed":
        model.spike_slab = problem, _signature(model)
    return model


def _variance(prior: tuple[float, float], dims: str | None) -> Any:
    if prior == JEFFREYS:
        return Jeffreys("sigma2", dims=dims)
    return pm.InverseGamma("sigma2", *prior, dims=dims)


def _signature(model: pm.Model) -> list[str]:
    return [variable.name for variable in (*model.basic_RVs, *model.potentials)]


def problem_of(model: pm.Model, user: str) -> Problem:
    """Return what ``model`` was declared from, provided that it still is that posterior."""
    problem, signature = getattr(model, "spike_slab", (None, None))
    if problem is None or signature != _signature(model):
        raise InputError(
            f"{user} needs an unchanged model from build_model with indicators='summed'."
        )
    return problem
