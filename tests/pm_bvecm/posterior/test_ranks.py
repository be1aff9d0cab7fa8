import numpy as np
import pandas as pd
import pytest
from scipy import special

import pm_bvecm as bv
from pm_bvecm.posterior import ranks as module


def brute_force(levels, count, rng):
    """Average each rank's likelihood over draws from the prior of docs/method.md.

    Given the relations and the drift's scale, the changes are matrix Student-t.
    """
    changes, before = np.diff(levels, axis=0), levels[:-1]
    n_obs, size = changes.shape
    regressors = np.c_[np.ones(n_obs), before]
    residuals = changes - regressors @ np.linalg.lstsq(regressors, changes)[0]
    values, vectors = np.linalg.eigh(np.cov(changes.T, bias=True))
    parts = changes, before - before[0], residuals
    changes, before, residuals = (x @ vectors / np.sqrt(values) for x in parts)
    in_prior = (size + 2) * residuals.T @ residuals / (n_obs - size - 1)
    evidence = []
    for rank in range(size + 1):
        beta = rng.standard_normal((count, size, rank))
        beta /= np.linalg.norm(beta, axis=1, keepdims=True)
        speeds = np.exp(rng.uniform(*np.log(1 - 0.5 ** (1 / np.array([5, 0.3]))), (count, 1, rank)))
        sizes = 1.2 * rng.lognormal(0, 0.6, speeds.shape) / np.sqrt(size)
        alpha = speeds * (sizes * rng.standard_normal(beta.shape) - beta)
        spreads = before @ beta + rng.standard_t(4, speeds.shape) / np.sqrt(speeds * (2 - speeds))
        centred = spreads - spreads.mean(axis=1, keepdims=True)
        centred /= np.linalg.norm(centred, axis=1, keepdims=True)
        apart = np.linalg.det(beta.mT @ beta) ** 3
        stable = (abs(1 + np.linalg.eigvals(beta.mT @ alpha)) < 1).all(axis=1)
        prior = apart / apart.mean() * np.linalg.det(centred.mT @ centred) * stable
        errors, drift = changes - spreads @ alpha.mT, (0.2 * rng.lognormal(0, 1.2, count)) ** 2
        sums, rows = errors.sum(axis=1, keepdims=True), 1 + n_obs * drift
        squares = in_prior + errors.mT @ errors - (drift / rows)[:, None, None] * sums.mT @ sums
        fits = -(size * np.log(rows) + (n_obs + size + 2) * np.linalg.slogdet(squares)[1]) / 2
        evidence.append(special.logsumexp(fits, b=prior) - rank * 0.7 * size**3 / n_obs)
    return special.softmax(evidence)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "rank", "seed"), [(2, 1, 1), (2, 0, 5), (3, 1, 3)])
def test_it_matches_brute_force_integration(size, rank, seed):
    levels = bv.simulate("small", n_series=size, rank=rank, n_obs=20, random_seed=seed).data
    fit = bv.fit(levels, rank=0, k_ar_diff=0)
    drawn = fit.sample_joint(errors="normal").posterior["rank"].to_numpy().ravel()
    expected = brute_force(levels.to_numpy(), 300_000, np.random.default_rng(seed))
    assert np.sort(expected)[-2] > 0.15  # or any answer near certainty would pass
    np.testing.assert_allclose(np.bincount(drawn, minlength=size + 1) / 4000, expected, atol=0.035)
    np.testing.assert_allclose(fit.rank_posterior(errors="normal"), expected, atol=0.045)


@pytest.fixture(scope="module")
def data():
    return bv.simulate("small", n_series=3, rank=1, n_obs=100, random_seed=2).data


@pytest.mark.slow
@pytest.mark.parametrize("code", ["co", "ci", "coli", "colo", "cili"])
def test_units_order_and_the_fits_own_rank_do_not_matter(data, code):
    terms = {"k_ar_diff": 1, "deterministic": code}
    plain = bv.fit(data, rank=0, **terms).rank_posterior()
    mixed = (data * [1e4, 1, 1e-3] - [7, 9e4, 0]).iloc[:, ::-1]
    other = bv.fit(mixed, rank=2, sparse=False, **terms).rank_posterior(random_seed=1)
    errors = np.hypot(plain.attrs["standard_error"], other.attrs["standard_error"])
    assert (abs(plain - other) <= 4 * errors + 0.01).all() and plain.sum() == pytest.approx(1)
    log_prior = -0.7 * 3**3 / (len(data) - 2) * np.arange(4)
    expected = special.softmax(plain.attrs["log_bayes_factor"] + log_prior)
    np.testing.assert_allclose(plain, expected, atol=0.001)


