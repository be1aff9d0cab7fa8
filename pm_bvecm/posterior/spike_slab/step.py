"""The Gibbs sampler as a PyMC step method."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from scipy import special

from map_em.errors import InputError
from map_em.spike_slab.prior import generalised_rank
from pm_bvecm.posterior.spike_slab.gibbs import Sampler, State
from pm_bvecm.posterior.spike_slab.model import problem_of


def _variables_and_model(vars: Any, model: Any) -> tuple[Any, pm.Model]:
    return (None, vars) if isinstance(vars, pm.Model) else (vars, pm.modelcontext(model))


class SpikeSlabGibbs(BlockedStep):
    """A PyMC step method that updates all variables of a model from `build_model`.

    Parameters
    ----------
    vars
        The model's variables, which must be all of them. The model itself may stand here.
    model
        By default, the model in whose context this is called.
    rng
        A seed or a NumPy generator.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_bvecm as bv
    >>> with bv.build_model(bv.fit(bv.simulate(n_series=4, rank=1).data)):
    ...     step = bv.SpikeSlabGibbs()  # for pm.sample(step=step)
    >>> len(step.vars)
    3
    """

    name = "spike_slab_gibbs"
    stats_dtypes_shapes: dict[str, Any] = {"rank": (np.int64, [])}  # noqa: RUF012

    def __new__(cls, vars: Any = None, model: Any = None, *_: Any, **rest: Any) -> Any:
        """Hand PyMC the model by keyword, which is the only way that it looks for one."""
        vars, model = _variables_and_model(vars, model)
        return super().__new__(cls, model.value_vars if vars is None else vars, model=model, **rest)

    def __init__(self, vars: Any = None, model: Any = None, rng: Any = None, **_: Any) -> None:
        vars, model = _variables_and_model(vars, model)
        self.problem = problem_of(model, "SpikeSlabGibbs")
        self.sampler, self.vars = Sampler(self.problem), model.value_vars
        if vars is not None and len(vars) != len(self.vars):
            raise InputError("SpikeSlabGibbs updates all of the model's variables together.")
        self.rng = np.random.default_rng(rng)

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
        """Make one sweep. Its one statistic is the paper's rank."""
        problem, simple = self.problem, self.problem.options.simple
        exact = {name: np.asarray(value, float) for name, value in point.items()}  # even in float32
        theta = problem.fixed_theta if simple else special.expit(exact["theta_logodds__"])
        variance = np.exp(exact["sigma2_log__"]) * np.ones(problem.design.n_series)
        state = self.sampler.advance(State(exact["R"], theta, variance), 1, self.rng).last()
        rates = problem.spike_rate, problem.options.slab_rate
        rank = generalised_rank(state.coefficients, state.theta, *rates)
        moved = {"R": state.coefficients, "sigma2_log__": np.log(state.variance)}
        if simple:
            moved["sigma2_log__"] = np.asarray(moved["sigma2_log__"][0])
        else:
            moved["theta_logodds__"] = special.logit(state.theta)
        moved = {name: value.astype(point[name].dtype) for name, value in moved.items()}
        return point | moved, [{"rank": int(rank)}]
