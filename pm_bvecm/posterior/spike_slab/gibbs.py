"""Drive the Gibbs kernel, with explicit state."""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.spike_slab.conditionals import run_sweeps
from pm_bvecm.posterior.spike_slab.guide import Guide
from pm_bvecm.posterior.spike_slab.problem import Problem


class State(NamedTuple):
    """R (basis, equation), theta and the variances; in a run of draws each has one more axis."""

    coefficients: Array
    theta: Array
    variance: Array

    def last(self) -> "State":
        """Return the last of a run of draws."""
        return State(*(part[-1] for part in self))


def dispersed(problem: Problem, mode: Array, chain: int, rng: np.random.Generator) -> State:
    """Start even chains around the EM's ``mode`` and odd ones around zero, so they can disagree."""
    size, simple = problem.design.n_series, problem.options.simple
    noise = 3 * rng.standard_normal(mode.shape) / problem.spike_rate
    theta = problem.fixed_theta if simple else rng.beta(*problem.theta_prior)
    variance = np.exp(0.5 * rng.standard_normal(1 if simple else size)) * np.ones(size)
    return State(mode * (chain % 2 == 0) + noise, theta, variance)


class Sampler:
    """What all chains of a `Problem` share. It holds no state, so threads may share it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.guide = problem, Guide.of(problem)
        design, (shape, scale) = problem.design, problem.variance_prior
        shear = np.minimum(1, self.guide.spike_variance * problem.spike_rate**2 / 2)
        columns = (
            *(design.totals, problem.spike_rate, problem.options.slab_rate, *problem.theta_prior),
            *(design.n_obs / 2, shape + design.n_obs / 2, scale),
            *(self.guide.totals, shear, self.guide.ridge),
        )
        self.table = np.column_stack(np.broadcast_arrays(*columns))

    def advance(self, state: State, sweeps: int, rng: np.random.Generator) -> State:
        """Return the next ``sweeps`` draws after ``state``."""
        design, guide, start = self.problem.design, self.guide, state.coefficients.T
        squares = design.totals - (start * (2 * design.cross - start @ design.gram)).sum(axis=1)
        draws, theta, variance = run_sweeps(
            rng,
            *(design.gram, design.cross, start, state.theta, state.variance, squares, self.table),
            *(guide.gram, guide.cross, guide.log_prior, guide.sets, guide.chances),
            int(sweeps),
            self.problem.options.simple,
        )
        return State(draws.transpose(0, 2, 1), theta, variance)
