"""What the methods find in real data."""

import numpy as np
import pandas as pd
from statsmodels.tsa.stattools import adfuller
from statsmodels.tsa.vector_ar.vecm import select_coint_rank

import pm_bvecm as bv
from benchmarks.common import SEED, log_stocks, real, timed, trials
from map_em.methods import ALGORITHMS
from map_em.vecm import engle_granger
from tests.helpers import members, planted

#: Two listings of one business. Model-labelled, from the tickers.
TICKERS = (
    "GOOG-GOOGL NWS-NWSA UA-UAA Z-ZG LBRDA-LBRDK LBTYA-LBTYK LILA-LILAK FWONA-FWONK LSXMA-LSXMK "
    "BATRA-BATRK CENT-CENTA CCL-CUK PAA-PAGP WLY-WLYB RUSHA-RUSHB"
)
LISTINGS = {frozenset(pair.split("-")) for pair in TICKERS.split()}


def _names(pairs: pd.DataFrame) -> list[frozenset[str]]:
    return [frozenset(pair) for pair in zip(pairs["first"], pairs["second"], strict=True)]


def listings() -> None:
    """the 15 pairs of listings of one business among 496 stocks, beside Engle and Granger's test"""
    prices = bv.clean(real("stocks_2018_2023.csv.gz"))
    bv.find_pairs(prices.iloc[:, :120], log=True)
    seconds, pairs = timed(bv.find_pairs, prices, log=True)
    print(pairs.head(20).to_string())
    print(f"find_pairs: {len(LISTINGS & set(_names(pairs)[:20]))} in the top 20, {seconds:.1f} s")
    columns, statistics = engle_granger.all_pairs(np.log(prices.to_numpy()))
    top = {frozenset(prices.columns[pair]) for pair in columns[statistics.argsort()[:20]]}
    print(f"Engle-Granger: {len(LISTINGS & top)} in the top 20")
    for settings in ({}, {"fdr": 0.1}):
        for number in range(3):
            seconds, fit = timed(bv.fit, prices, log=True, random_seed=SEED + number, **settings)
            others = [sorted(one) for one in members(fit.beta) - LISTINGS]
            print(f"{settings}: rank {fit.rank}, {fit.k_ar_diff} lags, {seconds:.0f} s; {others}")


def _labelled_pairs(prices: pd.DataFrame, seed: int) -> pd.DataFrame:
    sizes = {"n_series": 300, "rank": 20, "n_obs": 1000}
    truth = bv.simulate("real_shocks", prices=prices, random_seed=seed, **sizes)
    pairs, true = bv.find_pairs(truth.data, random_seed=seed), members(truth.beta)
    return pairs.assign(
        true=[pair in true for pair in _names(pairs)],
        listing=[pair in LISTINGS for pair in _names(pairs)],
    )


def pair_probabilities() -> None:
    """find_pairs' probabilities and q-values against the truth, in 40 real-shocks panels"""
    pairs = pd.concat(trials(_labelled_pairs, 40, bv.clean(real("stocks_2018_2023.csv.gz"))))
    for title, rows in (("all", pairs), ("without listings", pairs[~pairs["listing"]])):
        bins = pd.cut(rows["probability"], [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1], include_lowest=True)
        table = rows.groupby(bins)[["probability", "true"]].mean().assign(n=bins.value_counts())
        print(title, table.round(3), sep="\n")
    for rate in (0.01, 0.05, 0.1, 0.2):
        taken = pairs["true"][pairs["q_value"] <= rate]
        print(f"q <= {rate}: {(~taken).sum()} of {len(taken)} false")


def fred_md() -> None:
    """FRED-MD as it is and with log="auto", and the ADF test of each spread"""
    data = real("as_saved/fred_md_current.csv")
    for log in (False, "auto"):
        fit = bv.fit(data, log=log)
        p_values = pd.Series({name: adfuller(fit.spreads[name])[1] for name in fit.spreads})
        print(fit.summary(full=True))
        print(f"median size {(fit.beta != 0).sum().median()}; ADF p-values over 0.01:")
        print(p_values[p_values > 0.01].round(3).to_dict())
        others = [bv.fit(data, log=log, random_seed=seed) for seed in range(SEED, SEED + 10)]
        print("ranks with other seeds:", sorted(other.rank for other in others))
        noted = sum("another random_seed" in " ".join(other.notes) for other in others)
        print(f"{noted} of them note that a seed could change the rank")
        print("of the lowest:", min(others, key=lambda other: other.rank).summary())


def _noisy_twins_rank(lags: int | None, seed: int) -> int:
    """Fit three pairs of twins whose spreads are walks under noise, as large as the real ones'."""
    rng = np.random.default_rng(seed)
    prices = (rng.normal(size=(375, 3)) + rng.normal(size=(375, 1))).cumsum(axis=0)
    spreads = rng.normal(size=(375, 3)).cumsum(axis=0) + rng.normal(0, 0.7, (375, 3))
    settings = {} if lags is None else {"method": "johansen", "k_ar_diff": lags}
    return bv.fit(np.c_[prices, prices + 0.1 * spreads], random_seed=seed, **settings).rank


def share_classes() -> None:
    """three pairs of share classes over 375 days, and what leaving out their lags would cost"""
    six = log_stocks()[["GOOG", "GOOGL", "FOX", "FOXA", "NWS", "NWSA"]]
    print(bv.fit(six, level=0.05).summary())
    print("autocorrelation of the spreads' changes:", end=" ")
    print([f"{(six.iloc[:, n] - six.iloc[:, n + 1]).diff().autocorr():.2f}" for n in (0, 2, 4)])
    for lags in (0, 1):
        trace = bv.fit(six, method="johansen", k_ar_diff=lags)
        print(f"trace test with k_ar_diff={lags}:", trace.rank_table()["trace_p"].round(3).tolist())
    for name, lags in (("default", None), ("trace test without lags", 0)):
        found = np.count_nonzero(trials(_noisy_twins_rank, 200, lags))
        print(f"unrelated twins, {name}: a relation in {found} of 200")


def _planted_trial(stocks: pd.DataFrame, seed: int) -> tuple[bool, int]:
    panel, pairs = planted(stocks, seed)
    found = members(bv.fit(panel).beta)
    return found == pairs, len(found & pairs)


def planted_pairs() -> None:
    """four pairs planted among 496 real stocks"""
    stocks = log_stocks()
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
    for method in ("calibrated", *ALGORITHMS):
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


BENCHMARKS = [
    listings,
    share_classes,
    pair_probabilities,
    planted_pairs,
    fred_md,
    treasury,
    portfolios,
]
