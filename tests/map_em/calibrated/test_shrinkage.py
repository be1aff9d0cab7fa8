"""The prior on the lags, and the rule that pools the steps of a search."""

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from map_em.calibrated.evidence import leading, pooled
from map_em.calibrated.shrinkage import DECAYS, SCALES, LagPrior, Regression, whitening


def regression(seed, prior, n_obs=60, size=3, order=4):
    rng = np.random.default_rng(seed)
    lags = rng.normal(size=(n_obs, order * size))
    gamma = rng.normal(size=(order * size, size)) / np.sqrt(prior.precisions(order, size))[:, None]
    return Regression(lags @ gamma + rng.normal(size=(n_obs, size)), lags, np.empty((n_obs, 0)))


def test_the_slopes_are_those_of_a_ridge_regression():
    prior = LagPrior(0.3, 1.0)
    data = regression(0, prior)._replace(free=np.ones((60, 1)))
    deviations = np.repeat(0.3 / np.arange(1, 5), 3)
    ridge = Ridge(alpha=1).fit(data.lags * deviations, data.changes)
    np.testing.assert_allclose(data.gamma(prior), (ridge.coef_ * deviations).T)


def test_a_prediction_error_is_that_of_a_fit_without_its_row():
    prior = LagPrior(0.3, 1.0)
    data = regression(1, prior)
    without = Regression(*(np.delete(part, 7, axis=0) for part in data))
    expected = data.changes[7] - data.lags[7] @ without.gamma(prior)
    np.testing.assert_allclose(data.prediction_errors(prior)[7], expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_likeliest_prior_has_the_highest_marginal_density(seed):
    data = regression(seed, LagPrior(0.5, 1.0))

    def log_density(prior):
        """Integrate the lags out in the rows' covariance, and maximise over the series'."""
        rows = np.eye(60) + data.lags / prior.precisions(4, 3) @ data.lags.T
        series = data.changes.T @ np.linalg.solve(rows, data.changes) / 60
        return stats.matrix_normal(rowcov=rows, colcov=series).logpdf(data.changes)

    priors = [LagPrior(scale, decay) for scale in SCALES for decay in DECAYS]
    assert data.likeliest_prior() == max(priors, key=log_density)


def test_whitening_follows_the_series_when_they_are_reordered_and_rescaled():
    changes = np.random.default_rng(2).normal(size=(80, 4)) @ np.triu(np.ones((4, 4)))
    white, other = changes @ whitening(changes), changes[:, ::-1] * [1, 10, 1e3, 1e-3]
    np.testing.assert_allclose(np.cov(white.T, bias=True), np.eye(4), atol=1e-12)
    np.testing.assert_allclose(other @ whitening(other), white[:, ::-1], atol=1e-9)


@pytest.mark.parametrize(
    ("p_values", "rank"),
    [
        ([1e-6, 0.05, 0.002, 0.001, 0.4], 4),  # clear steps carry a marginal one
        ([1e-9, 0.05, 0.009, 0.4], 1),  # a narrow pass does not, and nor do earlier steps
        ([0.2, 0.2, 0.2, 1e-30, 0.4], 0),  # one extrapolation does not carry many
        ([0.005, 0.011, 0.4], 1),
    ],
)
def test_a_marginal_step_counts_only_if_clear_ones_follow(p_values, rank):
    assert leading(pooled(np.array(p_values)) <= 0.01) == rank


def test_pooling_hardly_raises_the_level_even_for_independent_steps():
    p_values = np.random.default_rng(3).random((20_000, 2))
    p_values[p_values[:, 0] > 0.25, 1] = 1  # the search would have ended
    alone = (p_values[:, 0] <= 0.05).mean()
    carried = np.mean([pooled(row)[0] <= 0.05 for row in p_values]) - alone
    assert carried == pytest.approx(0.05**2 * np.log(0.25 / 0.05), abs=0.0015)
