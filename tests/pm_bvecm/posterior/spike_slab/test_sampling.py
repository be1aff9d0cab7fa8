import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from statsmodels.datasets import macrodata

import pm_bvecm as bv
from map_em import Options, inclusion
from map_em.spike_slab.design import Design
from pm_bvecm.posterior.spike_slab import recorder
from pm_bvecm.posterior.spike_slab.gibbs import Sampler, State
from pm_bvecm.posterior.spike_slab.problem import Problem
from pm_bvecm.support import memory
from tests.calibration import calibration_p_values


@pytest.mark.slow
@pytest.mark.parametrize("simple", [False, True])
def test_gibbs_matches_numerical_integration(simple):
    rng = np.random.default_rng(0)
    regressors = rng.standard_normal((25, 1)) + 0.3 * rng.standard_normal((25, 2))
    response = regressors @ [0.6, 0.1] + rng.standard_normal(25)
    design = Design(response[:, None], regressors, np.eye(2), None)
    options = Options(spike_rate=15, prior_b=2, simple=simple, initial_theta=0.3)
    start = State(np.zeros((2, 1)), np.array([0.3]), np.ones(1))
    sampler = Sampler(Problem(design, options, (0.0, 0.0), {}, design.response))
    draws = sampler.advance(start, 20_000 if simple else 200_000, rng)

    grid = np.linspace(-4, 4, 1601)
    x, y = np.meshgrid(grid, grid, indexing="ij")
    (a, b), (_, d) = regressors.T @ regressors
    u, v = response @ regressors
    squares = response @ response - 2 * (x * u + y * v) + a * x**2 + 2 * b * x * y + d * y**2
    weights = {}
    for one in (0, 1):
        for other in (0, 1):
            count = one + other
            prior = (
                0.3**count * 0.7 ** (2 - count) if simple else special.beta(1 + count, 4 - count)
            )
            laplace = [stats.laplace.pdf(grid, 0, 1 if g else 1 / 15) for g in (one, other)]
            weights[one, other] = prior * np.outer(*laplace) * squares**-12.5
    density = sum(weights.values())
    total, tolerance = density.sum(), 0.02 if simple else 0.006
    r = draws.coefficients[..., 0]
    expected = [(density * value).sum() / total for value in (x, y, x * y, x**2, squares / 23)]
    found = [*r.mean(axis=0), r.prod(axis=1).mean(), (r[:, 0] ** 2).mean(), draws.variance.mean()]
    np.testing.assert_allclose(found, expected, atol=tolerance)
    included = (weights[1, 0] + weights[1, 1]).sum() / total
    assert 0.2 < included < 0.9
    assert inclusion(r[:, 0], draws.theta[:, 0], 15, 1).mean() == pytest.approx(
        included, abs=tolerance
    )


@pytest.mark.slow
def test_simulation_based_calibration():
    assert min(calibration_p_values(1500, thin=15, seed=0)) > 0.001


def test_calibration_where_blocks_take_turns():
    p_values = calibration_p_values(100, thin=8, seed=0, n_basis=130, n_obs=300, share=(1, 60))
    assert min(p_values) > 0.01 / len(p_values) and min(p_values[-4:]) > 0.002


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior.s median rank")
def test_gibbs_matches_nuts_where_nuts_mixes(pairs):
    fit = bv.fit(pairs.data.iloc[:80, :3], rank=1, spike_rate=40)
    gibbs, nuts = fit.sample(4000), fit.sample(2000, 500, 2, sampler="nuts")
    for name in ("R", "theta", "sigma2"):
        one, other = (draws.posterior[name] for draws in (gibbs, nuts))
        spread = one.std(["chain", "draw"])
        assert (
            abs(one.mean(["chain", "draw"]) - other.mean(["chain", "draw"])) < 0.15 * spread
        ).all()
        np.testing.assert_allclose(other.std(["chain", "draw"]), spread, rtol=0.2)


def test_result_holds_what_it_promises(pairs, fit, idata):
    posterior, design = idata.posterior, fit.record.design
    assert posterior["R"].dims == ("chain", "draw", "basis", "equation")
    assert posterior.attrs["max_r_hat"] < 1.01 and "conditional" in posterior["rank"].attrs["note"]
    assert (posterior["rank"] == 2).mean() > 0.9
    scale = design.scale / design.scale[:, None]
    clear = (fit.alpha * (fit.beta != 0) * fit.record.vecm.adjusts) @ fit.beta.T
    assert np.abs((idata.posterior_summary["Pi_mean"] - clear.to_numpy()) * scale).max() < 0.03
    np.testing.assert_allclose(
        posterior["Pi"].mean(["chain", "draw"]), idata.posterior_summary["Pi_mean"]
    )
    one = posterior.isel(chain=2, draw=17)
    density = stats.norm.logpdf(
        design.response, design.regressors @ one["R"].values, np.sqrt(one["sigma2"].values)
    )
    np.testing.assert_allclose(
        idata.log_likelihood["changes"][2, 17], density - np.log(design.scale)
    )


def test_rank_counts_equations_and_n_relations_counts_relations():
    fit = bv.fit(bv.simulate("mutual", n_series=5, rank=1, n_obs=800).data)
    posterior = fit.sample().posterior
    assert posterior["rank"].median() == 2 and posterior["n_relations"].median() == 1


@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_chains_and_the_em_agree_on_treasury_yields(real_data):
    yields = bv.clean(bv.read_panel(real_data / "treasury_yields.csv"), resample="monthly")
    fit = bv.fit(yields)
    idata = fit.sample()
    assert idata.posterior.attrs["min_ess_bulk"] > 1000
    rows = bv.compare(fit, idata, ranks=pd.Series([1.0])).coefficients.query("inclusion > 0.9")
    assert len(rows) > 3 and rows["map"].between(rows["low"], rows["high"]).all()


