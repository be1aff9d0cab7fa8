"""How often the classical tests reject what is true, in short samples."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import pm_bvecm as bv
from benchmarks.common import SEED, trials
from map_em.vecm.johansen import Reduced
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms
from pm_bvecm.study.scenarios import run_vecm

PANELS, ROWS, LEVEL = 500, 100, 0.05
#: For each case: the deterministic code, and the drift that all series share.
CASES = {"ci": ("ci", 0.0), "co, no drift": ("co", 0.0), "co": ("co", 0.3), "coli": ("coli", 0.3)}
#: The relations are a - b and b - c, and d adjusts to neither.
BETA = np.array([[1, -1, 0, 0], [0, 1, -1, 0]]).T
ALPHA = np.array([[-0.3, 0.1, 0, 0], [0, -0.2, 0.2, 0]]).T
TRUE = {
    "zero": {"zero": [{"a": 1, "b": 1, "c": 1}]},
    "known": {"known": [{"a": 1, "b": -1}]},
    "weakly exogenous": {"weakly_exogenous": ["d"]},
    "each its own": {"relations": [["a", "b"], ["b", "c"]]},
}


def panel(rng: np.random.Generator, drift: float, broken: bool) -> pd.DataFrame:
    """Simulate four series of rank 2. In the last third, a break triples the shocks."""
    shocks = rng.normal(size=(ROWS + 50, 4)) + 0.7 * rng.normal(size=(ROWS + 50, 1))
    shocks[-ROWS // 3 :] *= 3 if broken else 1
    levels, change = [np.zeros(4)], np.zeros(4)
    for shock in shocks:
        change = ALPHA @ BETA.T @ levels[-1] + 0.3 * change + drift + shock
        levels.append(levels[-1] + change)
    return pd.DataFrame(levels[-ROWS - 2 :], columns=list("abcd"))


@cache
def critical_values(code: str, drift: float) -> np.ndarray:
    """Return the limiting trace and largest statistic for two trends, from long random walks."""
    rng, found = np.random.default_rng(SEED), []
    for _ in range(20):
        walks = (drift + rng.normal(size=(500, 2000, 2))).cumsum(axis=1)
        reduced = Reduced.of(System(walks[0], Terms(code), Lags.uniform(0, 2)), walks)
        found.append(-reduced.n_obs * np.log1p(-reduced.eigenvalues()))
    parts = np.concatenate(found)
    return np.quantile([parts.sum(axis=1), parts[:, 0]], 1 - LEVEL, axis=1)


def rejections(code: str, drift: float, broken: bool, seed: int) -> dict[tuple[str, str], bool]:
    """Run each test on one panel."""
    data = panel(np.random.default_rng([seed, len(code), broken]), drift, broken)
    settings = {"k_ar_diff": 1, "deterministic": code, "random_seed": seed}
    with warnings.catch_warnings(action="ignore"):
        fit = bv.fit(data, rank=2, sparse=False, **settings)
        row, found = fit.rank_table(draws=199, random_seed=seed).loc[2], {}
        for name, limit in zip(("trace", "max_eigen"), critical_values(code, drift), strict=True):
            found[name, "bootstrap"] = row[f"{name}_p"] <= LEVEL
            found[name, "asymptotic"] = row[name] > limit
        tests = {
            k: fit.test_restrictions(**x, draws=199, random_seed=seed) for k, x in TRUE.items()
        }
        tests["causality"] = fit.test_causality("d", draws=199, random_seed=seed)
        for name, test in tests.items():
            found[name, "bootstrap"] = test.bootstrap_p_value <= LEVEL
            found[name, "asymptotic"] = test.p_value <= LEVEL
        for name, beta in (("given weights", {"a": 1, "d": -1}), ("given series", ["a", "d"])):
            given = bv.fit(data, beta=beta, **settings)
            found[name, "bootstrap"] = given.relations["p_value"].iloc[0] <= LEVEL
    return found


def test_sizes() -> None:
    """percent of true nulls that are rejected at 5%, with T = 100"""
    shares = {
        (volatility, case): pd.DataFrame(trials(rejections, PANELS, *CASES[case], broken)).mean()
        for broken, volatility in enumerate(("steady", "break"))
        for case in CASES
    }
    print((100 * pd.DataFrame(shares)).round(1).to_string())


CAUSAL = ["caused by others", "causes others"]
#: For each correct model: its rows, series and rank, and whether it is fitted sparsely. With one
#: lag, a sparse fit has full lags in 55 x 4 and 100 x 12, and own lags in 55 x 12 and 100 x 20.
SHAPES = [
    (55, 4, 1, False),
    (55, 4, 1, True),
    (200, 4, 1, False),
    (100, 12, 3, False),
    (100, 12, 3, True),
    (55, 12, 3, True),
    (100, 20, 3, True),
]


def residual_rejections(
    n_rows: int, n_series: int, rank: int, sparse: bool, seed: int
) -> pd.Series:
    """Fit pairs with one own lag and normal shocks, and return each test's share of rejections."""
    rng = np.random.default_rng(seed)
    alpha = -0.4 * np.eye(n_series, rank)
    beta = np.eye(n_series, rank) - np.eye(n_series, rank, k=-rank)
    shocks = rng.normal(size=(n_rows + 50, n_series)) + 0.7 * rng.normal(size=(n_rows + 50, 1))
    levels = run_vecm(shocks, alpha, beta, np.full(n_series, 0.3))[-n_rows:]
    with warnings.catch_warnings(action="ignore"):
        fit = bv.fit(levels, rank=rank, k_ar_diff=1, sparse=sparse, max_null_draws=24)
        p_values = fit.diagnostics()["p_value"].drop(CAUSAL, level="test", errors="ignore")
    is_joint = p_values.index.get_level_values("series") == "(all)"
    return (p_values <= LEVEL).groupby(["test", np.where(is_joint, "joint", "each")]).mean()


def diagnostic_sizes() -> None:
    """percent of correct models whose residuals fit.diagnostics rejects at 5%"""
    shares = {shape: pd.DataFrame(trials(residual_rejections, 300, *shape)) for shape in SHAPES}
    table = pd.DataFrame({shape: rejected.mean() for shape, rejected in shares.items()})
    print(
        (100 * table).rename_axis(columns=["rows", "series", "rank", "sparse"]).round(1).to_string()
    )


BENCHMARKS = [test_sizes, diagnostic_sizes]
