"""Simulation-based calibration of the Gibbs sampler, for the tests and the benchmarks."""

import numpy as np
from scipy import stats

from map_em import Options
from map_em.spike_slab.design import Design
from pm_bvecm.posterior.spike_slab.gibbs import Sampler, State
from pm_bvecm.posterior.spike_slab.problem import Problem

BINS = 10


def calibration_p_values(replications, thin, seed, n_basis=4, n_obs=30):
    """Rank values drawn from the prior among their posterior draws; test the ranks for uniformity.

    The equations are independent, so each one is a replication. The regressors are collinear.
    """
    rng = np.random.default_rng(seed)
    regressors = rng.standard_normal((n_obs, 1)) + 0.4 * rng.standard_normal((n_obs, n_basis))

    def from_prior():
        theta = rng.beta(2, 3, replications)
        rates = np.where(rng.random((n_basis, replications)) < theta, 1, 20)
        return State(rng.laplace(0, 1 / rates), theta, 2 / rng.gamma(3, size=replications))

    truth = from_prior()
    noise = np.sqrt(truth.variance) * rng.standard_normal((n_obs, replications))
    design = Design(regressors @ truth.coefficients + noise, regressors, np.eye(n_basis), None)
    problem = Problem(design, Options(spike_rate=20, prior_a=2, prior_b=3), (3.0, 2.0), {})

    def quantities(state):
        misfit = ((design.response - regressors @ state.coefficients) ** 2).sum(axis=0)
        sizes = np.abs(state.coefficients).sum(axis=0)
        return np.vstack(
            [state.coefficients, sizes, state.theta, state.variance, misfit / state.variance]
        )

    advance = Sampler(problem).advance
    state, ranks = advance(from_prior(), 10 * thin, rng).last(), 0
    for _ in range(BINS - 1):
        state = advance(state, thin, rng).last()
        ranks += quantities(state) < quantities(truth)
    return [stats.chisquare(np.bincount(row, minlength=BINS)).pvalue for row in ranks]
