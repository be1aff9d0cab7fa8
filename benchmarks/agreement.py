"""Whether the point estimates agree with the posterior given the relations."""

import numpy as np
import pandas as pd

import pm_bvecm as bv
from benchmarks.common import real, trials
from pm_bvecm.support.compat import groups_of


def _distances(fit: bv.Fit, errors: str = "normal") -> tuple[np.ndarray, np.ndarray]:
    """Return alpha's distances in posterior deviations, and the half-lives outside 95%."""
    if not fit.rank:
        return np.empty(0), np.empty(0)
    draws = groups_of(fit.sample_relations(500, 2, errors=errors))["posterior"].stack(
        sample=["chain", "draw"]
    )
    mean, deviation = draws["alpha"].mean("sample").values, draws["alpha"].std("sample").values
    low, high = np.quantile(draws["half_life"], [0.025, 0.975], axis=1, method="nearest")
    outside = (
        ~fit.relations["half_life"]
        .clip(upper=fit.n_obs)
        .between(low - 1e-9, high + 1e-9)
        .to_numpy()
    )
    return (fit.alpha.to_numpy() - mean)[deviation > 0] / deviation[deviation > 0], outside


def _scenario(scenario: str, n_series: int, rank: int, n_obs: int, seed: int) -> tuple:
    sizes = {"n_series": n_series, "rank": rank, "n_obs": n_obs}
    return _distances(bv.fit(bv.simulate(scenario, random_seed=seed, **sizes).data))


def _row(results: list[tuple]) -> dict[str, float]:
    distances, outside = map(np.concatenate, zip(*results, strict=True))
    return {
        "loadings": len(distances),
        "beyond 3": (np.abs(distances) > 3).sum(),
        "largest": np.abs(distances).max().round(1),
        "half-lives": len(outside),
        "outside 95%": outside.sum(),
    }


def agreement() -> None:
    """fit.alpha and the printed half-lives against sample_relations with normal errors"""
    yields, rows = bv.clean(real("treasury_yields.csv"), resample="monthly"), {}
    for code in ("co", "ci"):
        for level in (0.01, 0.05):
            fit = bv.fit(yields, deterministic=code, level=level)
            rows[f"Treasury, {code}, {level}"] = _row([_distances(fit)])
            rows[f"Treasury, {code}, {level}, volatile"] = _row([_distances(fit, "volatile")])
    rows["Treasury, rank 3, 3 lags"] = _row([_distances(bv.fit(yields, rank=3, k_ar_diff=3))])
    for scenario in ("paper", "pairs", "mutual", "twins", "baskets", "dense", "lagged", "market"):
        sizes = (10, 3, 300) if scenario == "dense" else (30, 3, 300)
        rows[scenario] = _row(trials(_scenario, 10, scenario, *sizes))
    rows["pairs, 100 series"] = _row(trials(_scenario, 10, "pairs", 100, 5, 500))
    rows["small"] = _row(trials(_scenario, 20, "small", 5, 2, 150))
    print(pd.DataFrame(rows).T.to_string())


BENCHMARKS = [agreement]
