"""The default method beside statsmodels: on small systems, and on real shocks."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.vector_ar.vecm import select_coint_rank

from map_em.errors import InputError, check_count
from map_em.vecm import engle_granger
from pm_bvecm.data.cleaning import prepare
from pm_bvecm.estimation import fit
from pm_bvecm.study.real_shocks import HALF_LIVES
from pm_bvecm.study.scenarios import simulate
from pm_bvecm.support.jobs import run_jobs

#: The small systems, as (p, r, T).
SMALL = [*((3, r, 100) for r in range(3)), *((5, r, 150) for r in range(4)), (7, 3, 200)]
#: A real-shocks panel has this many series and rows, if the prices do, and a pair in 15 series.
N_SERIES, N_OBS, SERIES_A_PAIR = 300, 1000, 15
#: The most series for which statsmodels has critical values.
TABULATED = 12


def trace_rank(data: pd.DataFrame, k_ar_diff: int, level: float) -> float:
    """Return the rank by statsmodels' trace test, or NaN if it lacks critical values or rows."""
    if data.shape[1] > TABULATED or len(data) < (k_ar_diff + 2) * data.shape[1] + 2:
        return np.nan
    with warnings.catch_warnings(action="ignore"):
        return select_coint_rank(data.to_numpy(), 0, k_ar_diff, "trace", level).rank


def _small_trial(size: tuple[int, int, int], seed: int) -> dict[str, float]:
    n_series, rank, n_obs = size
    data = simulate("small", n_series=n_series, rank=rank, n_obs=n_obs, random_seed=seed).data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours = fit(data, level=0.05, random_seed=seed).rank
    theirs = trace_rank(data, 1, 0.05)
    return {
        "exact": 100.0 * (ours == rank),
        "too many": 100.0 * (ours > rank),
        "trace exact": 100.0 * (theirs == rank),
        "trace too many": 100.0 * (theirs > rank),
    }


def small_study(
    samples: int = 100,
    *,
    max_series: int = 7,
    seed: int = 10_000,
    n_jobs: int | None = None,
    progressbar: bool = False,
) -> pd.DataFrame:
    """Return percentages of exact and of too high ranks, at a level of 5%, on small systems.

    The rival is statsmodels' trace test, which is told the true lag.
    """
    check_count("samples", samples, 1)
    check_count("max_series", max_series, 3)
    sizes = [size for size in SMALL if size[0] <= max_series for _ in range(samples)]
    jobs = [(size, seed + offset) for offset, size in enumerate(sizes)]
    trials = run_jobs(_small_trial, jobs, title="Samples", n_jobs=n_jobs, progressbar=progressbar)
    index = pd.MultiIndex.from_tuples(sizes, names=["p", "r", "T"])
    return pd.DataFrame(trials, index).groupby(index.names).mean()


def _supports(beta: pd.DataFrame) -> list[frozenset[int]]:
    return [frozenset(np.flatnonzero(weights).tolist()) for weights in beta.to_numpy().T]


def _real_trial(prices: pd.DataFrame, n_series: int, seed: int) -> pd.DataFrame:
    sizes = {"n_series": n_series, "n_obs": min(N_OBS, len(prices) - 1)}
    rank = len(HALF_LIVES) * max(1, n_series // SERIES_A_PAIR // len(HALF_LIVES))
    truth = simulate("real_shocks", prices=prices, rank=rank, random_seed=seed, **sizes)
    pairs, statistics = engle_granger.all_pairs(truth.data.to_numpy())
    p_values = engle_granger.p_values(statistics)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        findings = {
            "fit, level 1%": _supports(fit(truth.data, random_seed=seed).beta),
            "fit, fdr 10%": _supports(fit(truth.data, fdr=0.1, random_seed=seed).beta),
        }
    for name, level, rule in (("Bonferroni 1%", 0.01, "bonferroni"), ("fdr 10%", 0.1, "fdr_bh")):
        passed = multipletests(p_values, level, rule)[0]
        findings[f"Engle-Granger, {name}"] = list(map(frozenset, pairs[passed].tolist()))
    planted, rows = _supports(truth.beta), {}
    for name, found in findings.items():
        hits = np.reshape(
            [any(pair <= one for one in found) for pair in planted], (-1, len(HALF_LIVES))
        )
        false = sum(not any(pair <= one for pair in planted) for one in found)
        rows[name] = {
            **{f"half-life {n}": 100 * x for n, x in zip(HALF_LIVES, hits.mean(0), strict=True)},
            "found": len(found),
            "false": false,
            "with strays": len(found) - false - sum(one in planted for one in found),
        }
    return pd.DataFrame(rows).T


def real_shocks_study(
    prices: Any,
    samples: int = 20,
    *,
    max_series: int = N_SERIES,
    seed: int = 10_000,
    n_jobs: int | None = None,
    progressbar: bool = False,
) -> pd.DataFrame:
    """Plant pairs in the shocks of ``prices``, and return the percentage found at each half-life.

    "found" counts all findings over all panels, "false" those that hold no planted pair, and "with
    strays" those that hold one and other series too.
    """
    prices = prepare(prices, wanted=True)
    check_count("samples", samples, 1)
    n_series = min(prices.shape[1], max_series, N_SERIES)
    if n_series < 2 * len(HALF_LIVES):
        raise InputError(
            f"The study plants at least {len(HALF_LIVES)} pairs, and has only {n_series} series."
        )
    jobs = [(prices, n_series, seed + offset) for offset in range(samples)]
    trials = run_jobs(_real_trial, jobs, title="Panels", n_jobs=n_jobs, progressbar=progressbar)
    by_method = pd.concat(trials).groupby(level=0, sort=False)
    return by_method.mean().assign(**by_method.sum().iloc[:, len(HALF_LIVES) :].astype(int))
