"""The posterior of the rank: how often it is right, and whether it knows."""

import numpy as np
import pandas as pd
from statsmodels.tsa.vector_ar.vecm import select_coint_rank

import pm_bvecm as bv
from benchmarks.common import SEED, log_stocks, real, timed, trials
from pm_bvecm.study.rivals import SMALL
from tests.calibration import prior_trial
from tests.helpers import TEXTBOOKS


def rank_calibration() -> None:
    """400 systems of 3 series from the prior: ranks given a probability, and the share true"""
    chances, truth = (np.ravel(x) for x in zip(*trials(prior_trial, 400), strict=True))
    bins = pd.cut(chances, [-1, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
    groups = pd.DataFrame({"given": chances, "true": truth}).groupby(bins)
    print(groups.mean().assign(count=groups.size()).round(3).to_string())


def _verdict(ranks: pd.Series, rank: int) -> dict[str, float]:
    mode = ranks.idxmax()
    return {"right": mode == rank, "its probability": ranks.max(), "too high": mode > rank}


def _small_trial(seed: int) -> dict[str, float]:
    size, rank, n_obs = SMALL[seed % len(SMALL)]
    data = bv.simulate("small", n_series=size, rank=rank, n_obs=n_obs, random_seed=seed).data
    ranks = bv.fit(data, random_seed=seed).rank_posterior(random_seed=seed)
    trace = select_coint_rank(data.to_numpy(), 0, 1).rank
    return {"p": size, **_verdict(ranks, rank), "trace right": trace == rank}


def rank_small() -> None:
    """the posterior's mode on 480 small systems, beside the trace test at 5% told the lag"""
    table = pd.DataFrame(trials(_small_trial, 480)).astype(float)
    rows = table.groupby("p").mean().T.assign(all=table.mean()).T
    print((100 * rows).round(1).to_string())


def _many_trial(scenario: str, size: int, rank: int, n_obs: int, seed: int) -> dict[str, float]:
    data = bv.simulate(scenario, n_series=size, rank=rank, n_obs=n_obs, random_seed=seed).data
    return _verdict(bv.fit(data, rank=0).rank_posterior(random_seed=seed), rank)


def rank_many() -> None:
    """the posterior's mode among many series, 40 panels a row"""
    cases = [("pairs", 100, 0, 500), ("pairs", 100, 10, 500), ("pairs", 30, 3, 300)]
    cases += [("market", 60, 2, 400), ("baskets", 30, 3, 300)]
    rows = {case: pd.DataFrame(trials(_many_trial, 40, *case)).mean() for case in cases}
    print((100 * pd.DataFrame(rows).T).round(0).to_string())


def rank_real() -> None:
    """the posterior of the rank on the textbook data and other real data"""
    fits = {
        name: bv.fit(real(f"textbook/{name}.csv")[series.split()], sparse=False, **settings)
        for name, (series, settings) in TEXTBOOKS.items()
    }
    uk, terms = real("textbook/uk_ppp_uip.csv"), {"k_ar_diff": 1, "seasons": 4, "sparse": False}
    fits["uk_ppp_uip"] = bv.fit(uk.iloc[:, :5], exog=uk.iloc[:, 5:], **terms)
    for name, fit in fits.items():
        table = fit.rank_sensitivity(random_seed=SEED)
        print(f"{name}, errors up to {table.attrs['standard_error']:.3f}\n{table.round(2)}")
    yields = bv.clean(real("treasury_yields.csv"), resample="monthly")
    for name, data in (("monthly yields", yields), ("496 stocks", log_stocks())):
        seconds, ranks = timed(bv.fit(data).rank_posterior, random_seed=SEED)
        error = max(ranks.attrs["standard_error"])
        print(f"{name}: {ranks.round(2).tolist()}, errors up to {error:.3f}, {seconds:.0f} s")


BENCHMARKS = [rank_calibration, rank_small, rank_many, rank_real]
