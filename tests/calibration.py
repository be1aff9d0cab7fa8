"""Simulation-based calibration of the samplers, for the tests and the benchmarks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pm_bvecm as bv
from map_em import Options
from map_em.spike_slab.design import Design
from pm_bvecm.posterior.relations.model import declare
from pm_bvecm.posterior.relations.sampling import run_gibbs
from pm_bvecm.posterior.relations.specification import specify
from pm_bvecm.posterior.spike_slab.gibbs import Sampler, State
from pm_bvecm.posterior.spike_slab.problem import Problem
from pm_bvecm.study.scenarios import run_vecm

BINS = 10


def calibration_p_values(replications, thin, seed, n_basis=4, n_obs=30, share=(2, 3)):
    """Rank values drawn from the prior among their posterior draws; test the ranks for uniformity.

    The equations are independent, so each one is a replication. The regressors are collinear.
    """
    rng = np.random.default_rng(seed)
    regressors = rng.standard_normal((n_obs, 1)) + 0.4 * rng.standard_normal((n_obs, n_basis))

    def from_prior():
        theta = rng.beta(*share, replications)
        rates = np.where(rng.random((n_basis, replications)) < theta, 1, 20)
        return State(rng.laplace(0, 1 / rates), theta, 2 / rng.gamma(3, size=replications))

    truth = from_prior()
    noise = np.sqrt(truth.variance) * rng.standard_normal((n_obs, replications))
    design = Design(regressors @ truth.coefficients + noise, regressors, np.eye(n_basis), None)
    problem = Problem(
        design,
        Options(spike_rate=20, prior_a=share[0], prior_b=share[1]),
        (3.0, 2.0),
        {},
        design.response,
    )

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


#: Between them these have every block of the relations' sampler.
RELATION_CASES = {
    "normal": ("dense", 3, 2, {"sparse": False, "k_ar_diff": 1, "deterministic": "ci"}),
    "student_t": ("pairs", 2, 1, {"k_ar_diff": 0}),
    "volatile": ("pairs", 7, 1, {"k_ar_diff": 1}),
}


def relations_p_values(errors, replications, thin, seed):
    """Do the same for the relations' sampler, with one chain for each replication.

    The truth is drawn from the PyMC model's prior, so the two must be the same model. The
    regressors are held, and the prior is narrow enough for a chain to cross it.
    """
    scenario, size, rank, settings = RELATION_CASES[errors]
    data = bv.simulate(scenario, n_series=size, rank=rank, n_obs=30, speed=0.7).data
    record = bv.fit(data, rank=rank, **settings).record
    priors = bv.Priors(half_life=(0.5, 5), hedge_ratio_scale=0.4, loading_scale=0.3, lag_scale=0.3)
    spec = specify(record, errors, priors)
    spec = replace(spec, n_factors=2 * (len(spec.outer) > 0))
    truth = pm.sample_prior_predictive(replications, model=declare(record, spec), random_seed=seed)
    surprise = truth.prior_predictive["changes"].to_numpy()[0] - record.system.changes
    spec = replace(spec, changes=spec.changes + surprise / spec.units.scale)
    rng = np.random.default_rng(seed)
    draws = run_gibbs(record, spec, thin * (BINS - 1), 15 * thin, replications, rng, False)
    found = {}
    for name in sorted(draws.keys() & set(truth.prior.data_vars) - {"factor_loadings"}):
        true = truth.prior[name].to_numpy().reshape(replications, 1, -1)
        drawn = draws[name][:, thin - 1 :: thin].reshape(replications, BINS - 1, -1)
        for entry in np.flatnonzero(np.ptp(true, axis=0))[:12]:
            ranks = (drawn[..., entry] < true[..., entry]).sum(axis=1)
            found[name, entry] = stats.chisquare(np.bincount(ranks, minlength=BINS)).pvalue
    return pd.Series(found)


def prior_system(rng, rank, size=3, n_obs=80):
    """Simulate from the prior that docs/method.md states for the rank, without lags."""
    beta = np.linalg.qr(rng.standard_normal((size, size)))[0][:, :rank]
    speeds = np.exp(rng.uniform(*np.log(1 - 0.5 ** (1 / np.array([8, 0.3]))), rank))
    alpha = (-beta + 0.8 * rng.standard_normal(beta.shape) / np.sqrt(size)) * speeds
    first = rng.standard_t(4, rank) / np.sqrt(speeds * (2 - speeds))
    drift = 0.2 * np.exp(rng.standard_normal()) * rng.standard_normal(size)
    return run_vecm(rng.standard_normal((n_obs, size)) + drift + alpha @ first, alpha, beta, 0.0)


def prior_trial(seed):
    """Return the posterior of a system from the prior, and a flag for each rank: is it true?"""
    rng = np.random.default_rng(seed)
    while True:  # leaving data out for what it looks like keeps a posterior calibrated
        rank = rng.integers(4)
        levels = prior_system(rng, rank)
        if np.abs(levels).max() < 1000:
            break
    fit = bv.fit(levels, rank=0, sparse=False, k_ar_diff=0)
    return fit.rank_posterior(random_seed=seed).to_numpy(), np.arange(4) == rank
