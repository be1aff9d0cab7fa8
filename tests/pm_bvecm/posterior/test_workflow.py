"""Both models through PyMC and ArviZ, called as their manuals show."""

import re

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pm_bvecm as bv
from pm_bvecm.support.compat import arviz, groups_of

az = arviz()
OLD = az.__version__.startswith("0.")
DRAWS = ["chain", "draw"]
# ArviZ remarks on variables that are constant, as a weight of 1 is, and PyMC on forking.
pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning",
    "ignore:Your data appears to have a single value",
    "ignore:(Dataset.to_array|DataTree.ds) is deprecated",
    "ignore:Numba will use object mode",
)


@pytest.fixture(scope="module")
def data():
    return bv.simulate("pairs", n_series=2, rank=1, n_obs=70, speed=0.6, random_seed=3).data


@pytest.fixture(scope="module")
def small(data):
    return bv.fit(data, rank=1, k_ar_diff=0)


def through_pymc(model, step=lambda: None):
    with model:
        idata = pm.sample(step=step(), random_seed=0)
        pm.compute_log_likelihood(idata)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, random_seed=0)
    return idata


@pytest.fixture(scope="module")
def models(small):
    return bv.build_model(small, variance_prior="proper"), bv.build_relations_model(small)


@pytest.fixture(scope="module")
def results(small, models):
    return {
        "sample": small.sample(variance_prior="proper"),
        "sample_relations": small.sample_relations(),
        "build_model": through_pymc(models[0], bv.SpikeSlabGibbs),
        "build_relations_model": through_pymc(models[1]),
    }


def assert_summary_is_right(idata):
    posterior = groups_of(idata)["posterior"]
    means = az.summary(idata, kind="stats", round_to="none")["mean"]
    assert len(means) == sum(one[0, 0].size for one in posterior.values())
    for label, mean in means.items():
        name, inside = re.fullmatch(r"(\w+)(?:\[(.*)\])?", label).groups()
        values = posterior[name].mean(DRAWS)
        for dim, text in zip(values.dims, (inside or "").split(", "), strict=False):
            values = values.isel({dim: [str(x) for x in values[dim].to_numpy()].index(text)})
        assert mean == pytest.approx(float(values)), label


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["sample", "sample_relations", "build_model", "build_relations_model"]
)
def test_arviz_and_our_checks_take_every_result(small, results, name):
    idata = results[name]
    assert np.isfinite(az.summary(idata)[["mean", "sd"]].astype(float)).all(axis=None)
    assert_summary_is_right(idata)
    for plot in (az.plot_trace, az.plot_rank):
        assert plot(idata) is not None
    few = idata.isel(draw=slice(20)) if OLD else idata  # ArviZ 0.x draws every draw
    assert (az.plot_ppc if OLD else az.plot_ppc_dist)(few) is not None
    loo = az.loo(idata)
    assert (loo.elpd_loo if OLD else loo.elpd) == pytest.approx(small.log_likelihood - 7, abs=4)
    pit = az.loo_pit(idata, y="changes") if OLD else az.loo_pit(idata)["changes"]
    assert stats.kstest(np.ravel(pit), "uniform").pvalue > 0.05
    np.testing.assert_allclose(idata.observed_data["changes"], small.data.diff().dropna())
    sigma = idata.posterior["sigma"].mean(DRAWS)
    np.testing.assert_allclose(sigma, np.sqrt(np.diag(small.cov)), rtol=0.06)
    assert bv.check_posterior(small, idata)["ok"].all()


@pytest.mark.slow
def test_both_samplers_give_the_same_answers(small, results):
    ours, nuts = results["sample_relations"], results["build_relations_model"]
    tables = [bv.summarize_relations(one) for one in (ours, nuts)]
    width = tables[0]["high"] - tables[0]["low"]
    leeway = [0.08, 0.08, 0.08, 0.2] * width  # a half-life's long tail is drawn less precisely
    assert ((tables[0] - tables[1]).abs().max(axis=1) < leeway).all()
    paths = [small.forecast(5, posterior=one) for one in (ours, nuts)]
    assert (abs(paths[0].mean(DRAWS) - paths[1].mean(DRAWS)) < 0.1 * paths[0].std(DRAWS)).all()
    np.testing.assert_allclose(*(one.std(DRAWS) for one in paths), rtol=0.08)
    assert paths[1].attrs["mean_drift"] == pytest.approx(paths[0].attrs["mean_drift"], abs=0.002)
    assert paths[1].attrs["mean_drift"] > 0
    assert small.irf(3, posterior=nuts).shape[2:] == (4, 2, 2)
    compared = [bv.compare(small, results[name]) for name in ("sample", "build_model")]
    np.testing.assert_allclose(*(one.coefficients.iloc[0] for one in compared), rtol=0.05)
    np.testing.assert_allclose(*(one.ranks.loc[1] for one in compared), atol=0.03)
    elpd = az.compare({name: results[name] for name in ("sample", "sample_relations")})
    assert len(elpd) == 2


