"""Interval coverage, forecast error and memory."""

import numpy as np
import pandas as pd
from statsmodels.tsa.vector_ar.vecm import VECM, select_coint_rank

import pm_bvecm as bv
from benchmarks.common import log_stocks, real, timed, trials

DRAWS = ["chain", "draw"]


def _covered(draws: np.ndarray, truth: np.ndarray) -> float:
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return float(np.mean((low <= truth) & (truth <= high)))


def _coverage_trial(scenario: str, n_series: int, n_obs: int, seed: int) -> dict[str, float]:
    truth = bv.simulate(scenario, n_series=n_series, rank=2, n_obs=n_obs + 10, random_seed=seed)
    fit = bv.fit(truth.data.iloc[:-10], random_seed=seed)
    idata = fit.sample_relations(300, 2, tune=100, random_seed=seed)
    paths, future = fit.forecast(10, posterior=idata, random_seed=seed), truth.data.to_numpy()[-10:]
    weights, loadings = [], []
    for alpha, beta in zip(truth.alpha.to_numpy().T, truth.beta.to_numpy().T, strict=True):
        series = np.flatnonzero(beta)
        matches = np.flatnonzero((fit.beta.to_numpy()[series] != 0).all(axis=0))
        if not len(matches):  # a relation that the search missed counts as not covered
            weights.append(0.0)
            loadings.append(0.0)
            continue
        drawn = idata.posterior.isel(relation=matches[0], series=series)
        own = fit.beta.to_numpy()[series, matches[0]] == 1
        pivot = beta[series][own][0] if own.any() else np.nan
        weights.append(_covered(drawn["beta"].to_numpy()[..., ~own], beta[series][~own] / pivot))
        loadings.append(_covered(drawn["alpha"].to_numpy(), alpha[series] * pivot))
    return {
        "hedge ratios": np.mean(weights),
        "loadings": np.mean(loadings),
        "1 step": _covered(paths.to_numpy()[:, :, 0], future[0]),
        "10 steps": _covered(paths.to_numpy()[:, :, 9], future[9]),
    }


def coverage() -> None:
    """percentage of 90% intervals that hold the truth, 300 panels a row, rank not given"""
    cases = [("pairs", 10, 300), ("lagged", 10, 300), ("market", 60, 400)]
    rows = {case: pd.DataFrame(trials(_coverage_trial, 300, *case)).mean() for case in cases}
    print((100 * pd.DataFrame(rows).T).round(1).to_string())


def _errors(
    data: pd.DataFrame, steps: int, lags: int, true_rank: int | None, seed: int
) -> dict[str, np.ndarray]:
    """Return each method's squared errors by step and series, in units of a typical change."""
    past, future = data.iloc[:-steps], data.to_numpy()[-steps:]
    fit = bv.fit(past, random_seed=seed)
    idata = fit.sample_relations(500, 2, tune=100, random_seed=seed)
    ours = fit.forecast(steps, posterior=idata, random_seed=seed).median(DRAWS).to_numpy()
    values = past.to_numpy()
    predictions = {"random walk": values[-1], "pm-bvecm": ours}
    ranks = {
        "statsmodels": select_coint_rank(values, 0, lags).rank,
        "statsmodels, true rank": true_rank,
    }
    for name, rank in ranks.items():
        if rank is not None:
            model = VECM(values, k_ar_diff=lags, coint_rank=rank, deterministic="co")
            predictions[name] = model.fit().predict(steps)
    scale = past.diff().std().to_numpy()
    return {name: ((value - future) / scale) ** 2 for name, value in predictions.items()}


def _relative(results: list[dict[str, np.ndarray]], steps: list[int]) -> str:
    rmse = {
        name: np.sqrt(np.mean([one[name] for one in results], axis=(0, 2))) for name in results[0]
    }
    table = pd.DataFrame(rmse, range(1, steps[-1] + 1)).loc[steps]
    return table.div(table["random walk"], axis=0).round(3).T.to_string()


def _pairs_trial(seed: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    truth = bv.simulate(n_series=100, rank=5, n_obs=510, random_seed=seed)
    errors, adjusts = _errors(truth.data, 10, 0, 5, seed), truth.alpha.any(axis=1).to_numpy()
    return errors, {name: values[:, adjusts] for name, values in errors.items()}


def forecast_error() -> None:
    """root mean squared error out of sample, relative to a random walk, by steps ahead"""
    everything, adjusting = zip(*trials(_pairs_trial, 100), strict=True)
    print("pairs (100, 5, 500), 100 panels, all series\n" + _relative(everything, [1, 10]))
    print("the 5 series that adjust\n" + _relative(adjusting, [1, 10]))
    yields = bv.clean(real("treasury_yields.csv"), resample="monthly")
    ends = range(132, len(yields) + 1, 2)
    results = [_errors(yields.iloc[:end], 12, 1, None, end) for end in ends]
    print(
        f"month-end Treasury yields, {len(ends)} growing windows\n" + _relative(results, [1, 6, 12])
    )


def forecast_stocks() -> None:
    """a default 20-step forecast of 496 stocks"""
    seconds, paths = timed(bv.fit(log_stocks()).forecast, 20)
    print(f"shape {paths.shape} in {seconds:.0f} s")


BENCHMARKS = [coverage, forecast_error, forecast_stocks]
