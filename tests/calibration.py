"""Simulation-based calibration of the samplers, for the tests and the benchmarks."""

import itertools
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import pm_bvecm as bv
from map_em import Options
from map_em.factors.equations import Equations
from map_em.parallel import silent
from map_em.spike_slab.design import Design
from map_em.vecm.system import Lags
from pm_bvecm.posterior.draws.variables import variables_of
from pm_bvecm.posterior.followers.chains import EquationChains
from pm_bvecm.posterior.followers.specification import specify_followers
from pm_bvecm.posterior.gibbs import chains, units
from pm_bvecm.posterior.gibbs.keeping import Kept
from pm_bvecm.posterior.gibbs.start import Start
from pm_bvecm.posterior.joint import specification as joint
from pm_bvecm.posterior.joint.sampling import in_data_units, posterior_states, stable_draws
from pm_bvecm.posterior.joint.shortlist import Shortlist
from pm_bvecm.posterior.relations import specification
from pm_bvecm.posterior.relations.first_guess import starting_point
from pm_bvecm.posterior.relations.model import declare
from pm_bvecm.posterior.relations.sampling import run_gibbs
from pm_bvecm.posterior.relations.specification import specify
from pm_bvecm.posterior.spike_slab.gibbs import Sampler, State
from pm_bvecm.posterior.spike_slab.problem import Problem
from tests.helpers import is_stable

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
    "separate": ("dense", 3, 1, {"sparse": False}),
    "separate with factors": ("pairs", 6, 1, {}),
}


def _with_long_lags(module):
    """Add them wherever the fit's lags were not given."""
    return patch.object(module, "memory_is_long", lambda fit, *_: fit.settings.k_ar_diff == "auto")


def relations_p_values(case, replications, thin, seed):
    """Do the same for the relations' sampler, with one chain for each replication.

    The truth is drawn from the PyMC model's prior, so the two must be the same model. The
    regressors are held, and the prior is narrow enough for a chain to cross it.
    """
    scenario, size, rank, settings = RELATION_CASES[case]
    data = bv.simulate(scenario, n_series=size, rank=rank, n_obs=30, speed=0.7).data
    record = bv.fit(data, rank=rank, **settings).record
    priors = bv.Priors(half_life=(0.5, 5), hedge_ratio_scale=0.4, loading_scale=0.3)
    with _with_long_lags(specification):
        spec = specify(Start.observed(record), case.split()[0], priors)
    short = replace(spec.short, n_factors=2 * (len(spec.short.outer) > 0))
    spec = replace(spec, short=short)
    truth = pm.sample_prior_predictive(replications, model=declare(spec), random_seed=seed)
    surprise = truth.prior_predictive["changes"].to_numpy()[0] - record.system.changes
    spec = replace(spec, short=replace(short, changes=short.changes + surprise / short.scale))
    rng = np.random.default_rng(seed)
    draws = run_gibbs(spec, rng, draws=thin * (BINS - 1), tune=15 * thin, chains=replications)
    found = {}
    # The data do not tell how factors are turned or scaled, so only what they add up to is tested.
    names = {name for name in truth.prior.data_vars if not name.startswith("factor_")}
    for name in sorted(draws.keys() & names):
        if draws[name].shape[1] < thin * (BINS - 1):  # a long run keeps few draws of each cell
            continue
        true = truth.prior[name].to_numpy().reshape(replications, 1, -1)
        drawn = draws[name][:, thin - 1 :: thin].reshape(replications, BINS - 1, -1)
        for entry in np.flatnonzero(np.ptp(true, axis=0))[:12]:
            ranks = (drawn[..., entry] < true[..., entry]).sum(axis=1)
            found[name, entry] = stats.chisquare(np.bincount(ranks, minlength=BINS)).pvalue
    return pd.Series(found)


