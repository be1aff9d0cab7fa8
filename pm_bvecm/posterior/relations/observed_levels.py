"""The observed levels as ``pm.Data``, and the regression that follows from them.

Every regressor is worked out in the graph, so that ``pm.set_data`` leaves none of them behind. The
levels must start with the fitted rows, since the trend, the seasons and the long lags run on from
those.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.vecm.system import SPANS, System, running_averages
from pm_bvecm.posterior.declaring import autoregression, named
from pm_bvecm.posterior.gibbs.short_run import ShortRun
from pm_bvecm.posterior.gibbs.units import Regression
from pm_bvecm.support import dims

#: An exponential average forgets the changes whose weight has fallen below this.
NEGLIGIBLE = 1e-13
#: Levels count as the fitted ones within this many typical changes.
ROUNDING = 1e-6

_require_fitted_rows = CheckAndRaise(
    InputError,
    "observed_levels must start with the fitted rows after the first k_ar_diff + 1, with the same "
    "columns, and in logs where the fit took logs. fit.apply(new_data).data[fit.k_ar_diff + 1 :] "
    "is such a table.",
)
_require_as_many_rows = CheckAndRaise(
    InputError, "Set the model's exog and exog_coint to as many rows as observed_levels has."
)


def declare_regression(spec: ShortRun) -> Regression:
    """Declare the levels and any other regressors as data, and lay them out as `System` does."""
    system = spec.system
    order = spec.system.lags.order
    n_fitted = len(spec.system.panel)
    levels = _data("observed_levels", system.panel, order, dims.SERIES)
    levels = _require_fitted_rows(levels, levels.shape[0] >= n_fitted)
    away = abs(levels[:n_fitted] - system.panel) / system.typical_change
    levels = _require_fitted_rows(levels, (away < ROUNDING).all())

    differences = levels[1:] - levels[:-1]
    past = [differences[order - lag : -lag] for lag in range(1, order + 1)]
    if spec.long:
        past += [average[order:-1] for average in _averages(system, differences[n_fitted - 1 :])]
    changes = differences[order:]
    if spec.dither.any():
        changes = changes[: system.n_obs].inc(spec.dither * spec.scale)

    inside, outside = _terms(system, levels.shape[0])
    return Regression(changes, levels[order:-1], inside, outside, past)


def _data(name: str, values: Array, order: int, column: str) -> pt.TensorVariable:
    """Declare the rows of ``values`` that the dimension "time" has, and return all rows."""
    first_rows, explained = np.split(values, [order + 1])
    table = pm.Data(name, explained, dims=named(dims.TIME, column))
    return pt.concatenate([first_rows, pt.specify_shape(table, (None, values.shape[1]))])


def _averages(system: System, new_changes: pt.TensorVariable) -> list[pt.TensorVariable]:
    """Return ``a[t + 1] = a[t] + (dy[t] - a[t]) / span`` for each span, shaped (row, series).

    Those of the fitted rows are constants, so that sampling does not pay for the recursion.
    """
    changes, found = np.diff(system.panel, axis=0), []
    for span, fitted in zip(SPANS, running_averages(changes, changes.mean(axis=0)), strict=True):
        keep = 1 - 1 / span
        news = pt.concatenate([fitted[-1:], new_changes / span])
        later = autoregression(news, keep, memory=np.log(NEGLIGIBLE) / np.log(keep))
        found.append(pt.concatenate([fitted[:-1], later]))
    return found


def _terms(system: System, n_rows: pt.TensorVariable) -> tuple[pt.TensorVariable, ...]:
    """Return the terms inside the relations and those outside, for the explained changes."""
    terms, order = system.terms, system.lags.order
    deterministic = replace(terms, exog=None, exog_coint=None)
    inside = _run_on(system, deterministic.inside, n_rows)
    outside = _run_on(system, deterministic.outside, n_rows)

    def regressors(name: str, values: Array) -> pt.TensorVariable:
        table = _data(name, values, order, f"{name}_column")
        return _require_as_many_rows(table, pt.eq(table.shape[0], n_rows))

    if terms.exog_coint is not None:
        lagged = regressors("exog_coint", terms.exog_coint)[order:-1]
        first_break = len(deterministic.inside_columns(system.rows)) - len(terms.breaks)
        inside = pt.concatenate([inside[:, :first_break], lagged, inside[:, first_break:]], axis=1)
    if terms.exog is not None:
        outside = pt.concatenate([outside, regressors("exog", terms.exog)[order + 1 :]], axis=1)
    return inside, outside


def _run_on(
    system: System, terms_at: Callable[[Array], Array], n_rows: pt.TensorVariable
) -> pt.TensorVariable:
    """Return deterministic terms (time, term) up to any row.

    Well after the fitted rows, each term repeats itself from one cycle of seasons to the next, or
    grows by a fixed amount.
    """
    cycle = max(system.terms.seasons, 1)
    settled = 2 * len(system.panel)  # by then no dummy for a gap or a jump is left
    known = terms_at(np.arange(settled + cycle + 1))
    growth = known[settled + cycle] - known[settled]
    rows = pt.arange(system.lags.order + 1, n_rows)
    n_cycles = pt.maximum(rows - settled, 0) // cycle
    return pt.as_tensor(known)[rows - cycle * n_cycles] + n_cycles[:, None] * growth
