"""`Fit.monitor`: z-scores of the spreads on new rows, and alarms."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array, least_squares, orthonormal_basis, project_out
from map_em.checks import listed
from map_em.errors import DataWarning, InputError, ModelWarning, check_count, check_seed
from map_em.notes import note
from map_em.vecm.alarms import Watch
from map_em.vecm.residuals import free_directions
from map_em.vecm.terms import Terms
from pm_bvecm.data import newer
from pm_bvecm.dynamics.applying import old_and_new
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support.text import when
from pm_bvecm.views import tables
from pm_bvecm.views.layout import Summary, aligned

LOWEST_LEVEL = 1e-4


@dataclass(frozen=True, repr=False)
class Monitoring:
    """The result of `Fit.monitor`.

    Attributes
    ----------
    z
        By new row and relation: the spread's distance from its training mean, in its training
        standard deviations. It is NaN where one of its series has no value, and in a season in
        which no training row was complete.
    evidence
        Likewise, the evidence for a break, over what an alarm needs.
    alarms
        By relation: the first row at which that reached 1, or NaT.
    equations, level, horizon
        The relations, and the chance of a false alarm for each within so many rows.
    """

    z: pd.DataFrame
    evidence: pd.DataFrame
    alarms: pd.Series
    equations: pd.Series
    level: float
    horizon: int

    def summary(self) -> Summary:
        """Give each relation's last z-score and any alarm."""
        if self.z.empty:
            return Summary(
                "There are no new rows." if len(self.alarms) else "There is no relation."
            )
        cells = {
            "z": self.z.iloc[-1].map(lambda z: "-" if np.isnan(z) else f"{z:+.2f}"),
            "evidence": self.evidence.iloc[-1].map("{:.2f}".format),
            "alarm": ["-" if pd.isna(label) else when(label) for label in self.alarms],
            "relation": self.equations,
        }
        return Summary(
            f"Alarms for {self.alarms.notna().sum()} of {len(self.alarms)} relations, over "
            f"{len(self.z)} new rows ({when(self.z.index[0])} to {when(self.z.index[-1])})\n\n"
            f"{aligned(pd.DataFrame(cells))}\n\n"
            "z and evidence are of the last row. An alarm sounds when the evidence reaches 1. "
            f"For a relation that holds, the chance of that within {self.horizon} rows is "
            f"{100 * self.level:g}%. To check again as rows arrive, keep that horizon fixed."
        )

    def __repr__(self) -> str:
        return str(self.summary())


def _path_terms(terms: Terms, rows: Array) -> Array:
    """Return what a spread's mean may follow: a constant, seasons, and an unrestricted trend."""
    code = "colo" if "lo" in terms.deterministic else "co"
    columns = replace(terms, deterministic=code, jumps=()).outside_columns(rows)
    return np.column_stack([x for name, x in columns.items() if not name.startswith("after gap")])


def _training_terms(record: Record) -> Array:
    """Return the `_path_terms` of the rows that were fitted, on the clock of all rows."""
    return _path_terms(record.all_rows.terms, record.all_rows.complete_rows)


def spread_means(record: Record, terms: Terms, rows: Array) -> Array:
    """Return the spreads' training means at some ``rows`` of a sample with those ``terms``.

    The sample is `Record.latest`, or goes on from it. In a season in which no row was complete, the
    mean is unknown and so NaN.
    """
    spreads = tables.spreads(record, record.fitted).to_numpy()
    trained = _training_terms(record)
    wanted = _path_terms(terms, rows)
    means = wanted @ least_squares(trained, spreads)
    if terms.seasons:
        seasons = record.all_rows.calendar.at(record.all_rows.complete_rows) % terms.seasons
        periods = rows if terms.calendar is None else terms.calendar.at(rows)
        means[~np.isin(periods % terms.seasons, seasons)] = np.nan
    return means


def watches(record: Record) -> list[Watch]:
    """Return what each spread did in training."""
    system = record.system
    terms = orthonormal_basis(_training_terms(record))
    gaps = project_out(terms, tables.spreads(record, record.fitted).to_numpy())
    directions, free = free_directions(system, record.vecm)
    levels = np.c_[system.panel, system.spread_terms] @ directions
    others = project_out(terms, levels)
    varies = others.std(axis=0) > 1e-9 * np.abs(levels).max(axis=0)
    return [Watch.of(gaps[:, n], others[:, free[:, n] & varies]) for n in range(record.rank)]


def evidence_of(
    watch: Watch, gaps: Array, horizon: int, level: float, rng: np.random.Generator
) -> Array:
    """Return the evidence over its threshold at each row. It rests where a gap is NaN."""
    known = ~np.isnan(gaps)
    after_each_known = watch.evidence(gaps[known]) if known.any() else np.empty(0)
    evidence = np.r_[0, after_each_known][known.cumsum()]
    return evidence / max(watch.threshold(horizon, level, rng), 1e-9)


def check_level(name: str, level: object) -> None:
    """Refuse a chance of a false alarm that cannot be simulated."""
    if not isinstance(level, float) or not LOWEST_LEVEL <= level < 1:
        raise InputError(f"{name} must be at least {LOWEST_LEVEL:g} and below 1, not {level!r}.")