def _late_start_panels(spec, truth, rng):
    """Run each of the prior's draws on from a first row, whose late level is drawn too."""
    system, gaps = spec.short.system, spec.short.gaps
    alpha, beta, constant, cov = (
        truth[x].to_numpy()[0] for x in ("alpha", "beta", "outside", "cov")
    )
    panels = np.tile(system.panel, (len(alpha), 1, 1))
    panels[:, 0, gaps.late] = rng.normal(
        gaps.first_mean, gaps.first_precision[0] ** -0.5, (len(alpha), 1)
    )
    for row in system.rows:
        before, noise = panels[:, row - 1, :, None], rng.standard_normal((len(alpha), 2, 1))
        change = alpha @ beta.mT @ before + constant.mT + np.linalg.cholesky(cov) @ noise
        panels[:, row] = (before + change)[..., 0]
    return panels


def late_start_p_values(replications, thin, seed):
    """Do the same where one of two series starts late. Its cells are among the quantities.

    The levels are regressors here, so whole panels are simulated. Each chain takes its panel as a
    shift from the data that the priors were set up with.
    """
    data = bv.simulate("pairs", n_series=2, rank=1, n_obs=40, speed=0.7).data
    data.iloc[:8, 1] = np.nan
    record = bv.fit(data, rank=1, k_ar_diff=0, gaps="model").record
    priors = bv.Priors(half_life=(0.7, 2), hedge_ratio_scale=0.4, loading_scale=0.1)
    spec, rng = specify(starting_point(record), "normal", priors), np.random.default_rng(seed)
    of_parameters = declare(replace(spec, short=replace(spec.short, gaps=None)))
    truth = pm.sample_prior_predictive(replications, model=of_parameters, random_seed=seed).prior
    panels, hidden = _late_start_panels(spec, truth, rng), spec.short.gaps.unobserved
    shift = (panels - spec.short.system.panel) / spec.short.scale

    class Shifted(chains.Chains):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.shift = np.where(hidden, shift[:, 8:9], shift)

    with patch.object(chains, "Chains", Shifted):
        draws = run_gibbs(spec, rng, draws=thin * (BINS - 1), tune=30 * thin, chains=replications)
    true = {name: truth[name].to_numpy()[0] for name in ("alpha", "beta", "outside", "sigma")}
    found = {}
    for name, values in (true | {"latent_levels": panels[:, hidden]}).items():
        values = values.reshape(replications, 1, -1)
        drawn = draws[name][:, thin - 1 :: thin].reshape(replications, BINS - 1, -1)
        for entry in np.flatnonzero(np.ptp(values, axis=0)):
            ranks = (drawn[..., entry] < values[..., entry]).sum(axis=1)
            found[name, entry] = stats.chisquare(np.bincount(ranks, minlength=BINS)).pvalue
    return pd.Series(found)


#: Between them these have every part of the slots' moves: the scenario's series, the settings, the
#: errors, the half-lives, and the shortlist if there is one.
JOINT_CASES = {
    "small": (3, {"k_ar_diff": 1}, "normal", None, None),
    "given half-lives": (2, {"k_ar_diff": 0, "deterministic": "cili"}, "normal", (1, 4), None),
    "separate": (3, {"deterministic": "ci"}, "separate", None, None),
    "shortlist": (6, {"k_ar_diff": 1}, "student_t", None, [[0, 1], [1, 2], [0, 2], [3, 4]]),
}


def _joint_model(case):
    size, settings, errors, lives, sets = JOINT_CASES[case]
    data = bv.simulate(n_series=size, rank=1, n_obs=20, speed=0.7).data
    record, rng = bv.fit(data, rank=0, **settings).record, np.random.default_rng(0)
    priors = bv.Priors(half_life=lives, loading_scale=0.5, drift_scale=0.05)
    if sets is None:
        with _with_long_lags(joint):
            return joint.specify_joint(Start.observed(record), errors, priors, rng, silent)
    system = replace(record.system, lags=Lags.uniform(1, size))
    priors = replace(priors, lag_scale=0.2)
    blocks, sets = [np.arange(3), np.arange(3, 5)], list(map(np.array, sets))
    listed = Shortlist(
        sets, [1] * 4, [1.0, 0.5, 0.0, -0.5], [False] * 4, blocks, system, system.changes, False
    )
    with patch.multiple(joint, is_small=lambda *_: False, shortlist=lambda *_: listed):
        spec = joint.specify_joint(Start.observed(record), errors, priors, rng, silent)
    return replace(spec, short=replace(spec.short, n_factors=0))


