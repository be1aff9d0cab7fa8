"""`Fit.rank_table` and `Fit.lag_table`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import check_count, check_seed
from map_em.vecm.asymptotic import SURFACES, case_of, limiting_law
from map_em.vecm.johansen import check_rows, rows_needed
from map_em.vecm.lags import full_lag_criteria, longest_lag
from map_em.vecm.system import Lags, System
from map_em.vecm.trace import rank_tests
from pm_bvecm.record import Record
from pm_bvecm.support.progress import reporting

CRITICAL_LEVEL = 0.05
FEWER = "Fit only the series that matter, or with a lower k_ar_diff."


def rank_table(
    record: Record, draws: int, random_seed: int | None, progressbar: bool
) -> pd.DataFrame:
    """See `Fit.rank_table`."""
    check_count("draws", draws, 19)
    check_seed(random_seed)
    check_rows(record.system, "Johansen's test", FEWER)
    rng = np.random.default_rng(random_seed)
    threads = record.settings.options.threads
    with reporting(progressbar, "Testing ranks") as progress:
        values = rank_tests(record.system, draws, rng, threads, progress)
    columns = ["eigenvalue", "trace", "max_eigen", "trace_p", "max_eigen_p"]
    table = pd.DataFrame(values, pd.RangeIndex(len(values), name="rank"), columns)
    return _with_asymptotic(
        table[["eigenvalue", "trace", "trace_p", "max_eigen", "max_eigen_p"]], record
    )


def _with_asymptotic(table: pd.DataFrame, record: Record) -> pd.DataFrame:
    """Add the limiting laws' p-values and critical values, or a note on why there are none."""
    case = case_of(record.settings.deterministic)
    terms = record.fitted.terms
    reason = None
    if terms.breaks or terms.exog_coint is not None:
        reason = "breaks and exog_coint change the limiting laws"
    elif case is None:
        reason = f"deterministic='{terms.deterministic}' is none of Johansen's five cases"
    columns: dict[str, Array] = {}
    for name in SURFACES:
        p_values = critical = np.full(len(table), np.nan)
        if reason is None and case is not None:
            law = limiting_law(name, case, record.n_series - table.index.to_numpy())
            p_values = law.sf(table[name])
            critical = law.isf(CRITICAL_LEVEL)
        columns |= {f"{name}_asymptotic_p": p_values, f"{name}_critical": critical}
    table = table.assign(**columns)
    if reason is not None:
        table.attrs["note"] = (
            f"There are no asymptotic p-values or critical values, since {reason}. The bootstrap's "
            "p-values hold."
        )
    return table


def lag_table(record: Record, max_lags: int | None) -> pd.DataFrame:
    """See `Fit.lag_table`."""
    size = record.n_series

    def with_lags(order: int) -> System:
        return replace(record.system, lags=Lags.uniform(order, size, full=True))

    if max_lags is None:  # criteria run wild as the model nears an exact fit
        longest = max(longest_lag(len(record.levels)), record.estimate.lags.order)
        roomy = [
            k for k in range(longest + 1) if with_lags(k).n_obs > 1.5 * rows_needed(with_lags(k))
        ]
        max_lags = max(roomy, default=0)
    check_count("max_lags", max_lags, 0, len(record.levels) - 3)
    system = with_lags(max_lags)
    check_rows(system, "Comparing lags", "Lower max_lags, or fit only the series that matter.")
    n_obs, orders = system.n_obs, np.arange(max_lags + 1)
    controls = replace(system, lags=Lags.uniform(max_lags, size)).controls_with(np.eye(size))
    misfit = full_lag_criteria(system.changes, system.lagged, controls, 0) / n_obs
    misfit -= size * np.log(n_obs)
    each = controls.shape[1] + size * orders  # coefficients in an equation
    charges = {"aic": 2, "hqic": 2 * np.log(np.log(n_obs)), "bic": np.log(n_obs)}
    columns = {name: misfit + charge * size * each / n_obs for name, charge in charges.items()}
    columns["log_fpe"] = misfit + size * np.log((n_obs + each) / (n_obs - each))
    return pd.DataFrame(columns, pd.RangeIndex(len(orders), name="k_ar_diff"))
