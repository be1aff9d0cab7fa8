"""`Fit.diagnostics`: tests of the residuals and of causality, in one table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tools import add_constant
from statsmodels.tsa.tsatools import lagmat

from map_em.arrays import Array, orthonormal_basis, project_out, triangular_factor
from map_em.errors import ModelWarning, check_count
from map_em.notes import note
from map_em.vecm.residuals import residuals
from map_em.vecm.trace import with_full_lags
from pm_bvecm.inference.causality import LevelsRegression
from pm_bvecm.record import Record
from pm_bvecm.support import dims

JOINT = "(all)"
LAGS, MULTIPLIER_LAGS = 10, 5
#: Each series' causality is tested among at most this many, and bootstrapped among this many.
MOST_CAUSES, MOST_BOOTSTRAPPED, DRAWS = 40, 12, 499

Row = tuple[str, Any, float, int, float, float]


def diagnostics(record: Record, lags: int | None) -> pd.DataFrame:
    """See `Fit.diagnostics`."""
    order, n_obs, given = record.estimate.lags.order, record.n_obs, lags
    lags = max(min(LAGS, n_obs // 4), order + 2) if lags is None else lags
    check_count("lags", lags, order + 2, max(n_obs // 2 - 1, order + 2))
    errors = residuals(record.system, record.vecm)
    rows = [*_joint(record, errors, lags), *_single(record, errors, lags), *_causal(record)]
    if record.n_series <= MOST_CAUSES:
        rows += _breusch_godfrey(record, errors, given)
        rows += _multipliers(record, errors, given)
    table = pd.DataFrame(
        rows, columns=["test", dims.SERIES, "statistic", "df", "p_value", "bootstrap_p_value"]
    )
    place = {name: n for n, name in enumerate(("whiteness", "normality", "ARCH"))}
    table = table.sort_values("test", key=lambda x: x.map(place).fillna(3), kind="stable")
    return table.set_index(["test", dims.SERIES])


def _chi_square(test: str, series: Any, statistic: float, freedom: int) -> Row:
    return test, series, float(statistic), freedom, float(stats.chi2.sf(statistic, freedom)), np.nan


def _whitened(errors: Array, by: Array) -> Array:
    """Divide by the Cholesky factor of the cross products of ``by``."""
    return np.linalg.solve(triangular_factor(by).T, errors.T).T * np.sqrt(len(errors))


def _joint(record: Record, errors: Array, lags: int) -> Iterator[Row]:
    """Yield the portmanteau and Jarque-Bera tests of Lütkepohl (2005, sections 8.4.1 and 8.4.2)."""
    n_obs, size = errors.shape
    vecm = record.vecm
    centred = errors - errors.mean(axis=0)
    if n_obs < 2 * size + record.system.shared.shape[1]:
        return
    white = _whitened(centred, errors)
    statistic = sum(((white[lag:].T @ white[:-lag]) ** 2).sum() for lag in range(1, lags + 1))
    estimated = vecm.gamma.size if record.system.lags.full else record.system.lags.own.sum()
    freedom = size**2 * lags - estimated - np.count_nonzero(vecm.alpha)
    yield _chi_square("whiteness", JOINT, statistic / n_obs, int(freedom))
    statistic = stats.jarque_bera(_whitened(centred, centred), axis=0).statistic.sum()
    yield _chi_square("normality", JOINT, statistic, 2 * size)


def _regressors(record: Record) -> Array:
    """Return all that enters any equation: the terms, the lagged changes and the spreads."""
    system, vecm = record.system, record.vecm
    spreads = system.long_run_levels @ np.vstack([vecm.beta, vecm.inside])
    own = [lagged[:, used] for lagged, used in zip(system.lagged, system.lags.own, strict=True)]
    return np.hstack([system.shared, *own, spreads])


def _breusch_godfrey(record: Record, errors: Array, lags: int | None) -> Iterator[Row]:
    """Yield the Breusch-Godfrey test in the F form of Edgerton and Shukur (1999).

    The errors, shaped (T, p), are regressed on the model's regressors with and without their own
    lags, which are zero before the first row. Wilks' lambda is the ratio of the determinants of
    what is left. It needs p rows beyond all regressors, and its F law holds well only while the
    lagged errors take up no more than half of the rows that the model leaves free.
    """
    restricted = orthonormal_basis(_regressors(record))
    net_errors = orthonormal_basis(project_out(restricted, errors))
    n_obs, size = net_errors.shape
    free_rows = n_obs - restricted.shape[1]
    safe_lags = free_rows // (2 * record.n_series)
    if lags is None:
        lags = int(np.clip(safe_lags, 1, MULTIPLIER_LAGS))
    if (lags + 1) * record.n_series > free_rows:
        return
    if lags > safe_lags:
        note(
            f"{n_obs} observations are few for a Breusch-Godfrey test of {record.n_series} series "
            f"up to lag {lags}, so its p-value is likely to be too small.",
            ModelWarning,
        )
    auxiliary = orthonormal_basis(np.c_[restricted, lagmat(errors, lags, trim="forward")])
    left = project_out(auxiliary, net_errors)
    log_lambda = np.linalg.slogdet(left.T @ left)[1]  # without the lags the determinant is 1
    tested = auxiliary.shape[1] - restricted.shape[1]
    statistic, df, residual_df = _rao_f(log_lambda, size, tested, n_obs - auxiliary.shape[1])
    p_value = float(stats.f.sf(statistic, df, residual_df))
    yield "Breusch-Godfrey", JOINT, statistic, df, p_value, np.nan


def _rao_f(log_lambda: float, size: int, tested: int, spare: int) -> tuple[float, int, float]:
    """Return Rao's F for Wilks' lambda, and its two degrees of freedom.

    For p = ``size`` equations, m = ``tested`` regressors in each, and n = ``spare`` rows beyond
    all the regressors::

        F = (lambda^(-1/s) - 1) df2 / df1        s^2 = (p^2 m^2 - 4) / (p^2 + m^2 - 5)
        df1 = p m                                df2 = s (n - (p - m + 1) / 2) - p m / 2 + 1
    """
    df = size * tested
    s = np.sqrt((df**2 - 4) / (size**2 + tested**2 - 5)) if df > 2 else 1.0
    residual_df = s * (spare - (size - tested + 1) / 2) - df / 2 + 1
    return float(np.expm1(-log_lambda / s) * residual_df / df), df, float(residual_df)


def _multipliers(record: Record, errors: Array, lags: int | None) -> Iterator[Row]:
    """Yield the Breusch-Godfrey and multivariate ARCH tests, as R's vars computes them.

    Each statistic is the rows times the squared canonical correlations of values with their lags.
    """
    system = with_full_lags(record.system)
    scaled = errors / errors.std(axis=0)
    centred = scaled - scaled.mean(axis=0)
    first, second = np.tril_indices(record.n_series)
    model = np.c_[system.shared, system.standardised().long_run_levels]
    tests = {
        "Breusch-Godfrey (R vars)": (scaled, model, False),
        "multivariate ARCH": (
            centred[:, first] * centred[:, second],
            np.ones((len(errors), 1)),
            True,
        ),
    }
    for name, (values, controls, trims) in tests.items():
        n_obs, size = values.shape
        room = len(values) - controls.shape[1] - values.shape[1]
        count = lags or min(MULTIPLIER_LAGS, room // (size + trims))
        if count < 1 or count * (size + trims) > room:
            continue
        rows = slice(count * trims, None)
        past = lagmat(values, count, trim="forward")
        basis = orthonormal_basis(controls[rows])
        now, before = (orthonormal_basis(project_out(basis, x[rows])) for x in (values, past))
        statistic = (n_obs - rows.start) * ((now.T @ before) ** 2).sum()
        yield _chi_square(name, JOINT, statistic, count * size**2)


def _single(record: Record, errors: Array, lags: int) -> Iterator[Row]:
    for name, own, order in zip(record.series, errors.T, record.estimate.lags.orders, strict=True):
        own = own / own.std()
        yield _chi_square("whiteness", name, acorr_ljungbox(own, [lags]).iloc[0, 0], lags - order)
        yield _chi_square("normality", name, stats.jarque_bera(own).statistic, 2)
        past, now = lagmat(own**2, lags, trim="both", original="sep")
        yield _chi_square(
            "ARCH", name, len(now) * OLS(now, add_constant(past)).fit().rsquared, lags
        )


def _causal(record: Record) -> Iterator[Row]:
    if (
        record.n_series > MOST_CAUSES
        or (levels := LevelsRegression(record)).freedom <= record.n_series
    ):
        return
    everyone = np.arange(record.n_series)
    for test, turn in (("caused by others", 1), ("causes others", -1))[: 1 + (len(everyone) > 2)]:
        for column, name in enumerate(record.series):
            sides = everyone[[column]], np.delete(everyone, column)
            caused, causing = sides[::turn]
            draws = DRAWS * (record.n_series <= MOST_BOOTSTRAPPED)
            statistic, freedom, p_value, bootstrap = levels.test(caused, causing, draws, 0)
            yield test, name, statistic, freedom[0], p_value, bootstrap