def _sets(spec):
    """Return, by slot, its block's regressors, and what its set has in the block's layout."""
    found, size = {}, len(spec.short.core)
    for block, slots, layout in zip(spec.short.blocks, spec.slots, spec.layouts, strict=True):
        rows = np.r_[block, size : spec.regressors.shape[1]]
        for slot, one in zip(
            slots, np.repeat(np.arange(len(layout.sizes)), np.diff(layout.firsts)), strict=True
        ):
            count = layout.sizes[one]
            found[slot] = SimpleNamespace(
                rows=rows,
                block=block,
                basis=layout.bases[one, : count + len(rows) - len(block)].T,
                lift=layout.lifts[one, :count].T,
                prior=layout.priors[one],
                log_odds=layout.log_odds[one],
            )
    return [found[slot] for slot in sorted(found)]


def _relations_from_prior(spec, rng):
    """Return the filled slots, weights and loadings, by rejection from the prior of the manual."""
    owners, size = _sets(spec), len(spec.short.core)
    patterns = np.array(list(itertools.product([False, True], repeat=len(owners))))
    odds = [sum(owners[j].log_odds[n] for n, j in enumerate(np.flatnonzero(x))) for x in patterns]
    levels, terms = np.hsplit(spec.regressors, [size])
    levels = levels - terms @ np.linalg.lstsq(terms, levels)[0]
    while True:
        filled = patterns[rng.choice(len(patterns), p=special.softmax(odds))]
        weights, alpha = (
            np.zeros((spec.regressors.shape[1], len(owners))),
            np.zeros((size, len(owners))),
        )
        for slot in np.flatnonzero(filled):
            one, count = owners[slot], len(spec.places[slot])
            slowest, fastest, scatter, slack = one.prior[:4]
            speed = np.exp(rng.uniform(np.log(slowest), np.log(fastest)))
            b, noise = rng.standard_normal((2, count))
            b /= np.linalg.norm(b)
            scatter *= speed * rng.lognormal(0, 0.6)
            noise = scatter * noise + min(slack * speed - scatter, 0) * (b @ noise) * b
            others = rng.standard_t(4, terms.shape[1])
            others[0] /= np.sqrt(speed * (2 - speed))
            weights[one.rows, slot] = one.basis @ np.r_[b, others]
            alpha[one.block, slot] = one.lift @ (noise - speed * b)
        chance = float(spec.small or not filled[:3].all())  # the first three pairs form a cycle
        chance *= (
            spec.small
            or (
                (spec.to_weights @ weights)[:size] * spec.short.scale[spec.short.core, None] * alpha
            )
            .sum(axis=0)
            .max()
            <= 0
        )
        for block in spec.short.blocks:
            b = weights[block][:, weights[block].any(axis=0)]
            spreads = levels[:, block] @ b / np.linalg.norm(levels[:, block] @ b, axis=0)
            chance *= np.linalg.det(b.T @ b) ** 3 * np.linalg.det(spreads.T @ spreads)
        if rng.random() < chance:
            return filled, weights, alpha


def _plain_lags(parts, size):
    """Return full lag matrices, and any momentum."""
    gamma = parts.get("gamma", np.zeros((0, size)))
    gamma = gamma if gamma.ndim == 3 else gamma[..., None] * np.eye(size)
    return gamma, parts.get("momentum")


