from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_bvecm as bv
from pm_bvecm.posterior import predictive
from pm_bvecm.posterior.draws.reading import read_draws
from pm_bvecm.posterior.errors.choice import are_sticky, common_law
from pm_bvecm.study.scenarios import market_shocks, run_vecm
from tests.calibration import RELATION_CASES, relations_p_values
from tests.helpers import short_chains

DRAWS = ["chain", "draw"]
pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")
ALPHA, BETA = np.array([[-0.3], [0.0]]), np.array([[1.0], [-1.0]])


@pytest.mark.slow
@pytest.mark.parametrize("errors", RELATION_CASES)
def test_simulation_based_calibration(errors):
    p_values = relations_p_values(errors, 200 if "separate" in errors else 600, thin=12, seed=0)
    assert p_values.min() > 0.01 / len(p_values) and p_values.median() > 0.2


@short_chains
@pytest.mark.slow
def test_volatile_errors_agree_with_nuts():
    shocks = market_shocks(np.random.default_rng(0), 30, 2) * np.geomspace(0.5, 2, 30)[:, None]
    fit = bv.fit(run_vecm(shocks, 3 * ALPHA, BETA, 0.0), rank=1, k_ar_diff=0)
    gibbs = fit.sample_relations(errors="volatile")
    nuts = fit.sample_relations(700, 1, tune=200, errors="volatile", sampler="nuts")
    assert list(gibbs.posterior.data_vars) == list(nuts.posterior.data_vars)
    pairs = [(gibbs.posterior[name], nuts.posterior[name]) for name in nuts.posterior.data_vars]
    for ours, theirs in [*pairs, (gibbs.latent["volatility"], nuts.latent["volatility"])]:
        ours, theirs = (x.quantile([0.1, 0.5, 0.9], DRAWS) for x in (ours, theirs))
        assert (abs(ours - theirs) <= 0.2 * (ours[2] - ours[0])).all(), ours.name


@short_chains
@pytest.mark.parametrize("errors", ["normal", "student_t", "volatile"])
def test_the_log_likelihood_is_scipys(errors, monkeypatch):
    fit = bv.fit(bv.simulate("market", n_series=20, rank=1, n_obs=100).data, rank=1, k_ar_diff=1)
    idata = fit.sample_relations(5, 1, tune=20, errors=errors)
    one, levels = idata.posterior.isel(chain=0, draw=3), fit.data.to_numpy()
    changes = np.diff(levels, axis=0)
    mean = levels[1:-1] @ one["beta"].values @ one["alpha"].values.T + one["outside"].values
    residuals = changes[1:] - mean - changes[:-1] * one["gamma"].values
    core = fit.data.columns.isin(one["core"].values)
    cov = one["factor_loadings"].values @ one["factor_loadings"].values.T
    cov[np.ix_(core, core)] += one["cov"].values
    cov[~core, ~core] += one["variance"].values
    np.testing.assert_allclose(one["sigma"], np.sqrt(np.diag(cov)))
    size = idata.latent["volatility"].values[0, 3] if errors == "volatile" else np.ones(99)
    law = stats.multivariate_normal(cov=cov)
    if errors != "normal":
        law = stats.multivariate_t(shape=cov * (1 - 2 / float(one["nu"])), df=float(one["nu"]))
    expected = law.logpdf(residuals / size[:, None]) - 20 * np.log(size)
    np.testing.assert_allclose(idata.log_likelihood["changes"][0, 3].sum("series"), expected)
    monkeypatch.setattr(predictive, "BUDGET", 5000)
    large = fit.sample_relations(5, 1, tune=20, errors=errors)
    np.testing.assert_allclose(large.log_likelihood["changes"][0, 3], expected)
    assert large.posterior_predictive["draw"].values.tolist() == [0, 3]


def test_the_pymc_likelihood_is_scipys_too(fit):
    model = bv.build_relations_model(fit, errors="volatile")
    rng = np.random.default_rng(0)
    point = {k: x + 0.3 * rng.standard_normal(x.shape) for k, x in model.initial_point().items()}
    names = ("alpha", "beta", "outside", "cov", "nu", "volatility")
    outputs = [*model.replace_rvs_by_values([model[k] for k in names])]
    outputs += model.logp(model["changes"], sum=False)
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    alpha, beta, outside, cov, nu, size, found = evaluate(point)
    levels = fit.data.to_numpy()
    residuals = (np.diff(levels, axis=0) - levels[:-1] @ beta @ alpha.T - outside) / size[:, None]
    for count in (1, 4, 6):
        law = stats.multivariate_t(shape=cov[:count, :count] * (1 - 2 / nu), df=nu)
        expected = law.logpdf(residuals[:, :count]) - count * np.log(size)
        np.testing.assert_allclose(found[:, :count].sum(axis=1), expected)


