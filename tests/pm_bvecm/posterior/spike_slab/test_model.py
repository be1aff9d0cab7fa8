import itertools
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pm_bvecm as bv
from map_em import Options, run_em
from map_em.spike_slab.design import Design
from map_em.spike_slab.restarts import highest_mode
from pm_bvecm.posterior.spike_slab.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")


def paper_density(design, r, theta, sigma2, spike, slab=1.0, beta_prior=True):
    """The paper's posterior kernel, with the indicators summed out."""
    size = design.n_series
    mixture = theta * stats.laplace.pdf(r, 0, 1 / slab) + (1 - theta) * stats.laplace.pdf(
        r, 0, 1 / spike
    )
    total = stats.norm.logpdf(design.response, design.regressors @ r, np.sqrt(sigma2)).sum()
    total += np.log(mixture).sum() - np.log(sigma2).sum()
    total -= design.n_obs * np.log(design.scale).sum()  # the model is of the unscaled changes
    return total + beta_prior * stats.beta.logpdf(theta, 1, size).sum()


def random_point(size, seed):
    rng = np.random.default_rng(seed)
    return (
        rng.laplace(0, 0.01, (size, size)),
        rng.uniform(0.05, 0.6, size),
        rng.uniform(0.5, 2, size),
    )


def test_logp_is_the_papers_formula(fit):
    logp = bv.build_model(fit, spike_rate=700, slab_rate=2).compile_logp(jacobian=False)
    for seed in range(3):
        r, theta, sigma2 = random_point(6, seed)
        point = {"R": r, "theta_logodds__": special.logit(theta), "sigma2_log__": np.log(sigma2)}
        assert logp(point) == pytest.approx(
            paper_density(fit.record.design, r, theta, sigma2, 700, 2), 1e-9
        )


def test_simple_model_from_data(pairs):
    model = bv.build_model(pairs.data, spike_rate=900, simple=True, theta=0.1)
    design, r = Problem.of(pairs.data, "auto", spike_rate=900).design, random_point(6, 0)[0]
    expected = paper_density(design, r, 0.1, np.array(1.5), 900, beta_prior=False)
    found = model.compile_logp(jacobian=False)({"R": r, "sigma2_log__": np.log(1.5)})
    assert found == pytest.approx(expected, 1e-9)
    assert model.named_vars_to_dims["R"] == ("basis", "equation")


@pytest.mark.parametrize("indicators", ["entry", "column"])
def test_explicit_indicators_sum_to_the_mixture(pairs, indicators):
    data = pairs.data[["y1", "y2"]]
    design = Problem.of(data, "auto", spike_rate=300).design
    logp = bv.build_model(data, spike_rate=300, indicators=indicators).compile_logp(jacobian=False)
    r, theta, sigma2 = random_point(2, 1)
    point = {"R": r, "theta_logodds__": special.logit(theta), "sigma2_log__": np.log(sigma2)}
    shape = (2, 2) if indicators == "entry" else (2,)
    settings = itertools.product([0, 1], repeat=int(np.prod(shape)))
    total = special.logsumexp([logp(point | {"gamma": np.reshape(g, shape)}) for g in settings])
    expected = paper_density(design, r, theta, sigma2, 300)
    if indicators == "column":
        slab, spike = theta * np.ones((2, 2)), (1 - theta) * np.ones((2, 2))
        one, other = stats.laplace.pdf(r), stats.laplace.pdf(r, 0, 1 / 300)
        expected -= np.log(slab * one + spike * other).sum()
        expected += np.log(theta * one.prod(axis=0) + (1 - theta) * other.prod(axis=0)).sum()
    assert total == pytest.approx(expected, 1e-9)


def test_distribution_draws_follow_its_density():
    def cdf(x):
        return 0.3 * stats.laplace.cdf(x, 0, 2) + 0.7 * stats.laplace.cdf(x, 0, 0.05)

    draws = pm.draw(bv.SpikeSlabLasso.dist(0.3, 20, 0.5, shape=5000), random_seed=0)
    assert stats.kstest(draws, cdf).pvalue > 0.01
    x = np.array([-3, 0.01, 0.2, 900])
    expected = np.log(0.3 * stats.laplace.pdf(x, 0, 2) + 0.7 * stats.laplace.pdf(x, 0, 0.05))
    np.testing.assert_allclose(pm.logp(bv.SpikeSlabLasso.dist(0.3, 20, 0.5), x).eval(), expected)