def _joint_from_prior(spec, rng):
    """Return a stable system as the sampler would give it, and its changes."""
    short, (places, slots) = spec.short, spec.members
    n_obs, size = short.changes.shape
    while True:
        filled, weights, alpha = _relations_from_prior(spec, rng)
        scales = rng.lognormal(short.log_scales.mean, short.log_scales.sd)
        cov = np.zeros((size, size))
        cov[short.outer, short.outer] = short.outer_variance / rng.chisquare(3, len(short.outer))
        for block in short.blocks:
            law = stats.invwishart(len(block) + 2, short.core_cov[np.ix_(block, block)], seed=rng)
            cov[np.ix_(short.core[block], short.core[block])] = law.rvs()
        order = np.r_[short.core[short.order], short.outer]
        root = np.linalg.cholesky(cov[np.ix_(order, order)]).T[np.ix_(*2 * [order.argsort()])]
        slopes = scales[short.groups, None] * rng.standard_normal((len(short.groups), size)) @ root
        own = scales[short.own_groups, None] * rng.standard_normal(short.own.shape)
        gamma, momentum = _plain_lags(units.lags(short, slopes, own), size)
        beta, pi = (spec.to_weights @ weights)[: len(alpha)], np.zeros((size, size))
        pi[np.ix_(short.core, short.core)] = alpha * short.scale[short.core, None] @ beta.T
        if is_stable(pi, gamma, filled.sum(), momentum):
            break
    shocks, truth = rng.standard_normal((n_obs, size)), {}
    if short.errors != "normal":
        truth["nu"] = 2.5 + rng.gamma(2, 10)
        shocks *= np.sqrt(truth["nu"] / rng.chisquare(truth["nu"], (n_obs, 1)))
    if short.errors == "separate":
        truth["own_nu"] = 2.5 + rng.gamma(2, 10, size)
        persistence, step = rng.beta(8, 1, size + 1), abs(rng.normal(0, 0.3, size + 1))
        path = step * rng.standard_normal((n_obs, size + 1))
        path[0] /= np.sqrt(1 - persistence**2)
        for row in range(1, n_obs):
            path[row] += persistence * path[row - 1]
        path = np.exp((path - path.mean(axis=0)) / 2)
        shocks *= path[:, :1] * path[:, 1:]
        shocks *= np.sqrt(truth["own_nu"] / rng.chisquare(truth["own_nu"], shocks.shape))
        truth |= {"volatility_step": step[0], "own_volatility_step": step[1:]}
        truth["own_volatility_last"] = path[-1, 1:]
    errors = shocks @ root
    changes = short.shared @ slopes + (short.lagged * own[:, None]).sum(axis=0) + errors
    changes[:, short.core] += spec.regressors @ weights @ alpha.T
    return changes, truth | {
        "included": filled,
        "weight": beta[places, slots],
        "loading": (alpha * short.scale[short.core, None])[places, slots],
        "terms": (spec.to_weights @ weights)[len(alpha) :],
        "scales": scales,
        "slopes": slopes,
        "own": own,
        "root": root[np.ix_(short.core, short.core)],
        "variance": np.diag(cov)[short.outer],
        "factor_loadings": np.zeros((size, 0)),
    }


def joint_p_values(case, replications, thin, seed):
    """Do the same for the joint sampler, the rank included. The regressors are held."""
    spec, rng = _joint_model(case), np.random.default_rng(seed)
    changes, truths = zip(*(_joint_from_prior(spec, rng) for _ in range(replications)), strict=True)
    truth = in_data_units(
        spec, {k: np.array([one[k] for one in truths])[:, None] for k in truths[0]}
    )
    spec = replace(spec, short=replace(spec.short, changes=np.array(changes)))
    kept = Kept.of(spec.short, replications, thin * (BINS - 1))
    source = posterior_states(spec, 15 * thin, replications, rng)
    stable_draws(spec, source, kept, silent, patience=np.inf)
    raw = kept.raw
    draws, found = in_data_units(spec, raw), {}
    for name in sorted(truth.keys() & variables_of(spec.short).keys() - {"cov", "lag_size"}):
        true = truth[name].reshape(replications, 1, -1)
        drawn = draws[name][:, thin - 1 :: thin].reshape(replications, BINS - 1, -1)
        for entry in np.flatnonzero(np.ptp(true.astype(float), axis=0))[:9]:
            below, ties = (
                (test(drawn, true)[..., entry]).sum(axis=1) for test in (np.less, np.equal)
            )
            ranks = below + rng.integers(ties + 1)
            found[name, entry] = stats.chisquare(np.bincount(ranks, minlength=BINS)).pvalue
    return pd.Series(found)


