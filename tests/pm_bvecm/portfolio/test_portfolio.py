import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import ledoit_wolf

import pm_bvecm as bv
from pm_bvecm.portfolio.baselines import low_variance
from tests.helpers import members

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* series")
SPLIT = "2021-01-04"


@pytest.fixture(scope="module")
def prices():
    return bv.simulate("pairs", n_series=8, rank=2, n_obs=420, random_seed=4).data


def shaken(prices, first):
    noise = np.exp(np.random.default_rng(0).normal(0, 0.1, prices.shape).cumsum(axis=0))
    return prices.where((np.arange(len(prices)) < first)[:, None] | (prices < 0), prices * noise)


@pytest.mark.parametrize("method", ["calibrated", "algorithm1", "algorithm2"])
def test_portfolios_are_normalised_rows_of_pi(method):
    fit = bv.fit(bv.simulate("paper", n_series=13, rank=2).data, method=method)
    weights = fit.portfolios()
    assert weights.shape == (13, 2) and np.linalg.matrix_rank(weights) == 2
    for name in weights:
        np.testing.assert_allclose(
            weights[name], fit.pi.loc[name] / fit.pi.loc[name].abs().sum(), atol=1e-12
        )
    if method == "algorithm2":
        every = fit.portfolios(all_runs=True)
        assert every.shape[1] >= fit.rank_draws.sum() and np.allclose(every.abs().sum(), 1)
    else:
        with pytest.raises(bv.InputError, match="algorithm2"):
            fit.portfolios(all_runs=True)


def test_a_mutual_pair_is_one_portfolio():
    fit = bv.fit(bv.simulate("mutual", n_series=13, rank=1).data)
    assert (fit.pi != 0).any(axis=1).sum() == 2 and fit.portfolios().shape[1] == 1


def test_unclear_loadings_of_a_small_system_mix_no_pairs(pairs, fit):
    assert fit.alpha.all(axis=None) and members(fit.portfolios()) == members(pairs.beta)


@pytest.mark.parametrize("log", [False, True])
def test_table_by_hand(prices, log):
    result = bv.backtest(prices, SPLIT, benchmark=prices["y1"], screen=False, log=log)
    name, test = result.weights.columns[0], prices[SPLIT:]
    weights, row = result.weights[name], result.table.loc[f"portfolio {name}"]
    gains = (test.pct_change() if log else (test / test.iloc[0]).diff()).dropna() @ weights
    index, value = (test["y1"] / test["y1"].iloc[0]).diff().dropna(), 1 + gains.cumsum()
    assert row["test_vol"] == pytest.approx(100 * gains.std() * np.sqrt(252))
    assert row["beta"] == pytest.approx(gains.cov(index) / index.var())
    assert row["drawdown"] == pytest.approx(100 * (1 - value / value.cummax().clip(lower=1)).max())
    assert row["net_exposure"] == pytest.approx(weights.sum()) and row["reversion_p"] < 0.05
    shares = weights / prices.iloc[0]
    held = gains if log else (test @ shares).diff() / (test.iloc[0] @ shares.abs())
    assert row["held_vol"] == pytest.approx(100 * held.std() * np.sqrt(252))
    assert list(result.table.index[2:]) == [
        "equal weights",
        "low variance",
        "random long-short",
        "index",
    ]
    assert "2 of 2 spreads still revert" in result.summary()


@pytest.mark.parametrize("method", ["calibrated", "algorithm1"])
def test_test_prices_cannot_reach_the_weights(prices, method):
    first = prices.index.get_loc(SPLIT)
    one, other = (
        bv.backtest(p, SPLIT, method=method, rank=2) for p in (prices, shaken(prices, first))
    )
    assert one.weights.equals(other.weights) and one.table["train_vol"].equals(
        other.table["train_vol"]
    )
    assert not np.allclose(one.table["test_vol"], other.table["test_vol"])
    assert "0 of 2 spreads still revert" in other.summary()


@pytest.mark.slow
def test_later_prices_cannot_reach_any_window(prices):
    plain = bv.walk_forward(prices, window=240, step=60)
    assert len(plain.weights) == 4 and (plain.windows["rank"] > 0).all()
    for number, end in enumerate(range(240, 421, 60)):
        other = bv.walk_forward(shaken(prices, end), window=240, step=60).weights
        assert other.iloc[: number + 1].equals(plain.weights.iloc[: number + 1])
        assert number >= 2 or not other.equals(plain.weights)


def test_walk_forward_by_hand(prices):
    result = bv.walk_forward(prices, window=300, step=70, cost_bps=10, screen=False)
    first, second = result.weights.to_numpy()
    growth = (prices.iloc[369] / prices.iloc[299]).to_numpy()
    turnover = np.abs(second - first * growth).sum()
    np.testing.assert_allclose(result.windows["turnover"], [1, turnover])
    gain = first @ (growth - 1) + second @ (prices.iloc[-1] / prices.iloc[369] - 1)
    assert result.values["cointegration"].iloc[-1] == pytest.approx(
        1 + gain - (1 + turnover) * 1e-3
    )


def test_low_variance_beats_its_rivals_at_the_same_gross_exposure():
    prices = bv.simulate("market", n_series=20, rank=0).data
    covariance = ledoit_wolf(prices.pct_change().dropna())[0]
    rivals = np.c_[
        np.linalg.solve(covariance, np.ones(20)), np.random.default_rng(0).normal(size=(20, 999))
    ]
    rivals /= np.abs(rivals).sum(axis=0)
    weights = low_variance(prices.to_numpy())
    assert np.abs(weights).sum() == pytest.approx(1)
    assert weights @ covariance @ weights <= (rivals * (covariance @ rivals)).sum(axis=0).min()


def test_rank_zero_gives_a_statement_and_the_baselines():
    prices = bv.simulate(n_series=8, rank=0, n_obs=400).data
    result = bv.backtest(prices, SPLIT)
    assert "No relation was found" in result.summary() and len(result.table) == 3
    walk = bv.walk_forward(prices, window=300, step=60)
    assert (walk.values["cointegration"] == 1).all() and "in 0 of the 2" in walk.summary()


def test_bad_input(prices):
    moved = prices["y1"].set_axis(prices.index - pd.DateOffset(years=1))
    for data, start, options, message in [
        (prices.assign(y2=prices["y2"] - prices["y2"].min()), SPLIT, {}, "'y2' reach zero"),
        (prices, "2030-01-01", {}, "test period is empty"),
        (prices, "2019-01-01", {}, "training period is empty"),
        (prices, "01/02/2021", {}, "year first"),
        (prices, SPLIT, {"benchmark": moved}, "benchmark lacks"),
    ]:
        with pytest.raises(bv.InputError, match=message):
            bv.backtest(data, start, **options)
    with pytest.warns(bv.DataWarning, match="Held at their last price.*'y3'"):
        bv.backtest(prices.assign(y3=prices["y3"][:-9]), SPLIT, screen=False)


@pytest.mark.slow
def test_the_papers_study_on_real_stocks(stocks, real_data):
    spy = bv.read_panel(real_data / "spy.csv")
    with pytest.warns(bv.ModelWarning, match="fits exactly"):
        table = bv.backtest(stocks, "2023-07-01", benchmark=spy, method="algorithm2", rank=3).table
    assert table.loc["index", ["train_vol", "test_vol"]].round(1).tolist() == [18.4, 10.9]
    ours = table.filter(like="portfolio", axis=0)
    assert len(ours) == 3 and (ours["test_vol"] <= 1.5).all()
    assert table.loc["random long-short", "test_vol"] == pytest.approx(1.2, abs=0.1)
