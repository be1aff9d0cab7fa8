"""What makes the search fast gives the same as the plain way."""

import numpy as np
import pytest
from scipy import linalg

import map_em
from map_em.arrays import highest, unit_columns
from map_em.calibrated import null as nulls
from map_em.calibrated.drawn import Drawn, Walks
from map_em.calibrated.moments import FIRST_LAG, moments
from map_em.calibrated.paths import padded
from map_em.calibrated.prepared import Prepared
from map_em.calibrated.search import BASKET, PAIR, Search
from map_em.calibrated.shortlists import sample_counts
from map_em.calibrated.volatility import MEMORY, _sum_around, standardise_all, volatility_reach
from map_em.parallel import silent
from map_em.vecm.lags import _own_products
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms
from pm_bvecm.study.scenarios import market_shocks
from tests.helpers import autoregression, walks


def system_of(panel, order=0, **terms):
    return System(panel, Terms(**terms), Lags.uniform(order, panel.shape[1])).standardised()


def search_of(system):
    data = Prepared(system, (np.arange(system.n_series),), max_basket=4)
    return Search(system, data, system.n_series // 2, np.arange(system.n_series))


@pytest.mark.parametrize("n_obs", [20, 21])
def test_volatility_is_a_fading_sum_over_the_other_rows(n_obs):
    sizes, sums = np.random.default_rng(0).random(n_obs), np.empty(n_obs)
    _sum_around(sizes, sums)
    fading = linalg.toeplitz(np.r_[0, np.exp(-np.arange(n_obs - 1) / MEMORY)])
    assert sums == pytest.approx(fading @ sizes)


@pytest.mark.parametrize("n_lags", [1, 3, 5])
def test_the_lags_cross_products_are_those_of_shifted_shocks(n_lags):
    changes = np.random.default_rng(1).normal(0.3, 1, (2, 90))
    gram = moments(changes, changes.cumsum(1), n_lags, True, volatility_reach(90))[0]
    shocks, width = standardise_all(changes)[0], (len(gram) - FIRST_LAG) // 2
    lags = [np.r_[np.zeros(n), x[:-n] - x.mean()] for x in shocks for n in range(1, n_lags + 1)]
    rows = np.vstack([shocks, *lags])
    places = np.r_[0, 1, FIRST_LAG + np.arange(n_lags), FIRST_LAG + width + np.arange(n_lags)]
    np.testing.assert_allclose(gram[np.ix_(places, places)], rows @ rows.T, atol=1e-9)


def test_own_lags_cross_products():
    system = system_of(walks(np.random.default_rng(2), 60, 3), 4)
    rows = np.stack([*system.lagged, system.changes])
    found = _own_products(np.diff(system.series), 4)
    np.testing.assert_allclose(found, np.einsum("its,jts->sij", rows, rows), atol=1e-9)


@pytest.mark.parametrize(("size", "noise"), [(2, 1), (2, 1e-5), (5, 1), (5, 1e-5)])
def test_a_spread_is_the_least_generalised_eigenvector(size, noise):
    rng = np.random.default_rng(size)
    panel = walks(rng, 300, size)
    panel[:, 0] = panel[:, 1:].sum(axis=1) + noise * autoregression(rng, 301, 0.5)
    paths = Prepared(system_of(panel), ()).paths_of(panel)
    weights = paths.judge(np.arange(size)[None], np.ones(300), np.zeros(size, int)).weights[0]
    basis = np.eye(size)
    basis[0, 1:] = -1  # in which SciPy can resolve a near identity
    levels = basis @ paths.levels
    changes = np.diff(levels, append=levels[:, -1:])
    expected = linalg.eigh(np.cov(levels), np.cov(changes))[1][:, 0] @ basis
    np.testing.assert_allclose(weights / weights[0], expected / expected[0], rtol=1e-9)


def test_a_part_of_a_bootstrap_panel_scores_as_the_whole_does():
    rng = np.random.default_rng(3)
    system = system_of(walks(rng, 400, 30), 2, seasons=4)
    own, full = rng.uniform(-0.3, 0.3, (2, 30)), np.zeros((0, 30, 30))
    source = Walks(system.panel[:3], system.changes, own, full)
    signs, orders = rng.choice([-1.0, 1.0], system.n_obs), rng.integers(3, size=30)
    part, whole = (Drawn(source, signs, Prepared(system, ()), np.ones(30)) for _ in range(2))
    for sets in (padded([[20, 3], [7, 3, 29], [11]]), padded([[29], [3]]), padded([[5, 3]])):
        found, expected = (x.judge(sets, np.ones(400), orders) for x in (part, whole.paths))
        assert found.scores == pytest.approx(expected.scores)
    assert part._paths is None


@pytest.mark.parametrize("size", [1, 1000])
def test_explosive_lags_are_shrunk_and_steady_ones_kept_however_large_the_shocks(size):
    rng = np.random.default_rng(4)
    changes, signs = rng.normal(size=(300, 2)), rng.choice([-1.0, 1.0], 300)
    start, no_full = np.zeros((2, 2)), np.zeros((0, 2, 2))
    steady, explosive = (
        Walks(start, size * changes, np.full((1, 2), slope), no_full).stable(signs, changes)
        for slope in (0.5, 1.2)
    )
    assert (steady.own == 0.5).all()
    assert ((explosive.own > 0.7) & (explosive.own < 1)).all()


@pytest.mark.parametrize(("n_obs", "stride"), [(150, 1), (450, 3)])
@pytest.mark.parametrize("deterministic", ["n", "ci", "coli"])
def test_a_sketch_has_the_weighted_levels_of_every_few_rows(n_obs, stride, deterministic):
    system = system_of(walks(np.random.default_rng(7), n_obs, 20), deterministic=deterministic)
    data = Prepared(system, ())
    assert data.stride == stride
    levels = system.panel[::stride][:-1]
    weights = data.weights[::stride][: len(levels), None]
    if deterministic != "n":
        line = np.vander(np.arange(len(levels)), 1 + ("l" in deterministic))
        levels = levels - line @ np.linalg.lstsq(line, levels)[0]
        levels -= np.average(levels, 0, weights[:, 0] ** 2)
    expected = levels * weights
    np.testing.assert_allclose(data.sketch.places.T, unit_columns(expected), atol=1e-10)
    moves = data.paths.moves(data.weights)
    np.testing.assert_allclose(data.sketch.own, stride * (expected**2).sum(0) / moves**2)


def test_the_best_scores_are_found_from_a_sample():
    rng = np.random.default_rng(4)
    for count, finite in ((5, 0.5), (200, 0.5), (200, 0.01)):
        scores = np.where(rng.random(5000) < finite, rng.normal(size=5000), -np.inf)
        expected = np.argsort(-scores)[: min(count, np.isfinite(scores).sum())]
        assert list(highest(scores, count)) == list(expected)


def test_sampling_the_shortlist_counts_each_pair_once_on_average():
    counts = np.array([sample_counts(248, turn) for turn in range(24, 32)])
    assert (counts.mean(axis=0) == 1).all() and (counts[:, :31] == 1).all()
    assert (counts > 0).mean() < 1 / 3


def test_sampled_panels_give_the_tail_of_whole_ones(monkeypatch):
    search = search_of(system_of(market_shocks(np.random.default_rng(5), 260, 240).cumsum(0)))
    tails = []
    for first in (24, 200):
        null = nulls.Null(search, np.random.default_rng(0), 200, silent)
        monkeypatch.setattr(nulls, "FIRST_DRAWS", first)
        null.extend({PAIR: 200})
        tails.append(null.tails[PAIR])
        assert len(null._scores[BASKET]) == 24
    for count in (0.1, 1, 5):
        assert tails[0].log_count(tails[1].score_at(count)) == pytest.approx(
            np.log(count), abs=0.25
        )


def test_the_stated_error_of_a_tail_is_near_its_true_one():
    rng = np.random.default_rng(6)
    for draws, count in ((24, 0.02), (256, 0.007), (81, 0.1)):
        tails = [nulls.Tail(rng.exponential(3, 20 * draws), draws) for _ in range(400)]
        logs = [tail.log_count(3 * np.log(20 / count)) for tail in tails]
        assert np.std(logs) == pytest.approx(nulls._error(count, draws), rel=0.3)


@pytest.mark.slow
def test_no_seed_stops_early_on_a_p_value_far_too_high(stocks):
    panel = np.log(stocks[["GOOG", "GOOGL", "FOX", "FOXA", "NWS", "NWSA"]].to_numpy()[:375])
    found = [map_em.estimate(panel, rank=0, random_seed=seed).evidence for seed in range(30)]
    p_values = [evidence.step_p_value[0] for evidence in found]
    assert max(p_values) < 2 * np.median(p_values)
