"""Alarms on new rows, and the trading rule."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pm_bvecm as bv
from benchmarks.common import SEED, real, trials
from pm_bvecm.portfolio.trading import STALE

TRAINING, NEW, KEPT = 500, 250, 0.5 ** (1 / 5)
#: What happens in the new rows, and from which of them on.
CHANGES = {
    "nothing": None,
    "nothing, but volatility doubles": ("volatility", 0),
    "a random walk": ("walk", 0),
    "a random walk, halfway": ("walk", NEW // 2),
    "the mean moves by 3 deviations": ("mean", 0),
}


def pair(other: np.ndarray, pushes: np.ndarray, change: tuple[str, int] | None) -> pd.DataFrame:
    """Build a pair from the changes of one series and the shocks of the spread."""
    kind, start = (change[0], TRAINING + change[1]) if change else (None, len(pushes))
    pushes = pushes * np.where((np.arange(len(pushes)) >= start) & (kind == "volatility"), 2, 1)
    spread = lfilter([1], [1, -KEPT], pushes)
    if kind == "walk":
        spread[start:] = spread[start - 1] + pushes[start:].cumsum()
    if kind == "mean":
        spread[start:] += 3 * spread[:TRAINING].std() * (1 - KEPT ** np.arange(1, NEW + 1))
    return pd.DataFrame({"a": other.cumsum() + spread, "b": other.cumsum()})


def _delays(other: np.ndarray, pushes: np.ndarray, seed: int) -> dict[str, float]:
    fit = bv.fit(pair(other, pushes, None)[:TRAINING], random_seed=seed)
    if fit.rank != 1:
        return {}
    return {
        name: float(np.nan if pd.isna(alarm) else alarm - TRAINING - (change or ("", 0))[1] + 1)
        for name, change in CHANGES.items()
        for alarm in fit.monitor(pair(other, pushes, change), random_seed=seed).alarms
    }


def student(seed: int) -> dict[str, float]:
    return _delays(*np.random.default_rng(seed).standard_t(5, (2, TRAINING + NEW)), seed)


def real_shocks(changes: np.ndarray, likeness: np.ndarray, seed: int) -> dict[str, float]:
    """Make one pair as the real-shocks scenario does."""
    rng = np.random.default_rng(seed)
    a = rng.integers(len(likeness))
    b = rng.choice(np.argsort(-np.where(likeness[a] < 0.97, likeness[a], -1))[:3])
    first = rng.integers(len(changes) - TRAINING - NEW)
    own, other = (
        changes[first : first + TRAINING + NEW, [a, b]] * rng.choice([-1, 1], (TRAINING + NEW, 1))
    ).T
    hedge = own.std() / other.std() * rng.lognormal(0, 0.1)
    return _delays(hedge * other, own - hedge * other, seed)


def _report(found: list[dict[str, float]]) -> None:
    delays = pd.DataFrame(filter(None, found))
    table = {"alarms, %": 100 * delays.notna().mean(), "median delay": delays.median()}
    print(f"{len(delays)} of {len(found)} pairs were found in training")
    print(pd.DataFrame(table).round(1).to_string())


def alarms() -> None:
    """500 pairs with a half-life of 5 and Student-t shocks: 500 rows to fit, then 250 to watch"""
    _report(trials(student, 500))


def alarms_real_shocks() -> None:
    """the same with real shocks"""
    changes = np.diff(np.log(real("stocks_2018_2023.csv.gz").to_numpy()), axis=0)
    _report(trials(real_shocks, 500, changes, np.corrcoef(changes.T)))


def trading() -> None:
    """the default rule on six years of stocks, and on pairs planted in their shocks"""
    prices = real("stocks_2018_2023.csv.gz")
    shared = {"window": 500, "step": 125, "log": True, "n_jobs": -1}
    planted = bv.simulate(
        "real_shocks", prices=prices, n_series=100, rank=10, n_obs=1500, random_seed=SEED
    )
    fresh = prices.loc[:, (prices.diff() == 0).mean() <= STALE]
    print("stale:", list(prices.columns.difference(fresh.columns)))
    for name, data, pairs in (
        ("stocks, accepted relations", prices, None),
        ("stocks, top 20 pairs", prices, 20),
        ("without stale prices, accepted relations", fresh, None),
        ("without stale prices, top 20 pairs", fresh, 20),
        ("10 planted pairs, accepted relations", np.exp(planted.data), None),
    ):
        walk = bv.walk_forward(data, rule=bv.TradingRule(pairs=pairs), **shared)
        print(f"\n{name}: {walk.windows['rank'].tolist()}\n{walk.table.round(2).to_string()}")


def trading_tracked() -> None:
    """the top 20 pairs among stocks without stale prices, with fixed and with tracked weights"""
    prices = real("stocks_2018_2023.csv.gz")
    prices = prices.loc[:, (prices.diff() == 0).mean() <= STALE]
    for track in (False, True):
        rule = bv.TradingRule(pairs=20, track=track)
        walk = bv.walk_forward(prices, rule=rule, window=500, step=125, log=True, n_jobs=-1)
        print(f"{track=}\n{walk.table.round(2).to_string()}")


def _flipped(prices: pd.DataFrame, seed: int) -> pd.Series:
    logs = bv.simulate(
        "real_shocks", prices=prices, n_series=40, rank=0, n_obs=1000, random_seed=seed
    )
    rule = bv.TradingRule(pairs=5)
    return bv.walk_forward(np.exp(logs.data), window=500, step=125, log=True, rule=rule).table[
        "return"
    ]


def trading_on_nothing() -> None:
    """the top 5 pairs of 40 stocks with their signs flipped: percent a year before costs"""
    found = pd.DataFrame(trials(_flipped, 100, real("stocks_2018_2023.csv.gz")))
    print(found.agg(["mean", "sem"]).T.round(2).to_string())


BENCHMARKS = [alarms, alarms_real_shocks, trading, trading_tracked, trading_on_nothing]
