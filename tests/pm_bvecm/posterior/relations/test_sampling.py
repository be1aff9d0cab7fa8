import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from pm_bvecm.posterior.draws.reading import read_draws
from pm_bvecm.posterior.gibbs.start import Start
from pm_bvecm.posterior.relations import specification
from pm_bvecm.study.scenarios import run_vecm
from tests.helpers import TEXTBOOKS, short_chains

DRAWS = ["chain", "draw"]
#: The default prior shrinks the lags, so it takes this to come close to maximum likelihood.
VAGUE = bv.Priors(lag_scale=1)


@pytest.mark.slow
@short_chains
@pytest.mark.parametrize(("code", "lags"), [("ci", 1), ("coli", 0), ("cili", 2), ("n", 0)])
def test_posterior_centres_on_maximum_likelihood_with_its_standard_errors(code, lags):
    data = bv.simulate("paper", n_series=3, rank=1, n_obs=1500).data * [100, 1, 0.01]
    data += [5000, -20, 3] if code != "n" else 0
    terms = {"k_ar_diff": lags, "deterministic": code, "seasons": 4}
    fit, vague = (
        bv.fit(data, rank=1, sparse=False, **terms),
        VAGUE,
    )
    posterior = fit.sample_relations(600, 2, priors=vague).posterior
    theirs = VECM(data.to_numpy(), coint_rank=1, **terms).fit()
    pairs = [
        (posterior["alpha"], theirs.alpha, theirs.stderr_alpha),
        (posterior["beta"][:, :, 1:], theirs.beta[1:], theirs.stderr_beta[1:]),
    ]
    pairs.append((posterior["outside"], theirs.det_coef.T, theirs.stderr_det_coef.T))
    if "i" in code:
        pairs.append((posterior["inside"], theirs.det_coef_coint, theirs.stderr_det_coef_coint))
    if lags:
        pairs.append(
            (posterior["gamma"].isel(lag=0), theirs.gamma[:, :3], theirs.stderr_gamma[:, :3])
        )
    for draws, estimate, error in pairs:
        assert (np.abs(draws.mean(DRAWS) - estimate) < 0.25 * draws.std(DRAWS)).all()
        if "outside" not in draws.name:  # statsmodels leaves beta's uncertainty out of those
            np.testing.assert_allclose(draws.std(DRAWS), error, rtol=0.15)
    np.testing.assert_allclose(
        np.diag(posterior["cov"].mean(DRAWS)), np.diag(theirs.sigma_u), rtol=0.03
    )


@pytest.mark.slow
@short_chains
def test_factor_form_recovers_covariance_and_own_lags():
    rng, none = np.random.default_rng(0), np.zeros(60)
    loadings, gamma = rng.uniform(0.5, 1.2, 60), rng.uniform(0.1, 0.5, 60)
    shocks = rng.standard_normal((400, 60)) + rng.standard_normal((400, 1)) * loadings
    alpha, beta = none.copy(), none.copy()
    alpha[0], beta[:2] = -0.4, [1, -1]
    levels = run_vecm(shocks, alpha[:, None], beta[:, None], gamma)
    fit = bv.fit(levels)
    idata = fit.sample_relations(300, 2)
    posterior = idata.posterior
    assert posterior.sizes["factor"] == 1 and list(posterior["core"]) == ["y1", "y2"]
    scores = (posterior["gamma"].mean(DRAWS)[0] - gamma) / posterior["gamma"].std(DRAWS)[0]
    assert 0.7 < scores.std() < 1.3 and abs(scores.mean()) < 0.5
    errors = read_draws(fit.record, idata).errors
    implied = errors.covariance.matrix().mean(axis=0)
    assert np.abs(implied - np.cov(shocks.T)).mean() < 0.06
    drawn = errors.replicate(rng, 100).reshape(-1, 60)
    assert np.abs(np.cov(drawn.T) - implied).max() < 0.05
    shares = fit.fevd(3, kind="orthogonalised", responses=["y1", "y9"], posterior=idata)
    np.testing.assert_allclose(shares.sum("shock"), 1)
    model = bv.build_relations_model(fit)
    assert {"weights", "own_lags", "factor_loadings", "outer_variance"} < set(model.named_vars)