def _watched_series(record: Record) -> Array:
    """Flag the series that are in some relation. At rank 0 all count, so that rows can be read."""
    if not record.rank:
        return np.ones(record.n_series, bool)
    return np.count_nonzero(record.vecm.beta, axis=1) > 0


def with_new_rows(record: Record, new_data: Any, exog_coint: Any) -> tuple[Sample, Array]:
    """Return the relations' series in old and new rows, and flags for the new ones.

    Rows are new if they follow the last that was fitted. The series are `Sample.like_with_like`.
    """
    latest = record.latest
    old_labels, whole = old_and_new(
        record, new_data, latest.levels.columns[_watched_series(record)]
    )
    trained = old_labels[: record.all_rows.complete_rows[-1] + 1]
    is_new = np.asarray(newer.later_than(trained, whole.index))
    return latest.extended(whole, old_labels, exog_coint=exog_coint).like_with_like, is_new


def monitor(
    record: Record,
    new_data: Any,
    level: float,
    horizon: int | None,
    exog_coint: Any,
    random_seed: int | None,
) -> Monitoring:
    """See `Fit.monitor`."""
    check_level("level", level)
    check_seed(random_seed)
    sample, is_new = with_new_rows(record, new_data, exog_coint)
    new_rows = np.flatnonzero(is_new)
    deviations = _deviations(record, sample, new_rows)
    horizon = max(len(new_rows), 1) if horizon is None else horizon
    check_count("horizon", horizon, 1)
    trained, names = watches(record), record.relation_names
    _warn(names, trained, len(deviations), horizon)
    averaging = record.latest.averaging
    ends_a_period = averaging is None or (len(sample) - 1) % averaging.step == averaging.phase
    if len(deviations) and ends_a_period:
        _warn_of_missing_z(names[np.isnan(deviations[-1])])

    # The spreads' autoregressions step from one complete row to the next.
    step = record.all_rows.usual_step
    n_steps = math.ceil(horizon / step)
    rngs = np.random.default_rng(random_seed).spawn(record.rank)
    evidence = np.empty(deviations.shape)
    for relation, (watch, rng) in enumerate(zip(trained, rngs, strict=True)):
        spaced = _spaced(deviations[:, relation], step)
        evidence[:, relation] = evidence_of(watch, spaced, n_steps, level, rng)

    index = sample.levels.index[new_rows]
    z_scores = deviations / [watch.gaps.std(ddof=1) for watch in trained]
    equations = tables.relations(record)["equation"]
    return Monitoring(
        z=pd.DataFrame(z_scores, index, names),
        evidence=pd.DataFrame(evidence, index, names),
        alarms=_first_alarms(evidence, index).set_axis(names),
        equations=equations + " (in logs)" if record.settings.log is True else equations,
        level=level,
        horizon=horizon,
    )


def _deviations(record: Record, sample: Sample, rows: Array) -> Array:
    """Return the spreads less their training means, (row, relation). A gap in a series is NaN."""
    spreads = tables.spreads(record, sample).to_numpy()[rows]
    return spreads - spread_means(record, sample.terms, rows)


def _spaced(values: Array, step: int) -> Array:
    """Blank each value that comes fewer than ``step`` rows after the last one that was kept."""
    values, next_row = values.copy(), 0
    for row in np.flatnonzero(~np.isnan(values)).tolist():
        if row < next_row:
            values[row] = np.nan
        else:
            next_row = row + step
    return values


def _first_alarms(evidence: Array, index: pd.Index) -> pd.Series:
    """Return the label of the first row at which each column reaches 1, or NaT."""
    after_the_end = np.ones(evidence.shape[1], bool)
    first_rows = np.vstack([evidence >= 1, after_the_end]).argmax(axis=0)
    dtype = object if index.dtype.kind in "iuf" else None  # numbers cannot hold NaT
    return pd.Series(index, dtype=dtype, name="alarm").reindex(first_rows, fill_value=pd.NaT)


def _warn(names: pd.Index, trained: list[Watch], n_rows: int, horizon: int) -> None:
    is_slow = np.array([not watch.reverts_clearly for watch in trained], bool)
    if slow := list(names[is_slow]):
        message = f"{listed(slow)} hardly reverted in training, so a break is unlikely to be seen."
        note(message, ModelWarning)
    if trained and horizon > 2 * (fitted := len(trained[0].gaps)):
        message = (
            f"Over {horizon} rows, weights from {fitted} may be far off without any break, so only "
            "a gross one raises an alarm. Fit again on more recent rows."
        )
        note(message, ModelWarning)
    if n_rows > horizon:
        message = f"There are {n_rows} new rows, and level holds only for the first {horizon}."
        note(message, ModelWarning)


def _warn_of_missing_z(blind: pd.Index) -> None:
    if len(blind):
        message = (
            f"A series of {listed(list(blind))} has no value in the last row, or had none in that "
            "season in training, so it has no z."
        )
        note(message, DataWarning)
