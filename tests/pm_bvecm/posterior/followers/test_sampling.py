import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pm_bvecm as bv
from pm_bvecm.posterior.draws.reading import read_draws
from pm_bvecm.support.compat import arviz, container, groups_of
from tests.calibration import followers_p_values
from tests.helpers import following, short_chains

DRAWS, RUN = ["chain", "draw"], {"draws": 100, "chains": 2, "tune": 60}


@pytest.fixture(scope="module")
def fit():
    return bv.fit(following())


@pytest.fixture(scope="module")
def joint(fit):
    return fit.sample_joint(**RUN)


@pytest.fixture(scope="module")
def held(fit):
    return fit.sample_relations(**RUN)


@short_chains
def test_the_posterior_finds_the_rank_and_the_speeds(joint):
    posterior = joint.posterior
    chances = posterior["included"].mean(DRAWS).to_series()
    assert (chances[:24] == 1).all() and (chances[24:] < 0.2).all() and len(chances) == 28
    assert posterior["rank"].median() == 23 == posterior["rank"].min()
    assert posterior["speed"][..., :24].mean() == pytest.approx(0.3, abs=0.04)
    assert posterior["gap_sigma"].mean() == pytest.approx(0.5, abs=0.04)


@short_chains
def test_every_draw_is_a_stable_vecm_of_its_rank(fit, joint):
    draws = read_draws(fit.record, joint).written_out(fit.record.vecm)
    pi = draws.matrices.alpha
    assert (np.linalg.matrix_rank(pi, 1e-9) == joint.posterior["rank"].values.ravel()).all()
    *_, far = draws.dynamics.responses(np.tile(np.eye(30), (len(draws), 1, 1)), 300)
    assert abs(far).max() < 10


@short_chains
@pytest.mark.parametrize("which", ["joint", "held"])
def test_whole_matrices_give_the_same_residuals_and_responses(fit, which, request):
    draws = read_draws(fit.record, request.getfixturevalue(which))[:5]
    whole, impact = draws.written_out(fit.record.vecm), np.tile(np.eye(30), (5, 1, 1))
    np.testing.assert_allclose(draws.residuals(200), whole.residuals(200), atol=1e-8)
    *_, expected = whole.dynamics.responses(impact, 6)
    *_, transposed = draws.dynamics.transposed().responses(impact, 6)
    np.testing.assert_allclose(transposed.mT, expected, atol=1e-10)


@short_chains
def test_the_factors_respond_as_their_own_vecm_says(fit, joint):
    dynamics = read_draws(fit.record, joint)[:5].dynamics
    impact = np.random.default_rng(0).normal(size=(5, 30, 1))
    *_, of_series = dynamics.responses(impact, 10)
    *_, of_core = dynamics.core.responses(dynamics.to_core.T @ impact, 10)
    np.testing.assert_allclose(dynamics.to_core.T @ of_series, of_core, atol=1e-9)


@short_chains
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
@pytest.mark.parametrize(
    ("rows", "left_out"),
    [(slice(121, 408), [1, 6, 9, 10, 12, 18, 24, 28, 29, 31]), (slice(303, 573), [8, 14, 24])],
)
def test_bands_on_a_smooth_curve_are_as_wide_as_its_changes(real_data, rows, left_out):
    curve = bv.read_panel(real_data / "panels/euro_yields_ecb.csv")[rows]
    fit = bv.fit(curve.drop(columns=curve.columns[left_out]))
    paths = fit.forecast(12, posterior=fit.sample_joint(**RUN))
    low, high = paths.quantile([0.05, 0.95], DRAWS).to_numpy()
    of_a_walk = 3.29 * np.sqrt(np.arange(1, 13))[:, None] * fit.data.diff().std().to_numpy()
    assert fit.factors is not None and ((high - low) / of_a_walk).max() < 2


