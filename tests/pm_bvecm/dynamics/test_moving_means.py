from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.dynamics import moving_means
from pm_bvecm.posterior.draws.reading import read_draws
from pm_bvecm.study.evaluation import scored

DRAWS = ["chain", "draw"]
STILL = bv.Priors(mean_drift=0)


def pair(seed, mean, speed=0.3):
    """b closes its gap to a plus the ``mean`` of each row."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal(len(mean)).cumsum()
    b = a + mean[0]
    for row in range(1, len(mean)):
        gap = b[row - 1] - a[row - 1] - mean[row - 1]
        b[row] = b[row - 1] - speed * gap + rng.standard_normal()
    return pd.DataFrame({"a": a, "b": b})


def spread_ahead(fit, posterior):
    paths = fit.forecast(20, posterior=posterior).sel(step=20)
    return (paths.sel(series="b") - paths.sel(series="a")).to_numpy().ravel()


@pytest.fixture(scope="module")
def shifted():
    """The mean moves from 0 to 8 after the rows that are fitted."""
    data = pair(0, np.r_[np.zeros(400), np.linspace(0, 8, 40), np.full(30, 8)])
    fit = bv.fit(data[:400])
    return fit, fit.apply(data)


@pytest.mark.parametrize("sampler", ["sample_joint", "sample_relations"])
def test_a_forecast_returns_to_the_new_mean_unless_it_is_held_still(shifted, sampler):
    fit, later = shifted
    moving, still = getattr(fit, sampler)(), getattr(fit, sampler)(priors=STILL)
    assert np.median(spread_ahead(later, moving)) == pytest.approx(8, abs=1.5)
    assert np.median(spread_ahead(later, still)) == pytest.approx(0, abs=1.5)
    assert later.forecast(1, posterior=moving).attrs["mean_drift"] > 0.04
    assert later.forecast(1, posterior=still).attrs["mean_drift"] == 0
    for name in moving.posterior:  # so a moving mean cannot invent a relation
        np.testing.assert_array_equal(moving.posterior[name], still.posterior[name])


def test_a_steady_mean_stays_and_costs_next_to_nothing(shifted):
    fit, _ = shifted
    moving, still = spread_ahead(fit, None), spread_ahead(fit, fit.sample_joint(priors=STILL))
    assert fit.forecast(1).attrs["mean_drift"] < 0.005
    assert np.quantile(moving, [0.05, 0.5, 0.95]) == pytest.approx(
        np.quantile(still, [0.05, 0.5, 0.95]), abs=0.3
    )


@pytest.mark.slow
def test_intervals_hold_a_spread_whose_mean_is_a_random_walk():
    scores = []
    for seed in range(6):
        mean = 0.4 * np.random.default_rng(100 + seed).standard_normal(400).cumsum()
        data = pair(seed, np.r_[np.zeros(300), mean])
        fit = bv.fit(data[:300], rank=1)
        posteriors = fit.sample_relations(), fit.sample_relations(priors=STILL)
        for end in range(380, 680, 20):
            outcome, later = (data["b"] - data["a"])[end + 19], fit.apply(data[:end])
            scores.append([scored(spread_ahead(later, x), outcome, 0.9) for x in posteriors])
    (crps, _, coverage), (still_crps, _, still_coverage) = np.mean(scores, axis=0)
    assert crps < 0.75 * still_crps and still_coverage < 0.7 < 0.8 < coverage < 0.98


def test_the_weights_give_what_the_recursion_does(shifted):
    fit, later = shifted
    draws = replace(read_draws(fit.record, fit.sample_relations())[:3], sample=later.record.latest)
    rates, errors = moving_means.learn_rates(draws), draws.residuals(moving_means.WINDOW)
    sums = draws.summed_residuals(rates.weights[:, -1])
    np.testing.assert_allclose(sums, rates.weights[:, -1].T @ errors, atol=1e-9)
    means = np.zeros((3, 2, 2))
    for row in errors.swapaxes(0, 1):
        means += rates.grid[-1, :, None] * (row[:, None] - means)
        means *= moving_means.PERSISTENCE[:, None]
    np.testing.assert_allclose(sums, means, atol=0.1)  # a few outliers get less weight


@pytest.mark.parametrize(("scenario", "size", "rank"), [("pairs", 4, 1), ("market", 30, 2)])
def test_errors_are_projected_on_the_loadings_by_generalised_least_squares(scenario, size, rank):
    fit = bv.fit(bv.simulate(scenario, n_series=size, rank=rank, n_obs=200).data, rank=rank)
    draws = read_draws(fit.record, fit.sample_relations(errors="normal"))[:2]
    errors, alpha = draws.residuals(5), draws.dynamics.alpha
    precision = np.linalg.inv(draws.errors.covariance.matrix())
    projector = alpha @ np.linalg.solve(alpha.mT @ precision @ alpha, alpha.mT @ precision)
    np.testing.assert_allclose(draws.along_loadings(errors), errors @ projector.mT, atol=1e-8)


def test_followers_return_to_their_new_means():
    data = bv.simulate("followers", n_series=16, rank=14, n_obs=360, random_seed=1).data
    fit, rng = bv.fit(data[:300]), np.random.default_rng(0)
    draws = read_draws(fit.record, fit.sample_relations(errors="normal"))[::8]
    shift = 5 * fit.spreads.std().to_numpy() * rng.choice([-1, 1], fit.rank)
    beta, alpha = fit.beta.to_numpy(), fit.alpha.to_numpy()
    ramp = np.clip((np.arange(len(data)) - 300) / 30, 0, 1)[:, None]
    later = data + ramp * (alpha @ np.linalg.solve(beta.T @ alpha, shift))
    draws = replace(draws, sample=fit.apply(later).record.latest)

    def share_kept(draws):
        forcing = moving_means.MovingMeans.of(draws, rng).run_on(draws, 40, rng)
        ahead = draws.simulate(draws.sample.terms, forcing)[:, -1].mean(axis=0)
        return np.median((ahead - data[:300].mean().to_numpy()) @ beta / shift)

    assert share_kept(replace(draws, mean_drift=0)) < 0.25 and 0.7 < share_kept(draws) < 1.3


@pytest.mark.parametrize("value", [-0.1, 1, "fast", None])
def test_an_impossible_rate_is_refused(value):
    with pytest.raises(bv.InputError, match="mean_drift must be"):
        bv.Priors(mean_drift=value)