def _equations_from_prior(model, rng):
    """Return the followers' parameters and their standardised changes, given the regressors."""
    equations, size = model.equations, len(model.series)
    while True:
        mean, sd = rng.normal(-3, 1.5), np.sqrt(1 / rng.gamma(2))
        follows, log_odds = rng.random(size) < rng.random(), rng.normal(mean, sd, size)
        speeds = follows * 2 * special.expit(log_odds)
        if np.where(model.confirmed, follows, ~follows | (speeds >= model.slowest)).all():
            break
    drifts = rng.random((size, 1)) < rng.beta(0.5, 0.5)
    variance = 0.5 / rng.gamma(1.5, size=size)
    prior_sd = np.c_[equations.free_sd, equations.tied_sd(speeds[:, None], drifts)[:, 0]]
    coefficients = np.sqrt(variance)[:, None] * prior_sd * rng.standard_normal(prior_sd.shape)
    shocks = np.sqrt(variance)[:, None] * rng.standard_normal((size, equations.n_obs))
    truth = {"speed": speeds, "speed_mean": mean, "gap_variance": variance}
    if model.is_robust:
        truth["own_nu"] = nu = 2.5 + rng.gamma(2, 10, size)
        persistence, step = rng.beta(8, 1, size), abs(rng.normal(0, 0.3, size))
        path = step * rng.standard_normal(shocks.T.shape)
        path[0] /= np.sqrt(1 - persistence**2)
        for row in range(1, len(path)):
            path[row] += persistence * path[row - 1]
        shocks *= (
            np.exp((path - path.mean(axis=0)) / 2) * np.sqrt(nu / rng.chisquare(nu, path.shape))
        ).T
    expected = equations.own[:, -1] - equations.errors(speeds, coefficients)
    return truth | {"standardised": coefficients[0]}, expected + shocks


def followers_p_values(errors, replications, thin, seed):
    """Do the same for the followers' equations, with which of them follow. Regressors are held."""
    data = bv.simulate("followers", n_series=16, rank=13, n_obs=200, random_seed=2).data
    record, rng = bv.fit(data, k_ar_diff=1).record, np.random.default_rng(seed)
    model = specify_followers(record, record.estimate, errors, bv.Priors(), held=False)
    sample, factors = record.all_rows, model.factors
    prior = model.equations.prior._replace(impact=np.full(3, 0.3))
    equations = Equations.of(
        sample.panel[:30, :3],
        (sample.panel @ factors.weights)[:30, :1],
        factors.loadings[:3, :1],
        sample.terms,
        prior,
    )
    confirmed = np.array([True, False, False])
    model = replace(
        model, equations=equations, series=np.arange(3), confirmed=confirmed, in_doubt=~confirmed
    )
    truths, changes = zip(
        *(_equations_from_prior(model, rng) for _ in range(replications)), strict=True
    )
    own = np.tile(equations.own, (replications, 1, 1, 1))
    own[:, :, -1] = changes
    vars(equations)["own"] = own
    sampler = EquationChains(model, replications, rng, only_stable=False)
    states = [sampler.sweep(number, 15 * thin, 1) for number in range((BINS + 14) * thin)]
    found = {}
    for name in truths[0]:
        true = np.reshape([one[name] for one in truths], (replications, 1, -1))
        drawn = np.stack([x[name] for x in states[16 * thin - 1 :: thin]], axis=1)
        drawn = (drawn[:, :, 0] if name == "standardised" else drawn).reshape(
            replications, BINS - 1, -1
        )
        for entry in range(true.shape[2]):
            below, ties = (
                test(drawn, true)[..., entry].sum(axis=1) for test in (np.less, np.equal)
            )
            ranks = below + rng.integers(ties + 1)
            found[name, entry] = stats.chisquare(np.bincount(ranks, minlength=BINS)).pvalue
    return pd.Series(found)
