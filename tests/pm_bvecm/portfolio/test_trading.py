import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pm_bvecm as bv
from pm_bvecm.portfolio.rule import trades
from pm_bvecm.portfolio.trading import sharpe_ratios

WALK = {"window": 250, "step": 125, "screen": False, "log": True}


def market(seed, kept=0.85, rows=750):
    """Three pairs of prices whose spreads keep that share of a gap."""
    rng = np.random.default_rng(seed)
    trends = 0.01 * rng.standard_t(5, (rows, 3)).cumsum(axis=0)
    spreads = lfilter([1], [1, -kept], 0.005 * rng.standard_t(5, (rows, 3)), axis=0)
    index = pd.bdate_range("2020", periods=rows)
    return pd.DataFrame(50 * np.exp(np.c_[trends, trends + spreads]), index, list("abcdef"))


@pytest.mark.parametrize(
    ("z", "alarm", "expected"),
    [
        (
            [0, 2.5, 2, 1, -0.1, 0, -3, -1, 1, 0],
            99,
            [(1, 2, 5, -1, "reverted"), (6, 7, 9, 1, "reverted")],
        ),
        (
            [3, 3, 3, 3, 3, 3, 3, 1, 3, 0, 0],
            99,
            [(0, 1, 5, -1, "too slow"), (8, 9, 10, -1, "reverted")],
        ),
        ([-3, -3, -4, -5, -6, 0, 3, 3], 2, [(0, 1, 3, 1, "alarm")]),
        ([3, np.nan, 2, 0, np.nan, 1], 99, [(0, 2, 5, -1, "reverted")]),
        ([3, 3, np.nan], 99, [(0, 1, 2, -1, "no price")]),
        ([3, 3, *[np.nan] * 9], 99, [(0, 1, 6, -1, "no price")]),
        ([3, 3, 2], 99, [(0, 1, 2, -1, "end of data")]),
        ([0, 0, 3], 99, []),
    ],
)
def test_the_rule_by_hand(z, alarm, expected):
    assert (
        list(trades(bv.TradingRule(), np.array(z), np.arange(len(z)) >= alarm, 3, 0, 99))
        == expected
    )


