"""Residuals, likelihood, standard errors and loadings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from map_em import Options, Terms
from map_em.methods import on_relations
from map_em.vecm.residuals import loading_errors
from map_em.vecm.system import Lags, System
from pm_bvecm.study.scenarios import run_vecm
from tests.helpers import autoregression

CODES = ["n", "co", "ci", "lo", "li", "colo", "coli", "cilo", "cili"]


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize(("rank", "lags", "seasons"), [(1, 0, 0), (1, 2, 4), (2, 1, 4), (4, 1, 0)])
def test_dense_results_equal_statsmodels(code, rank, lags, seasons):
    data = bv.simulate("paper", n_series=4, rank=2, n_obs=150).data.to_numpy() * [1, 30, 0.1, 2]
    exog = np.random.default_rng(0).standard_normal((151, 2)) if seasons else None
    terms = {"k_ar_diff": lags, "deterministic": code, "seasons": seasons, "exog": exog}
    ours = bv.fit(data, rank=rank, sparse=False, **terms)
    theirs = VECM(data, coint_rank=rank, **terms).fit()
    spreads = theirs._y_lag1.T @ np.vstack([theirs.beta, theirs.det_coef_coint])
    for found, expected in (
        (ours.residuals, theirs.resid),
        (ours.fitted, theirs.fittedvalues),
        (ours.cov, theirs.sigma_u),
        (ours.log_likelihood, theirs.llf),
        (ours.gamma.transpose("equation", "lag", "series").values.reshape(4, -1), theirs.gamma),
        (ours.spreads.iloc[lags:-1], spreads),
        (ours.stderr_alpha, theirs.stderr_alpha),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
    if rank < 4:  # statsmodels lays its values out by column, though it computes them by row
        expected = theirs.stderr_coint[rank:].ravel("F").reshape(-1, rank)[: 4 - rank]
        np.testing.assert_allclose(ours.stderr_beta[rank:], expected, rtol=1e-6)
    assert not ours.stderr_beta[:rank].any(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [True, False])
def test_standard_errors_are_the_spread_of_the_estimates(sparse):
    alpha, beta = [], []
    for seed in range(60):
        rng = np.random.default_rng([30, seed])
        c, d = rng.normal(size=(2, 400)).cumsum(axis=1) * [[1], [50]]
        a, b = c + autoregression(rng, 400, 0.6, 2), d + autoregression(rng, 400, 0.6, 100)
        fit = bv.fit(np.c_[a, b, c, d], rank=2, k_ar_diff=0, sparse=sparse, max_null_draws=24)
        order = fit.beta.iloc[0].abs().argsort().to_numpy()[::-1]
        cells = [
            frame.to_numpy()[rows, order]
            for frame, rows in ((fit.alpha, [0, 1]), (fit.beta, [2, 3]))
        ]
        alpha.append((cells[0] + 0.4) / fit.stderr_alpha.to_numpy()[[0, 1], order])
        beta.append((cells[1] + 1) / fit.stderr_beta.to_numpy()[[2, 3], order])
    np.testing.assert_allclose(np.std([alpha, beta], axis=1), 1, atol=0.35)


@pytest.mark.parametrize("method", ["calibrated", "algorithm1"])
def test_a_sparse_fit_adds_up(method):
    data = bv.simulate("lagged", n_series=30, rank=3, n_obs=200).data
    fit = bv.fit(data, method=method, k_ar_diff=2, deterministic="ci")
    changes, gamma = data.diff(), fit.gamma.values
    expected = data.shift() + fit.spreads.shift() @ fit.alpha.T
    expected += changes.shift(1).values @ gamma[0].T + changes.shift(2).values @ gamma[1].T
    np.testing.assert_allclose(fit.fitted, expected.iloc[3:])
    pd.testing.assert_frame_equal(fit.fitted + fit.residuals, data.iloc[3:])
    density = stats.multivariate_normal(cov=fit.cov).logpdf(fit.residuals).sum()
    assert fit.log_likelihood == pytest.approx(density)


def test_criteria_count_the_parameters(pairs):
    fit = bv.fit(pairs.data, rank=2, sparse=False, k_ar_diff=1, deterministic="coli")
    count = 6 * 2 + (6 - 2 + 1) * 2 + 6 + 6 * 6 + 21  # alpha, beta, constants, gamma, cov
    penalties = np.array([2, np.log(249), 2 * np.log(np.log(249))])
    expected = count * penalties - 2 * fit.log_likelihood
    np.testing.assert_allclose([fit.aic, fit.bic, fit.hqic], expected)
    assert np.argmin([bv.fit(pairs.data, rank=rank).bic for rank in range(3)]) == 2


def test_more_series_than_rows_have_no_likelihood():
    fit = bv.fit(bv.simulate(n_series=120, rank=1, n_obs=100, speed=0.8).data)
    with pytest.warns(bv.ModelWarning, match="singular"):
        assert np.isnan(fit.log_likelihood)
    assert 0 < fit.stderr_beta.max(axis=None) < np.inf


def test_loadings_are_least_squares_when_the_data_reject_zeros():
    rng = np.random.default_rng(31)
    shocks = rng.normal(size=(600, 1)) + 0.1 * rng.normal(size=(600, 5))
    levels, alpha = np.zeros((601, 5)), np.array([-0.2, 0.1, 0.15, -0.1, 0.2])
    for row, shock in enumerate(shocks):
        levels[row + 1] = levels[row] + alpha * (levels[row, 0] - levels[row, 1]) + shock
    fit = bv.fit(
        levels,
        rank=1,
        k_ar_diff=0,
        groups={"pair": ["y1", "y2"], **{n: [n] for n in ("y3", "y4", "y5")}},
    )
    expected = np.polyfit(fit.spreads["r1"].iloc[:-1], np.diff(levels, axis=0), 1)[0]
    np.testing.assert_allclose(fit.alpha["r1"], expected)


def _adjusting(seed, loadings, others, gamma=0.0):
    """Return a pair with these loadings on y1 - y2, and walks. All shocks correlate at 0.9."""
    rng, size = np.random.default_rng([34, seed]), 2 + others
    shocks = np.sqrt(0.9) * rng.normal(size=(500, 1)) + np.sqrt(0.1) * rng.normal(size=(500, size))
    alpha, beta = np.zeros((2, size, 1))
    alpha[:2, 0], beta[:2, 0] = loadings, [1, -1]
    return run_vecm(shocks, alpha, beta, gamma)


@pytest.mark.slow
@pytest.mark.parametrize("others", [0, 13])
@pytest.mark.parametrize("loadings", [(-0.5, -0.15), (-0.2, 0.15), (0.1, 0.45), (-0.35, 0.0)])
def test_intervals_for_loadings_cover_when_shocks_are_correlated(loadings, others):
    covered, beta = [], np.r_[1.0, -1.0, np.zeros(others)][:, None]
    for seed in range(200):
        system = System(_adjusting(seed, loadings, others), Terms(), Lags.uniform(0, 2 + others))
        vecm = on_relations(system, beta, Options(), pivots=np.array([0])).vecm
        errors = loading_errors(system, vecm)[:2, 0]
        covered.append(abs(vecm.alpha[:2, 0] - loadings) <= 1.96 * errors)
    assert np.mean(covered, axis=0).min() >= 0.9


def test_loadings_and_their_errors_are_those_of_each_equation_with_its_own_lags():
    levels = _adjusting(0, (-0.5, -0.15), 58, gamma=0.3)
    fit = bv.fit(levels, rank=1, k_ar_diff=2)
    assert fit.record.system.lags.own.all() and np.count_nonzero(fit.alpha) == 2
    changes, spread = np.diff(levels, axis=0), fit.spreads["r1"].to_numpy()[2:-1]
    for series, own in enumerate(changes.T[:2]):
        theirs = OLS(own[2:], np.c_[spread, own[1:-1], own[:-2], np.ones(len(spread))]).fit()
        error = theirs.bse[0] * np.sqrt(theirs.df_resid / theirs.nobs)
        assert fit.alpha.iloc[series, 0] == pytest.approx(theirs.params[0])
        assert fit.stderr_alpha.iloc[series, 0] == pytest.approx(error)


def test_a_zero_does_not_shift_the_loading_on_a_related_spread():
    for seed in range(10):
        rng = np.random.default_rng([35, seed])
        alpha, beta = np.zeros((2, 20, 2))
        alpha[:3], beta[:3] = [[-0.3, 0.08], [0, -0.3], [0, 0]], [[1, 0], [0, 1], [-1, -1]]
        levels = run_vecm(rng.normal(size=(400, 20)), alpha, beta, 0.0)
        fit = bv.fit(levels, beta=[{"y1": 1, "y3": -1}, {"y2": 1, "y3": -1}], k_ar_diff=0)
        for series, own in enumerate(np.diff(levels, axis=0).T[:3]):
            theirs = OLS(own, np.c_[fit.spreads[:-1], np.ones(len(own))]).fit()
            ours = fit.alpha.iloc[series].to_numpy()
            assert (abs(ours - theirs.params[:2]) <= 0.51 * theirs.bse[:2])[ours != 0].all()


@pytest.mark.slow
def test_price_discovery_lies_inside_its_own_interval():
    for seed in range(4):
        shares = bv.fit(_adjusting(seed, (-0.5, -0.15), 0)).price_discovery().loc["component share"]
        assert shares["estimate"].between(shares["low"], shares["high"]).all()


def test_a_stranger_that_jumps_with_the_spread_does_not_adjust_to_it():
    rng = np.random.default_rng(32)
    shocks, spread = rng.normal(size=(800, 100)), autoregression(rng, 800, 0.7, 0.1)
    shocks[spread.argmax() + 1, 7] += 400
    shocks[spread.argmin() + 1, 7] -= 400
    panel = pd.DataFrame(shocks.cumsum(axis=0))
    panel[0] = panel[1] + spread
    fit = bv.fit(panel, rank=1)
    assert set(fit.alpha.index[fit.alpha["r1"] != 0]) <= {0, 1}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped", "ignore:The chains", "ignore:The spreads of")
@pytest.mark.parametrize("code", ["co", "ci"])
def test_treasury_loadings_agree_with_the_posterior(real_data, code):
    yields = bv.clean(bv.read_panel(real_data / "treasury_yields.csv"), resample="monthly")
    fit = bv.fit(yields, deterministic=code, level=0.05)
    robust = fit.sample_relations(errors="volatile").posterior["alpha"]  # it weighs rows otherwise
    errors = np.hypot(robust.std(["chain", "draw"]), fit.stderr_alpha.values)
    assert (abs(fit.alpha.values - robust.mean(["chain", "draw"])) < 4 * errors).all()
    draws = fit.sample_relations(errors="normal").posterior["alpha"]
    distances = (fit.alpha.values - draws.mean(["chain", "draw"])) / draws.std(["chain", "draw"])
    assert fit.rank and abs(distances).max() < 3


def test_a_posterior_that_closes_a_noisy_spread_too_fast_says_so():
    rng = np.random.default_rng(33)
    trend, slow = rng.normal(size=2000).cumsum(), autoregression(rng, 2000, 0.96, 0.3)
    fit = bv.fit(np.c_[trend, trend + slow + rng.normal(0, 0.5, 2000)], rank=1, k_ar_diff=0)
    kept = slow.var() / (slow.var() + 0.25)  # the autocorrelation is kept * 0.96 ** lag
    assert fit.relations["half_life"].item() == pytest.approx(
        np.log(0.5 / kept) / np.log(0.96), rel=0.3
    )
    with pytest.warns(bv.ModelWarning, match="'r1' close more slowly"):
        fit.sample_relations(500, 2)


def test_the_notebook_shows_tables_in_which_names_stay_text(pairs):
    names = ["<b>a</b>", "$x$", "c&d", "<i>", "$e", "f$"]
    fit = bv.fit(pairs.data.set_axis(names, axis=1))
    page = fit._repr_html_()
    assert page.count("<table") == 2 and "<b>" not in page and "<i>" not in page
    assert "&lt;" in page and f"{fit.stderr_alpha.loc['c&d', 'r1']:.2g}" in page
