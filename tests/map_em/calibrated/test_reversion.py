"""The test of one spread, and the tail that turns its score into a p-value."""

import numpy as np
import pytest
from scipy import signal, special, stats

from map_em.calibrated.null import Tail, critical_strength, p_value
from map_em.calibrated.paths import Paths
from map_em.calibrated.volatility import standardise_all
from tests.helpers import autoregression


def scores(series):
    """Return the log Bayes factor of each row of ``series``, on its own."""
    paths = Paths(np.diff(series), series[:, :-1].copy(), True)
    sets = np.arange(len(series))[:, None]
    return paths.judge(sets, np.ones(series.shape[1] - 1), np.zeros(len(series), int)).scores


def normal_bayes_factor(values):
    """The same models for normal errors without lags, by summing densities over a grid."""
    changes, steps = np.diff(values), np.linspace(-6, 6, 601)[:, None]
    prior = stats.norm.logpdf(steps[:, 0]) + np.log(0.02)

    def fit(errors):
        return -0.5 * len(changes) * np.log((errors**2).sum(axis=-1))

    drifting = special.logsumexp(prior + fit(changes - 0.5 * changes.std() * steps))
    relations = []
    for speed in 1.5 ** -np.arange(1 + int(np.log(len(changes) / 5.5) / np.log(1.5))):
        means = values[0] + steps * changes.std() / np.sqrt(speed * (2 - speed))
        relations.append(special.logsumexp(prior + fit(changes + speed * (values[:-1] - means))))
    walk = np.logaddexp(fit(changes), drifting) - np.log(2)
    return special.logsumexp(relations) - np.log(len(relations)) - walk


def test_with_steady_normal_errors_the_score_is_the_textbook_bayes_factor():
    rng = np.random.default_rng(0)
    series = np.array([autoregression(rng, 400, kept) for kept in np.linspace(0.9, 1, 40)])
    expected = np.array([normal_bayes_factor(values) for values in series])
    assert expected.min() < -1.5 and expected.max() > 5
    assert np.median(np.abs(scores(series) - expected)) < 0.3
    assert np.corrcoef(scores(series), expected)[0, 1] > 0.97


@pytest.mark.parametrize("kind", ["normal", "heavy tails", "wild start", "jumps"])
def test_a_random_walk_seldom_scores_high_whatever_its_shocks(kind):
    rng = np.random.default_rng(1)
    shocks = rng.standard_t(3 if kind == "heavy tails" else 1e6, (2000, 400))
    if kind == "wild start":
        shocks[:, :25] *= 10
    if kind == "jumps":
        shocks[rng.random(shocks.shape) < 0.01] *= 20
    # Markov's inequality, since a Bayes factor has mean 1 under its null.
    assert np.mean(scores(shocks.cumsum(axis=1)) > np.log(50)) < 1 / 50


def pair_verdicts(first, second):
    """Test each row of ``first`` with that of ``second``, allowing one lag."""
    series = np.r_[first, second]
    series /= np.diff(series).std(axis=1, keepdims=True)
    levels = series[:, :-1] - series[:, :-1].mean(axis=1, keepdims=True)
    pairs = np.arange(len(series)).reshape(2, -1).T
    weights, orders = np.ones(levels.shape[1]), np.ones(len(series), int)
    return Paths(np.diff(series), levels, True).judge(pairs, weights, orders)


def volatile_shocks(rng, shape):
    log_volatility = signal.lfilter([1], [1, -0.98], rng.normal(0, 0.12, shape))
    return rng.normal(size=shape) * np.exp(log_volatility)


def test_a_walk_seldom_scores_high_beside_a_smooth_growing_index():
    walks, rates = volatile_shocks(np.random.default_rng(5), (2, 2000, 600)).cumsum(axis=2)
    assert np.mean(pair_verdicts(walks, (20 + rates).cumsum(axis=1)).scores > np.log(100)) < 1 / 100


def test_growth_with_changing_volatility_makes_no_pull():
    first, second = (5 + volatile_shocks(np.random.default_rng(7), (2, 3000, 300))).cumsum(axis=2)
    found = pair_verdicts(first, second)
    lucky = found.own_scores > 1
    assert lucky.sum() > 200 and np.mean((found.scores > found.own_scores)[lucky]) < 0.02


def test_a_pair_scores_as_high_under_steep_growth_as_under_mild():
    rng = np.random.default_rng(8)
    walks = rng.normal(size=(200, 300)).cumsum(axis=1)
    spreads = signal.lfilter([1], [1, -0.8], rng.normal(size=(200, 300)))
    trends = [walks + drift * np.arange(300) for drift in (0.5, 20)]
    mild, steep = (np.median(pair_verdicts(x, 1.5 * x + spreads).scores) for x in trends)
    assert mild > 5 and steep == pytest.approx(mild, abs=0.5)


def test_growth_alone_earns_a_pair_nothing():
    rng = np.random.default_rng(9)
    walks = rng.normal(size=(200, 300)).cumsum(axis=1)
    noise = signal.lfilter([1], [1, -0.6], rng.normal(size=(200, 300)))
    found = [pair_verdicts(walks + 10 * x, noise + x) for x in np.outer([1, 10], np.arange(300))]
    mild, steep = (np.median(one.own_scores - one.scores) for one in found)
    assert steep - mild == pytest.approx(np.log(10), abs=0.3)  # the ratio is ten times as sharp


def test_a_pair_scores_no_more_than_its_best_spread_and_the_pull_on_it():
    shocks = volatile_shocks(np.random.default_rng(6), (2, 500, 300))
    found = pair_verdicts(*signal.lfilter([1], [1, -0.95], shocks).cumsum(axis=2))
    against = found.own_scores < -10
    assert against.sum() > 100 and (found.scores < found.own_scores + 0.1)[against].all()


def test_an_explosive_series_is_evidence_against_reversion():
    rng = np.random.default_rng(2)
    assert scores(np.array([autoregression(rng, 300, 1.02) for _ in range(20)])).max() < 0


def test_standardising_evens_out_volatility_and_ignores_signs():
    rng = np.random.default_rng(3)
    changes = rng.normal(size=(1, 2000)) * np.repeat([1, 8], 1000)
    shocks, gain = standardise_all(changes)
    assert shocks[0, :900].std() == pytest.approx(shocks[0, 1100:].std(), rel=0.15)
    assert gain[0, :900].mean() / gain[0, 1100:].mean() == pytest.approx(8, rel=0.2)
    flipped = standardise_all(changes * rng.choice([-1, 1], 2000))[1]
    assert np.median(np.abs(flipped / gain - 1)) < 0.02


def test_the_tail_reaches_beyond_the_draws():
    rng = np.random.default_rng(4)
    tails = [Tail(rng.exponential(2, 256 * 20), 256) for _ in range(50)]
    for score in (3.0, 10.0, 20.0):
        estimates = [tail.log_count(score) for tail in tails]
        assert np.mean(estimates) == pytest.approx(np.log(20) - score / 2, abs=0.3)
        assert tails[0].score_at(np.exp(estimates[0])) == pytest.approx(score)


def test_the_critical_strength_has_the_level_as_its_p_value():
    assert p_value(critical_strength(0.05)) == pytest.approx(0.05)
    assert p_value(-np.log(0.7)) == pytest.approx(stats.poisson.sf(0, 0.7))
