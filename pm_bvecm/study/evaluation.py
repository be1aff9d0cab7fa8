"""`evaluate_forecasts`: score forecasts from rolling origins, beside those of simple models."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import MIN_ROWS, listed
from map_em.errors import (
    DataWarning,
    InputError,
    TooLittleData,
    check_count,
    check_share,
)
from map_em.notes import collecting, note
from pm_bvecm.data.logs import chosen_logs, is_logged, with_logs
from pm_bvecm.data.panel import as_panel, row_at
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.data.timetable import closed
from pm_bvecm.dynamics.forecast import modelled_futures
from pm_bvecm.estimation import fit
from pm_bvecm.posterior.defaults import default_posterior
from pm_bvecm.posterior.diagnostics import check_run_length
from pm_bvecm.posterior.errors.laws import check_errors
from pm_bvecm.study.baselines import fit_baselines
from pm_bvecm.support import dims
from pm_bvecm.support.arguments import plain_arguments
from pm_bvecm.support.jobs import run_jobs
from pm_bvecm.support.text import table, when
from pm_bvecm.views.layout import Summary

OURS, BASELINE = "pm-bvecm", "autoregression"
MODEL, ORIGIN = "model", "origin"
#: By default there are at most about this many origins, and this many fits.
ORIGINS, FITS = 100, 8
TUNE = 150
#: A standard error needs room for this many forecasts that do not overlap.
SEPARATE_FORECASTS = 5


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of `evaluate_forecasts`. Scores are of the series as modelled, so perhaps of logs.

    Attributes
    ----------
    table
        By series, step and model: the mean ``crps``, the mean ``squared_error`` of the median, the
        ``coverage`` of the central interval, and the number of ``origins``. ``crps_difference`` and
        ``squared_error_difference`` are pm-bvecm's score less the model's, so below zero pm-bvecm
        is better. Their standard errors end in ``_se``, and allow for forecasts that overlap.
        They are NaN unless the origins span five horizons.
    scores
        The three scores of every forecast, by origin too.
    prob
        The intervals' probability.
    """

    table: pd.DataFrame
    scores: pd.DataFrame
    prob: float

    def overall(self) -> pd.DataFrame:
        """Return, by step and model, the scores over the autoregression's and the mean coverage.

        The ratios are geometric means over the series.
        """
        logs, by = np.log(self.table[["crps", "squared_error"]]), [dims.STEP, MODEL]
        logs -= logs.xs(BASELINE, level=MODEL).reindex(logs.index.droplevel(MODEL)).to_numpy()
        ratios = np.exp(logs.groupby(by, sort=False).mean())
        return ratios.assign(coverage=self.table["coverage"].groupby(by, sort=False).mean())

    def summary(self) -> Summary:
        """Return `overall` as text."""
        origins = self.scores.index.unique(ORIGIN)
        return Summary(
            f"Forecasts of {len(self.table.index.unique(dims.SERIES))} series from {len(origins)} "
            f"origins, {when(origins[0])} to {when(origins[-1])}.\nThe scores are relative to each "
            f"series' autoregression, and lower is better. Coverage should be {self.prob:g}.\n\n"
            f"{table(self.overall(), 3)}\n\nThe table by series has standard errors."
        )

    def __repr__(self) -> str:
        return str(self.summary())


