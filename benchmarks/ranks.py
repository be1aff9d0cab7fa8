"""The joint posterior: how often its rank is right, whether it knows, and how well it mixes."""

import numpy as np
import pandas as pd

import pm_bvecm as bv
from benchmarks.common import folder, log_stocks, real, timed, trials
from benchmarks.economies import MOST_LAGS, MOST_ROWS, systems
from pm_bvecm.study.real_dynamics import rerun_panel
from pm_bvecm.study.rivals import SMALL, trace_rank
from pm_bvecm.support.compat import arviz
from tests.economies import fred_md, unrelated_economy
from tests.helpers import members

DRAWS = ["chain", "draw"]
#: Short runs, which are enough for a mode and a 90% interval.
SHORT = {"draws": 250, "chains": 2, "tune": 80}


def _verdict(ranks: pd.Series, rank: int) -> dict[str, float]:
    mode = ranks.idxmax()
    return {"right": mode == rank, "its probability": ranks.max(), "too high": mode > rank}


def _small_trial(seed: int) -> dict[str, float]:
    size, rank, n_obs = SMALL[seed % len(SMALL)]
    data = bv.simulate("small", n_series=size, rank=rank, n_obs=n_obs, random_seed=seed).data
    ranks = bv.fit(data, rank=0).rank_posterior(random_seed=seed)
    return {"p": size, **_verdict(ranks, rank), "trace right": trace_rank(data, 1, 0.05) == rank}


def rank_small() -> None:
    """the posterior's mode on 240 small systems, beside the trace test at 5% told the lag"""
    table = pd.DataFrame(trials(_small_trial, 240)).astype(float)
    rows = table.groupby("p").mean().T.assign(all=table.mean()).T
    print((100 * rows).round(1).to_string())


def _covered(draws: np.ndarray, truth: np.ndarray) -> float:
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return float(((low <= truth) & (truth <= high)).mean())


def _rerun_trial(data: pd.DataFrame, rank: int, lags: int, seed: int) -> dict[str, float]:
    fit = bv.fit(rerun_panel(data, rank, lags, seed))
    joint = fit.sample_joint(random_seed=seed, **SHORT).posterior
    found = _verdict(joint["rank"].to_series().value_counts(normalize=True), rank)
    if rank:
        truth = bv.fit(data, method="johansen", rank=rank, k_ar_diff=lags).pi.to_numpy()
        found |= {"Pi covered": _covered(joint["Pi"].to_numpy(), truth), "at the fit's rank": 0.0}
        if fit.rank:
            held = fit.sample_relations(random_seed=seed, **SHORT).posterior
            pi = held["alpha"].to_numpy() @ held["beta"].to_numpy().mT
            found["at the fit's rank"] = _covered(pi, truth)
    return found


def rank_real_dynamics() -> None:
    """the posterior's mode and 90% intervals for Pi, in reruns of the published systems"""
    tables = {}
    for number, (data, row) in enumerate(systems()):
        data, lags = data.iloc[:MOST_ROWS], min(row.k_ar_diff, MOST_LAGS)
        for rank in {0, int(row.published_ranks[0])}:
            key = "related" if rank else "rank 0", "held out" if number % 2 else "tuned on", number
            tables[key] = pd.DataFrame(trials(_rerun_trial, 12 if rank else 6, data, rank, lags))
    table = 100 * pd.concat(tables).astype(float)
    for part in (
        table.groupby(level=[0, 1]),
        table.groupby(level=0),
        table.groupby(lambda _: "all"),
    ):
        print(part.mean().round(1).to_string())


def _unrelated_trial(monthly: pd.DataFrame, seed: int) -> dict[str, float]:
    fit = bv.fit(unrelated_economy(monthly, np.random.default_rng([seed, 1])), rank=0)
    ranks = fit.sample_joint(random_seed=seed, **SHORT).posterior["rank"].to_series()
    shares = ranks.value_counts(normalize=True)
    return {"series": fit.n_series, "under 5%": shares.get(0, 0) < 0.05, **_verdict(shares, 0)}


def rank_unrelated() -> None:
    """how often the true rank 0 gets under 5%, in 120 random unrelated economies"""
    table = pd.DataFrame(trials(_unrelated_trial, 120, fred_md(folder()))).astype(float)
    groups = table.groupby(pd.cut(table.pop("series"), [2, 5, 8, 12]), observed=True)
    print((100 * groups.mean()).assign(panels=groups.size()).round(1).to_string())
    print("all:", (100 * table.mean()).round(1).to_dict())


def rank_economies() -> None:
    """the posterior of the rank on the published systems, its mixing and its time"""
    rows = {}
    for data, row in systems():
        fit = bv.fit(data)
        fit.sample_joint(draws=4, tune=0)  # compile first
        seconds, idata = timed(fit.sample_joint)
        ranks = idata.posterior["rank"]
        rows[row.file] = {
            "published": row.published_ranks,
            "probabilities": (np.bincount(ranks.values.ravel()) / ranks.size).round(2).tolist(),
            "R-hat": round(idata.posterior.attrs["max_r_hat"], 3),
            "ESS of the rank": round(float(arviz().ess(ranks.astype(float).to_dataset())["rank"])),
            "seconds": round(seconds, 1),
            "summary": round(timed(fit.summary)[0], 1),
        }
    print(pd.DataFrame(rows).T.to_string())


def _candidates(prices: pd.DataFrame, seed: int) -> pd.DataFrame:
    sizes = {"n_series": 300, "rank": 20, "n_obs": 1000}
    truth = bv.simulate("real_shocks", prices=prices, random_seed=seed, **sizes)
    draws = bv.fit(truth.data, rank=0).sample_joint(random_seed=seed, **SHORT).posterior
    chances, true = draws["included"].mean(DRAWS).to_series(), members(truth.beta)
    found = [frozenset(name.split(" & ")) in true for name in chances.index]
    return pd.DataFrame({"probability": chances, "true": found})


def rank_candidates() -> None:
    """the candidates' probabilities against the truth, in 8 real-shocks panels"""
    table = pd.concat(trials(_candidates, 8, bv.clean(real("stocks_2018_2023.csv.gz"))))
    groups = table.groupby(pd.cut(table["probability"], [-1, 0.1, 0.3, 0.7, 0.9, 1]))
    print(groups.mean().assign(count=groups.size()).round(3).to_string())


def joint_stocks() -> None:
    """default sample_joint on 496 stocks"""
    seconds, idata = timed(bv.fit(log_stocks()).sample_joint)
    draws = idata.posterior
    print(f"{seconds:.0f} s, R-hat {draws.max_r_hat:.3f}, ESS {draws.min_ess_bulk:.0f}")
    print(draws["included"].mean(DRAWS).to_series().nlargest(5).round(2).to_string())


BENCHMARKS = [
    rank_small,
    rank_unrelated,
    rank_real_dynamics,
    rank_economies,
    rank_candidates,
    joint_stocks,
]
