"""Interval coverage, forecast error and memory."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.vector_ar.vecm import VECM, select_coint_rank

import pm_bvecm as bv
from benchmarks.common import (
    SEED,
    THIRD_RELEASE,
    folder,
    in_release,
    log_stocks,
    real,
    timed,
    trials,
)
from map_em.notes import collecting
from tests.economies import monthly_sets, random_set

DRAWS = ["chain", "draw"]
SEVEN = ["INDPRO", "CPIAUCSL", "FEDFUNDS", "PAYEMS", "UNRATE", "DPCERA3M086SBEA", "GS10"]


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


def fred_panels() -> dict[str, pd.DataFrame]:
    """Return FRED-MD from 1960 to 2019, with 100 log of the series whose code asks for logs."""
    raw = pd.read_csv(folder() / "as_saved/fred_md_current.csv", index_col=0)
    codes, data = raw.iloc[0], raw.iloc[1:].dropna(how="all")
    data = data.set_axis(pd.to_datetime(data.index)).loc["1960":"2019"].dropna(axis=1)
    data = data.loc[:, ~data.columns.str.contains("NONBORRES|FFM$|COMPAPFF")]
    data = data.apply(lambda x: 100 * np.log(x) if codes[x.name] in (4, 5, 6) else x)
    return {"7": data[SEVEN], "all": data}


def _scored(data: pd.DataFrame, split: str, **design: Any) -> None:
    """Print the scores with the rank free and at 0, for all origins and on each side of a date."""
    for rank in (None, 0):
        result = bv.evaluate_forecasts(
            data, [1, 12, 24], draws=250, n_jobs=-1, random_seed=SEED, rank=rank, **design
        )
        early, parts = result.scores.index.get_level_values("origin") < split, {}
        for name, rows in (("all", early | ~early), ("before", early), (f"from {split}", ~early)):
            means = result.scores[rows].groupby(["series", "step", "model"], sort=False).mean()
            parts[name] = replace(result, table=means).overall()
        table = pd.concat(parts, axis=1).drop(index="autoregression", level="model")
        print(f"rank={rank}\n{table.round(3).to_string()}", flush=True)


def _random_scores(monthly: pd.DataFrame, rank: int | None, seed: int) -> pd.DataFrame:
    data = random_set(monthly, np.random.default_rng([seed, 3]))
    design = {"start": "1990", "every": 6, "refit": 60, "draws": 100}
    result = bv.evaluate_forecasts(data, [1, 12, 24], random_seed=seed, rank=rank, **design)
    return result.overall().drop(index=["autoregression", "random walk"], level="model")


def random_forecasts() -> None:
    """CRPS over an autoregression's on 20 random sets of FRED-MD, with the rank free and at 0"""
    monthly, logs = monthly_sets(folder()), {}
    for rank in (None, 0):
        found = pd.concat(dict(enumerate(trials(_random_scores, 20, monthly, rank))))
        by = found.assign(crps=np.log(found["crps"])).groupby(["model", "step"])
        table = by.mean().assign(crps=np.exp(by["crps"].mean()), error=by["crps"].sem())
        print(f"rank={rank}\n{table.drop(columns='squared_error').round(3)}", flush=True)
        logs[rank] = np.log(found["crps"].xs("pm-bvecm", level="model"))
    by_step = (logs[None] - logs[0]).groupby("step")
    print("log of the default's over rank 0's\n", by_step.agg(["mean", "sem", "max"]).round(3))


def _convergence(monthly: pd.DataFrame, seed: int) -> dict[str, float]:
    fit = bv.fit(random_set(monthly, np.random.default_rng([seed, 3])))
    found = {"series": fit.n_series}
    for call in (fit.forecast, fit.irf):
        with collecting(hold=True) as said:
            found[f"{call.__name__}, seconds"] = timed(call, 12)[0]
        found[f"{call.__name__} warns"] = bv.ConvergenceWarning in said.values()
    return found


def random_convergence() -> None:
    """how often the default forecast and irf of 20 random sets warn of their chains"""
    found = pd.DataFrame(trials(_convergence, 20, monthly_sets(folder()))).astype(float)
    print(found.agg(["mean", "median"]).round(2).to_string())


