"""`Fit.single_equation`: one relation by the estimators and tests of arch and statsmodels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from map_em.arrays import DEPENDENT, Array, column_norms, orthonormal_basis, project_out
from map_em.checks import listed
from map_em.errors import InputError
from map_em.vecm.loadings import FEW_SERIES
from map_em.vecm.residuals import weight_errors
from pm_bvecm.data.panel import positions
from pm_bvecm.record import Record
from pm_bvecm.support.text import printable, table

OURS = "pm-bvecm"
#: The tables of the bounds test end at this many regressors.
MOST_BOUNDED = 10
#: Dynamic OLS chooses among up to this many leads and lags.
MOST_LEADS = 4


@dataclass(frozen=True, repr=False)
class SingleEquation:
    """The result of `Fit.single_equation`.

    Attributes
    ----------
    dependent
        The series y in ``y = b x``.
    weights
        By estimator and regressor: the ``estimate`` of b and its ``std_error``.
    tests
        By test: its ``statistic``, its ``critical`` value at 5%, and its ``p_value``. The null is
        that there is no relation.
    notes
        What the estimators took, and where their assumptions fail, as sentences.
    """

    dependent: Any
    weights: pd.DataFrame
    tests: pd.DataFrame
    notes: tuple[str, ...]

    def side_by_side(self) -> pd.DataFrame:
        """Return the weights as text, regressor by estimator, with standard errors in brackets."""
        cells = [
            f"{value:.4g}" + (f" ({error:.2g})" if error > 0 else "")
            for value, error in self.weights.to_numpy()
        ]
        estimators, regressors = (self.weights.index.unique(level) for level in range(2))
        return pd.Series(cells, self.weights.index).unstack(0).loc[regressors, estimators]

    def __repr__(self) -> str:
        blocks = [
            f"Weights in the relation of {printable(self.dependent)}, with standard errors\n"
            + table(self.side_by_side()),
            f"Tests against no relation, with critical values at 5%\n{table(self.tests)}",
            "\n".join(map(printable, self.notes)),
        ]
        return "\n\n".join(blocks)


class _Equation(NamedTuple):
    """The levels ``y`` (row,) and ``x`` (row, regressor), and the fit's own weights on x."""

    y: Array
    x: Array
    names: list[Any]
    own: Array
    own_errors: Array


def _relation_of(record: Record, dependent: int) -> int | None:
    """Return the relation that the series stands for, or else the one in which it weighs most."""
    vecm = record.vecm
    if dependent in vecm.pivots:
        return list(vecm.pivots).index(dependent)
    beta = vecm.beta if vecm.factors is None else vecm.factors.on_series
    if not beta[dependent].any():
        return None
    sizes = np.abs(beta) * record.system.level_norms[:, None]
    return int((sizes[dependent] / (sizes.max(axis=0) + 1e-300)).argmax())


def _own_errors(record: Record, dependent: int, relation: int) -> Array:
    """Return those of the relation's weights and inside terms, once the dependent's weight is 1."""
    vecm = record.vecm
    scale = np.where(np.arange(record.rank) == relation, vecm.beta[dependent], 1)
    if vecm.imposed is not None:  # the restrictions settle which weights are fixed
        errors = weight_errors(record.system, vecm)[:, relation] / abs(scale[relation])
        return np.where((errors > 0) & (errors[dependent] != 0), np.nan, errors)
    turned = replace(
        vecm,
        alpha=vecm.alpha * scale,
        beta=vecm.beta / scale,
        inside=vecm.inside / scale,
        pivots=np.where(np.arange(record.rank) == relation, dependent, vecm.pivots),
    )
    return weight_errors(record.system, turned)[:, relation]