@pytest.mark.slow
def test_prior_predictive_and_do(small, models):
    spike_slab, relations = models
    for model in models:
        prior = pm.sample_prior_predictive(model=model, random_seed=0)
        drawn = prior.prior["sigma"].median(DRAWS) / np.sqrt(np.diag(small.cov))
        assert ((drawn > 0.5) & (drawn < 1.5)).all()
        assert np.isfinite(prior.prior_predictive["changes"]).all()
    still = pm.do(spike_slab, {"R": np.zeros((2, 2))})
    changes = pm.sample_prior_predictive(model=still, random_seed=0).prior_predictive["changes"]
    drift, scale = small.data.diff().mean().to_numpy(), small.data.diff().std().to_numpy()
    assert (abs(changes.mean(DRAWS) - drift) < 0.2 * scale).all()
    known = {name: getattr(small, name).to_numpy() for name in ("alpha", "beta")}
    prior = pm.sample_prior_predictive(model=pm.do(relations, known), random_seed=0)
    fitted = (small.fitted - small.data.shift()).dropna().to_numpy()
    assert (abs(prior.prior_predictive["changes"].median(DRAWS) - fitted) < 0.3 * scale).all()
    held = xr.DataTree.from_dict({**groups_of(prior), "posterior": groups_of(prior)["prior"]})
    ratio = bv.summarize_relations(held).xs("hedge ratio", level="quantity").iloc[0]
    np.testing.assert_allclose(ratio, -known["beta"][known["beta"] != 1][0])


@pytest.mark.slow
def test_a_changed_prior_is_still_this_fits_posterior(small, data, results):
    with bv.build_model(small, slab_rate=3.0, prior_b=9.0, spike_rate=200):
        idata = pm.sample(step=bv.SpikeSlabGibbs(), random_seed=0, cores=1)
    assert bv.check_posterior(small, idata)["ok"].all()
    assert bv.compare(small, idata).coefficients["inclusion"].iloc[0] > 0.9
    for stranger in (idata, results["build_relations_model"]):
        with pytest.raises(bv.InputError, match="another fit"):
            bv.check_posterior(bv.fit(data.iloc[1:], rank=1), stranger)


@pytest.mark.filterwarnings("ignore:The chains")
@pytest.mark.parametrize(
    ("size", "settings"),
    [
        (4, {"deterministic": "cili", "seasons": 4, "k_ar_diff": 2, "sparse": False}),
        (4, {"deterministic": "cili", "k_ar_diff": 0}),
        (40, {"deterministic": "colo", "k_ar_diff": 2}),
    ],
)
def test_summaries_put_numbers_on_their_own_rows(size, settings):
    fit = bv.fit(bv.simulate("market", n_series=size, n_obs=150).data, rank=2, **settings)
    assert_summary_is_right(fit.sample_relations(10, 2, tune=10))


@pytest.mark.filterwarnings("ignore:The chains", "ignore:Estimated shape parameter")
def test_likelihoods_of_ranks_and_lags_can_be_compared():
    data = bv.simulate("lagged", n_series=4, rank=2, n_obs=120, speed=0.5).data
    fits = {(r, k): bv.fit(data, rank=r, k_ar_diff=k) for r, k in ((0, 1), (2, 1), (2, 0))}
    for method in (bv.Fit.sample, bv.Fit.sample_relations):
        draws = {f"{key}": method(fit, 300, chains=2) for key, fit in fits.items()}
        assert az.compare({key: draws[key] for key in ("(0, 1)", "(2, 1)")}).index[0] == "(2, 1)"
        with pytest.warns(bv.ModelWarning, match=r"the 119 that all have.*'\(2, 0\)'"):
            assert bv.compare_models(draws).index[0] == "(2, 1)"
    for other in (bv.fit(data, rank=2, log=True), bv.fit(data.iloc[:, :3], rank=1)):
        with pytest.raises(bv.InputError, match="different data"):
            bv.compare_models({"a": draws["(2, 1)"], "b": other.sample_relations(20, 1)})


@pytest.mark.slow
def test_a_check_is_ok_just_when_its_value_is_in_its_range():
    fit = bv.fit(bv.simulate("market", n_series=5, rank=1, n_obs=600).data)
    tables = {
        errors: bv.check_posterior(fit, fit.sample_relations(errors=errors))
        for errors in ("normal", "student_t")
    }
    for table in (*tables.values(), bv.check_posterior(fit, fit.sample())):
        assert table["ok"].equals(table["observed"].between(table["low"], table["high"]))
    assert [table.loc["tails (mean kurtosis)", "ok"] for table in tables.values()] == [False, True]
