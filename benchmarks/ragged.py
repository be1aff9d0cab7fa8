"""Late listings, mixed frequencies, and rows that arrive one at a time."""

import numpy as np
import pandas as pd
from statsmodels.tsa.api import DynamicFactorMQ

import pm_bvecm as bv
from benchmarks.common import SEED, folder, median_seconds, real, timed, trials
from pm_bvecm.study.real_shocks import planted_pairs
from tests.economies import monthly_sets

OVERLAP, Q_VALUE = 250, 0.1
#: Monthly indicators of activity, none of which is a part of industrial production.
INDICATORS = ["PAYEMS", "MANEMP", "AWHMAN", "UNRATE", "CLAIMSx"]
INDICATORS += ["CMRMTSPLx", "W875RX1", "RETAILx", "AMDMNOx", "HOUST"]
HIDDEN, FIRST, LAST_FITTED = "INDPRO", "1985", "2009"


def _stocks() -> pd.DataFrame:
    return real("stocks_2018_2023.csv.gz")


def _with_listings(panel: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """List a sixth of the series late and delist another sixth, each on a day of its own."""
    n_rows, n_series = panel.shape
    values = panel.to_numpy(copy=True)
    for series in rng.permutation(n_series)[: n_series // 3]:
        lost = rng.integers(n_rows // 10, n_rows - OVERLAP)
        values[slice(lost) if rng.random() < 0.5 else slice(-lost, None), series] = np.nan
    return pd.DataFrame(values, panel.index, panel.columns)


def _taken(panel: pd.DataFrame, **options: int) -> set[frozenset[int]]:
    found = bv.find_pairs(panel, **options).query(f"q_value <= {Q_VALUE}")
    return set(map(frozenset, zip(found["first"], found["second"], strict=True)))


def _pairs_trial(stocks: pd.DataFrame, n_series: int, rank: int, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    levels, _, beta, _ = planted_pairs(stocks, n_series, rank, 1000, None, rng)
    panel = pd.DataFrame(levels)
    ragged = _with_listings(panel, rng)
    true = {frozenset(np.flatnonzero(weights).tolist()) for weights in beta.T}
    taken = _taken(ragged, overlap=OVERLAP, random_seed=seed)
    counts = {"false share": len(taken - true) / max(len(taken), 1)}
    counts |= {"shortened": 0, "found": 0, "found if complete": 0}
    for pair in true:
        rows = ragged[list(pair)].dropna().index
        if OVERLAP <= len(rows) < len(panel):
            counts["shortened"] += 1
            counts["found"] += pair in taken
            counts["found if complete"] += pair in _taken(panel.loc[rows], random_seed=seed)
    return counts


def ragged_pairs() -> None:
    """real shocks over 1,000 rows with a third of the stocks ragged: means a panel, at q <= 0.1"""
    for n_series, rank, count in ((30, 0, 200), (30, 5, 50), (100, 10, 40)):
        found = pd.DataFrame(trials(_pairs_trial, count, _stocks(), n_series, rank))
        means = ", ".join(f"{name} {x.mean():.3f} ({x.sem():.3f})" for name, x in found.items())
        print(f"{n_series} stocks, {rank} pairs, {count} panels: {means}")


def ragged_pairs_speed() -> None:
    """seconds for 1,000 rows, complete and with a third of the stocks ragged"""
    rng, returns = np.random.default_rng(SEED), np.log(_stocks()).diff().iloc[1:1001]
    for n_series in (30, 100, 496, 2000):
        copies = [returns * rng.choice([-1, 1], (len(returns), 1)) for _ in range(5)]
        panel = pd.DataFrame(np.hstack(copies)[:, :n_series].cumsum(axis=0))
        ragged = _with_listings(panel, rng)
        complete = median_seconds(lambda panel=panel: bv.find_pairs(panel), 1)
        ours = median_seconds(lambda panel=ragged: bv.find_pairs(panel, overlap=OVERLAP), 1)
        print(f"{n_series} stocks: {complete:.2f} and {ours:.2f} s, {ours / complete:.1f} times")


def _hidden_production(seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """Return four random indicators beside production's quarterly averages, and its true months."""
    monthly = monthly_sets(folder()).loc[FIRST:]
    data = monthly[list(np.random.default_rng(seed).choice(INDICATORS, 4, replace=False))].copy()
    data[HIDDEN] = monthly[HIDDEN].rolling(3).mean().where(monthly.index.month % 3 == 0)
    return data, monthly[HIDDEN]


def _known(data: pd.DataFrame, quarter_end: int, months: int) -> pd.DataFrame:
    """Return what is known with so many ``months`` of a quarter, before production is published."""
    known = data.iloc[: quarter_end - 2 + months].copy()
    known.iloc[quarter_end - 2 :, known.columns.get_loc(HIDDEN)] = np.nan
    return known


def _factor_model(data: pd.DataFrame, **options: bool | tuple) -> DynamicFactorMQ:
    growth = data.drop(columns=HIDDEN).diff().iloc[3:].to_period("M")
    quarterly = data[[HIDDEN]].dropna().diff().iloc[1:].to_period("Q")
    return DynamicFactorMQ(growth, endog_quarterly=quarterly, factor_orders=2, **options)


def _nowcast_trial(seed: int) -> dict[str, float]:
    data, truth = _hidden_production(seed)
    fit = bv.fit(data.loc[:LAST_FITTED], gaps="model", averaged=[HIDDEN])
    posterior = fit.sample_joint(random_seed=seed)
    months = posterior.latent["levels"].sel(series=HIDDEN)
    low, high = months.quantile([0.05, 0.95], ["chain", "draw"]).to_numpy()
    true_months = truth.loc[:LAST_FITTED].to_numpy()
    found = {"months covered": np.mean((low <= true_months) & (true_months <= high))}
    found["R-hat"] = posterior.posterior.attrs["max_r_hat"]

    fewer = posterior.isel(draw=slice(None, None, 20))
    rival = _factor_model(data.loc[:LAST_FITTED]).fit(disp=False)
    errors: dict[str, list[float]] = {}
    for end in range(len(data.loc[:LAST_FITTED]) + 2, len(data), 3):
        outcome, before = data[HIDDEN].iloc[end], data[HIDDEN].iloc[end - 3]
        for count in range(4):
            known = _known(data, end, count)
            paths = fit.apply(known).forecast(3, posterior=fewer).sel(series=HIDDEN)
            ours = paths.attrs["unobserved_median"][-1]
            if count < 3:
                ours = paths.sel(step=3 - count).median().item()
            errors.setdefault(f"ours, {count}", []).append(ours - outcome)

            later = _factor_model(known)
            state = rival.apply(
                later.data.orig_endog, k_endog_monthly=4, retain_standardization=True
            )
            month = data.index[end].to_period("M")
            theirs = before + state.predict(month, month, information_set="smoothed")[HIDDEN].item()
            errors.setdefault(f"DynamicFactorMQ, {count}", []).append(theirs - outcome)
    return found | {name: np.sqrt(np.mean(np.square(x))) for name, x in errors.items()}


def nowcasts() -> None:
    """industrial production behind its quarterly averages: RMSE by the months that are known"""
    found = pd.DataFrame(trials(_nowcast_trial, 8))
    print(found.agg(["mean", "min", "max"]).T.sort_index().round(3).to_string())


def daily_use() -> None:
    """a year of ragged rows one at a time: seconds of a forecast, beside sampling anew"""
    data = _hidden_production(SEED)[0].loc[:"2010"]
    first = bv.fit(data.iloc[:-12], gaps="model", averaged=[HIDDEN])
    sampling, fit, seconds = timed(first.forecast, 6)[0], first, []
    for row in range(-12, 0):
        applying, fit = timed(fit.apply, data.iloc[[row]])
        forecasting, paths = timed(fit.forecast, 6)
        seconds.append(applying + forecasting)
    apart = abs(paths - first.apply(data).forecast(6)).max().item()
    print(
        f"sampling {sampling:.1f} s, a row {np.mean(seconds):.2f} s, at most {max(seconds):.2f} s"
    )
    print(f"largest difference from all rows at once: {apart:.1g}")


BENCHMARKS = [ragged_pairs, ragged_pairs_speed, nowcasts, daily_use]