def _equation(record: Record, dependent: int, relation: int | None) -> _Equation:
    """Take all series of a small system, and otherwise those of the relation."""
    vecm = record.vecm
    system = record.system
    name = listed([record.series[dependent]])
    is_small = record.n_series <= FEW_SERIES
    if relation is None and not is_small:
        raise InputError(f"{name} is in no relation. Fit it with the series that matter alone.")

    # The fit's own weights, on the series, any factors, and the inside terms.
    levels, names = system.panel, list(record.series)
    own = errors = np.full(record.n_series + len(vecm.inside), np.nan)
    if relation is not None and vecm.factors is None:
        own = np.r_[vecm.beta[:, relation], vecm.inside[:, relation]]
        errors = _own_errors(record, dependent, relation)
    elif relation is not None and (factors := vecm.factors) is not None:
        levels = np.c_[levels, levels @ factors.weights]
        names = names + factors.names
        own = np.r_[factors.on_series, factors.on_factors, vecm.inside][:, relation]
        errors = np.full(len(own), np.nan)

    others = [n for n in range(len(names)) if n != dependent and (is_small or own[n])]
    if not others:
        raise InputError(f"{name} is stationary on its own, so its relation has no other series.")
    terms = list(enumerate(record.inside_names, len(names)))
    kept = others + [n for n, term in terms if term not in ("constant", "trend")]
    if len(kept) >= FEW_SERIES:
        raise InputError(f"These methods take up to {FEW_SERIES} series and regressors together.")

    x = np.c_[levels, system.spread_terms][:, kept]
    names = names + record.inside_names
    own = -own[kept] / own[dependent] + 0.0  # never a negative zero
    return _Equation(levels[:, dependent], x, [names[n] for n in kept], own, errors[kept])


def _seasonally_adjusted(record: Record, equation: _Equation, trend: str) -> tuple[Array, Array]:
    """Return y and x less their centred seasonal means, for which arch has no argument."""
    terms = record.fitted.terms
    rows = np.arange(len(equation.y))
    both = np.c_[equation.y, equation.x]
    if terms.seasons:
        dummies = [x for name, x in terms.outside_columns(rows).items() if "season" in name]
        others = orthonormal_basis(np.vander(rows, 1 + ("t" in trend)).astype(float))
        both = project_out(orthonormal_basis(project_out(others, np.column_stack(dummies))), both)
    return both[:, 0], both[:, 1:]


