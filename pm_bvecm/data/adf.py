"""Tests of unit roots: the augmented Dickey-Fuller test for many series at once, and two others."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from statsmodels.tsa.adfvalues import mackinnonp

from map_em.arrays import Array, triangular_factor
from map_em.checks import MIN_ROWS, listed, without_variation
from map_em.errors import InputError, check_share
from pm_bvecm.data.panel import as_panel

#: The most values in one batch of regressions.
_BATCH_VALUES = 2_000_000


def _triangle(values: Array, lags: int, *, level_last: bool) -> tuple[Array, int]:
    """Return each series' QR factor of the centred regressors and response, and the rows used."""
    windows = sliding_window_view(np.diff(values, axis=0).T, lags + 1, axis=1)
    level, lagged = values[lags:-1].T[:, :, None], windows[:, :, :-1][:, :, ::-1]
    regressors = [lagged, level] if level_last else [level, lagged]
    columns = np.concatenate([*regressors, windows[:, :, -1:]], axis=2)
    return triangular_factor(columns - columns.mean(axis=1, keepdims=True)), columns.shape[1]


class Adf(NamedTuple):
    """By series, the t-``statistics`` of the test with a constant, and the ``lags`` by AIC."""

    statistics: Array
    lags: Array

    @property
    def p_values(self) -> Array:
        """MacKinnon's p-values for a unit root."""
        return np.array([mackinnonp(statistic) for statistic in self.statistics])


def adf(values: Array) -> Adf:
    """Test each column."""
    longest = min(int(np.ceil(12 * (len(values) / 100) ** 0.25)), len(values) // 2 - 2)
    width = max(1, _BATCH_VALUES // (len(values) * (longest + 2)))
    if values.shape[1] > width:
        batches = np.array_split(values, math.ceil(values.shape[1] / width), axis=1)
        return Adf(*map(np.concatenate, zip(*map(adf, batches), strict=True)))
    triangle, n_obs = _triangle(values, longest, level_last=False)
    squares = np.cumsum(triangle[:, :0:-1, -1] ** 2, axis=1)[:, ::-1]
    chosen = (n_obs * np.log(squares + 1e-300) + 2 * np.arange(longest + 1)).argmin(axis=1)
    statistics = np.empty(values.shape[1])
    for lags in np.unique(chosen):
        triangle, n_obs = _triangle(values[:, chosen == lags], lags, level_last=True)
        deviation = (np.abs(triangle[:, -1, -1]) + 1e-150) / np.sqrt(n_obs - lags - 2)
        statistics[chosen == lags] = np.sign(triangle[:, -2, -2]) * triangle[:, -2, -1] / deviation
    return Adf(statistics, chosen)


def dickey_fuller(panel: pd.DataFrame, level: float = 0.05) -> pd.DataFrame:
    """Return the columns of `screen` that come from that test."""
    values = panel.to_numpy()
    if len(values) < MIN_ROWS:
        raise InputError(f"At least {MIN_ROWS} rows are needed; the data has {len(values)}.")
    bad = ~np.isfinite(values).all(axis=0)
    if bad.any() or (bad := without_variation(values)).any():
        raise InputError(f"Cannot test {listed(list(panel.columns[bad]))}: gaps or no variation.")
    tests = {"levels": adf(values), "changes": adf(np.diff(values, axis=0))}
    table = pd.DataFrame({name: test.p_values for name, test in tests.items()}, panel.columns)
    table["is_i1"] = (table["levels"] > level) & (table["changes"] <= level)
    for name, test in tests.items():
        table[f"{name}_statistic"], table[f"{name}_lags"] = test
    return table


def _other_tests(levels: Array) -> dict[str, float]:
    """Return the columns of KPSS and DF-GLS for one series, with NaN for a singular test."""
    from arch.unitroot import DFGLS, KPSS
    from arch.utility.exceptions import InfeasibleTestException

    columns: dict[str, float] = {}
    standardised = (levels - levels.mean()) / levels.std()
    for name, test in {"kpss": KPSS(standardised), "dfgls": DFGLS(standardised)}.items():
        try:
            found = [test.pvalue, test.stat, test.lags]
        except InfeasibleTestException:
            found = [np.nan] * 3
        columns |= dict(zip([name, f"{name}_statistic", f"{name}_lags"], found, strict=True))
    return columns


def screen(data: Any, *, level: float = 0.05) -> pd.DataFrame:
    """Test each series for being I(1): a unit root stands in its levels and falls in its changes.

    Parameters
    ----------
    data
        Levels without gaps, as for `fit`.
    level
        The size of both tests. That share of I(1) series fails by chance.

    Returns
    -------
    pandas.DataFrame
        By series: the p-values ``levels`` and ``changes``, which equal those of statsmodels'
        ``adfuller`` with its defaults, and the verdict ``is_i1``. Then come two p-values for the
        levels that play no part in it, as in arch: ``kpss``, whose null is stationarity, and
        ``dfgls``. Each test has a constant, and its own ``_statistic`` and ``_lags`` columns.

    See Also
    --------
    clean : Drop the series that fail.

    References
    ----------
    Dickey and Fuller (1979), JASA 74, 427-431.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> bv.screen(bv.example("pairs")).columns[:3].tolist()
    ['levels', 'changes', 'is_i1']
    """
    check_share("level", level)
    panel = as_panel(data)
    table = dickey_fuller(panel, level)
    others = pd.DataFrame(map(_other_tests, panel.to_numpy().T), panel.columns)
    return pd.concat([table, others], axis=1)
