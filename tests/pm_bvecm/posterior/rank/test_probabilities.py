import numpy as np
import pandas as pd
import pytest
from scipy import special

import pm_bvecm as bv
from pm_bvecm.posterior.rank import marginal
from pm_bvecm.posterior.rank.many import independent_pairs
from tests.calibration import prior_system, prior_trial


def brute_force(levels, count, rng):
    """Average each rank's likelihood over draws from the prior of docs/method.md.

    Given beta, the speeds, the means and the drift's scale, the changes are matrix Student-t. That
    density is written here with its T by T covariance, in the data's own order of rows.
    """
    changes, before = np.diff(levels, axis=0), levels[:-1]
    n_obs, size = changes.shape
    regressors = np.c_[np.ones(n_obs), before]
    residuals = changes - regressors @ np.linalg.lstsq(regressors, changes)[0]
    values, vectors = np.linalg.eigh(residuals.T @ residuals / (n_obs - size - 1))
    changes, before = (x @ vectors / np.sqrt(values) for x in (changes, before - before[0]))
    evidence = []
    for rank in range(size + 1):
        beta = np.linalg.qr(rng.standard_normal((count, size, size)))[0][:, :, :rank]
        limits = np.log(1 - 0.5 ** (1 / np.array([8, 0.3])))
        speeds = np.exp(rng.uniform(*limits, (count, 1, rank)))
        spreads = before @ beta + rng.standard_t(4, speeds.shape) / np.sqrt(speeds * (2 - speeds))
        drift = 0.2 * np.exp(rng.standard_normal((count, 1, 1)))
        errors = changes + (spreads * speeds) @ beta.mT
        rows = np.eye(n_obs) + drift**2 + 0.64 / size * (spreads * speeds**2) @ spreads.mT
        squares = errors.mT @ np.linalg.solve(rows, errors)
        fits = -(size * np.linalg.slogdet(rows)[1] + n_obs * np.linalg.slogdet(squares)[1]) / 2
        evidence.append(special.logsumexp(fits))
    return special.softmax(evidence)


@pytest.mark.parametrize(("size", "rank", "seed"), [(2, 1, 1), (2, 2, 4), (3, 1, 2)])
def test_it_matches_brute_force_integration(size, rank, seed):
    rng = np.random.default_rng(seed)
    levels = prior_system(rng, rank, size, n_obs=20)
    found = bv.fit(levels, rank=0, k_ar_diff=0).rank_posterior(errors="normal")
    expected = brute_force(levels, 60_000, rng)
    assert np.sort(expected)[-2] > 0.15  # or any answer near certainty would pass
    np.testing.assert_allclose(found, expected, atol=0.035)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_is_calibrated_on_draws_from_its_prior(monkeypatch):
    monkeypatch.setattr(marginal, "BUDGET", 1)
    chances, truth = map(np.array, zip(*map(prior_trial, range(40)), strict=True))
    # Each sum has mean zero if the probabilities are right.
    for weights in (chances, np.arange(4) + 0 * chances, chances == chances.max(1, keepdims=True)):
        surprise = (weights * (truth - chances)).sum(axis=1)
        assert abs(surprise.mean()) < 2.8 * surprise.std() / np.sqrt(len(surprise))
    assert chances[truth].mean() > 0.6


@pytest.fixture(scope="module")
def data():
    return bv.simulate("small", n_series=3, rank=1, n_obs=100, random_seed=2).data


@pytest.mark.parametrize("code", ["co", "ci", "coli", "colo", "cili"])
def test_units_order_and_the_fits_own_rank_do_not_matter(data, code):
    terms = {"k_ar_diff": 1, "deterministic": code}
    plain = bv.fit(data, rank=0, **terms).rank_posterior()
    mixed = (data * [1e4, 1, 1e-3] - [7, 9e4, 0]).iloc[:, ::-1]
    other = bv.fit(mixed, rank=2, sparse=False, **terms).rank_posterior(random_seed=1)
    errors = np.hypot(plain.attrs["standard_error"], other.attrs["standard_error"])
    assert (abs(plain - other) <= 4 * errors + 0.01).all() and plain.sum() == pytest.approx(1)
    np.testing.assert_allclose(plain, special.softmax(plain.attrs["log_bayes_factor"]))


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
    assert default[1] > 0.9
    assert default.attrs["log_bayes_factor"][1] > fast.attrs["log_bayes_factor"][1] + 3


def test_sensitivity_repeats_it_under_the_priors_that_it_names(data):
    fit = bv.fit(data, k_ar_diff=1)
    table = fit.rank_sensitivity()
    assert len(table) == 12 and table.loc["as given"].equals(fit.rank_posterior())
    assert table.loc["loading_scale=3"].equals(fit.rank_posterior(bv.Priors(loading_scale=3)))
    assert table.loc["half_life=(0.3, 24)", 2] > table.loc["half_life=(0.3, 2.67)", 2]
    assert table.loc["k_ar_diff=0"].equals(bv.fit(data, k_ar_diff=0).rank_posterior())
    assert table.loc["errors=volatile"].equals(fit.rank_posterior(errors="volatile"))
    with pytest.raises(bv.InputError, match="this fit's"):
        bv.compare(fit, fit.sample(), ranks=bv.fit(data.iloc[5:]).rank_posterior())
    bars = bv.plots.rank_posterior(table).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], table.iloc[0])


def test_many_series_get_it_from_the_search():
    data = bv.simulate("market", n_series=40, rank=3, n_obs=400).data
    found = bv.fit(data, rank=0).rank_posterior()
    assert found[3] > 0.7 and "may be higher" in found.attrs["note"]
    fit = bv.fit(data)
    with pytest.warns(bv.ModelWarning, match="no effect"):
        assert fit.rank_posterior(bv.Priors(half_life=(1, 2))).equals(found)
    with pytest.raises(bv.InputError, match="over 12 series"):
        fit.rank_sensitivity()


def test_pairs_count_as_the_rank_of_their_spreads():
    rng = np.random.default_rng(0)
    pairs = np.array([rng.choice(9, 2, replace=False) for _ in range(14)])
    present, spreads = rng.random((40, 14)) < 0.4, np.eye(9)[pairs[:, 0]] - np.eye(9)[pairs[:, 1]]
    expected = [np.linalg.matrix_rank(spreads * flags[:, None]) for flags in present]
    assert independent_pairs(pairs, present).tolist() == expected
    assert independent_pairs(pairs[:0], present[:, :0]).tolist() == [0] * 40
