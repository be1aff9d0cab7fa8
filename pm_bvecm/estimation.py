"""`fit`: from labelled data to a `Fit`."""

import time
from collections.abc import Mapping
from dataclasses import fields, replace
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from map_em.checks import check_panel, listed
from map_em.compiled import compile_ahead
from map_em.errors import (
    DataWarning,
    InputError,
    TooLittleData,
    check_choice,
    check_flags,
    check_seed,
)
from map_em.methods import ALGORITHMS, Estimate, estimate, laid_out
from map_em.notes import collecting, note
from map_em.options import Options
from map_em.vecm.loadings import FEW_SERIES
from map_em.vecm.terms import Terms
from map_em.vecm.trace import TraceTest
from pm_bvecm.change.breaks import AUTO, given_breaks, paying_for_dates, searched_breaks
from pm_bvecm.data.averaging import Averaging
from pm_bvecm.data.cleaning import advice_for_the_caller, cleaning_record, dropped_rows
from pm_bvecm.data.cycles import Cycles
from pm_bvecm.data.exog import aligned_exog
from pm_bvecm.data.gaps import with_gaps, without_gaps
from pm_bvecm.data.grouping import group_columns, group_members
from pm_bvecm.data.logs import chosen_logs, is_logged, with_logs
from pm_bvecm.data.losses import remedies
from pm_bvecm.data.suspects import warn_of_doubts
from pm_bvecm.record import Break, Record, Settings, rows_to_fit
from pm_bvecm.result import Fit
from pm_bvecm.sample import Sample
from pm_bvecm.support import memory
from pm_bvecm.support.arguments import plain_arguments
from pm_bvecm.support.progress import reporting
from pm_bvecm.support.text import when


