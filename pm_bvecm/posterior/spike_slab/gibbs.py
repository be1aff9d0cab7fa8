"""Drive the Gibbs kernel, with explicit state."""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.spike_slab.conditionals import run_sweeps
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


def advance(problem: Problem, state: State, sweeps: int, rng: np.random.Generator) -> State:
    """Return the next ``sweeps`` draws after ``state``."""
    design, simple = problem.design, problem.options.simple
    if simple and sweeps > 1:  # a shared variance ties the equations together at every sweep
        runs = [advance(problem, state, 1, rng)]
        runs.extend(advance(problem, runs[-1].last(), 1, rng) for _ in range(sweeps - 1))
        return State(*map(np.concatenate, zip(*runs, strict=True)))
    shape, scale = problem.variance_prior
    columns = design.totals, problem.spike_rate, problem.options.slab_rate, *problem.theta_prior
    table = np.column_stack(np.broadcast_arrays(*columns, shape + design.n_obs / 2, scale))
    start = state.coefficients.T
    draws, theta, variance, squares = run_sweeps(
        rng,
        design.gram,
        design.cross,
        start,
        design.cross - start @ design.gram,
        state.theta,
        state.variance,
        table,
        int(sweeps),
        not simple,
    )
    if simple:
        variance[:] = (scale + squares.sum() / 2) / rng.gamma(shape + design.response.size / 2)
    return State(draws.transpose(0, 2, 1), theta, variance)