@pytest.mark.parametrize(("n_obs", "size"), [(80, 3), (500, 2), (200, 100)])
def test_auto_tells_the_three_apart(n_obs, size):
    right = np.zeros(3)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        normal = rng.standard_normal((n_obs, size)) + rng.standard_normal((n_obs, 1))
        heavy = normal / np.sqrt(rng.chisquare(3, (n_obs, 1)))
        waves = normal * np.exp(0.7 * np.sin(np.arange(n_obs) / 12))[:, None]
        found = [common_law(x) for x in (normal, heavy, waves)]
        right += np.array(found) == ["normal", "student_t", "volatile"]
    assert (right >= 37).all()


@short_chains
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The spreads")
@pytest.mark.parametrize("last", [0.25, 4.0])
def test_forecasts_carry_the_volatility_forward(last):
    shocks = np.random.default_rng(1).standard_normal((400, 2))
    shocks[-60:] *= last
    fit = bv.fit(run_vecm(shocks, ALPHA, BETA, 0.0), rank=1, k_ar_diff=0)
    idata = fit.sample_relations(500, 2)
    assert idata.attrs["errors"] == idata.posterior.attrs["errors"] == "volatile"
    moves = fit.forecast(300, posterior=idata).sel(series="y2").diff("step")
    sizes = abs(moves).median(DRAWS) / stats.norm.ppf(0.75)
    assert float(sizes[0]) == pytest.approx(last, rel=0.4)
    assert abs(np.log(sizes[-1])) < 0.7 * abs(np.log(sizes[0]))


def test_forecasts_carry_the_tails_forward():
    rng = np.random.default_rng(2)
    shocks = stats.multivariate_t(shape=np.eye(2), df=4, seed=rng).rvs(1500)
    fit = bv.fit(run_vecm(shocks, ALPHA, BETA, 0.0), rank=1, k_ar_diff=0)
    idata = fit.sample_relations(500, 2)
    assert float(idata.posterior["nu"].median()) == pytest.approx(4, abs=0.7)
    moves = fit.forecast(60, posterior=idata).sel(series="y2").diff("step")
    levels = [0.002, 0.25, 0.75, 0.998]
    np.testing.assert_allclose(moves.quantile(levels), stats.t.ppf(levels, 4), rtol=0.13)
    errors = read_draws(fit.record, idata).errors
    assert (errors.past_volatility(5) == 1).all() and "latent" not in idata


@short_chains
@pytest.mark.slow
def test_a_prior_on_a_hedge_ratio_combines_with_the_data_as_normals_do(fit):
    series = fit.beta.index[(fit.beta["r1"] != 0) & (fit.beta["r1"] != 1)][0]

    def ratio(priors):
        draws = -fit.sample_relations(priors=priors).posterior["beta"].sel(series=series)
        return float(draws[..., 0].mean()), float(draws[..., 0].std())

    mean, sd = ratio(bv.Priors())
    for key in (series, ("r1", series)):
        found = ratio(bv.Priors(hedge_ratios={key: (mean + sd, sd / 2)}))
        assert found[0] == pytest.approx(mean + 0.8 * sd, abs=0.1 * sd)
        assert found[1] == pytest.approx(sd / np.sqrt(5), rel=0.1)
    with pytest.raises(bv.InputError, match=f"'nope', which is none.*{series}"):
        fit.sample_relations(priors=bv.Priors(hedge_ratios={"nope": (1, 1)}))


@short_chains
@pytest.mark.slow
def test_the_prior_on_half_lives_is_the_one_asked_for(fit):
    import pymc as pm

    model = bv.build_relations_model(fit, priors=bv.Priors(half_life=(4, 10)))
    alpha, beta = pm.draw([model["alpha"], model["beta"]], 2000, 0, mode="FAST_COMPILE")
    lives = np.log(0.5) / np.log1p(np.quantile((alpha * beta).sum(axis=1), [0.05, 0.95]))
    np.testing.assert_allclose(lives, [4, 10], rtol=0.06)
    tight = fit.sample_relations(priors=bv.Priors(half_life=(9.5, 10.5))).posterior["half_life"]
    np.testing.assert_allclose(tight.median(DRAWS), 10, rtol=0.15)


def test_the_prior_on_half_lives_allows_for_lags():
    shocks = np.random.default_rng(3).standard_normal((300, 2))
    fit = bv.fit(run_vecm(shocks, ALPHA / 6, BETA, 0.6), rank=1, k_ar_diff=1)
    draws = fit.sample_relations(priors=bv.Priors(half_life=(14, 16))).posterior
    assert float(draws["half_life"].median()) == pytest.approx(15, rel=0.12)
    assert np.log(0.5) / np.log1p((draws["alpha"] * draws["beta"]).sum("series").median()) > 25


def test_half_lives_that_overrule_the_prior_are_pointed_out(fit):
    with pytest.warns(bv.ModelWarning, match="'r1'.* lie far outside"):
        fit.sample_relations(priors=bv.Priors(half_life=(0.1, 0.6)))


@short_chains
def test_one_series_in_a_crisis_is_pointed_out():
    shocks = np.random.default_rng(4).standard_normal((300, 4))
    shocks[-25:, 0] *= 15
    fit = bv.fit(shocks.cumsum(axis=0), rank=0, k_ar_diff=0)
    idata = fit.sample_relations(300, 2, errors="volatile")
    with pytest.warns(bv.ModelWarning, match="too wide for 'y2', 'y3', 'y4'"):
        fit.forecast(1, posterior=idata)
    assert not bv.check_posterior(fit, idata).loc["volatility not shared", "ok"]