def _static_estimates(y: Array, x: Array, trend: Any) -> Iterator[tuple[str, Array, Array]]:
    """Yield each estimator's name, weights and standard errors."""
    from arch.unitroot import cointegration
    from statsmodels.regression.linear_model import OLS
    from statsmodels.tsa.tsatools import add_trend

    size = x.shape[1]
    ols = OLS(y, add_trend(x, trend)).fit()
    yield "OLS", ols.params[:size], ols.bse[:size]

    # Dynamic OLS keeps three rows for each of its regressors.
    most = int(np.clip((len(y) // (3 * size) - 2) // 2, 0, MOST_LEADS))
    models: dict[str, Any] = {
        "FMOLS": cointegration.FullyModifiedOLS(y, x, trend),
        "CCR": cointegration.CanonicalCointegratingReg(y, x, trend),
        "DOLS": cointegration.DynamicOLS(y, x, trend, max_lag=most, max_lead=most),
    }
    for name, model in models.items():
        result = model.fit()
        yield name, result.params.to_numpy()[:size], result.std_errors.to_numpy()[:size]


def _residual_tests(y: Array, x: Array, trend: Any) -> dict[str, tuple[float, float, float]]:
    from arch.unitroot import cointegration

    results = {
        "Engle-Granger": cointegration.engle_granger(y, x, trend),
        "Phillips-Ouliaris": cointegration.phillips_ouliaris(y, x, trend),
    }
    return {name: (x.stat, x.critical_values[5], x.pvalue) for name, x in results.items()}


def _error_correction(record: Record, equation: _Equation, trend: Any) -> Any:
    """Fit the ARDL in error-correction form, with the fit's lags, seasons and exog."""
    from statsmodels.tsa.ardl import UECM

    terms = record.fitted.terms
    order = record.estimate.lags.order + 1
    fixed = replace(terms, deterministic="n").outside(np.arange(len(equation.y)))
    x = pd.DataFrame(equation.x).add_prefix("x")
    # A break's dummies, and any exog that is a change of x, are among the ARDL's own regressors.
    changes = np.hstack([x.diff().shift(lag)[order:] for lag in range(order)])
    left = project_out(orthonormal_basis(changes), fixed[order:])
    fixed = fixed[:, column_norms(left) > DEPENDENT * column_norms(fixed)]
    if len(x) - order <= (order + 1) * (x.shape[1] + 1) + fixed.shape[1] + len(trend):
        raise InputError(
            f"An ARDL of {x.shape[1] + 1} series with k_ar_diff={order - 1} needs more than these "
            f"{len(x)} rows. Fit fewer series or lags."
        )
    y = pd.Series(equation.y, name="y")
    return UECM(y, order, x, order, trend, fixed=fixed if fixed.size else None).fit()


def _bounds_test(record: Record, ardl: Any, size: int) -> dict[str, tuple[float, float, float]]:
    """Return that of Pesaran, Shin and Smith (2001), for ``size`` regressors.

    statsmodels' own method leaves out the fixed terms, and counts y among the regressors.
    """
    from statsmodels.tsa.ardl import pss_critical_values as tables

    code = record.settings.deterministic
    cases = {"lo": 5, "li": 4, "co": 3, "ci": 2, "n": 1}
    case = next(number for part, number in cases.items() if part in code)
    n_terms = {1: 0, 2: 1, 3: 1, 4: 2, 5: 2}[case]
    n_restricted = 1 if case in (2, 4) else 0  # the last term then belongs to the relation
    tested = np.arange(n_terms - n_restricted, n_terms + size + 1)
    statistic = float(ardl.f_test(np.eye(len(ardl.params))[tested]).fvalue)
    rows = {}
    for order, integrated in enumerate([False, True]):
        name = f"bounds, if all are I({order})"
        key = size, case, integrated
        surface = tables.small_p if statistic > tables.stat_star[key] else tables.large_p
        p_value = stats.norm.sf(np.polynomial.polynomial.polyval(np.log(statistic), surface[key]))
        rows[name] = statistic, tables.crit_vals[key][tables.crit_percentiles.index(95)], p_value
    return rows


def _notes(record: Record, dependent: int, relation: int | None, names: list[Any]) -> Iterator[str]:
    vecm, sample = record.vecm, record.fitted
    if relation is None:
        yield "The fit has no relation with this series, so these regressions may be spurious."
    elif record.n_series <= FEW_SERIES and record.rank > 1:
        yield (
            f"The rank is {record.rank}, but these methods assume one relation. They estimate some "
            f"mixture of all, and the row {OURS} is {record.relation_names[relation]} alone."
        )
    elif record.rank > 1:
        yield (
            f"The rank is {record.rank}, and this is {record.relation_names[relation]} alone. The "
            "methods assume that its regressors have no relation among themselves."
        )
    if relation is not None:
        adjusting = record.series[vecm.adjusts[:, relation]]
        if others := [name for name in adjusting if name in names]:
            yield (
                f"Other series that adjust to the relation: {listed(others)}. The ARDL and the "
                "bounds test assume that only the dependent series does."
            )
        if record.n_series > FEW_SERIES and vecm.imposed is None:
            yield "The search chose these series, so the tests' p-values are far too small."
    if sample.exog is not None:
        yield "exog acts on the changes, so it enters only the ARDL and the bounds test."
    if sample.exog_coint is not None or record.breaks:
        yield (
            "exog_coint and breaks are among the regressors. The tests' p-values take them to be "
            "I(1) or I(0), and do not hold for a step or a trend."
        )
    yield "The standard errors of OLS are not valid for a relation. They are there for comparison."


def single_equation(record: Record, dependent: Any) -> SingleEquation:
    """See `Fit.single_equation`."""
    places = [] if dependent is None else list(positions(dependent, record.series, "dependent"))
    if len(places) != 1:
        raise InputError("dependent must name one series.")
    place, code = int(places[0]), record.settings.deterministic
    relation = _relation_of(record, place)
    equation = _equation(record, place, relation)
    size = len(equation.names)
    trend = "ct" if "l" in code else "c" if "c" in code else "n"

    ardl = _error_correction(record, equation, trend)
    y, x = _seasonally_adjusted(record, equation, trend)
    estimates = [] if relation is None else [(OURS, equation.own, equation.own_errors)]
    estimates += _static_estimates(y, x, trend)
    estimates.append(("ARDL", -ardl.ci_params.to_numpy()[-size:], ardl.ci_bse.to_numpy()[-size:]))
    weights = pd.concat(
        {
            name: pd.DataFrame({"estimate": values, "std_error": errors}, equation.names)
            for name, values, errors in estimates
        },
        names=["estimator", "regressor"],
    )
    tests = _residual_tests(y, x, trend)
    if size <= MOST_BOUNDED:
        tests |= _bounds_test(record, ardl, size)
    index = pd.Index(tests, name="test")
    return SingleEquation(
        dependent=record.series[place],
        weights=weights,
        tests=pd.DataFrame(tests.values(), index, ["statistic", "critical", "p_value"]),
        notes=tuple(_notes(record, place, relation, equation.names)),
    )
