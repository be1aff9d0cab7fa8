"""The paper's hierarchical model, declared in PyMC."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from map_em.errors import InputError, check_choice
from pm_bvecm.posterior.declaring import named, new_model
from pm_bvecm.posterior.draws.fingerprints import FIT_ID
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
    name: str = "",
) -> pm.Model:
    """Return the spike-and-slab VECM as an ordinary PyMC model.

    Its free variables are ``R`` (basis, equation), ``theta`` and ``sigma2`` (series), for scaled
    changes. The observed ``changes`` (time, series), ``Pi`` (equation, series) and ``sigma``
    (series) are in the data's units. ``inclusion`` is each coefficient's chance of the slab.

    Whatever samples the model of a `Fit`, with any priors, `compare` and `check_posterior` take
    the result.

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
    name
        With a name, the model becomes part of the one in whose context this is called, and its
        variables and dimensions begin with ``name::``. Without one it stands alone.

    Returns
    -------
    pymc.Model
        ``changes ~ Normal(levels @ S @ R, sigma2)``, with a spike-and-slab lasso prior on R. What
        the deterministic terms and lags add to the mean is held at its estimate.

    See Also
    --------
    Fit.sample, build_relations_model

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
    return declare(problem, indicators, name)


def declare(problem: Problem, indicators: str = "summed", name: str = "") -> pm.Model:
    """Write ``problem`` as a PyMC model."""
    design, simple = problem.design, problem.options.simple
    with new_model(name, problem.coords) as model:
        pm.Data(FIT_ID, problem.fit_id)
        theta = (
            problem.fixed_theta
            if simple
            else pm.Beta("theta", *problem.theta_prior, dims=named(SERIES))
        )
        coefficients, inclusion = _coefficients(problem, theta, indicators, model)
        variance = _variance(problem.variance_prior, None if simple else named(SERIES))
        pm.Deterministic("inclusion", inclusion, dims=named(BASIS, EQUATION))
        pi = (design.basis @ coefficients * design.scale).T
        pm.Deterministic("Pi", pi, dims=named(EQUATION, SERIES))
        sigma = pm.Deterministic("sigma", pt.sqrt(variance) * design.scale, dims=named(SERIES))
        mean = problem.in_data_units(pt.dot(design.regressors, coefficients))
        pm.Normal("changes", mean, sigma, observed=problem.changes, dims=named(TIME, SERIES))
    if indicators == "summed" and not name:
        model.spike_slab = problem, _signature(model)
    return model


def _coefficients(
    problem: Problem, theta: Any, indicators: str, model: pm.Model
) -> tuple[Any, Any]:
    """Declare R. Return it, and each entry's probability of being in the slab."""
    spike_rate = problem.spike_rate
    slab_rate = problem.options.slab_rate
    dims = named(BASIS, EQUATION)
    if indicators == "summed":
        values = SpikeSlabLasso("R", theta, spike_rate, slab_rate, dims=dims)
    else:
        shape = problem.design.cross.T.shape[indicators == "column" :]
        gamma = pm.Bernoulli.dist(theta, shape=shape)
        values = pm.Laplace("R", 0, 1 / pt.switch(gamma, slab_rate, spike_rate), dims=dims)
        # After R, whose entries ArviZ 1.3 would otherwise mislabel.
        model.register_rv(gamma, "gamma", dims=dims[-len(shape) :])
        if indicators == "column":
            return values, gamma * pt.ones_like(values)
    log_odds = pt.log(theta * slab_rate) - pt.log((1 - theta) * spike_rate)
    return values, pt.sigmoid(log_odds + pt.abs(values) * (spike_rate - slab_rate))


def _variance(prior: tuple[float, float], dims: tuple[str, ...] | None) -> pt.TensorVariable:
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
            f"{user} needs an unchanged model from build_model, with indicators='summed' and "
            "no name."
        )
    return problem