@pytest.mark.slow
def test_its_standard_error_is_the_scatter_over_seeds(data):
    fit = bv.fit(data.iloc[:50], k_ar_diff=0)
    runs = [fit.rank_posterior(random_seed=seed) for seed in range(12)]
    stated = np.mean([run.attrs["standard_error"] for run in runs], axis=0)
    assert 0.6 < np.linalg.norm(pd.DataFrame(runs).std()) / np.linalg.norm(stated) < 1.6
    assert runs[3].equals(
        bv.fit(data.iloc[:50], k_ar_diff=0, threads=1).rank_posterior(random_seed=3)
    )


@pytest.mark.parametrize("code", ["n", "li", "coli"])
def test_terms_inside_the_relations_are_allowed_for(code):
    walk, spread = np.random.default_rng(0).standard_normal((2, 150))
    levels = np.c_[walk.cumsum(), walk.cumsum() + spread + 0.2 * np.arange(150) * (code != "n")]
    assert bv.fit(levels, deterministic=code, k_ar_diff=0).rank_posterior()[1] > 0.7


def test_a_slow_relation_shows_best_under_a_prior_that_expects_one():
    fit = bv.fit(bv.simulate(n_series=2, rank=1, n_obs=1500, speed=0.03).data)
    default, fast = (fit.rank_posterior(bv.Priors(half_life=x)) for x in (None, (0.5, 2)))
    assert default[1] > 0.9 and fast[0] > 0.9


@pytest.mark.slow
def test_sensitivity_repeats_it_under_the_priors_that_it_names(data):
    fit = bv.fit(data, k_ar_diff=1)
    table = fit.rank_sensitivity()
    assert len(table) == 12 and table.loc["as given"].equals(fit.rank_posterior())
    assert table.loc["loading_scale=3"].equals(fit.rank_posterior(bv.Priors(loading_scale=3)))
    assert table.loc["half_life=(0.3, 15)", 2] > table.loc["half_life=(0.3, 1.67)", 2]
    assert table.loc["k_ar_diff=0"].equals(bv.fit(data, k_ar_diff=0).rank_posterior())
    assert table.loc["errors=volatile"].equals(fit.rank_posterior(errors="volatile"))
    with pytest.raises(bv.InputError, match="this fit's"):
        bv.compare(fit, fit.sample(), ranks=bv.fit(data.iloc[5:]).rank_posterior())
    bars = bv.plots.rank_posterior(table).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], table.iloc[0])


def test_many_series_get_it_from_the_shortlist():
    data = bv.simulate("market", n_series=20, rank=3, n_obs=300).data
    found = bv.fit(data, rank=0).rank_posterior()
    assert found[3] > 0.7 and "may be higher" in found.attrs["note"]
    with pytest.raises(bv.InputError, match="over 12 series"):
        bv.fit(data).rank_sensitivity()


def test_one_lag_more_or_less_hardly_matters(real_data):
    data = bv.read_panel(real_data / "economies" / "lutkepohl_e6.csv")
    found = [bv.fit(data, k_ar_diff=order).rank_posterior() for order in (2, 3, 4)]
    assert pd.DataFrame(found).agg(np.ptp).max() < 0.15


def test_a_summary_gives_the_probabilities_once_and_keeps_them(data, monkeypatch):
    fit = bv.fit(data)
    first = str(fit.summary())
    monkeypatch.setattr(module, "batches", None)
    ranks = fit.rank_posterior()
    assert f"{ranks[1]:.2f} for rank 1" in first and str(fit.summary()) == first
    ranks[:] = 0
    assert fit.rank_posterior().sum() == pytest.approx(1)
    assert "probability" not in bv.fit(data, rank=1).summary()
    assert "rank_posterior() gives" in bv.fit(bv.simulate(n_series=10, rank=1).data).summary()