@pytest.mark.parametrize("log", [True, False])
def test_the_books_follow_from_the_prices(log):
    prices, rule = market(0), bv.TradingRule(borrow_bps=300)
    walk = bv.walk_forward(
        prices, **WALK | {"log": log}, beta={"a": 1, "d": -1}, rule=rule, cost_bps=10
    )
    ours = walk.trades.query("strategy == 'cointegration'")
    assert len(ours) > 3
    for trade in ours.itertuples():
        held = prices.loc[trade.opened : trade.closed, ["a", "d"]].to_numpy()
        assert prices.index.get_loc(trade.opened) == prices.index.get_loc(trade.signal) + 1
        shares = np.array([1, -1]) / (held[0] if log else 1) * -np.sign(trade.z)
        money = held * shares / (np.abs(shares) @ held[0])
        gain, short = money[-1].sum() - money[0].sum(), -money[:-1].clip(max=0).sum()
        costs = 0.001 * (1 + np.abs(money[-1]).sum()) + 0.03 / 252 * short
        assert (trade.gain, trade.after_costs) == pytest.approx((100 * gain, 100 * (gain - costs)))
    values = walk.values["cointegration"]
    assert 100 * (values.iloc[-1] - 1) == pytest.approx(ours["after_costs"].sum())
    net = values.diff().dropna()
    assert walk.table["sharpe"].iloc[0] == pytest.approx(net.mean() / net.std() * 252**0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_bvecm.DataWarning")
def test_it_earns_on_planted_pairs_and_nothing_without():
    for pairs in (None, 3):
        row = bv.walk_forward(market(1), **WALK, rule=bv.TradingRule(pairs=pairs)).table.iloc[0]
        assert row["sharpe_low"] > 1 and row["after_costs"] < row["return"]
    rule = bv.TradingRule(pairs=3, alarm=None)
    gains = [
        bv.walk_forward(market(n, kept=1), **WALK, rule=rule).table["return"] for n in range(8)
    ]
    gains = pd.DataFrame(gains)
    assert (gains.mean().abs() < 3 * gains.sem()).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*stopped trading")
@pytest.mark.parametrize("pairs", [None, 2])
def test_no_later_price_changes_an_earlier_trade(pairs):
    prices, rng = market(2), np.random.default_rng(pairs or 0)
    cut, other = prices.index[rng.integers(450, 600)], prices.copy()
    other[cut:] *= np.exp(rng.normal(0, 0.02, other[cut:].shape).cumsum(axis=0))
    other.loc[prices.index[700] :, "a"] = np.nan
    walks = [bv.walk_forward(x, **WALK, rule=bv.TradingRule(pairs=pairs)) for x in (prices, other)]
    closed, opened = ([w.trades[w.trades[k] < cut] for w in walks] for k in ("closed", "opened"))
    assert len(closed[0]) > 20 and closed[0].equals(closed[1])
    assert opened[0].iloc[:, :6].equals(opened[1].iloc[:, :6])
    assert walks[0].values[:cut][:-1].equals(walks[1].values[:cut][:-1])


def test_the_sharpe_interval_covers():
    rng = np.random.default_rng(0)
    _, low, high = sharpe_ratios(rng.normal(1 / 252**0.5, 1, (500, 200)), 252, rng)
    assert 0.8 < ((low < 1) & (high > 1)).mean() < 0.95


@pytest.mark.parametrize("rule", [None, bv.TradingRule()])
def test_a_window_that_loses_a_leg_is_spent_in_cash(rule):
    prices = market(3)[["a", "d"]]
    prices.iloc[:250, 0] = prices.iloc[249, 0] * np.exp(
        np.random.default_rng(0).normal(0, 0.01, 250)
    )
    with pytest.warns(bv.DataWarning) as caught:
        walk = bv.walk_forward(prices, window=250, step=125, rule=rule)
    assert any(
        "Holding cash after 2020-12-15" in str(x.message) and "'a'" in str(x.message)
        for x in caught
    )
    assert walk.windows["n_series"].iloc[0] == 0 and "cash was held" in walk.summary()
    assert (walk.values["cointegration"][:125] == 1).all() and walk.windows["rank"].iloc[-1] == 1


def test_bad_rules():
    for settings, message in (
        ({"exit": 3}, "below entry"),
        ({"delay": -1}, "delay"),
        ({"alarm": 5}, "alarm"),
    ):
        with pytest.raises(bv.InputError, match=message):
            bv.TradingRule(**settings)
    with pytest.raises(bv.InputError, match="no fit, so rank cannot"):
        bv.walk_forward(market(0), rule=bv.TradingRule(pairs=2), rank=1)
    with pytest.raises(bv.InputError, match="fixed mean"):
        bv.walk_forward(market(0), rule=bv.TradingRule(), deterministic="coli")


def test_a_delisted_pair_is_closed_named_and_left():
    prices, settings = market(0)[["a", "d"]], WALK | {"rule": bv.TradingRule()}
    trade = bv.walk_forward(prices, **settings).trades.query("strategy == 'cointegration'").iloc[0]
    last = prices.index.get_loc(trade["opened"])
    with pytest.warns(bv.DataWarning) as caught:
        walk = bv.walk_forward(prices.assign(d=prices["d"].iloc[: last + 1]), **settings)
    ours = walk.trades.query("strategy == 'cointegration'")
    assert ours[["closed", "reason"]].values.tolist() == [[prices.index[last + 5], "no price"]]
    assert any("stopped trading" in str(x.message) for x in caught)
    assert not walk.windows["rank"][prices.index[last + 5] :].any()


def test_old_quotes_are_named():
    prices = market(4)[["a", "d"]]
    prices["d"] = prices["d"].where(np.arange(750) % 3 < 2).ffill()
    with pytest.warns(bv.DataWarning, match="often stand still: 'd'"):
        bv.walk_forward(prices, **WALK, rule=bv.TradingRule())


@pytest.mark.slow
@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize("legs", [["y6", "y14"], ["y14", "y6"]])
def test_a_long_trade_gains_when_the_spread_as_written_rises(legs, log):
    prices = bv.example("pairs")[legs]
    walk = bv.walk_forward(prices, step=125, screen=False, log=log, rule=bv.TradingRule())
    levels = np.log(prices) if log else prices
    large = walk.trades[walk.trades["gain"].abs() > 0.2]
    assert (large["strategy"] == "cointegration").any()
    for trade in large.itertuples():
        spread = levels.eval(re.sub(r"(\d) y", r"\1 * y", trade.spread.replace("log ", "")))
        rose = spread[trade.closed] > spread[trade.opened]
        assert (trade.gain > 0) == (rose == (trade.side == "long"))
