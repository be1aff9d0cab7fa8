"""`evaluate_forecasts`: score forecasts from rolling origins, beside those of simple models."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from pm_bvecm.data.averaging import as_published
from pm_bvecm.data.logs import chosen_logs, is_logged, with_logs
from pm_bvecm.data.panel import as_panel, row_at
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.data.timetable import closed
from pm_bvecm.dynamics.forecast import modelled_futures
from pm_bvecm.dynamics.growth import growth_between
from pm_bvecm.estimation import fit
from pm_bvecm.posterior.defaults import default_posterior
from pm_bvecm.posterior.diagnostics import check_run_length
from pm_bvecm.posterior.errors.laws import check_errors
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors, checked
from pm_bvecm.study.baselines import Autoregression, fit_baselines
from pm_bvecm.study.differences import diebold_mariano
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


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of `evaluate_forecasts`. Scores are of the series as modelled, or of growth.

    Attributes
    ----------
    table
        By series, step and model: the mean ``crps``, the mean ``squared_error`` of the median, the
        ``coverage`` of the central interval, and the number of ``origins``. ``crps_difference`` and
        ``squared_error_difference`` are pm-bvecm's score less the model's, so below zero pm-bvecm
        is better. Their standard errors end in ``_se``, and their two-sided p-values in
        ``_p_value``. Both allow for forecasts that overlap, and are NaN unless the origins span
        five horizons.
    scores
        The three scores of every forecast, by origin too.
    prob
        The intervals' probability.
    growth
        The rows over which the scored changes are measured, or None for levels.
    """

    table: pd.DataFrame
    scores: pd.DataFrame
    prob: float
    growth: int | None = None

    def overall(self) -> pd.DataFrame:
        """Return, by step and model, the scores over the autoregression's and the mean coverage.

        The ratios are geometric means over the series.
        """
        logs = np.log(self.table[["crps", "squared_error"]])
        by = [dims.STEP, MODEL]
        logs -= logs.xs(BASELINE, level=MODEL).reindex(logs.index.droplevel(MODEL)).to_numpy()
        ratios = np.exp(logs.groupby(by, sort=False).mean())
        return ratios.assign(coverage=self.table["coverage"].groupby(by, sort=False).mean())

    def summary(self) -> Summary:
        """Return `overall` as text."""
        origins = self.scores.index.unique(ORIGIN)
        what = f"{len(self.table.index.unique(dims.SERIES))} series"
        if self.growth is not None:
            what = f"the growth of {what} over {self.growth} row(s),"
        return Summary(
            f"Forecasts of {what} from {len(origins)} origins, {when(origins[0])} to "
            f"{when(origins[-1])}.\nThe scores are relative to each "
            f"series' autoregression, and lower is better. Coverage should be {self.prob:g}.\n\n"
            f"{table(self.overall(), 3)}\n\nThe table by series has p-values."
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
    growth: int | None = None,
    priors: Priors = DEFAULT_PRIORS,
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
        fits. Between fits, the last estimates are applied to the new rows.
    prob
        The probability of the central intervals.
    draws, chains, errors, priors
        As in `Fit.sample_joint`.
    random_seed
        Seeds the fits, the posteriors and the shocks.
    n_jobs, progressbar
        The processes that share the fits, with -1 for all cores, and whether to show progress.
    growth
        Score the change over this many rows, as in `Fit.forecast`, in place of the levels.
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
    panel = as_panel(data)
    horizons = list(steps) if np.iterable(steps) else [steps]
    for step in horizons or [None]:
        check_count("steps", step, 1)
    check_share("prob", prob)
    check_errors(errors)
    if growth is not None:
        check_count("growth", growth, 1)
    check_run_length(draws, TUNE, chains, random_seed)
    _check_fit_options(fit_options)

    first = len(panel) // 2 if start is None else row_at(panel.index, start, "left") or 0
    _check_first_origin(first, len(panel), max(horizons), growth)
    n_rows = len(panel) - max(horizons) - first
    every = math.ceil(n_rows / ORIGINS) if every is None else every
    check_count("every", every, 1)
    refit = every * math.ceil(n_rows / (FITS * every)) if refit is None else refit
    check_count("refit", refit, 1)
    origins = np.arange(first, len(panel) - min(horizons), every)
    groups = np.split(origins, np.flatnonzero(np.diff((origins - first) // refit)) + 1)

    sampling: dict[str, Any] = {"draws": draws, "chains": chains, "errors": errors, "tune": TUNE}
    sampling["priors"] = checked(priors)
    log = fit_options.get("log")
    if isinstance(log, str) and log == "auto":
        fit_options["log"] = _logs_of_first_window(panel.iloc[: first + 1])
    design = _Design(sorted(set(horizons)), growth, prob, random_seed, sampling, fit_options)
    jobs = [(panel, group, design) for group in groups]
    found = run_jobs(_scores, jobs, title="Fits", n_jobs=n_jobs, progressbar=progressbar)

    scores = pd.concat(found)
    if scores.empty:
        raise InputError("No origin is a complete row. Pass gaps='model', or clean the data first.")
    unscored = panel.columns.difference(scores[dims.SERIES], sort=False)
    if fit_options.get("gaps") == "model" and len(unscored):
        note(
            f"There are no scores for {listed(list(unscored))}. A series needs values in the rows "
            "that are forecast, so change start, every or steps.",
            DataWarning,
        )
    scores = scores.set_index([dims.SERIES, dims.STEP, MODEL, ORIGIN]).astype(float)
    return Evaluation(_table(scores, every), scores, prob, growth)


def _check_fit_options(fit_options: dict[str, Any]) -> None:
    """Refuse those that an early origin cannot have."""
    if any(fit_options.get(name) is not None for name in ("exog", "exog_coint")):
        raise InputError("Forecasts with exog need its later rows, so they cannot be evaluated.")
    cleaning = fit_options.get("clean")
    if isinstance(cleaning, Mapping) and cleaning.get("resample"):
        raise InputError("Steps count the data's rows, so resample it first, with clean().")
    if str(fit_options.get("breaks")) not in ("None", "auto"):
        raise InputError("Given breaks lie in the future of early origins. Use breaks='auto'.")


def _check_first_origin(first: int, n_rows: int, longest: int, growth: int | None) -> None:
    if not MIN_ROWS <= first < n_rows - longest:
        raise InputError(
            f"The first origin needs {MIN_ROWS} rows before it and {longest} after it, but it has "
            f"{first} and {max(n_rows - first - 1, 0)}. Change start or steps."
        )
    if growth is not None and growth > first:
        raise InputError(
            f"growth is {growth}, but the first origin has only {first} rows before it."
        )


def _logs_of_first_window(window: pd.DataFrame) -> list[Any]:
    """Choose the logs once, since scores in logs and in levels cannot be averaged."""
    usual = window.loc[:, window.count() >= window.count().max() / 2].dropna()
    return list(usual.columns[is_logged(usual.columns, chosen_logs(usual, "auto"))])


class _Design(NamedTuple):
    """What all origins share. ``sampling`` and ``options`` are for the posterior and for `fit`."""

    steps: list[int]
    growth: int | None
    prob: float
    seed: int | None
    sampling: dict[str, Any]
    options: dict[str, Any]

    @property
    def lead(self) -> int:
        """The rows up to an origin that a path starts with, for its growth to be measured from."""
        return self.growth or 0

    def measured(self, paths: Array, logged: Array) -> Array:
        """Return what is scored (..., step), from modelled levels that start with the `lead`."""
        if self.growth is None:
            return paths
        return growth_between(paths[..., : -self.growth], paths[..., self.growth :], logged)


def _baseline_paths(
    model: Autoregression, past: Array, design: _Design, count: int, rng: np.random.Generator
) -> Array:
    """Return ``count`` paths of one series, (draw, lead and step), after a ``past`` with NaN.

    A baseline steps from one value to the next, which for a quarterly series is three months.
    """
    seen = np.flatnonzero(~np.isnan(past))
    rows = np.arange(len(past) - design.lead, len(past) + design.steps[-1])
    own_steps = np.maximum(np.rint((rows - seen[-1]) / np.median(np.diff(seen))).astype(int), 1)
    paths = model.paths(past[seen], own_steps[-1], count, rng)[:, own_steps - 1]
    paths[:, rows <= seen[-1]] = past[rows[rows <= seen[-1]]]
    return paths


def _scores(panel: pd.DataFrame, origins: Array, design: _Design) -> pd.DataFrame:
    """Fit up to the first of the ``origins``, and score the forecasts from each."""
    seed, lead, last_step = design.seed, design.lead, design.steps[-1]
    if (averaged := design.options.get("averaged")) is not None:
        panel = as_published(panel, averaged)
    try:
        fitted = fit(panel.iloc[: origins[0] + 1], random_seed=seed, **design.options)
    except TooLittleData as error:
        origin = when(panel.index[origins[0]])
        raise TooLittleData(f"Up to the origin {origin}: {error} Or take a later start.") from None
    posterior = default_posterior(fitted.record, random_seed=seed, **design.sampling)
    levels = with_logs(panel[fitted.record.levels.columns], fitted.settings.log)
    known = levels.loc[fitted.record.all_rows.levels.index[0] :]
    models_gaps = fitted.settings.gaps == "model"
    if not models_gaps:  # the model has no rows when some market is always shut
        known = known[~closed(known, TimeAxis(known.index)).any(axis=1)]
    baselines = {
        name: fit_baselines(x.dropna().to_numpy())
        for name, x in known.loc[: panel.index[origins[0]]].items()
    }

    def forecasts(origin: int) -> Iterator[tuple[int, str, Array]]:
        """Yield each series' number, a model's name, and its paths (draw, lead and step)."""
        rng = np.random.default_rng(None if seed is None else [seed, origin])
        with collecting(hold=True):  # the fit has said what there is to say of the data
            later = fitted if origin == origins[0] else fitted.apply(panel.iloc[: origin + 1])
            latest = later.record.latest
            is_dropped = not models_gaps and latest.unobserved[-1].any()
            if is_dropped or latest.levels.index[-1] != panel.index[origin]:
                return
            ours = modelled_futures(later.record, last_step, posterior, int(rng.integers(2**31)))
        if origin == origins[0]:
            ours.warn_unless_converged("evaluate_forecasts")
        paths = np.concatenate(ours.paths.to_numpy())
        past = known.loc[: panel.index[origin]]
        history = ours.draws.published(lead, paths[:, :0]) if models_gaps else past.to_numpy()[None]
        history = np.broadcast_to(history, (len(paths), *history.shape[1:]))
        paths = np.concatenate([history[:, history.shape[1] - lead :], paths], axis=1)
        for column, (name, own_past) in enumerate(past.items()):
            yield column, OURS, paths[..., column]
            for model, one in baselines[name].items():
                yield (
                    column,
                    model,
                    _baseline_paths(one, own_past.to_numpy(), design, len(paths), rng),
                )

    rows = []
    for origin in origins:
        label = panel.index[origin]
        for column, model, paths in forecasts(origin):
            logged = fitted.record.logged[column]
            first = known.index.get_loc(label) + 1 - lead
            outcomes = design.measured(known.iloc[first:, column].to_numpy(), logged)
            paths = design.measured(paths, logged)
            for step in design.steps:
                if step <= len(outcomes) and not np.isnan(outcomes[step - 1]):
                    scores = scored(paths[:, step - 1], outcomes[step - 1], design.prob)
                    rows.append((known.columns[column], step, model, label, *scores))
    keys = [dims.SERIES, dims.STEP, MODEL, ORIGIN]
    return pd.DataFrame(rows, columns=[*keys, "crps", "squared_error", "coverage"])


def scored(draws: Array, outcome: float, prob: float) -> tuple[float, float, bool]:
    """Return the CRPS without the bias of few draws, the median's squared error, and a hit."""
    errors, count = np.sort(draws) - outcome, len(draws)
    spread = errors @ np.arange(1 - count, count, 2) / (count * (count - 1))
    low, median, high = errors[np.round((count - 1) * (1 + np.r_[-prob, 0, prob]) / 2).astype(int)]
    return abs(errors).mean() - spread, median**2, low <= 0 <= high


def _table(scores: pd.DataFrame, every: int) -> pd.DataFrame:
    rows, compared = {}, ["crps", "squared_error"]
    for (name, step), part in scores.groupby([dims.SERIES, dims.STEP], sort=False):
        models = dict(list(part.groupby(MODEL, sort=False)))
        for model, values in models.items():
            differences = models[OURS][compared].to_numpy() - values[compared].to_numpy()
            test = diebold_mariano(differences, overlap=step / every)
            row = values.mean().to_dict()
            for score, mean, error in zip(compared, test.mean, test.standard_error, strict=True):
                row |= {f"{score}_difference": mean, f"{score}_difference_se": error}
            row["origins"] = len(values)
            for score, p_value in zip(compared, test.p_value, strict=True):
                row[f"{score}_difference_p_value"] = p_value
            rows[name, step, model] = row
    result = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows))
    return result.rename_axis([dims.SERIES, dims.STEP, MODEL])
