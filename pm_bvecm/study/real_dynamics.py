"""Panels that have a real system's dynamics and shocks, and a known rank.

Johansen's model is fitted to the real panel, and run again from its first rows on its own
residuals, each row of which gets a random sign. That favours Johansen's method, whose model is then
exactly true.
"""

from typing import Any

import numpy as np
import pandas as pd

from map_em.errors import InputError, check_count, check_seed
from map_em.notes import collecting
from map_em.vecm.bootstrap import Models
from pm_bvecm.data.cleaning import prepare
from pm_bvecm.estimation import fit
from pm_bvecm.study.rivals import trace_rank
from pm_bvecm.support.jobs import run_jobs

LEVELS = (0.01, 0.05)


def rerun_panel(panel: pd.DataFrame, rank: int, k_ar_diff: int, seed: int) -> pd.DataFrame:
    """Return one rerun of ``panel``, with its labels, from the model of this rank and lags."""
    check_count("rank", rank, 0)
    check_seed(seed)
    with collecting(hold=True):
        record = fit(panel, method="johansen", rank=rank, k_ar_diff=k_ar_diff).record
    system, vecm = record.system, record.vecm
    model = Models.of(system, system.panel[None], vecm.alpha[None], vecm.beta[None], inflate=False)
    values = model.draw(np.random.default_rng(seed), 1)[0]
    return pd.DataFrame(values, record.levels.index, record.levels.columns)


def _ranks(panel: pd.DataFrame, rank: int, k_ar_diff: int, seed: int) -> dict[str, float]:
    """Return the rank that each method finds in one rerun."""
    data = rerun_panel(panel, rank, k_ar_diff, seed)
    with collecting(hold=True):
        found: dict[str, float] = {
            f"{name}, {level:.0%}": fit(data, method=method, level=level, random_seed=seed + 1).rank
            for name, method in (("default", "calibrated"), ("johansen", "johansen"))
            for level in LEVELS
        }
    return found | {
        f"statsmodels, told the lags, {level:.0%}": trace_rank(data, k_ar_diff, level)
        for level in LEVELS
    }


def _richer_lags(panel: pd.DataFrame, k_ar_diff: int) -> int | None:
    """Return the most lags, up to two more or else four, that give a stable model at rank 0."""
    for order in range(max(k_ar_diff + 2, 4), k_ar_diff, -1):
        try:
            with collecting(hold=True):
                roots = fit(panel, method="johansen", rank=0, k_ar_diff=order).roots
        except InputError:  # too few rows
            continue
        # Each series has a unit root, and the rest belong to the changes.
        others = roots[np.argsort(np.abs(roots - 1))][panel.shape[1] :]
        if np.abs(others).max() < 1:
            return order
    return None


def real_dynamics_study(
    data: Any,
    rank: int,
    k_ar_diff: int | str = "auto",
    samples: int = 100,
    *,
    seed: int = 10_000,
    n_jobs: int | None = None,
    progressbar: bool = False,
) -> pd.DataFrame:
    """Rerun ``data`` at ``rank`` and at rank 0, and return three percentages for each method.

    "exact rank" is how often it finds ``rank``, and "relation at rank 0" how often it finds a
    relation where there is none. "with richer lags" is the latter for a model with more lags than
    were chosen, which real series may well have. The reruns' lags are in ``attrs["k_ar_diff"]`` and
    ``attrs["richer_lags"]``. Our methods choose their own.
    """
    panel = prepare(data, wanted=True)
    check_count("samples", samples, 1)
    check_count("rank", rank, 1, panel.shape[1])
    lags = fit(panel, method="johansen", rank=rank, k_ar_diff=k_ar_diff, seasons=0).k_ar_diff
    richer = _richer_lags(panel, lags)
    models = [(rank, lags), (0, lags)] + ([] if richer is None else [(0, richer)])
    reruns = [model for model in models for _ in range(samples)]
    jobs = [(panel, *model, seed + 2 * number) for number, model in enumerate(reruns)]
    trials = run_jobs(_ranks, jobs, title="Samples", n_jobs=n_jobs, progressbar=progressbar)
    found = pd.DataFrame(trials)
    related, unrelated, persistent = (found[n * samples : (n + 1) * samples] for n in range(3))
    hits = {
        "exact rank": (related == rank).where(related.notna()),
        "relation at rank 0": (unrelated > 0).where(unrelated.notna()),
        "with richer lags": (persistent > 0).where(persistent.notna()),
    }
    table = pd.DataFrame({name: 100 * x.astype(float).mean() for name, x in hits.items()})
    table.attrs = {"k_ar_diff": lags, "richer_lags": richer}
    return table.rename_axis("method")
