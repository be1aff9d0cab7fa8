"""Pairs among series that start late, end early or have gaps."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pm_bvecm as bv
from pm_bvecm.cli.main import cli
from tests.helpers import autoregression, walks

PRICES = bv.example("pairs")


def by_pair(table):
    return table.set_index(table[["first", "second"]].apply(lambda x: " ".join(sorted(x)), axis=1))


@pytest.fixture(scope="module")
def ragged():
    prices = PRICES.copy()
    prices.iloc[:200, [0, 5]] = prices.iloc[-150:, [1, 11]] = np.nan
    prices.iloc[[300, 301], 13] = prices.iloc[150:, 2] = np.nan
    return prices


def test_a_complete_panel_gives_the_same_pairs_with_an_overlap():
    ours, plain = (bv.find_pairs(PRICES, overlap=x)[:20] for x in (100, None))
    pd.testing.assert_frame_equal(ours.iloc[:, :5], plain.iloc[:, :5], rtol=1e-4)
    np.testing.assert_allclose(np.log(ours["q_value"]), np.log(plain["q_value"]), atol=0.7)
    assert (ours["n_rows"] == len(PRICES)).all()


def test_each_pair_has_the_estimates_of_its_own_rows(ragged):
    found = bv.find_pairs(ragged, overlap=120)
    assert found["n_rows"].min() >= 120
    found = by_pair(found.query("q_value < 0.05"))
    assert set(found.index) == set(by_pair(bv.find_pairs(PRICES)[:3]).index)
    for _, pair in found.iterrows():
        own = ragged[[pair["first"], pair["second"]]].dropna()
        assert list(pair[["start", "end", "n_rows"]]) == [own.index[0], own.index[-1], len(own)]
        estimates = ["hedge_ratio", "half_life"]
        np.testing.assert_allclose([*pair[estimates]], bv.find_pairs(own)[estimates].iloc[0], 0.01)


def test_the_levels_of_a_late_series_choose_its_logs(ragged):
    prices = 100 * np.exp((ragged - ragged.mean()) / ragged.std().max() / 5)
    pd.testing.assert_frame_equal(*(bv.find_pairs(prices, x, overlap=120) for x in ("auto", True)))


@pytest.mark.parametrize("ratio", [2, 0.7, np.pi])
def test_a_copy_under_a_new_name_is_a_pair(ragged, ratio):
    found = bv.find_pairs(ragged.assign(new=ratio * PRICES["y4"][300:]), overlap=120)
    best = by_pair(found).loc["new y4"]
    assert best["q_value"] < 0.01 and best["half_life"] == 0
    assert best["hedge_ratio"] == pytest.approx(ratio if best["first"] == "new" else 1 / ratio)


def test_seasons_groups_and_partners_go_with_an_overlap():
    rng = np.random.default_rng(0)
    dates = pd.date_range("1980-01-01", periods=401, freq="MS")
    data = pd.DataFrame(rng.normal(size=(401, 8)).cumsum(axis=0), dates, list("abcdefgh"))
    data["b"] = data["a"] + autoregression(rng, 401, 0.5)
    data += 6 * np.sin(np.arange(401)[:, None] * np.pi / 6 + rng.uniform(0, 6, 8))
    data.iloc[:190, [1, 2]] = data.iloc[250:, 3] = np.nan
    groups = {"one": list("abcd"), "two": list("efgh")}
    found = bv.find_pairs(data, groups=groups, partners_of=["b", "c"], overlap=100)
    assert found.attrs["seasons"] == 12
    assert set(by_pair(found).index) == {"a b", "a c", "b c"}
    assert list(by_pair(found.query("q_value < 0.01")).index) == ["a b"]


@pytest.mark.filterwarnings("ignore:Pairs whose first series")
def test_unrelated_ragged_walks_seldom_have_a_pair():
    smallest = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        panel = walks(rng, 400, 12, gamma=-0.3)
        for series in range(6):
            lost = rng.integers(50, 300)
            panel[slice(lost) if series % 2 else slice(-lost, None), series] = np.nan
        smallest.append(bv.find_pairs(panel, overlap=100, random_seed=seed)["q_value"].min())
    assert np.mean(np.array(smallest) <= 0.1) <= 0.2
    assert np.median(smallest) < 0.9


def test_the_warning_of_dropped_series_names_the_overlap(ragged):
    with pytest.warns(bv.DataWarning, match="give find_pairs overlap="):
        bv.find_pairs(ragged, clean=True)
    with pytest.warns(bv.DataWarning, match="under 200 rows: 'y3'"):
        bv.find_pairs(ragged, overlap=200)


def test_an_overlap_that_is_too_short_is_named(ragged):
    with pytest.raises(bv.InputError, match="no pair has more than 151 rows in common"):
        bv.find_pairs(ragged[["y1", "y2"]], overlap=200)
    with pytest.raises(bv.InputError, match="no two series have that many rows"):
        bv.find_pairs(ragged, overlap=600)
    with pytest.raises(bv.InputError, match="overlap"):
        bv.find_pairs(ragged, overlap=5)


def test_the_command_says_which_rows_each_pair_had(ragged, tmp_path):
    ragged.to_csv(path := tmp_path / "prices.csv")
    line = ["pairs", str(path), "--overlap", "120", "--top", "3"]
    pairs = json.loads(CliRunner().invoke(cli, [*line, "--json"]).stdout)["pairs"]
    start = f"{ragged.index[200]:%Y-%m-%d}"
    assert [(x["start"], x["n_rows"]) for x in pairs if x["first"] == "y14"] == [(start, 299)]
    assert start in CliRunner().invoke(cli, [*line, "--report", str(tmp_path / "x.html")]).stdout


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:.*series that had stopped trading")
def test_a_walk_trades_a_late_listing_and_a_stock_that_is_delisted_later():
    prices = PRICES.copy()
    prices.iloc[:150, 5] = prices.iloc[470:, 11] = np.nan
    design = {"window": 300, "step": 100, "screen": False, "rule": bv.TradingRule(pairs=3)}
    held = bv.walk_forward(prices, overlap=120, **design).weights != 0
    assert held[["y6", "y12"]].iloc[0].all()
    assert not bv.walk_forward(prices, **design).weights["y6"].iloc[0]