@plain_arguments
def evaluate_forecasts(
    data: Any,
    steps: Any = (1, 12),
    *,
    start: Any = None,
    every: int | None = None,
    refit: int | None = None,
    prob: float = 0.9,
    draws: int = 500,
    chains: int = 2,
    errors: str = "auto",
    random_seed: int | None = 0,
    n_jobs: int | None = None,
    progressbar: bool = False,
    **fit_options: Any,
) -> Evaluation:
    """Score the default forecasts out of sample, beside three models of each series alone.

    Those are a random walk, a normal autoregression of the changes with up to 12 lags, and that
    autoregression with its own volatility and resampled shocks. All choices and estimates of every
    model, cleaning included, use only the rows up to the origin.

    Parameters
    ----------
    data
        As for `fit`.
    steps
        The horizons in rows: one, or a list. Days or hours at which some series never has a value
        do not count, unless ``gaps="model"``.
    start
        The label of the first origin, which is the last row that the first forecast sees. By
        default that is the middle row.
    every, refit
        The rows between origins, and between fits. By default there are up to 100 origins and 8
        fits. Between fits, the last estimates are applied to the new rows. With ``gaps="model"``
        every origin has its own fit, so by default there are 8 origins.
    prob
        The probability of the central intervals.
    draws, chains, errors
        As in `Fit.sample_joint`.
    random_seed
        Seeds the fits, the posteriors and the shocks.
    n_jobs, progressbar
        The processes that share the fits, with -1 for all cores, and whether to show progress.
    **fit_options
        For `fit`. With ``rank=0`` the scores are those of the held posterior without relations.
        ``log="auto"`` chooses once, from the rows up to the first origin.

    Returns
    -------
    Evaluation
        With ``table``, ``scores``, ``overall()`` and ``summary()``.

    See Also
    --------
    Fit.forecast, plots.forecast_scores

    Notes
    -----
    For an outcome y, the CRPS is ``E|X - y| - E|X - X'| / 2``, where X and X' are independent draws
    of the forecast. Lower is better.

    References
    ----------
    Gneiting and Raftery (2007), JASA 102, 359-378, for the continuous ranked probability score.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> data = bv.simulate(n_series=2, rank=1, speed=0.5).data
    >>> scores = bv.evaluate_forecasts(data, steps=1, refit=500, rank=1).overall()
    >>> bool(scores.loc[(1, "pm-bvecm"), "crps"] < 1)
    True
    """
    panel, horizons = as_panel(data), list(steps) if np.iterable(steps) else [steps]
    for step in horizons or [None]:
        check_count("steps", step, 1)
    check_share("prob", prob)
    check_errors(errors)
    check_run_length(draws, TUNE, chains, random_seed)
    if any(fit_options.get(name) is not None for name in ("exog", "exog_coint")):
        raise InputError("Forecasts with exog need its later rows, so they cannot be evaluated.")
    if str(fit_options.get("breaks")) not in ("None", "auto"):
        raise InputError("Given breaks lie in the future of early origins. Use breaks='auto'.")
    first = len(panel) // 2 if start is None else row_at(panel.index, start, "left") or 0
    if not MIN_ROWS <= first < (end := len(panel) - max(horizons)):
        raise InputError(
            f"The first origin needs {MIN_ROWS} rows before it and {max(horizons)} after it, but "
            f"it has {first} and {max(len(panel) - first - 1, 0)}. Change start or steps."
        )
    alone = fit_options.get("gaps") == "model"
    every = -((first - end) // (FITS if alone else ORIGINS)) if every is None else every
    check_count("every", every, 1)
    refit = 1 if alone else every * -((first - end) // (FITS * every)) if refit is None else refit
    check_count("refit", refit, 1)
    origins = np.arange(first, len(panel) - min(horizons), every)
    groups = np.split(origins, np.flatnonzero(np.diff((origins - first) // refit)) + 1)
    sampling = {"draws": draws, "chains": chains, "errors": errors, "tune": TUNE}
    if isinstance(log := fit_options.get("log"), str) and log == "auto":
        fit_options["log"] = _logs_of_first_window(panel.iloc[: first + 1])
    shared = sorted(set(horizons)), prob, random_seed, sampling, fit_options
    jobs = [(panel, group, *shared) for group in groups]
    found = run_jobs(_scores, jobs, title="Fits", n_jobs=n_jobs, progressbar=progressbar)
    if (scores := pd.concat(found)).empty:
        raise InputError("No origin is a complete row. Pass gaps='model', or clean the data first.")
    if alone and len(unscored := panel.columns.difference(scores[dims.SERIES], sort=False)):
        note(
            f"There are no scores for {listed(list(unscored))}. A series needs values in the rows "
            "that are forecast, so change start, every or steps.",
            DataWarning,
        )
    scores = scores.set_index([dims.SERIES, dims.STEP, MODEL, ORIGIN]).astype(float)
    return Evaluation(_table(scores, every), scores, prob)


def _logs_of_first_window(window: pd.DataFrame) -> list[Any]:
    """Choose the logs once, since scores in logs and in levels cannot be averaged."""
    usual = window.loc[:, window.count() >= window.count().max() / 2].dropna()
    return list(usual.columns[is_logged(usual.columns, chosen_logs(usual, "auto"))])


def _scores(
    panel: pd.DataFrame,
    origins: Array,
    steps: list[int],
    prob: float,
    seed: int | None,
    sampling: dict[str, Any],
    options: dict[str, Any],
) -> pd.DataFrame:
    """Fit up to the first of the ``origins``, and score the forecasts from each."""
    try:
        fitted = fit(panel.iloc[: origins[0] + 1], random_seed=seed, **options)
    except TooLittleData as error:
        origin = when(panel.index[origins[0]])
        raise TooLittleData(f"Up to the origin {origin}: {error} Or take a later start.") from None
    posterior = default_posterior(fitted.record, random_seed=seed, **sampling)
    levels = with_logs(panel[fitted.record.levels.columns], fitted.settings.log)
    known = levels.loc[fitted.record.all_rows.levels.index[0] :]
    if fitted.settings.gaps != "model":  # the model has no rows when some market is always shut
        known = known[~closed(known, TimeAxis(known.index)).any(axis=1)]
    baselines = {
        name: fit_baselines(x.dropna().to_numpy())
        for name, x in known.loc[: panel.index[origins[0]]].items()
    }

    def forecasts(origin: int) -> Iterator[tuple[Any, str, Array]]:
        rng = np.random.default_rng(None if seed is None else [seed, origin])
        with collecting(hold=True):  # the fit has said what there is to say of the data
            later = fitted if origin == origins[0] else fitted.apply(panel.iloc[: origin + 1])
            if later.record.latest.levels.index[-1] != panel.index[origin]:
                return
            paths = modelled_futures(later.record, steps[-1], posterior, int(rng.integers(2**31)))
        for (name, past), ours in zip(
            known.loc[: panel.index[origin]].items(), paths.T, strict=True
        ):
            yield name, OURS, ours.T
            # A baseline steps from one value to the next, which for a quarterly series is 3 months.
            seen = np.flatnonzero(past.notna())
            ahead = (len(past) - seen[-1] + np.arange(steps[-1])) / np.median(np.diff(seen))
            own = np.maximum(np.rint(ahead).astype(int), 1)
            for model, one in baselines[name].items():
                theirs = one.paths(past.dropna().to_numpy(), own[-1], len(paths), rng)
                yield name, model, theirs[:, own - 1]

    rows = []
    for origin in origins:
        label = panel.index[origin]
        for name, model, paths in forecasts(origin):
            outcomes = known[name].to_numpy()[known.index.get_loc(label) + 1 :]
            rows += [
                (name, step, model, label, *scored(paths[:, step - 1], outcomes[step - 1], prob))
                for step in steps
                if step <= len(outcomes) and not np.isnan(outcomes[step - 1])
            ]
    keys = [dims.SERIES, dims.STEP, MODEL, ORIGIN]
    return pd.DataFrame(rows, columns=[*keys, "crps", "squared_error", "coverage"])


def scored(draws: Array, outcome: float, prob: float) -> tuple[float, float, bool]:
    """Return the CRPS without the bias of few draws, the median's squared error, and a hit."""
    errors, count = np.sort(draws) - outcome, len(draws)
    spread = errors @ np.arange(1 - count, count, 2) / (count * (count - 1))
    low, median, high = errors[np.round((count - 1) * (1 + np.r_[-prob, 0, prob]) / 2).astype(int)]
    return abs(errors).mean() - spread, median**2, low <= 0 <= high


def _table(scores: pd.DataFrame, every: int) -> pd.DataFrame:
    rows = {}
    for (name, step), part in scores.groupby([dims.SERIES, dims.STEP], sort=False):
        models = {model: one.to_numpy() for model, one in part.groupby(MODEL, sort=False)}
        for model, values in models.items():
            gaps = (models[OURS] - values)[:, :2]
            # The overlap of forecasts correlates them, and so does a lasting volatility.
            lags = 2 * ((step - 1) // every) + int(len(gaps) ** (1 / 3))
            enough = len(gaps) >= SEPARATE_FORECASTS * max(step / every, 1)
            errors = _standard_errors(gaps, lags) if enough else [np.nan] * 2
            both = np.c_[gaps.mean(axis=0), errors].ravel()
            rows[name, step, model] = [*values.mean(axis=0), *both, len(values)]
    kinds = [f"{x}_difference{end}" for x in scores.columns[:2] for end in ("", "_se")]
    result = pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows), [*scores.columns, *kinds, "origins"]
    )
    return result.rename_axis([dims.SERIES, dims.STEP, MODEL])


def _standard_errors(values: Array, lags: int) -> Array:
    """Return Newey and West's, for the mean of each column."""
    centred, count = values - values.mean(axis=0), len(values)
    weights = np.maximum(1 - abs(np.arange(count) - np.arange(count)[:, None]) / (lags + 1), 0)
    # Taking out the mean costs what the weights would have made of it.
    room = count**2 - weights.sum()
    return np.sqrt(np.vecdot(centred.T, centred.T @ weights) / room)