@short_chains
def test_forecasts_follow_the_true_model(fit, joint):
    paths = fit.forecast(60, posterior=joint)
    factors = paths.values @ fit.factors["weights"].values
    gaps = paths.values - factors @ fit.factors["loadings"].values.T
    past = fit.data - fit.factors["values"].values @ fit.factors["loadings"].values.T
    np.testing.assert_allclose(gaps[:, :, -1, :24].mean((0, 1)), past.mean()[:24], atol=0.35)
    assert gaps[:, :, -1, :24].std((0, 1)).mean() == pytest.approx(0.5 / 0.51**0.5, rel=0.15)
    assert gaps[:, :, -1, 24:28].std((0, 1)).mean() == pytest.approx(0.5 * 60**0.5, rel=0.25)
    ratios = paths.isel(step=0).std(DRAWS) / fit.residuals.std().to_numpy()
    assert ratios.mean() == pytest.approx(1, abs=0.15)


@short_chains
def test_new_rows_fall_within_their_bands(fit, joint):
    data, inside = following(340), []
    for row in range(302, 341, 2):
        paths = fit.apply(data[:row]).forecast(1, posterior=joint)
        low, high = paths.quantile([0.05, 0.95], DRAWS).values[:, 0]
        inside.append((low < data.iloc[row]) & (data.iloc[row] < high))
    assert 0.8 < np.mean(inside) < 0.97


@short_chains
def test_held_relations_are_the_fits(fit, held):
    posterior = held.posterior
    np.testing.assert_allclose(posterior["beta"].mean(DRAWS), fit.beta, atol=0.03)
    lives = bv.summarize_relations(held).xs("half-life", level="quantity")["median"]
    assert lives.median() == pytest.approx(1.94, rel=0.15)
    transitory = fit.common_trends(posterior=held)["transitory"]
    assert np.corrcoef(transitory["median"]["y0"], transitory["estimate"]["y0"])[0, 1] > 0.9


@short_chains
def test_the_log_likelihood_is_near_that_of_the_whole_normal_vecm(fit):
    idata = fit.sample_relations(20, 1, errors="normal")
    draws = read_draws(fit.record, idata)[:1]
    whole = stats.multivariate_normal(cov=draws.errors.covariance.matrix()[0])
    ours = idata.log_likelihood["changes"][0, 0].sum("series")
    assert ours.mean() == pytest.approx(
        whole.logpdf(draws.residuals(draws.n_obs)[0]).mean(), abs=0.2
    )


@short_chains
def test_a_stored_posterior_forecasts_the_same(fit, joint, tmp_path):
    joint.to_netcdf(tmp_path / "draws.nc")
    again = arviz().from_netcdf(tmp_path / "draws.nc")
    assert fit.forecast(3, posterior=again).equals(fit.forecast(3, posterior=joint))
    assert (
        len(arviz().summary(joint, var_names=["rank", "included", "loading"], kind="stats")) == 57
    )


@short_chains
def test_another_rank_does_not_change_the_joint_posterior(joint):
    other = bv.fit(following(), rank=0)
    assert other.sample_joint(**RUN).posterior["speed"].equals(joint.posterior["speed"])
    assert other.rank_posterior().idxmax() == 23


def _with_gaps():
    data = following()
    data.iloc[:40, 0] = data.iloc[150:160, 1] = data.iloc[-3:, [2, 24, 29]] = np.nan
    return data


@short_chains
@pytest.mark.parametrize("method", ["sample_joint", "sample_relations"])
def test_unobserved_cells_are_drawn_around_the_truth(method):
    data = _with_gaps()
    fit = bv.fit(data, gaps="model")
    idata = getattr(fit, method)(**RUN)
    assert fit.rank == 23 and not fit.factors["weights"][:3].any()
    levels = idata.latent["levels"]
    z = ((levels.mean(DRAWS) - following().values) / levels.std(DRAWS)).values[data.isna()]
    assert 0.6 < np.sqrt((z**2).mean()) < 1.4
    assert levels.std(DRAWS).values[10:40, 0].mean() == pytest.approx(0.7, rel=0.3)
    assert np.isfinite(fit.forecast(2, posterior=idata)).all()


