"""Breaks, tests of stability, and tracking."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pm_bvecm as bv
from benchmarks.common import SEED, real, timed, trials

SPEED = 0.25
DEVIATION = (SPEED * (2 - SPEED)) ** -0.5


def pair(kind: str, seed: int, rows: int = 300) -> tuple[pd.DataFrame, int]:
    """Return a pair and the row of its shift, which is 5 of the spread's standard deviations."""
    rng = np.random.default_rng(seed)
    shocks, row = rng.standard_t(8, (2, rows)) * 0.75**0.5, rng.integers(rows // 5, 4 * rows // 5)
    step = 5 * DEVIATION * (np.arange(rows) >= row) * rng.choice([-1, 1])
    shocks *= np.where(step, 3, 1) if kind == "volatile" else 1
    x = 50 + shocks[0].cumsum()
    spread = lfilter([1], [1, SPEED - 1], shocks[1] + SPEED * step * (kind == "adjusts"))
    y = shocks[1].cumsum() + step if kind == "walks" else x + spread + step * (kind == "jumps")
    return pd.DataFrame({"y": y, "x": x}), int(row)


def _break_trial(kind: str, seed: int) -> dict[str, float]:
    data, row = pair(kind, seed)
    fit = bv.fit(data, breaks="auto", random_seed=seed)
    found = fit.breaks
    return {
        "a relation": fit.rank > 0,
        "the same without breaks": bv.fit(data, random_seed=seed).rank > 0,
        "rank 2": fit.rank > 1,
        "a break": len(found) > 0,
        "within 5 rows": (abs(found["date"] - row) <= 5).any(),
        "in its interval": ((found["low"] <= row) & (row <= found["high"])).any(),
    }


def breaks() -> None:
    """percent of pairs of 300 rows in which breaks='auto' finds each thing; and US money demand"""
    counts = {"jumps": 100, "adjusts": 100, "steady": 200, "walks": 400}
    rows = {kind: pd.DataFrame(trials(_break_trial, n, kind)).mean() for kind, n in counts.items()}
    print((100 * pd.DataFrame(rows).T).round(1).to_string())
    for rank in (None, 1):
        fit = bv.fit(real("economies/us_money_1900.csv"), breaks="auto", level=0.05, rank=rank)
        print(f"{rank=}: {fit.rank}, {fit.notes}\n{fit.breaks}")


def breaks_growth() -> None:
    """seconds of breaks='auto' on a pair with one jump, by its rows: the median of 3 pairs"""
    bv.fit(pair("jumps", SEED)[0], breaks="auto")
    for rows in (500, 1000, 2000, 4000):
        pairs = (pair("jumps", SEED + number, rows)[0] for number in range(3))
        seconds = np.median([timed(bv.fit, data, breaks="auto")[0] for data in pairs])
        print(f"{rows} rows: {seconds:.1f} s", flush=True)


def _stability_trial(kind: str, seed: int) -> pd.Series:
    fit = bv.fit(pair(kind, seed)[0], rank=1, method="johansen")
    return fit.test_stability(draws=199, random_seed=seed).loc["r1", "p_value"] <= 0.05


def stability() -> None:
    """percent of 400 pairs that test_stability rejects at 5%; 'volatile' triples the shocks"""
    kinds = ("steady", "volatile", "adjusts")
    rows = {kind: pd.DataFrame(trials(_stability_trial, 400, kind)).mean() for kind in kinds}
    print((100 * pd.DataFrame(rows).T).round(1).to_string())


def drifting(
    kind: str, follows: bool, seed: int, rows: int = 1000
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return two prices and their ratio. The first ``follows`` at once, or only adjusts."""
    rng = np.random.default_rng(seed)
    x, shocks = 100 * np.exp(rng.normal(0, 0.015, rows).cumsum()), rng.normal(size=(2, rows))
    wave = 0.2 * np.sin(2 * np.pi * (np.arange(rows) / 700 + rng.random()))
    ratio = 1.5 + {"constant": 0 * wave, "walk": 0.003 * shocks[0].cumsum(), "wave": wave}[kind]
    target = 10 + ratio * x
    pushes = shocks[1] - (not follows) * np.diff(target, prepend=target[0])
    return pd.DataFrame({"y": target + lfilter([1], [1, SPEED - 1], pushes), "x": x}), ratio


def _tracking_trial(kind: str, follows: bool, seed: int) -> dict[str | int, float]:
    data, ratio = drifting(kind, follows, seed)
    track = bv.fit(data[:300], beta=["y", "x"]).track(data).sel(series="x", relation="r1")
    error, sd = (-track["weights"] - ratio)[300:], track["weights_sd"][300:]
    found = {"ours": float((error**2).mean()), "covers": float((abs(error) < 1.645 * sd).mean())}
    for window in (20, 40, 80, 150, 300, 600, 1000):
        rolling = data.rolling(window, min_periods=20)
        found[window] = (
            (rolling["y"].cov(data["x"]) / rolling["x"].var() - ratio)[300:] ** 2
        ).mean()
    return found


def tracking() -> None:
    """the tracked ratio's error over the best rolling regression's, in 100 pairs a row; speed"""
    for kind in ("constant", "walk", "wave"):
        for follows in (True, False):
            means = pd.DataFrame(trials(_tracking_trial, 100, kind, follows)).mean()
            ratio = np.sqrt(means["ours"] / means.iloc[2:].min())
            print(f"{kind}, {follows=}: {ratio:.2f}; 90% bands cover {means['covers']:.0%}")
    for rows in (10_000, 100_000):
        fit = bv.fit(pair("steady", 0, rows)[0], rank=1, k_ar_diff=0, method="johansen")
        print(f"{rows} rows: {timed(fit.track)[0]:.1f} s")


BENCHMARKS = [breaks, breaks_growth, stability, tracking]
