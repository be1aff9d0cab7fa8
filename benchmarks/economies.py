"""The rank of 13 published systems, and of panels that have their dynamics."""

import numpy as np
import pandas as pd

import pm_bvecm as bv
from benchmarks.common import folder, real, trials
from pm_bvecm.study.real_dynamics import LEVELS, rerun_panel
from pm_bvecm.study.rivals import trace_rank

RUNS, MOST_ROWS, MOST_LAGS = 60, 600, 3


def systems() -> list[tuple[pd.DataFrame, pd.Series]]:
    index = pd.read_csv(folder() / "economies/index.csv", dtype={"published_ranks": str})
    return [(real(f"economies/{row.file}"), row) for _, row in index.iterrows()]


def economies() -> None:
    """the rank of each published system at 1% and 5%, beside Johansen's method and statsmodels"""
    rows = {}
    for data, row in systems():
        fit, textbook = bv.fit(data), bv.fit(data, method="johansen")
        rows[row.file] = {
            "shape": data.shape,
            "published": row.published_ranks,
            "default": fit.rank_by_level[list(LEVELS)].tolist(),
            "first p-value": round(float(fit.idata.search["step_p_value"][0]), 4),
            "johansen": textbook.rank_by_level[list(LEVELS)].tolist(),
            "statsmodels": [trace_rank(data, row.k_ar_diff, level) for level in LEVELS],
        }
    print(pd.DataFrame(rows).T.to_string())


def _ranks(data: pd.DataFrame, rank: int, lags: int, seed: int) -> list[float]:
    panel = rerun_panel(data, rank, lags, seed)
    fits = [bv.fit(panel, method=x, random_seed=seed + RUNS) for x in ("calibrated", "johansen")]
    ours = [fit.rank_by_level[level] for fit in fits for level in LEVELS]
    return ours + [trace_rank(panel, lags, level) for level in LEVELS]


def real_dynamics() -> None:
    """percent of exact ranks, and of relations at rank 0, in reruns of the published systems"""
    columns = pd.MultiIndex.from_product([["default", "johansen", "statsmodels"], LEVELS])
    exact, false = {}, {}
    for number, (data, row) in enumerate(systems()):
        data, lags, rank = data.iloc[:MOST_ROWS], min(row.k_ar_diff, MOST_LAGS), row.published_ranks
        name = "held out" if number % 2 else "tuned on", row.file
        false[name] = (np.array(trials(_ranks, RUNS, data, 0, lags)) > 0).mean(axis=0)
        if rank := int(rank[0]):
            exact[name] = (np.array(trials(_ranks, RUNS, data, rank, lags)) == rank).mean(axis=0)
    for title, found in (("exact rank", exact), ("a relation at rank 0", false)):
        table = 100 * pd.DataFrame(found, columns).T
        parts = [table.sort_index(), table.groupby(level=0).mean(), table.mean().to_frame("all").T]
        print(title, *(part.round(1).to_string() for part in parts), sep="\n")


BENCHMARKS = [economies, real_dynamics]
