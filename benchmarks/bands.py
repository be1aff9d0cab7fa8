"""How often the bootstrap's bands hold the true responses."""

import numpy as np
import pandas as pd

import pm_bvecm as bv
from benchmarks.common import trials

STEPS = [0, 1, 4, 12]


def random_system(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the two slope matrices of a stable VECM in levels, its impact matrix, and its rank."""
    while True:
        size = int(rng.integers(2, 6))
        rank = int(rng.integers(1, size))
        beta = np.r_[np.eye(rank), rng.normal(size=(size - rank, rank))]
        pulls = np.linalg.pinv(beta).T + 0.2 * rng.normal(size=beta.shape)
        pi = -(pulls * rng.uniform(0.1, 0.5, rank)) @ beta.T
        gamma = np.diag(rng.uniform(0, 0.5, size)) + 0.1 * rng.normal(size=(size, size))
        first, second = np.eye(size) + pi + gamma, -gamma
        companion = np.block([[first, second], [np.eye(size), np.zeros((size, size))]])
        if np.sort(abs(np.linalg.eigvals(companion)))[: size + rank].max() < 0.95:
            impact = np.eye(size) + np.tril(0.4 * rng.normal(size=(size, size)), -1)
            return first, second, impact, rank


def _trial(n_rows: int, sparse: bool, seed: int) -> dict[int, float]:
    rng = np.random.default_rng(seed)
    first, second, impact, rank = random_system(rng)
    levels, truth = [np.zeros(len(impact))] * 2, [0 * impact, impact]
    for _ in range(n_rows):
        error = impact @ rng.standard_t(8, len(impact)) * np.sqrt(6 / 8)
        levels.append(first @ levels[-1] + second @ levels[-2] + error)
        truth.append(first @ truth[-1] + second @ truth[-2])
    settings = {} if sparse else {"method": "johansen", "k_ar_diff": 1}
    fit = bv.fit(np.array(levels), rank=rank, **settings)
    bands = fit.irf(max(STEPS), kind="orthogonalised", method="ml", random_seed=seed)
    true = np.array(truth[1 : max(STEPS) + 2])
    holds = ((bands["low"] <= true) & (true <= bands["high"])).to_numpy()
    return {step: holds[step][true[step] != 0].mean() for step in STEPS}


def response_bands() -> None:
    """percent of 90% bands that hold the true response, by step, in 100 random systems"""
    for n_rows, sparse in ((100, False), (300, False), (300, True)):
        found = 100 * pd.DataFrame(trials(_trial, 100, n_rows, sparse))
        cells = ", ".join(f"{step}: {x.mean():.0f} ({x.sem():.0f})" for step, x in found.items())
        print(f"{n_rows} rows, {'the search' if sparse else 'Johansen'}: {cells}")


BENCHMARKS = [response_bands]
