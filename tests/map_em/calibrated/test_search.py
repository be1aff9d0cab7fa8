import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pm_bvecm as bv
from map_em.arrays import unit_columns
from map_em.calibrated.drawn import simulate
from map_em.calibrated.scans import scan_baskets, scan_pairs
from pm_bvecm.study.scenarios import market_shocks, run_vecm
from tests.helpers import angle, autoregression, members, planted, walks


@pytest.fixture(scope="module")
def blocks():
    panel = walks(np.random.default_rng(0), 120, 14)
    return [unit_columns(x - x.mean(0)) for x in (np.diff(panel, axis=0), panel[:-1])]


@pytest.mark.parametrize(("size", "count"), [(14, 200), (14, 10), (140, 30)])
def test_pair_scan_keeps_the_best_generalised_eigenvalues(size, count):
    panel = walks(np.random.default_rng(0), 120, size)
    changes, levels = (unit_columns(x - x.mean(0)) for x in (np.diff(panel, axis=0), panel[:-1]))
    variance, steps = 400 * levels.T @ levels, changes.T @ changes
    prior = np.random.default_rng(0).normal(size=(size, size)).astype(np.float32)
    expected = []
    for b, a in itertools.combinations(range(size), 2):
        both = np.ix_([a, b], [a, b])
        fastest = linalg.eigh(steps[both], variance[both])[0][-1]
        expected.append((a, b, 120 / 8 * fastest + prior[a, b], prior[a, b]))
    rows, copies = scan_pairs(levels.T, np.full(size, 400.0), steps, prior, 120, count, 0.8)
    np.testing.assert_allclose(rows, sorted(expected, key=lambda row: -row[2])[:count], atol=1e-5)
    assert copies.tolist() == (np.abs(np.tril(variance, -1)) > 0.8 * 400).sum(axis=1).tolist()
    assert copies.any()


def test_basket_scan_reports_least_squares_fits(blocks):
    changes, levels = blocks

    def explained(equation, columns):
        return 1 - np.linalg.lstsq(levels[:, columns], changes[:, equation])[1][0]

    shares, chosen = scan_baskets(levels.T @ levels, changes.T @ levels, 4, 1e-11)
    for row, series in zip(shares, chosen, strict=True):
        np.testing.assert_allclose(row, [explained(series[0], series[:n]) for n in range(1, 5)])
    best_partner = max(range(1, 14), key=lambda other: explained(0, [0, other]))
    assert chosen[0, 1] == best_partner
    improvement = shares[14:, -1] - shares[chosen[14:, 0], -1]
    assert improvement.min() > -1e-12 and improvement.max() > 1e-4


def test_bootstrap_recursion_equals_the_simulator():
    rng = np.random.default_rng(0)
    shocks, signs, gamma = rng.normal(size=(50, 3)), rng.choice([-1.0, 1], 50), rng.random(3) / 2
    expected = run_vecm(shocks * signs[:, None], np.zeros((3, 0)), np.zeros((3, 0)), gamma)
    own, full = gamma[None], np.diag(gamma)[None]
    for lags in ((own, full[:0]), (own[:0], full), (own / 4, 3 * full / 4)):
        panel = simulate(np.zeros((2, 3)), shocks, signs, *lags, 1)
        np.testing.assert_allclose(panel[1:], expected, atol=1e-12)
        assert np.array_equal(simulate(np.zeros((2, 3)), shocks, signs, *lags, 3), panel[::3])
    cross = rng.normal(0, 0.2, (3, 3))
    expected = run_vecm(shocks * signs[:, None], np.zeros((3, 0)), np.zeros((3, 0)), cross)
    panel = simulate(np.zeros((2, 3)), shocks, signs, own[:0], cross.T[None], 1)
    np.testing.assert_allclose(panel[1:], expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "n_series", "rank", "n_obs"),
    [
        ("paper", 30, 5, 300),
        ("pairs", 150, 4, 140 * 2),
        ("mutual", 30, 3, 300),
        ("twins", 30, 3, 300),
        ("baskets", 30, 3, 300),
        ("dense", 8, 6, 300),
        ("lagged", 30, 3, 300),
        ("market", 60, 3, 500),
    ],
)
def test_scenarios(scenario, n_series, rank, n_obs):
    right = 0
    for seed in range(5000, 5005):
        truth = bv.simulate(scenario, n_series=n_series, rank=rank, n_obs=n_obs, random_seed=seed)
        fit, scale = bv.fit(truth.data), truth.data.diff().std().to_numpy()[:, None]
        right += fit.rank == rank and angle(fit.beta * scale, truth.beta * scale) < 12
        assert np.linalg.matrix_rank(fit.pi * scale.T / scale) == fit.rank
    assert right >= 4


