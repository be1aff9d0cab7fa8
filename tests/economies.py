"""Economies that nobody chose: real dynamics and shocks, drawn at random, with no relation.

They are made with statsmodels, so that they share no code with the test that they measure.
"""

import numpy as np
import pandas as pd
from statsmodels.tsa.api import VAR

#: FRED-MD's transformation codes for the series that it takes in logs.
LOGGED_CODES = (4, 5, 6)
#: Dynamics with a larger root than this are too close to I(2).
LARGEST_ROOT = 0.95


def fred_md(folder):
    """Return FRED-MD's monthly levels, in logs where its codes say so."""
    table = pd.read_csv(folder / "as_saved/fred_md_current.csv", index_col=0)
    codes, levels = table.iloc[0], table.iloc[1:].dropna(how="all")
    levels.index = pd.to_datetime(levels.index, format="%m/%d/%Y")
    logged = codes.index[codes.isin(LOGGED_CODES)]
    levels[logged] = np.log(levels[logged])
    return levels


def swiss(folder):
    """Return eight quarterly Swiss series before the pandemic, with the quantities in logs."""
    levels = pd.read_csv(folder / "swiss.csv", index_col=0, parse_dates=True)
    levels = levels.loc["1991-07":"2019-12"]
    return pd.concat([np.log(levels.iloc[:, :6]), levels.iloc[:, 6:]], axis=1)


def rerun_without_relations(levels, order, rng):
    """Fit a VAR to the changes, and rerun it on its residuals with one random sign a row.

    Returns None if the VAR has a root beyond `LARGEST_ROOT`, or fits some combination exactly.
    """
    scale = levels.diff().std().to_numpy()
    changes = np.diff(levels, axis=0) / scale
    var = VAR(changes).fit(order)
    if np.linalg.matrix_rank(var.resid, 1e-6) < len(scale):
        return None
    if np.abs(1 / var.roots).max() > LARGEST_ROOT:
        return None
    shocks = var.resid * rng.choice([-1, 1], (len(var.resid), 1))
    for row, shock in enumerate(shocks, order):
        changes[row] = var.forecast(changes[row - order : row], 1)[0] + shock
    steps = np.vstack([levels.iloc[0], changes * scale])
    return pd.DataFrame(steps.cumsum(axis=0), levels.index, levels.columns)


def unrelated_economy(monthly, rng, sizes=(3, 12), rows=(80, 240)):
    """Draw quarterly series and a window from ``monthly``, and rerun them with 2 to 4 lags."""
    while True:
        n_series = rng.integers(*sizes, endpoint=True)
        n_rows = rng.integers(*rows, endpoint=True)
        first = rng.integers(len(monthly) - 3 * (n_rows - 1))
        window = monthly.iloc[first::3].iloc[:n_rows].dropna(axis=1)
        levels = window.iloc[:, rng.choice(window.shape[1], n_series, replace=False)]
        panel = rerun_without_relations(levels, rng.integers(2, 4, endpoint=True), rng)
        if panel is not None:
            return panel


def monthly_sets(folder):
    """Return FRED-MD's complete series from 1960 to 2019, with 100 log of those that it logs."""
    table = pd.read_csv(folder / "as_saved/fred_md_current.csv", index_col=0)
    levels = fred_md(folder).loc["1960":"2019"].dropna(axis=1)
    return levels * np.where(table.iloc[0][levels.columns].isin(LOGGED_CODES), 100, 1)


def random_set(monthly, rng, sizes=(4, 12)):
    """Draw some of the ``monthly`` series, as they are."""
    n_series = rng.integers(*sizes, endpoint=True)
    return monthly.iloc[:, rng.choice(monthly.shape[1], n_series, replace=False)]