@plain_arguments
def fit(
    data: Any,
    *,
    method: str = "calibrated",
    rank: int | None = None,
    k_ar_diff: int | str = "auto",
    deterministic: str = "co",
    seasons: int | str = "auto",
    exog: Any = None,
    level: float = 0.01,
    fdr: float | None = None,
    groups: Any = None,
    sparse: bool = True,
    log: Any = False,
    clean: bool | Mapping[str, Any] | None = None,
    random_seed: int | None = 0,
    progressbar: bool = False,
    beta: Any = None,
    exog_coint: Any = None,
    gaps: str = "drop",
    breaks: Any = None,
    averaged: Any = None,
    **options: Any,
) -> Fit:
    """Find the cointegration rank and estimate the vector error correction model.

    Parameters
    ----------
    data
        Levels (not returns): a DataFrame, DataArray or 2-D array with one row a period, oldest
        first, and one column a series.
    method
        "calibrated" searches for relations against a bootstrapped noise floor. Among over 12 series
        it first finds any that follow common factors; see `Fit.factors`. "johansen" is the
        textbook procedure for a few series: lags by Akaike's criterion, the first rank that the
        bootstrap trace test does not reject, and maximum likelihood. "algorithm1" and "algorithm2"
        are those of Yang and Shestopaloff.
    rank
        Fix the number of relations instead of finding it.
    k_ar_diff
        The number of lagged differences, or "auto".
    deterministic, exog
        As in statsmodels' VECM. Labelled ``exog`` is matched to ``data`` by its index.
    seasons
        The rows in a cycle that seasonal dummies take out, or 0 for none. They follow the dates
        where rows are absent. "auto" takes out a clear cycle of the day, the week or the year, and
        says so in ``fit.notes``. Johansen's estimates and the paper's algorithms only warn of one.
    level
        The chance that the calibrated method, or Johansen's, reports a relation too many.
    fdr
        In place of ``level``: the expected share of false relations among those reported. With many
        true relations this finds more of them.
    groups
        Search only within groups: a mapping from series to group, or from group to its series.
    sparse
        If false, estimate by Johansen's maximum likelihood, with every series in every relation.
        ``method="johansen"`` always does.
    log
        Model logarithms: True for all series, a list of series, or "auto" for those that look
        like prices or quantities, and not like rates. ``fit.settings.log`` records which.
        Forecasts are turned back into the data's units.
    clean
        Pass the data through `clean` first. By default that is done for a panel from `read_panel`,
        and gaps or unusable series in any other data are an error. A mapping gives its arguments,
        as in ``{"resample": "weekly"}``.
    random_seed
        Seeds the bootstraps and Algorithm 2. None picks a seed, which ``fit.settings`` records.
    progressbar
        Show progress on standard error.
    beta
        Relations to take as given, in place of a search: one, or a list. A relation is weights by
        name, as in ``{"a": 1, "b": -1}``; or a list of series whose weights are to be estimated,
        in which weights by name tie some together, as in ``[{"a": 1, "b": -1}, "c"]``. A frame or
        an array like `Fit.beta` serves too. Terms inside the relations are free unless they are
        named. Each relation gets a p-value against the null that it does not revert.
    exog_coint
        Regressors that enter the relations, as in statsmodels, and are matched like ``exog``. A
        step from 0 to 1 is a known break in the relations' means.
    gaps
        "model" keeps the series and rows that have gaps or a ragged end, and the posterior draws
        the unobserved cells. The search and the point estimates use only complete rows, since a
        filled value would look like reversion. "drop" leaves gaps to ``clean``.
    breaks
        Dates at which the relations' means shift, or "auto" to find them among up to 12 series.
        If it finds any, the rank comes from a trace test whose p-values pay for choosing the dates.
        Forecasts and `Fit.apply` carry the last regime on. See `Fit.breaks`.
    averaged
        With ``gaps="model"``: slower series whose values are the averages of their periods' rows,
        as quarterly GDP is of its months. With ``log`` that holds of the logs. Each needs one value
        a period, and NaN in the other rows. The search averages the faster series alike.
    **options
        Hyperparameters and halting controls; see `map_em.Options`. One that the method does not
        use is an error.

    Returns
    -------
    Fit
        The rank, the relations and all other estimates, in the units of the modelled data. Its
        ``notes`` keep every warning that fitting raised.

    See Also
    --------
    Fit.sample_joint : The posterior of the rank and of all else.
    find_pairs : The likeliest pairs among many series.
    read_panel : Read a downloaded file.

    Notes
    -----
    The model is ``dY[t] = alpha beta' Y[t-1] + sum of gamma[i] dY[t-i] + other terms + e[t]``. Each
    column of beta is a relation, and their number is the rank.

    References
    ----------
    Yang and Shestopaloff, arXiv:2312.17061.
    Johansen (1995), Likelihood-Based Inference in Cointegrated Vector Autoregressive Models.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> bv.fit(bv.example("pairs"))
    <Fit: rank 3 among 20 series, calibrated>
    """
    settings = Settings(
        method=method,
        rank=rank,
        k_ar_diff=k_ar_diff,
        deterministic=deterministic,
        seasons=0,
        level=level,
        groups=None,
        sparse=sparse,
        log=False,
        random_seed=_some_seed() if random_seed is None else random_seed,
        options=Options(),
        fdr=fdr,
        gaps=gaps,
        averaged=averaged,
    )
    _check_arguments(settings, clean, options)
    with collecting() as said:
        if gaps == "model":
            complete, whole, averaged = with_gaps(data, clean, averaged)
            settings = replace(settings, averaged=averaged or None)
        else:
            complete = whole = without_gaps(data, clean)
        cleaning = cleaning_record(complete)
        settings = _resolved(settings, complete, log=log, groups=groups, options=options)
        searching = method == "calibrated" and beta is None
        memory.require_for_fit(complete.shape, searching, settings.options.threads)
        all_rows = _sample(whole, data, settings, exog=exog, exog_coint=exog_coint)
        all_rows = _with_seasons(all_rows, seasons, settings)
        settings = replace(settings, seasons=all_rows.terms.seasons)
        record = _estimated(all_rows, settings, cleaning, beta, breaks, progressbar=progressbar)
    return Fit(record.with_notes(said))


def _some_seed() -> int:
    return int(np.random.default_rng().integers(2**31))


def _check_arguments(settings: Settings, clean: Any, options: dict[str, Any]) -> None:
    """Refuse those that are wrong whatever the data."""
    known = [field.name for field in fields(Options)]
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"Unknown setting {listed(unknown)}. The options are: {', '.join(known)}.")
    check_flags(sparse=settings.sparse, clean=clean)
    check_choice("gaps", settings.gaps, ("drop", "model"))
    if settings.averaged is not None and settings.gaps != "model":
        raise InputError("averaged needs gaps='model', since the single rows must be drawn.")


