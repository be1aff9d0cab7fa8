"""Our models and draws inside the user's own PyMC code."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pm_bvecm as bv
from pm_bvecm.posterior.nuts import run_nuts
from pm_bvecm.support.compat import container, groups_of
from tests.helpers import short_chains

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")


def small(seed):
    data = bv.simulate(n_series=2, rank=1, n_obs=60, speed=0.6, random_seed=seed).data
    return bv.fit(data, rank=1, k_ar_diff=0)


@short_chains
@pytest.mark.parametrize(("size", "errors"), [(3, "normal"), (20, "volatile")])
def test_the_draws_free_variables_give_their_results_in_the_model(size, errors):
    fit = bv.fit(bv.simulate("market", n_series=size, rank=1, n_obs=100).data, rank=1, k_ar_diff=1)
    groups = groups_of(fit.sample_relations(4, 1, tune=10, errors=errors))
    one = groups["posterior"].merge(groups.get("latent", {})).isel(chain=0, draw=3)
    model = bv.build_relations_model(fit, errors=errors)
    model = pm.do(model, {x.name: one[x.name].values for x in model.free_RVs})
    names = {x.name for x in model.deterministics} & set(one) - {"factor_loadings"}
    assert {"alpha", "beta", "cov", "gamma", "outside", "sigma"} <= names
    for name in names:
        found = model[name].eval(mode="FAST_COMPILE")
        np.testing.assert_allclose(found, one[name], rtol=1e-6, atol=1e-9, err_msg=name)


@short_chains
@pytest.mark.slow
def test_pymc_predicts_from_our_draws_and_not_from_the_prior():
    fit = small(0)
    idata = fit.sample_relations(300, 2)
    ours = idata.posterior_predictive["changes"]
    with bv.build_relations_model(fit):
        theirs = pm.sample_posterior_predictive(idata, random_seed=0).posterior_predictive[
            "changes"
        ]
    draws = ["chain", "draw"]
    assert (abs(theirs.mean(draws) - ours.mean(draws)) < 0.25 * ours.std(draws)).all()
    np.testing.assert_allclose(theirs.std(draws), ours.std(draws), rtol=0.2)


@short_chains
@pytest.mark.slow
def test_nuts_and_unnamed_models_leave_the_callers_model_alone():
    fit = bv.fit(small(0).data, rank=0, k_ar_diff=0)
    with pm.Model() as theirs:
        pm.Normal("own")
        assert "own" not in fit.sample_relations(5, 1, tune=5, sampler="nuts").posterior
        assert "own" not in fit.sample(5, 5, 1, sampler="nuts").posterior
        bv.build_model(fit), bv.build_relations_model(fit)
    assert list(theirs.named_vars) == ["own"] and not theirs.coords


@pytest.mark.slow
def test_nuts_holds_blas_to_one_thread_and_gives_the_threads_back():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    with pm.Model() as model:
        pm.Normal("x")
    seen = set()
    with threadpool_limits(2, user_api="blas"):
        run_nuts(model, 3, tune=3, chains=1, callback=lambda **_: seen.update(threads()))
        assert seen == {1} and threads() == {2}


@pytest.mark.slow
def test_named_models_add_up_and_each_fit_finds_its_own_draws():
    fits = {"north": small(1), "south": bv.fit(small(2).data[:40].add_prefix("s"), rank=1)}
    with pm.Model() as both:
        for name, fit in fits.items():
            bv.build_relations_model(fit, name=name)
        bv.build_model(fits["north"], name="paper", variance_prior="proper")
    alone = [bv.build_relations_model(fit) for fit in fits.values()]
    alone.append(bv.build_model(fits["north"], variance_prior="proper"))
    densities = [x.compile_logp(mode="FAST_COMPILE")(x.initial_point()) for x in (both, *alone)]
    assert densities[0] == pytest.approx(sum(densities[1:]))
    prior = groups_of(pm.sample_prior_predictive(20, model=both, random_seed=0))
    drawn = container({**prior, "posterior": prior["prior"]})
    impact = fits["south"].irf(1, kind="orthogonalised", posterior=drawn)[:, :, 0, 0, 0]
    np.testing.assert_allclose(impact, prior["prior"]["south::sigma"][..., 0])


def test_the_step_takes_its_model_by_position():
    model = bv.build_model(small(0))
    for step in (
        bv.SpikeSlabGibbs(model),
        bv.SpikeSlabGibbs(None, model),
        bv.SpikeSlabGibbs(model.value_vars, model, 0),
    ):
        assert step.step(model.initial_point())[0]["R"].shape == (2, 2)


@short_chains
@pytest.mark.slow
def test_the_step_runs_in_single_precision():
    program = """
import pytensor
pytensor.config.floatX = "float32"
import pymc as pm, pm_bvecm as bv
fit = bv.fit(bv.simulate(n_series=2, rank=1, n_obs=200, speed=0.6).data)
with bv.build_model(fit):
    draws = pm.sample(100, tune=50, chains=1, step=bv.SpikeSlabGibbs(), random_seed=0).posterior
assert abs(draws["sigma"].mean(["chain", "draw"]) / fit.residuals.std().values - 1).max() < 0.1
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