@short_chains
def test_the_pymc_twin_gives_the_results_of_the_samplers_draws():
    data = following().iloc[:, :24]
    fit = bv.fit(data, deterministic="coli", seasons=2)
    idata = fit.sample_relations(8, 1, tune=20, errors="normal")
    names = ["speed", "trend_loadings", "gap_outside", "gap_inside", "gap_sigma"]
    with bv.build_relations_model(fit, errors="normal"):
        posterior = groups_of(idata)["posterior"]
        found = pm.compute_deterministics(posterior, var_names=names, progressbar=False)
        likelihood = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)
    for name in names:
        np.testing.assert_allclose(found[name], posterior[name], rtol=1e-7, atol=1e-9)

    one, order = posterior.isel(chain=0, draw=0), posterior.sizes["lag"]
    levels, factors = data.values, fit.factors["values"].values
    changes, factor_changes = np.diff(levels, axis=0), np.diff(factors, axis=0)
    gap_changes = changes - factor_changes @ fit.factors["loadings"].values.T
    terms, rows = fit.record.system.terms, np.arange(order + 1, len(data))
    gaps = levels[rows - 1] - factors[rows - 1] @ one["trend_loadings"].values.T
    mean = factor_changes[rows - 1] @ one["impact"].values.T - one["speed"].values * gaps
    mean += factor_changes[rows - 2] @ one["factor_lag"].values.T
    mean += terms.outside(rows) @ one["gap_outside"].values
    mean += terms.inside(rows) @ one["gap_inside"].values
    for lag, gamma in enumerate(one["gap_gamma"].values, 1):
        mean += gamma * gap_changes[rows - 1 - lag]
    expected = stats.norm.logpdf(changes[rows - 1], mean, one["gap_sigma"].values)
    np.testing.assert_allclose(likelihood["changes"][0, 0], expected, atol=1e-6)


@short_chains
@pytest.mark.slow
def test_nuts_on_the_twin_with_gaps_agrees_with_gibbs():
    data = _with_gaps().iloc[140:, :14]
    fit = bv.fit(data, gaps="model", k_ar_diff=1)
    gibbs = fit.sample_relations(400, 2, errors="normal")
    nuts = fit.sample_relations(150, 1, tune=200, errors="normal", sampler="nuts")
    for group, name in [("posterior", "speed"), ("posterior", "impact"), ("latent", "levels")]:
        ours, theirs = (groups_of(x)[group][name] for x in (gibbs, nuts))
        assert (abs(ours.mean(DRAWS) - theirs.mean(DRAWS)) <= 0.5 * ours.std(DRAWS) + 1e-9).all()


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_the_twins_prior_draws_serve_responses():
    fit = bv.fit(_with_gaps(), gaps="model")
    with bv.build_relations_model(fit, name="panel") as model:
        assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
        groups = groups_of(
            pm.sample_prior_predictive(4, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"})
        )
    idata = container({"posterior": groups["prior"], "constant_data": groups["constant_data"]})
    assert fit.irf(1, posterior=idata).shape == (1, 4, 2, 30, 30)


@pytest.mark.parametrize("errors", ["normal", pytest.param("separate", marks=pytest.mark.slow)])
def test_the_equations_sampler_is_calibrated(errors):
    p_values = followers_p_values(errors, replications=600, thin=20, seed=0)
    assert len(p_values) >= 12 and p_values.min() > 0.01 / len(p_values)


@short_chains
def test_a_gap_keeps_its_variance_where_few_series_make_a_factor():
    rng = np.random.default_rng(0)
    trends = rng.normal(size=(400, 4)).cumsum(axis=0)
    fit = bv.fit(np.repeat(trends, 4, axis=1) + rng.normal(0, 0.3, (400, 16)))
    idata = fit.sample_relations(300, 2, errors="normal")
    paths = fit.forecast(1, posterior=idata).values
    assert (paths[..., ::4] - paths[..., 1::4]).std((0, 1)).mean() == pytest.approx(
        0.18**0.5, rel=0.06
    )
    covariance = read_draws(fit.record, idata)[:2].errors.covariance
    root = covariance.errors_from(np.tile(np.eye(covariance.n_shocks), (2, 1, 1)))
    np.testing.assert_allclose(root @ root.mT, covariance.matrix(), atol=1e-10)
    np.testing.assert_allclose((root**2).sum(axis=2), covariance.variances())
    np.testing.assert_allclose(
        covariance.effects_of_shocks(np.tile(np.eye(16), (2, 1, 1))), root.mT, atol=1e-10
    )