def _resolved(
    settings: Settings, panel: pd.DataFrame, *, log: Any, groups: Any, options: dict[str, Any]
) -> Settings:
    """Settle the arguments that name series, or that the data decide."""
    return replace(
        settings,
        options=Options(**{name: _per_series(name, x, panel) for name, x in options.items()}),
        log=chosen_logs(panel, log, cleaning_record(panel).get("dropped", ())),
        groups=group_members(groups, panel),
        sparse=bool(settings.sparse) and settings.method != "johansen",
    )


def _sample(
    panel: pd.DataFrame, data: Any, settings: Settings, *, exog: Any, exog_coint: Any
) -> Sample:
    """Take logs of the ``panel``, which was made of ``data``, and match the regressors to it."""
    levels = with_logs(panel, settings.log)
    exog = aligned_exog(exog, data, panel)
    exog_coint = aligned_exog(exog_coint, data, panel, "exog_coint")
    _check_names(exog_coint, panel)
    sample = Sample.of(levels, settings.deterministic, exog, exog_coint, dropped_rows(panel))
    if settings.averaged is None:
        return sample
    averaging = Averaging.of(levels, settings.averaged)
    for reading in averaging.described(levels):
        note(reading)
    averaging.warn_of_unused_values(levels)
    return replace(sample, averaging=averaging)


def _with_seasons(sample: Sample, seasons: Any, settings: Settings) -> Sample:
    """Settle the seasons, and warn of whatever else does not suit the model."""
    cycles = Cycles(sample.levels, sample.terms, settings.k_ar_diff)
    terms = cycles.resolved(seasons, removes=settings.method == "calibrated" and settings.sparse)
    warn_of_doubts(cycles, is_logged(sample.levels.columns, settings.log), terms.seasons)
    sample = sample.with_terms(terms)
    if len(unseen := sample.levels.columns[sample.misses_seasons()]):
        note(
            f"Series that have no values in some seasons: {listed(list(unseen))}. The data cannot "
            "tell their cycle there, so use their draws and forecasts only in the other seasons.",
            DataWarning,
        )
    return sample


def _estimated(
    all_rows: Sample,
    settings: Settings,
    cleaning: dict[str, Any],
    beta: Any,
    breaks: Any,
    *,
    progressbar: bool,
) -> Record:
    """Date any breaks, and then find the relations or fit the given ones."""
    started = time.perf_counter()
    fitted = rows_to_fit(all_rows, settings)
    levels = fitted.levels
    test, dated = _dated(breaks, levels, fitted.terms, settings, beta, progressbar)
    if breaks is not None:
        dates = [when(levels.index[one.row]) for one in dated]
        settings = replace(settings, breaks=dates if test is None else AUTO)
        all_rows = fitted = fitted.with_terms(fitted.terms.with_breaks([x[:3] for x in dated]))
    if beta is not None:
        settings, result = _given(beta, levels, fitted.terms, settings, cleaning)
    elif test is not None and dated:
        rank = test.rank_at(settings.level) if settings.rank is None else settings.rank
        found = _found(all_rows, fitted, replace(settings, rank=rank), progressbar=progressbar)
        result = paying_for_dates(found, test)
    else:
        result = _found(all_rows, fitted, settings, progressbar=progressbar)
    if settings.averaged and result.vecm.factors is not None:
        raise InputError(
            "These series follow common factors, and such a fit cannot have averaged series. Fit "
            "up to 12 series, or pass groups={'all': list(data)} for a fit without factors."
        )
    result = _in_rows_of_the_data(result, all_rows.usual_step)
    seconds = time.perf_counter() - started
    return Record(all_rows, fitted, settings, cleaning, seconds, result, breaks=tuple(dated))


def _in_rows_of_the_data(result: Estimate, step: int) -> Estimate:
    """Convert the half-lives of complete rows that lie ``step`` rows apart, and say so."""
    if step == 1:
        return result
    note(
        f"The complete rows lie {step} rows apart. The point estimates of the loadings, the lags "
        "and the errors are for such a step. Half-lives, shocks and all draws are in single rows."
    )
    vecm = replace(result.vecm, half_life=step * result.vecm.half_life)
    if (factors := vecm.factors) is not None:
        vecm = replace(vecm, factors=replace(factors, half_life=step * factors.half_life))
    return replace(result, vecm=vecm)


