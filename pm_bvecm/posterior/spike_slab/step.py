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


class SpikeSlabGibbs(BlockedStep):
    """A PyMC step method that updates all variables of a model from `build_model`.

    Parameters
    ----------
    vars
        The model's variables, which must be all of them.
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

    def __init__(self, vars: Any = None, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        self.problem = problem_of(model, "SpikeSlabGibbs")
        self.sampler, self.vars = Sampler(self.problem), model.value_vars
        if vars is not None and len(vars) != len(self.vars):
            raise InputError("SpikeSlabGibbs updates all of the model's variables together.")
        self.rng = np.random.default_rng(rng)

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
        """Make one sweep. Its one statistic is the paper's rank."""
        problem, simple = self.problem, self.problem.options.simple
        theta = problem.fixed_theta if simple else special.expit(point["theta_logodds__"])
        variance = np.exp(point["sigma2_log__"]) * np.ones(problem.design.n_series)
        state = self.sampler.advance(State(point["R"], theta, variance), 1, self.rng).last()
        rates = problem.spike_rate, problem.options.slab_rate
        rank = generalised_rank(state.coefficients, state.theta, *rates)
        moved = {"R": state.coefficients, "sigma2_log__": np.log(state.variance)}
        if simple:
            moved["sigma2_log__"] = np.asarray(moved["sigma2_log__"][0])
        else:
            moved["theta_logodds__"] = special.logit(state.theta)
        return point | moved, [{"rank": int(rank)}]