def test_chains_pass_between_levels_that_matter_only_together():
    """Two copies of a pair explain the response equally well, so each gets half the draws."""
    rng = np.random.default_rng(0)
    common, gap, noise = rng.standard_normal((3, 200, 1))
    others = common + 0.3 * rng.standard_normal((200, 146))
    pair = common + 0.1 * gap * [1, -1]
    design = Design(gap + noise, np.sqrt(200) * np.c_[pair, pair, others], np.eye(150), None)
    problem = Problem(
        design, Options(spike_rate=1000, prior_b=150), (2.0, 1.0), {}, design.response
    )
    start = State(np.zeros((150, 1)), np.array([0.01]), np.ones(1))
    large = np.abs(Sampler(problem).advance(start, 4000, rng).coefficients[:, :4, 0]) > 0.02
    np.testing.assert_allclose(large.mean(axis=0), 0.5, atol=0.06)


def test_seed_not_threads_decides_the_draws(pairs, idata):
    serial = bv.fit(pairs.data, threads=1).sample()
    xr.testing.assert_equal(serial.posterior["R"], idata.posterior["R"])


def test_compact_storage_loses_no_summary(fit, idata, monkeypatch):
    monkeypatch.setattr(recorder, "DRAW_BUDGET", 1e6)
    compact = fit.sample()
    assert set(compact.posterior["equation"].values) == {
        names[0] for names in fit.relations["adjusts"]
    }
    xr.testing.assert_equal(compact.posterior["rank"], idata.posterior["rank"])
    xr.testing.assert_equal(compact.posterior_summary["R_mean"], idata.posterior_summary["R_mean"])
    np.testing.assert_allclose(
        *(bv.check_posterior(fit, one)["observed"] for one in (compact, idata)), atol=0.002
    )
    assert list(fit.sample(keep=["y4"]).posterior["equation"]) == ["y4"]


def test_what_cannot_fit_is_refused_with_the_way_out(fit, monkeypatch):
    with pytest.raises(bv.InputError, match="GB.*fewer draws"):
        fit.sample(draws=10**10, keep="all")
    monkeypatch.setattr(memory, "available_bytes", lambda: 1000)
    for call, way in (
        (fit.irf, "shocks="),
        (lambda: fit.forecast(5), "fewer steps"),
        (fit.sample_relations, "fewer draws"),
    ):
        with pytest.raises(bv.InputError, match=way):
            call()


def test_chains_mix_between_correlated_spreads():
    data = bv.simulate("paper", n_series=10, rank=3, n_obs=200, random_seed=50_000).data
    assert bv.fit(data).sample().posterior.attrs["min_ess_bulk"] > 1000


def test_short_chains_warn(fit):
    with pytest.warns(bv.ConvergenceWarning, match="ESS"):
        fit.sample(20, 0, 2)


@pytest.mark.slow
def test_checks_pass_on_the_model_and_fail_off_it(fit, idata):
    assert bv.check_posterior(fit, idata)["ok"].all()
    for scenario, settings, word in (
        ("market", {}, "cross-correlation|tails"),
        ("lagged", {"k_ar_diff": 0}, "^autocorrelation"),
    ):
        wrong = bv.fit(bv.simulate(scenario, n_series=6, rank=1, n_obs=400).data, **settings)
        checks = bv.check_posterior(wrong, wrong.sample())
        assert not checks.loc[checks.index.str.contains(word), "ok"].any()
    with pytest.raises(bv.InputError, match="another fit"):
        bv.check_posterior(wrong, idata)


def test_a_spread_that_stops_reverting_is_flagged():
    rng = np.random.default_rng(1)
    spread = rng.standard_normal(800)
    for row in range(1, 800):
        spread[row] += (0.0 if row < 400 else 0.9) * spread[row - 1]
    trend = rng.standard_normal(800).cumsum()
    fit = bv.fit(np.c_[trend + spread, trend], rank=1, k_ar_diff=0)
    assert not bv.check_posterior(fit, fit.sample()).loc["reversion of r1 (first half)", "ok"]


def test_a_posterior_that_drops_a_weak_relation_says_so():
    fit = bv.fit(macrodata.load().data[["infl", "tbilrate"]], rank=1)
    with pytest.warns(bv.ModelWarning, match="median rank is 0, against the fit's 1. The spike"):
        assert (fit.sample().posterior["n_relations"] == 0).mean() > 0.5


def test_comparison():
    fit = bv.fit(bv.simulate("paper", n_series=10, rank=2, n_obs=200).data, method="algorithm2")
    with pytest.warns(bv.ModelWarning, match="overstates"):
        idata = fit.sample()
    result = bv.compare(fit, idata, ranks=pd.Series([0.0, 0.3, 0.7]))
    assert len(result.coefficients.query("inclusion > 0.99 and map_inclusion > 0.99")) >= 2
    for (equation, basis), row in result.coefficients.iterrows():
        place = {"equation": equation, "basis": basis}
        draws = idata.posterior["R"].sel(place)
        assert row["map"] == fit.idata.map_estimate["R"].sel(place)
        np.testing.assert_allclose(row[["low", "high"]], draws.quantile([0.05, 0.95]))
    for rank, row in result.ranks.iterrows():
        shares = [(fit.rank_draws == rank).mean(), (idata.posterior["n_relations"] == rank).mean()]
        np.testing.assert_allclose(row, shares)
    assert "conditional on a basis" in result.summary() and (result.seconds > 0).all()
    assert result.all_ranks()["rank posterior"].loc[[1, 2]].tolist() == [0.3, 0.7]
