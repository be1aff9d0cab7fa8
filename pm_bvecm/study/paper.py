"""The simulation study of Yang and Shestopaloff (their Algorithm 3), beside their figures."""

import itertools
import warnings

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import ModelWarning, check_count
from pm_bvecm.data.adf import adf
from pm_bvecm.estimation import fit
from pm_bvecm.study.scenarios import simulate
from pm_bvecm.support.jobs import run_jobs

ROWS = {10: 100, 30: 300, 100: 500}
#: (algorithm, p, r), with the percentage within p/100 of r that the paper prints, where it does.
REGIMES: dict[tuple[int, int, int], float] = {
    **{(1, p, r): np.nan for p in (10, 30) for r in range(6)},
    (1, 10, 0): 100,
    (1, 10, 5): 86,
    (1, 30, 0): 100,
    (1, 30, 1): 100,
    (1, 30, 5): 65,
    (2, 30, 1): 100,
    (2, 30, 5): 94,
    (2, 100, 1): 84,
    (2, 100, 5): 100,
}


def _all_integrated(values: Array) -> bool:
    """Apply the ADF screen a few series at a time, since most large samples fail it early."""
    batches = np.array_split(values, max(1, values.shape[1] // 10), axis=1)
    if not all((adf(batch).p_values > 0.05).all() for batch in batches):
        return False
    return bool((adf(np.diff(values, axis=0)).p_values <= 0.05).all())


def screened_sample(n_series: int, rank: int, seed: int) -> pd.DataFrame:
    """Redraw the paper's process until every series passes as I(1)."""
    rng = np.random.default_rng([seed, n_series, rank])
    samples = (
        simulate(
            "paper",
            n_series=n_series,
            rank=rank,
            n_obs=ROWS[n_series],
            random_seed=int(rng.integers(2**62)),
        ).data
        for _ in itertools.count()
    )
    return next(data for data in samples if _all_integrated(data.to_numpy()))


def _estimate(algorithm: int, n_series: int, rank: int, seed: int) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        result = fit(
            screened_sample(n_series, rank, seed), method=f"algorithm{algorithm}", random_seed=seed
        )
    return result.rank if result.rank_draws is None else float(result.rank_draws.mean())


def paper_study(
    samples: int = 100,
    *,
    max_series: int = 100,
    seed: int = 10_000,
    n_jobs: int | None = None,
    progressbar: bool = False,
) -> pd.DataFrame:
    """Return, for each regime, the percentage of estimates within p/100 and p/50."""
    check_count("samples", samples, 1)
    check_count("max_series", max_series, min(ROWS))
    regimes = [regime for regime in REGIMES if regime[1] <= max_series]
    jobs = [(*regime, seed + number) for regime in regimes for number in range(samples)]
    found = run_jobs(_estimate, jobs, title="Samples", n_jobs=n_jobs, progressbar=progressbar)
    rows = []
    for regime, ranks in zip(regimes, np.reshape(found, (-1, samples)), strict=True):
        algorithm, n_series, rank = regime
        within = [100 * np.mean(np.abs(ranks - rank) <= n_series / k + 1e-9) for k in (100, 50)]
        rows.append(
            (algorithm, n_series, rank, ROWS[n_series], REGIMES[regime], *within, ranks.mean())
        )
    names = ["algorithm", "p", "r", "T", "paper p/100", "ours p/100", "ours p/50", "mean rank"]
    return pd.DataFrame(rows, columns=names).set_index(names[:4])