def _dated(
    breaks: Any,
    levels: pd.DataFrame,
    terms: Terms,
    settings: Settings,
    beta: Any,
    progressbar: bool,
) -> tuple[TraceTest | None, list[Break]]:
    """Return the breaks, and if they were searched for, the test of the rank that allows for it."""
    if breaks is None:
        return None, []
    if settings.gaps == "model":
        raise InputError("breaks cannot go with gaps='model'. Give a step in exog_coint instead.")
    if not (isinstance(breaks, str) and breaks == AUTO):
        return None, given_breaks(breaks, levels.index, settings)
    if beta is not None or settings.fdr or settings.groups or settings.method in ALGORITHMS:
        raise InputError(
            "breaks='auto' has its own test of the rank, so it cannot go with beta, fdr, groups or "
            "the paper's algorithms. Give them the dates that it finds."
        )
    return searched_breaks(levels, terms, settings, progressbar)


def _found(all_rows: Sample, fitted: Sample, settings: Settings, *, progressbar: bool) -> Estimate:
    """Find the relations in the ``fitted`` rows, by the settings' method."""
    levels = fitted.levels
    if settings.method == "calibrated" and settings.rank is None and levels.shape[1] <= FEW_SERIES:
        import_module("pm_bvecm.posterior.joint.sweep")  # its summary and forecasts will need this
        compile_ahead("estimates", "ranks")
    with reporting(progressbar, "Fitting") as progress:
        return estimate(
            levels.to_numpy(),
            method=settings.method,
            rank=settings.rank,
            k_ar_diff=settings.k_ar_diff,
            terms=fitted.terms,
            level=settings.level,
            fdr=settings.fdr,
            groups=group_columns(settings.groups, levels, "tested only on their own"),
            sparse=settings.sparse,
            random_seed=settings.random_seed,
            options=settings.options,
            names=list(levels.columns),
            progress=progress,
            without_gaps=all_rows.unobserved.sum(axis=0) == 0,
        )


def _given(
    beta: Any, levels: pd.DataFrame, terms: Terms, settings: Settings, cleaning: dict[str, Any]
) -> tuple[Settings, Estimate]:
    """Fit the relations ``beta``, and record them in the settings."""
    from map_em import theory
    from pm_bvecm.inference import hypotheses

    defaults = {"method": "calibrated", "level": 0.01, "fdr": None, "groups": None}
    if unused := [name for name, value in defaults.items() if getattr(settings, name) != value]:
        raise InputError(f"With beta there is no search, so {listed(unused)} cannot apply.")
    check_seed(settings.random_seed)
    panel = levels.to_numpy()
    check_panel(panel, list(levels.columns))
    names = hypotheses.Names(list(levels.columns), list(terms.inside_columns(np.arange(1))))
    relations = hypotheses.as_relations(beta, names, "beta")
    if not relations or settings.rank not in (None, len(relations)):
        rank = "" if settings.rank is None else f", but rank={settings.rank}"
        raise InputError(f"beta must list every relation. It has {len(relations)}{rank}.")
    used = {name for relation in relations for term in relation for name in term if term[name]}
    if gone := {name: why for name, why in cleaning.get("dropped", {}).items() if name in used}:
        with advice_for_the_caller():
            raise TooLittleData(f"beta names series that cleaning dropped: {gone}.{remedies(gone)}")
    system = laid_out(panel, terms, settings.k_ar_diff, settings.sparse, names.all)
    hypothesis = hypotheses.hypothesis_of(
        names, theory.level_sizes(system), len(relations), relations, "beta"
    )
    rng = np.random.default_rng(settings.random_seed)
    result = theory.estimate_given(
        system, hypothesis, settings.k_ar_diff, settings.sparse, settings.options, names.all, rng
    )
    return replace(settings, beta=relations), result


def _check_names(exog_coint: pd.DataFrame | None, panel: pd.DataFrame) -> None:
    taken = {*map(str, panel.columns), "constant", "trend"}
    if exog_coint is not None and (both := [name for name in exog_coint if str(name) in taken]):
        raise InputError(f"exog_coint needs names of its own, and {listed(both)} is taken.")


def _per_series(name: str, value: Any, panel: pd.DataFrame) -> Any:
    """Put a labelled setting in the order of the panel's series."""
    if not isinstance(value, pd.Series):
        return value
    if missing := [series for series in panel.columns if series not in value.index]:
        raise InputError(f"{name} has no value for {listed(missing)}.")
    return value[panel.columns].to_numpy()