_MIXING = """
import arviz
fit = bv.fit(data, rank=0)
fit.sample_joint(draws=4, tune=0)
for seed in map(int, sys.argv[2:]):
    started = time.perf_counter()
    rank = fit.sample_joint(random_seed=seed).posterior["rank"].astype(float)
    print(time.perf_counter() - started, float(arviz.ess(rank.to_dataset())["rank"]))
"""
_DEFAULT_FORECAST = """
bv.fit(data.iloc[:, :40]).sample_joint(draws=4, tune=0)
fit, started = bv.fit(data), time.perf_counter()
fit.forecast(20)
print(time.perf_counter() - started)
"""


def rank_mixing() -> None:
    """seconds and the rank's effective draws in sample_joint on 7 series, for two seeds"""
    for commit in (THIRD_RELEASE, None):
        found = np.reshape(in_release(commit, _MIXING, fred_panels()["7"], SEED, SEED + 1), (2, 2))
        seconds, draws = found.sum(axis=0)
        print(commit or "now", found.round().tolist(), f"{draws / seconds:.2f} draws a second")


def forecast_scores_yields() -> None:
    """CRPS over an autoregression's on month-end Treasury yields, with the rank free and at 0"""
    yields = bv.clean(real("treasury_yields.csv"), resample="monthly")
    _scored(yields, "2017", start="2011", every=3, refit=36)


def pandemic() -> None:
    """nine quarterly US series through 2019 and through 2023: lags, ranks and bands a year ahead"""
    data, rates = real("us_2020.csv"), ["UNRATE", "FEDFUNDS", "GS10", "TB3MS"]
    fits = [bv.fit(data.loc[:end], log=list(data.columns.drop(rates))) for end in ("2019", "2023")]
    found = [fit.sample_joint(random_seed=SEED) for fit in fits]
    for fit, idata in zip(fits, found, strict=True):
        draws, paths = idata.posterior, fit.forecast(4, posterior=idata).sel(step=4)
        low, high = paths.quantile([0.05, 0.95], DRAWS).to_numpy()
        widths = np.where(fit.record.logged, 100 * np.log(abs(high / low)), high - low)
        print(f"{draws.errors}, long lags: {'momentum' in draws}, R-hat {draws.max_r_hat:.3f}")
        print("ranks", (np.bincount(draws["rank"].values.ravel()) / draws["rank"].size).round(2))
        print("90% widths", dict(zip(data.columns, widths.round(1).tolist(), strict=True)))
    before, after = (idata.posterior["gamma"] for idata in found)
    moved = abs(after.mean(DRAWS) - before.mean(DRAWS)) / before.std(DRAWS)
    print(f"lags moved by {moved.median():.2f} deviations at the median, {moved.max():.2f} at most")


def hidden_cells() -> None:
    """percent of 90% intervals that hold a hidden cell, with a tenth of 7 series hidden"""
    data = fred_panels()["7"]
    hidden = np.random.default_rng(SEED).random(data.shape) < 0.1
    levels = (
        bv.fit(data.mask(hidden), gaps="model").sample_joint(draws=400, chains=2).latent["levels"]
    )
    print(f"{100 * _covered(levels.to_numpy()[..., hidden], data.to_numpy()[hidden]):.1f}")


def joint_fred_md() -> None:
    """default sample_joint on all of FRED-MD; and 100 sweeps of 7 series at ten times the rows"""
    seconds, idata = timed(bv.fit(fred_panels()["all"]).sample_joint)
    print(f"{seconds:.0f} s, R-hat {idata.posterior.max_r_hat:.2f}")
    for rows in (1500, 15_000):
        fit = bv.fit(bv.simulate("market", n_series=7, rank=2, n_obs=rows).data, rank=0)
        seconds = timed(fit.sample_joint, draws=100, tune=0, errors="separate")[0]
        print(f"{rows} rows: {seconds:.1f} s")


def forecast_stocks() -> None:
    """seconds of a default 20-step forecast of 496 stocks, now and in release 0.3.0"""
    for commit in (THIRD_RELEASE, None):
        print(commit or "now", f"{in_release(commit, _DEFAULT_FORECAST, log_stocks())[0]:.0f} s")


BENCHMARKS = [
    coverage,
    forecast_error,
    random_forecasts,
    random_convergence,
    rank_mixing,
    forecast_scores_yields,
    pandemic,
    hidden_cells,
    joint_fred_md,
    forecast_stocks,
]