@pytest.mark.slow
def test_p_values_without_cointegration_hold_their_level():
    p_values = []
    for seed in range(120):
        rng = np.random.default_rng([1, seed])
        panel = walks(rng, 200, 8, rng.uniform(-0.3, 0.4, 8))
        fit = bv.fit(panel, random_seed=seed, max_null_draws=48)
        p_values.append(fit.record.estimate.evidence.step_p_value[0])
    assert np.sum(np.array(p_values) <= 0.01) <= 4
    for level in (0.05, 0.1, 0.25, 0.5):
        assert np.sum(np.array(p_values) <= level) <= stats.binom.ppf(0.99, 120, level)
    assert np.mean(np.array(p_values) <= 0.2) > 0.08  # and are not far too cautious


@pytest.mark.slow
def test_a_leading_series_is_not_taken_for_error_correction():
    found = 0
    for seed in range(20):
        shocks = market_shocks(np.random.default_rng([2, seed]), 500, 30)
        shocks[1:, ::2] += 0.4 * shocks[:-1, 1:2]
        found += bv.fit(shocks.cumsum(axis=0)).rank > 0
    assert found <= 2


def test_twins_keep_their_half_life_though_neither_clearly_adjusts():
    truth = bv.simulate("twins", n_series=6, rank=1, n_obs=1000, random_seed=3)
    fit = bv.fit(truth.data)
    assert members(fit.beta) == members(truth.beta)
    assert fit.relations["half_life"].item() == pytest.approx(np.log(0.5) / np.log(0.7), rel=0.2)
    assert "unclear" in fit.summary()


def test_a_stationary_series_is_labelled_so():
    rng = np.random.default_rng(4)
    panel = pd.DataFrame(walks(rng, 400, 6), columns=list("abcdef"))
    panel["c"] = autoregression(rng, 401, 0.7)
    fit = bv.fit(panel)
    assert fit.relations[["equation", "kind"]].to_numpy().tolist() == [
        ["c", "stationary on its own"]
    ]
    assert "stationary on its own" in fit.summary()


def test_groups_restrict_the_search_and_lower_the_floor():
    truth = bv.simulate("pairs", n_series=60, rank=1, n_obs=300, speed=0.12, random_seed=1)
    one, other = truth.beta.index[truth.beta[0] != 0]
    sectors = {name: number % 20 for number, name in enumerate(truth.data)}
    together = bv.fit(truth.data, rank=1, groups=sectors | {other: sectors[one]})
    assert members(together.beta) == members(truth.beta)
    assert (
        together.relations["p_value"].item()
        < bv.fit(truth.data, rank=1).relations["p_value"].item() / 3
    )
    apart = bv.fit(truth.data, rank=1, groups=sectors | {other: sectors[one] + 1})
    assert members(apart.beta) != members(truth.beta)


def test_threads_do_not_change_the_result():
    data = bv.simulate("market", n_series=120, rank=2, n_obs=250).data
    one, many = (bv.fit(data, threads=threads) for threads in (1, 3))
    assert one.pi.equals(many.pi) and one.candidates.equals(many.candidates)


def test_real_share_classes(stocks):
    listings = stocks[["GOOG", "GOOGL", "FOX", "FOXA", "NWS", "NWSA"]].iloc[:375]
    fit = bv.fit(listings, log=True, level=0.1)
    assert members(fit.beta) == {frozenset(["GOOG", "GOOGL"]), frozenset(["NWS", "NWSA"])}


@pytest.mark.slow
def test_pairs_planted_among_real_stocks(stocks):
    trials = [planted(np.log(stocks.iloc[:375]), seed) for seed in range(100, 104)]
    assert sum(members(bv.fit(panel).beta) == pairs for panel, pairs in trials) >= 3


@pytest.mark.filterwarnings("ignore:Values that lie far")
@pytest.mark.parametrize("seed", range(190, 200))
def test_one_wild_value_gives_a_consistent_fit(seed):
    data = bv.simulate("lagged", n_series=3, rank=seed % 2, n_obs=200, random_seed=seed).data
    data.iloc[100, 0] += 1e3 * data.iloc[:, 0].std()
    fit = bv.fit(data, k_ar_diff=0, deterministic="coli", seasons=4)
    assert np.linalg.matrix_rank(fit.beta) == fit.rank and np.isfinite(fit.pi).all(axis=None)
    assert fit.candidates["p_value"].between(0, 1).all()


