"""How often the calibrated method finds a relation where there is none."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pm_bvecm as bv
from benchmarks.common import real, trials
from pm_bvecm.study.scenarios import market_shocks, run_vecm
from tests.helpers import growing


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
    for make in (_noisy, _with_bad_ticks, _skewed):
        print(f"{make.__name__}: {sum(trials(_any_found, 500, make, {}))} of 500")


def _noisy(rng: np.random.Generator) -> Any:
    return rng.normal(size=(300, 6)).cumsum(axis=0) + rng.normal(0, rng.uniform(0.5, 3), (300, 6))


def _with_bad_ticks(rng: np.random.Generator) -> Any:
    ticks = rng.normal(0, 30, (300, 6)) * (rng.random((300, 6)) < 0.005)
    return rng.normal(size=(300, 6)).cumsum(axis=0) + ticks


def _skewed(rng: np.random.Generator) -> Any:
    return (rng.lognormal(size=(300, 6)) - np.exp(0.5)).cumsum(axis=0)


def _wide_market_rank(seed: int) -> int:
    data = bv.simulate("market", n_series=405, rank=0, n_obs=374, random_seed=seed).data
    return bv.fit(data, random_seed=seed).rank


def _any_found(make: Callable[[np.random.Generator], Any], settings: dict, seed: int) -> bool:
    return bv.fit(make(np.random.default_rng(seed)), random_seed=seed, **settings).rank > 0


def _flipped(changes: np.ndarray, n_series: int, n_obs: int, rng: np.random.Generator) -> Any:
    """Give a random sign to each row of a random block of real changes."""
    first, columns = rng.integers(len(changes) - n_obs + 1), rng.permutation(changes.shape[1])
    block = changes[first : first + n_obs, columns[:n_series]]
    return (block * rng.choice([-1, 1], (n_obs, 1))).cumsum(axis=0)


def _growing(rng: np.random.Generator) -> Any:
    return growing(rng, rng.choice([100, 200, 400]), rng.choice([3, 5, 10]))


def _different_decades(levels: np.ndarray, rng: np.random.Generator) -> Any:
    """Take three series over 20 years each, which do not overlap."""
    columns = rng.choice(levels.shape[1], 3, replace=False)
    return np.column_stack([levels[250 * n : 250 * n + 240, x] for n, x in enumerate(columns)])


def real_false_findings() -> None:
    """the same on real panels with random signs, growing series, and series of different decades"""
    stocks = np.diff(np.log(bv.clean(real("stocks_2018_2023.csv.gz"))), axis=0)
    yields = np.diff(bv.clean(real("treasury_yields.csv"), resample="monthly"), axis=0)
    macro = bv.clean(real("as_saved/fred_md_current.csv"))
    macro_changes = np.diff(bv.fit(macro, log="auto", rank=0).data, axis=0)
    grown = macro.loc[:, (macro > 0).all() & (macro.iloc[-1] > 2 * macro.iloc[0])].to_numpy()
    cleaned = {"clean": True}  # some identities are exact within a window
    rows = {
        "100 stocks, 750 days, random signs": (partial(_flipped, stocks, 100, 750), {}, 500),
        "11 yields, random signs": (partial(_flipped, yields, 11, len(yields)), {}, 500),
        "20 macro series, random signs": (partial(_flipped, macro_changes, 20, 500), cleaned, 500),
        "growing, in levels": (_growing, {}, 1000),
        "growing, in logs": (_growing, {"log": True}, 1000),
        "different decades, in levels": (partial(_different_decades, grown), {}, 500),
        "different decades, in logs": (partial(_different_decades, grown), {"log": True}, 500),
    }
    for name, (make, settings, count) in rows.items():
        print(f"{name}: {sum(trials(_any_found, count, make, settings))} of {count}", flush=True)


BENCHMARKS = [false_findings, real_false_findings]