@pytest.mark.parametrize("errors", ["student_t", "separate"])
def test_very_heavy_tails_leave_a_shock_no_larger_than_the_residuals_deviation(errors):
    shocks = stats.multivariate_t(shape=np.eye(2), df=2, seed=0).rvs(300)
    fit = bv.fit(shocks.cumsum(axis=0), rank=0, k_ar_diff=0)
    idata = fit.sample_relations(1500, 2, errors=errors)
    impact = np.diagonal(fit.irf(1, posterior=idata).sel(step=0), axis1=2, axis2=3)
    assert idata.posterior["nu"].min() > 2.5
    assert (np.quantile(impact, 0.95, axis=(0, 1)) < 1.4 * shocks.std(axis=0)).all()


def sticky_price(seed):
    """A pump price that is reset only once its margin is too far out."""
    rng = np.random.default_rng(seed)
    depot = rng.standard_normal(400).cumsum()
    pump = depot.copy()
    for row in range(1, 400):
        gap = depot[row - 1] - pump[row - 1]
        pump[row] = pump[row - 1] + (abs(gap) > 1.2) * (0.7 * gap + 0.3 * rng.standard_normal())
    return pd.DataFrame({"depot": depot, "pump": pump})


@short_chains
@pytest.mark.parametrize("jitter", [0, 0.01])
def test_a_price_that_often_stands_still_keeps_its_relation(jitter):
    data = sticky_price(0)
    assert (data["pump"].diff() == 0).mean() > 0.5
    data["pump"] += jitter * np.random.default_rng(1).standard_normal(400)
    fit = bv.fit(data, rank=1)
    drawn = fit.sample_joint(chains=2).posterior
    assert drawn.attrs["errors"] == "normal" and (drawn["rank"] == 1).mean() > 0.8
    own_pull = drawn["Pi"].sel(equation="pump", series="pump").mean()
    assert own_pull == pytest.approx(fit.pi.loc["pump", "pump"], rel=0.2)
    with pytest.warns(UserWarning) as said:
        fit.sample_relations(20, 1, tune=5, errors="separate")
    assert any("'pump' adjust in rare jumps" in str(one.message) for one in said)


@short_chains
@pytest.mark.parametrize("seed", range(3))
def test_a_price_that_is_seldom_reset_keeps_its_relation_and_its_mean(seed):
    cost = np.random.default_rng(seed).standard_t(4, 400).cumsum()
    price = np.repeat(np.r_[0, cost[12::13]], 13)[:400]  # last week's cost, every 13th week
    fit = bv.fit(pd.DataFrame({"cost": cost, "price": price}), seasons=0)
    drawn = fit.sample_joint(draws=100, chains=2, tune=60)
    assert (drawn.posterior["rank"] > 0).mean() > 0.9
    paths = fit.forecast(52, posterior=drawn)
    gap = paths.sel(step=52, series="price") - paths.sel(step=52, series="cost")
    assert paths.attrs["mean_drift"] < 0.01
    assert gap.std() == pytest.approx(np.std(price - cost), rel=0.3)


@pytest.mark.parametrize("share", [0.03, 0.5])
def test_a_series_whose_jumps_answer_to_nothing_is_not_sticky(share):
    rng, flagged = np.random.default_rng(0), []
    for _ in range(200):
        changes = rng.standard_t(3, (200, 3))
        changes[:, 0] *= rng.random(200) < share
        levels = changes.cumsum(axis=0) - changes
        flagged.append(are_sticky(changes, levels - levels.mean(axis=0), [np.arange(3)]).any())
    assert np.mean(flagged) < 0.06


@short_chains
@pytest.mark.parametrize("sparse", [True, False])
def test_longer_lags_are_shrunk_more(sparse):
    data = bv.simulate("lagged", n_series=12 if sparse else 3, rank=1, n_obs=150).data
    fit, priors = bv.fit(data, rank=1, k_ar_diff=3, sparse=sparse), bv.Priors(lag_scale=0.3)
    loose, tight = (
        fit.sample_relations(200, 2, priors=replace(priors, lag_decay=decay)).posterior["lag_size"]
        for decay in (0, 4)
    )
    ratios = (tight.mean(DRAWS) / loose.mean(DRAWS)).mean("equation")
    assert ratios[0] > 0.85 and ratios[1] < 0.3 and ratios[2] < 0.07


@pytest.mark.parametrize(
    "settings",
    [
        {"half_life": 5},
        {"half_life": (9, 3)},
        {"half_life": (1, np.inf)},
        {"hedge_ratios": {"a": 1.0}},
        {"hedge_ratios": {"a": (1.0, 0)}},
        {"lag_scale": 0},
        {"lag_decay": -1},
        {"spillover": "wide"},
    ],
)
def test_impossible_priors_are_refused_by_name(settings):
    with pytest.raises(bv.InputError, match=next(iter(settings))):
        bv.Priors(**settings)