@pytest.mark.parametrize("seed", [1, 6, 14])
@pytest.mark.parametrize("order", [1, -1])
def test_a_tight_and_a_loose_copy_leave_no_walk_among_the_spreads(seed, order):
    rng = np.random.default_rng(seed)
    panel = (rng.normal(size=(400, 12)) + 0.7 * rng.normal(size=(400, 1))).cumsum(axis=0)
    panel = np.c_[panel, panel[:, :1] + rng.normal(size=(400, 2)) * [1e-6, 1e-3]]
    fit = bv.fit(panel[:, ::order])
    assert fit.rank == 2
    spreads = np.linalg.qr(fit.spreads - fit.spreads.mean())[0]
    assert np.abs(np.linalg.eigvals(spreads[1:].T @ spreads[:-1])).max() < 0.2


@pytest.mark.parametrize("seed", [3, 36])
def test_rounded_cross_rates_add_only_their_identities(seed):
    shocks = 0.005 * np.random.default_rng(seed).standard_normal((1000, 4))
    rates = (np.exp(shocks.cumsum(axis=0)) * [1.1, 0.85, 1.05, 130]).round(4)
    crosses = [(b / a).round(4) for a, b in itertools.combinations(rates.T, 2)]
    fit = bv.fit(np.column_stack([rates, *crosses]), log=True)
    assert fit.rank == 6 and fit.relations["half_life"].max() < 1


def volatile_walks(rng, rows, size):
    scales = np.exp(0.15 * np.column_stack([autoregression(rng, rows, 0.98) for _ in range(size)]))
    return (scales * rng.standard_t(5, (rows, size))).cumsum(axis=0)


@pytest.mark.filterwarnings("ignore:Series that appear to repeat")
@pytest.mark.parametrize(("noise", "others"), [(0, 0), (0.1, 7)])
@pytest.mark.parametrize("late", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_copy_dated_late_is_a_relation_and_hides_no_other(seed, late, noise, others):
    rng = np.random.default_rng(seed)
    a, b = volatile_walks(rng, 1000, 2).T
    paired, copy = b + autoregression(rng, 1000, 0.9), np.roll(a, late) + rng.normal(0, noise, 1000)
    fit = bv.fit(np.c_[a, copy.round(2), b, paired, walks(rng, 999, 7)[:, :others]][late:])
    assert fit.rank == 2
    truth = np.r_[[[1, 0], [-1, 0], [0, 1], [0, -1]], np.zeros((others, 2))]
    assert angle(fit.beta.to_numpy(), truth) < 2


@pytest.mark.filterwarnings("ignore:Series that appear to repeat")
def test_a_late_follower_that_drifts_away_is_seldom_a_relation():
    found = 0
    for seed in range(20):
        panel = walks(np.random.default_rng(seed), 150, 4)
        found += bv.fit(np.c_[panel[1:, :3], panel[:-1, 0] + 0.06 * panel[1:, 3]]).rank > 0
    assert found <= 1


@pytest.mark.filterwarnings("ignore:Values that lie far")
@pytest.mark.parametrize("rows", [3, 8, 30])
@pytest.mark.parametrize("seed", range(4))
def test_a_copy_that_stands_still_for_a_stretch_is_found(seed, rows):
    panel = volatile_walks(np.random.default_rng(seed), 750, 4)
    panel[:, 3] = panel[:, 0]
    panel[300 : 300 + rows, 3] = panel[299, 0]
    fit, best = bv.fit(panel), bv.find_pairs(panel).iloc[0]
    assert fit.rank == 1 and angle(fit.beta.to_numpy(), np.c_[[1.0, 0, 0, -1]]) < 0.01
    assert best["hedge_ratio"] == pytest.approx(1) and best["q_value"] < 0.01


@pytest.mark.parametrize("share", [0.01, 0.03, 0.05, 0.1, 0.15, 0.2, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_copy_with_stale_values_is_found_whatever_their_share(seed, share):
    rng = np.random.default_rng(seed)
    price = pd.Series(volatile_walks(rng, 1500, 1)[:, 0])
    stale = price.round(2).mask(rng.random(1500) < share).ffill().bfill()
    fit = bv.fit(np.c_[price, stale])
    assert fit.rank == 1 and abs(fit.beta.to_numpy().sum()) < 0.01


@pytest.mark.parametrize("rows", [45, 150])
@pytest.mark.parametrize("seed", range(3))
def test_a_peg_that_ends_late_in_the_sample_is_no_identity(seed, rows):
    a, b = walks(np.random.default_rng(seed), 1000, 2).T
    away = b[:rows] - b[0] + 0.5 * np.arange(rows) * (rows < 100)
    fit = bv.fit(np.c_[a, a + np.r_[np.zeros(len(a) - rows), away]], rank=1)
    assert fit.relations["half_life"].iloc[0] > 5