def test_em_climbs_the_density_to_a_local_maximum(fit):
    design, options = fit.record.design, Options(posterior_mode=True)
    modes = [
        run_em(design, 800.0, replace(options, max_iterations=n), warn=False) for n in range(1, 25)
    ]
    modes.append(run_em(design, 800.0, options))
    heights = [paper_density(design, m.coefficients, m.theta, m.variance, 800) for m in modes]
    assert np.diff(heights).min() > -1e-9 and heights[-1] > heights[0] + 1
    best, rng = modes[-1], np.random.default_rng(0)
    for _ in range(200):
        r = best.coefficients + 1e-5 * rng.standard_normal((6, 6)) * (rng.random((6, 6)) < 0.1)
        theta, sigma2 = (
            x * np.exp(1e-2 * rng.standard_normal(6)) for x in (best.theta, best.variance)
        )
        assert paper_density(design, r, theta, sigma2, 800) < heights[-1]


def test_map_through_pymc_agrees_with_the_em(fit):
    model = bv.build_model(fit, spike_rate=800)
    mode = run_em(fit.record.design, 800.0, Options(posterior_mode=True))
    found, cold = bv.find_map(model), bv.find_map(model, start="zero")
    np.testing.assert_allclose(found["R"], mode.coefficients, atol=1e-6)
    np.testing.assert_allclose(found["sigma2"], mode.variance, rtol=1e-4)
    shift = fit.n_obs * np.log(fit.record.design.scale).sum()
    for point in (found, cold):
        parts = (point[name].to_numpy() for name in ("R", "theta", "sigma2"))
        assert point.attrs["logp"] == pytest.approx(
            paper_density(fit.record.design, *parts, 800) + shift
        )
    assert (cold["R"].to_numpy()[np.abs(mode.coefficients) > 0.02] != 0).all()


@pytest.mark.slow
def test_pymc_workflow_runs_unaided(pairs):
    with bv.build_model(pairs.data.iloc[:60, :2], spike_rate=60):
        trace = pm.sample(100, tune=150, chains=1, random_seed=0, progressbar=False)
        predicted = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False)
        pm.compute_log_likelihood(trace, progressbar=False)
        with pytest.raises(bv.InputError, match="variance_prior='proper'"):
            pm.sample_prior_predictive(2)
    assert trace.log_likelihood["changes"].shape == (1, 100, 59, 2)
    spread = predicted.posterior_predictive["changes"].std(["chain", "draw", "time"])
    np.testing.assert_allclose(spread, pairs.data.iloc[:60, :2].diff().std(), rtol=0.15)
    with bv.build_model(pairs.data.iloc[:60, :2], spike_rate=60, variance_prior="proper"):
        prior = pm.sample_prior_predictive(2000, random_seed=0)
    assert prior.prior["theta"].mean() == pytest.approx(1 / 3, abs=0.02)
    assert (np.abs(prior.prior["R"]) > 0.15).mean() == pytest.approx(np.exp(-0.15) / 3, abs=0.03)


def test_gibbs_as_a_step_method(fit, idata):
    with bv.build_model(fit):
        trace = pm.sample(
            500,
            tune=100,
            chains=2,
            cores=1,
            step=bv.SpikeSlabGibbs(),
            random_seed=0,
            progressbar=False,
        )
        pm.Normal("extra")
        with pytest.raises(bv.InputError, match="unchanged model"):
            bv.SpikeSlabGibbs()
    means = trace.posterior["R"].mean(["chain", "draw"])
    np.testing.assert_allclose(means, idata.posterior_summary["R_mean"], atol=1e-3)
    assert not np.array_equal(*trace.posterior["R"].to_numpy())


def test_an_improper_posterior_is_avoided_aloud():
    data = bv.simulate(n_series=30, rank=0, n_obs=25).data
    with pytest.warns(bv.ModelWarning, match="improper"):
        bv.build_model(data, spike_rate=100)
    with pytest.raises(bv.InputError, match="improper"):
        bv.build_model(data, spike_rate=100, variance_prior="jeffreys")
    with pytest.raises(bv.InputError, match="needs spike_rate"):
        bv.build_model(data)


def test_the_simple_model_has_a_starting_point_under_jeffreys_prior(fit):
    assert bv.build_model(fit, simple=True).initial_point()["sigma2_log__"] == 0


def test_a_second_start_finds_levels_that_matter_only_together():
    rng = np.random.default_rng(0)
    regressors = 100 * (rng.standard_normal((200, 1)) + 0.02 * rng.standard_normal((200, 5)))
    response = regressors[:, :2] @ np.diag([0.4, -0.4]) @ np.ones((2, 5)) + rng.standard_normal(
        (200, 5)
    )
    design, rate = Design(response, regressors, np.eye(5), np.ones(5)), np.full(5, 2000.0)
    options = Options(posterior_mode=True)
    modes = run_em(design, rate, options), highest_mode(design, rate, options)
    cold, best = (paper_density(design, m.coefficients, m.theta, m.variance, 2000) for m in modes)
    assert best > cold + 50
    np.testing.assert_allclose(modes[1].coefficients[:2].T, [[0.4, -0.4]] * 5, atol=0.08)
