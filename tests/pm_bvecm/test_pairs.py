import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from tests.helpers import autoregression, members, walks


def names(found):
    return [frozenset(pair) for pair in zip(found["first"], found["second"], strict=True)]


def test_hedge_ratio_and_half_life_of_a_known_pair():
    rng = np.random.default_rng(0)
    panel = pd.DataFrame(rng.normal(size=(3000, 4)).cumsum(axis=0), columns=list("abcd"))
    panel["c"] = 40 - 2.5 * panel["a"] + autoregression(rng, 3000, 0.5 ** (1 / 6), 3)
    found = bv.find_pairs(panel)
    assert list(found) == ["first", "second", "hedge_ratio", "half_life", "probability", "q_value"]
    first, second, ratio, half_life, probability, q_value = found.iloc[0]
    assert (first, second) == ("c", "a") and ratio == pytest.approx(-2.5, rel=0.02)
    assert half_life == pytest.approx(6, rel=0.2) and probability > 0.999 and q_value < 1e-6
    assert len(found) == 6 and found["probability"].iloc[1] < 0.5
    assert found["q_value"].is_monotonic_increasing and found["probability"].is_monotonic_decreasing


@pytest.mark.parametrize("seed", range(3))
def test_order_and_units_of_series_do_not_matter(seed):
    data = bv.simulate("market", n_series=15, rank=3, n_obs=300, random_seed=seed).data
    rng = np.random.default_rng(seed)
    scale = pd.Series(10 ** rng.uniform(-4, 4, 15), data.columns)
    plain = bv.find_pairs(data).iloc[:10]
    other = bv.find_pairs((data * scale)[rng.permutation(data.columns)]).iloc[:10]
    units = scale[plain["first"]].to_numpy() / scale[plain["second"]].to_numpy()
    pd.testing.assert_frame_equal(other, plain.assign(hedge_ratio=plain["hedge_ratio"] * units))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Pairs whose first series")
def test_q_values_and_probabilities_count_the_false_pairs():
    listed, truths = [], []
    for seed in range(12):
        truth = bv.simulate("market", n_series=40, rank=8, n_obs=300, speed=0.08, random_seed=seed)
        listed.append(bv.find_pairs(truth.data, random_seed=seed))
        truths += [pair in members(truth.beta) for pair in names(listed[-1])]
    found = pd.concat(listed).assign(true=truths)
    taken = found.query("q_value <= 0.2")
    assert len(taken) > 20 and taken["true"].mean() > 0.7
    likely = found.query("probability > 0.3")
    assert likely["true"].mean() == pytest.approx(likely["probability"].mean(), abs=0.15)


@pytest.mark.filterwarnings("ignore:Series that are stationary")
def test_a_pair_cannot_borrow_its_reversion_from_a_better_one():
    for seed in range(10):
        rng = np.random.default_rng([4, seed])
        panel = pd.DataFrame(rng.normal(size=(800, 3)).cumsum(axis=0), columns=list("abc"))
        panel["a"] = panel["b"] + autoregression(rng, 800, 0.8, 3)
        found = bv.find_pairs(panel)
        assert names(found)[0] == {"a", "b"} and found["probability"].iloc[1] < 0.9


def test_three_series_with_one_trend_give_three_pairs():
    rng = np.random.default_rng(5)
    trend = rng.normal(size=500).cumsum()
    panel = np.column_stack([trend + autoregression(rng, 500, 0.7) for _ in range(3)])
    assert bv.find_pairs(panel)["probability"].min() > 0.99


def test_random_walks_give_no_discoveries():
    panels = [walks(np.random.default_rng([3, seed]), 300, 12) for seed in range(20)]
    assert sum(bv.find_pairs(panel)["q_value"].min() <= 0.05 for panel in panels) <= 3


def test_a_stationary_series_is_named(pairs):
    with pytest.warns(bv.DataWarning, match="stationary on their own: 'calm'"):
        bv.find_pairs(pairs.data.assign(calm=autoregression(np.random.default_rng(6), 251, 0.5)))


def test_a_series_that_only_borrows_its_partners_growth_is_named():
    rng = np.random.default_rng(7)
    panel = pd.DataFrame(walks(rng, 599, 4), columns=["cash", "a", "b", "c"])
    panel["cash"] += 20 * np.arange(600)
    panel["b"] = panel["a"] + autoregression(rng, 600, 0.5)
    panel["crawl"] = 0.1 * np.arange(600) + autoregression(rng, 600, 0.8)
    with pytest.warns(bv.DataWarning, match=r"about as well: 'crawl with cash'\."):
        found = bv.find_pairs(panel)
    assert sorted(map(sorted, names(found.query("q_value < 0.01")))) == [
        ["a", "b"],
        ["cash", "crawl"],
    ]


def test_groups_may_overlap_and_keep_pairs_within_them(pairs):
    groups = {"a": ["y1", "y2", "y3", "y4"], "b": ["y3", "y4", "y5", "y6"]}
    found = names(bv.find_pairs(pairs.data, groups=groups))
    assert len(found) == len(set(found)) == 11
    assert all(any(pair <= set(group) for group in groups.values()) for pair in found)
    with pytest.raises(bv.InputError, match="no two series"):
        bv.find_pairs(pairs.data, groups={name: name for name in pairs.data})


def test_logs_are_those_of_the_data(pairs):
    pd.testing.assert_frame_equal(
        bv.find_pairs(pairs.data, log=True), bv.find_pairs(np.log(pairs.data))
    )


def test_the_best_pair_of_real_stocks_is_two_listings_of_one_business(stocks):
    best = bv.find_pairs(stocks, log=True).iloc[0]
    assert {best["first"], best["second"]} == {"GOOG", "GOOGL"}
    assert best["hedge_ratio"] == pytest.approx(1, abs=0.01)


def test_partners_keep_their_probabilities_and_pay_only_for_their_own_pairs():
    truth = bv.simulate("pairs", n_series=24, rank=1, n_obs=300, speed=0.1, random_seed=3)
    (pair,), data = members(truth.beta), truth.data
    every, own = bv.find_pairs(data), bv.find_pairs(data, partners_of=min(pair))
    assert len(own) == 23 and all(min(pair) in one for one in names(own))
    assert names(own)[0] == pair
    same = every.iloc[[names(every).index(one) for one in names(own)]]
    np.testing.assert_allclose(own["probability"], same["probability"])
    assert own["q_value"][0] < same["q_value"].iloc[0] / 4  # 23 pairs of 276
    assert len(bv.find_pairs(data, partners_of=list(pair))) == 45


def test_partners_of_a_walk_are_seldom_discoveries():
    panels = [walks(np.random.default_rng([8, seed]), 200, 12) for seed in range(40)]
    least = np.array([bv.find_pairs(x, partners_of="y1")["q_value"].min() for x in panels])
    assert (least <= 0.05).sum() <= 5 and (least <= 0.5).sum() >= 8


def test_partners_that_cannot_be_paired_are_named(pairs):
    with pytest.raises(bv.InputError, match="partners_of must name series.*'KO'"):
        bv.find_pairs(pairs.data, partners_of=["y1", "KO"])
    groups = {"a": ["y1"], "b": ["y2", "y3", "y4", "y5", "y6"]}
    with pytest.raises(bv.InputError, match="'y1' with no other series"):
        bv.find_pairs(pairs.data, groups=groups, partners_of="y1")
