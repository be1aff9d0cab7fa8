"""The calibrated method's error rates, and all methods on real data."""

import numpy as np
import pandas as pd
from statsmodels.tsa.vector_ar.vecm import select_coint_rank

import pm_bvecm as bv
from benchmarks.common import SEED, log_stocks, real, trials
from map_em.methods import METHODS
from pm_bvecm.study.scenarios import market_shocks, run_vecm
from tests.helpers import members, planted


def _null_p_value(leads: bool, seed: int) -> float:
    """Fit random walks with heavy tails, a factor, shifting volatility, drift and dynamics."""
    rng = np.random.default_rng(seed)
    n_series, n_obs = rng.choice([3, 10, 30, 100, 200]), rng.choice([100, 250, 500])
    shocks = market_shocks(rng, n_obs, n_series)
    shocks[rng.integers(n_obs) :] *= rng.uniform(0.5, 2)
    if leads:
        shocks[1:, ::2] += 0.4 * shocks[:-1, 1:2]
    drift = rng.normal(0, rng.choice([0, 0.05, 0.3]), n_series)
    gamma = rng.uniform(-0.3, 0.5, n_series) * rng.choice([0, 0.5, 1])
    none = np.zeros((n_series, 0))
    fit = bv.fit(run_vecm(shocks + drift, none, none, gamma), random_seed=seed)
    return float(fit.idata.search["step_p_value"][0])


def false_findings() -> None:
    """panels without cointegration in which the default fit reports a relation"""
    for name, leads, count in (("as assumed", False, 2000), ("one series leads half", True, 500)):
        p_values = np.array(trials(_null_p_value, count, leads))
        print(f"{name}: {(p_values <= 0.01).sum()} of {count} at level 0.01")
    print(f"market, 405 series: {np.count_nonzero(trials(_wide_market_rank, 300))} of 300")


def _wide_market_rank(seed: int) -> int:
    data = bv.simulate("market", n_series=405, rank=0, n_obs=374, random_seed=seed).data
    return bv.fit(data, random_seed=seed).rank


def _planted_trial(stocks: pd.DataFrame, seed: int) -> tuple[bool, int]:
    panel, pairs = planted(stocks, seed)
    found = members(bv.fit(panel).beta)
    return found == pairs, len(found & pairs)


def planted_pairs() -> None:
    """share classes, and four pairs planted among 496 real stocks"""
    stocks = log_stocks()
    print(bv.fit(stocks[["GOOG", "GOOGL", "FOX", "FOXA", "NWS", "NWSA"]]).summary())
    print(bv.fit(stocks).summary())
    exact, found = np.array(trials(_planted_trial, 40, stocks)).sum(axis=0)
    print(f"exactly the four in {exact} of 40 trials; {found} of 160 pairs found")


def _johansen_on_walks(changes: np.ndarray, seed: int) -> int:
    signs = np.random.default_rng(seed).choice([-1, 1], (len(changes), 1))
    return select_coint_rank((changes * signs).cumsum(axis=0), 0, 1).rank


def treasury() -> None:
    """month-end Treasury yields, beside Johansen's trace test"""
    yields = bv.clean(real("treasury_yields.csv"), resample="monthly")
    print(bv.fit(yields).summary())
    for level in (0.01, 0.05):
        ours = [bv.fit(yields, level=level, random_seed=seed).rank for seed in range(10)]
        theirs = select_coint_rank(yields, 0, 1, signif=level).rank
        print(f"level {level}: ours by seed {ours}, Johansen {theirs}")
    changes = yields.diff().dropna()
    ranks = np.array(trials(_johansen_on_walks, 500, (changes - changes.mean()).to_numpy()))
    print(
        "Johansen at 5% on the same changes with random signs: rank > 0 in "
        f"{np.mean(ranks > 0):.0%}, mean {ranks.mean():.1f}"
    )


def portfolios() -> None:
    """the paper's S&P 500 study"""
    prices, spy = real("sp500_2022_2023.csv"), real("spy.csv")
    print(bv.backtest(prices, "2023-07-01", benchmark=spy, method="algorithm2", rank=3))
    for method in METHODS:
        fit = bv.backtest(prices, "2023-07-01", method=method).fit
        runs = (
            "" if fit.rank_draws is None else f", runs at each rank {np.bincount(fit.rank_draws)}"
        )
        print(f"{method}, unforced: rank {fit.rank}{runs}")
    settings = {"method": "algorithm2", "rank": 3, "random_seed": SEED}
    every = bv.backtest(prices, "2023-07-01", **settings).volatilities.loc["cointegration"]
    print(
        "test volatility over all runs, 5%, 50%, 95%:",
        every["test_vol"].quantile([0.05, 0.5, 0.95]).round(2).tolist(),
    )


BENCHMARKS = [false_findings, planted_pairs, treasury, portfolios]