@pytest.mark.slow
@short_chains
def test_factors_keep_their_size_with_more_series_than_rows():
    data = bv.simulate("market", n_series=300, rank=0, n_obs=150).data
    fit, weights = bv.fit(data, k_ar_diff=0), 1 / data.diff().std().to_numpy()
    paths = fit.forecast(1, posterior=fit.sample_relations(500, 2, errors="normal"))
    assert (paths.to_numpy() @ weights).std() == pytest.approx((data.diff() @ weights).std(), 0.08)


@pytest.mark.slow
@short_chains
def test_intervals_cover():
    ranks = []
    for seed in range(60):
        truth = bv.simulate("pairs", n_series=3, rank=1, n_obs=205, random_seed=seed)
        fit = bv.fit(truth.data.iloc[:-5], rank=1)
        idata = fit.sample_relations(100, 1, tune=20)
        pivot = fit.beta.index[fit.beta["r1"] == 1][0]
        partner = truth.beta.index[truth.beta[0] != 0].drop(pivot)[0]
        weight = truth.beta[0][partner] / truth.beta[0][pivot]
        paths = fit.forecast(5, posterior=idata).sel(step=5, series=pivot)
        ranks.append(
            [
                (idata.posterior["beta"].sel(series=partner) < weight).mean(),
                (paths < truth.data[pivot].iloc[-1]).mean(),
            ]
        )
    assert all(stats.kstest(column, "uniform").pvalue > 0.01 for column in np.array(ranks).T)


def test_relations_are_normalised_on_a_member_and_summarised(fit, relations):
    assert ((relations.posterior["beta"] == 1).all(DRAWS).sum("series") == 1).all()
    table = bv.summarize_relations(relations)
    for (relation, _, series), row in table.xs("hedge ratio", level=1, drop_level=False).iterrows():
        assert row["low"] < -fit.beta.loc[series, relation] < row["high"]
    lives = table.xs("half-life", level=1)
    assert (lives["low"].values < fit.relations["half_life"].values).all()
    assert (fit.relations["half_life"].values < lives["high"].values).all()


@short_chains
def test_relations_too_dense_to_sample_are_held_aloud():
    fit = bv.fit(
        bv.simulate("paper", n_series=50, rank=1, n_obs=110).data, method="algorithm1", rank=1
    )
    with pytest.warns(bv.ModelWarning, match="held at their estimates"):
        assert not specification.specify(
            Start.observed(fit.record), "normal", bv.Priors()
        ).free.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTBOOKS)
def test_chains_mix_on_the_textbook_data(real_data, name):
    series, settings = TEXTBOOKS[name]
    data = bv.read_panel(real_data / "textbook" / f"{name}.csv")[series.split()]
    fit = bv.fit(data, rank=1, sparse=False, **settings)
    assert fit.sample_relations().posterior.attrs["min_ess_bulk"] > 1000
    posterior = fit.sample_relations(priors=VAGUE).posterior
    for name in ("alpha", "beta"):
        low, high = posterior[name].quantile([0.2, 0.8], DRAWS).to_numpy()
        assert ((low <= getattr(fit, name)) & (getattr(fit, name) <= high)).all(axis=None)


@pytest.mark.slow
def test_an_identity_does_not_stall_the_chains():
    data = bv.simulate(n_series=4, rank=1).data
    fit = bv.fit(data.assign(total=(data["y1"] + data["y2"] + data["y3"]).round(2)))
    posterior = fit.sample_relations().posterior
    assert fit.rank == 2 and posterior.attrs["min_ess_bulk"] > 1000
    weights = posterior["beta"].sel(relation="r1", series=["y1", "y2", "y3", "total"])
    np.testing.assert_allclose(abs(weights).median(DRAWS), 1, atol=0.003)


@pytest.mark.slow
@short_chains
def test_a_half_life_beyond_the_sample_is_finite_only_in_the_draws():
    fit = bv.fit(bv.simulate(n_series=2, rank=0, n_obs=60, random_seed=1).data, rank=1)
    idata = fit.sample_relations(priors=bv.Priors(half_life=(30, 300)))
    assert idata.posterior["half_life"].max() == fit.n_obs
    assert bv.summarize_relations(idata)["high"].iloc[-1] == np.inf
