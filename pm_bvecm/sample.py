"""`Sample`: rows of levels, with their terms and their places in time."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import DataWarning, InputError
from map_em.notes import note
from map_em.vecm.seasons import Calendar
from map_em.vecm.system import Lags, System, running_averages
from map_em.vecm.terms import Terms
from pm_bvecm.data.averaging import Averaging, PeriodMean, refuse_absent_rows, trailing_means
from pm_bvecm.data.exog import regressors_on
from pm_bvecm.data.time.axis import TimeAxis, in_words
from pm_bvecm.support import dims, labels


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """The data that a model explains. It holds only what was observed, and never a filled value.

    Attributes
    ----------
    levels
        The series as they are modelled, time by series, with NaN where a cell is unobserved.
    deterministic
        The constant, trend, seasons and breaks, with each row's period.
    exog, exog_coint
        The other regressors, with a row for each row of the levels.
    averaging
        Set if the values of some series are averages of several rows. All of that series' cells
        are then unobserved.
    """

    levels: pd.DataFrame
    deterministic: Terms
    exog: pd.DataFrame | None = None
    exog_coint: pd.DataFrame | None = None
    averaging: Averaging | None = None
    _systems: dict[Lags, System] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        levels: pd.DataFrame,
        deterministic: str,
        exog: pd.DataFrame | None = None,
        exog_coint: pd.DataFrame | None = None,
        dropped: Array | None = None,
    ) -> "Sample":
        """Return a sample without seasons, whose trend counts the `TimeAxis.elapsed` periods."""
        elapsed = TimeAxis(levels.index).elapsed(dropped)
        trend = None if elapsed[-1] == len(levels) - 1 else elapsed
        return cls(levels, Terms(deterministic, trend=trend), exog, exog_coint)

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def terms(self) -> Terms:
        """The deterministic terms joined with the other regressors."""
        terms = replace(self.deterministic, exog=None, exog_coint=None, coint_names=())
        if self.exog is not None:
            terms = replace(terms, exog=self.exog.to_numpy())
        if self.exog_coint is not None:
            names = tuple(map(str, self.exog_coint.columns))
            terms = replace(terms, exog_coint=self.exog_coint.to_numpy(), coint_names=names)
        return terms

    @cached_property
    def spans(self) -> Array:
        """By series, the rows that one of its values averages."""
        return (
            np.ones(self.levels.shape[1], int) if self.averaging is None else self.averaging.spans
        )

    @cached_property
    def panel(self) -> Array:
        """The levels of single rows, as an array (row, series)."""
        values = np.ascontiguousarray(self.levels)  # a loaded fit then has the same last digits
        return values if self.averaging is None else np.where(self.spans > 1, np.nan, values)

    @cached_property
    def published(self) -> Array:
        """The same with each averaged value in the last row of its period."""
        if self.averaging is None:
            return self.panel
        return self.averaging.at_closing_rows(self.levels.to_numpy())

    @cached_property
    def period_means(self) -> list[PeriodMean]:
        """The averaged values, which every draw of the unobserved cells must meet."""
        return [] if self.averaging is None else self.averaging.period_means(self.published)

    @cached_property
    def like_with_like(self) -> "Sample":
        """The sample with all series and regressors averaged as the slowest series is."""
        if (averaging := self.averaging) is None:
            return self
        levels = pd.DataFrame(averaging.like_with_like(self.published), *self.levels.axes)
        exog, exog_coint = (
            x if x is None else pd.DataFrame(trailing_means(x.to_numpy(), averaging.step), *x.axes)
            for x in (self.exog, self.exog_coint)
        )
        return Sample(levels, self.deterministic, exog, exog_coint)

    @cached_property
    def unobserved(self) -> Array:
        """Flags for the cells that have no value, (row, series)."""
        return np.isnan(self.panel)

    @cached_property
    def gappy_series(self) -> Array:
        """The numbers of the series that have such cells."""
        return np.flatnonzero(self.unobserved.any(axis=0))

    @cached_property
    def complete_rows(self) -> Array:
        """The numbers of the rows in which every series has a value, `like_with_like`."""
        return np.flatnonzero(~self.like_with_like.unobserved.any(axis=1))

    @property
    def is_complete(self) -> bool:
        """Whether every cell is observed."""
        return len(self.complete_rows) == len(self)

    @property
    def usual_step(self) -> int:
        """The commonest distance between complete rows: 3 for a quarterly series among months."""
        return int(np.bincount(np.diff(self.complete_rows)).argmax())

    @cached_property
    def axis(self) -> TimeAxis:
        """What the row labels say about time."""
        return TimeAxis(self.levels.index)

    @property
    def calendar(self) -> Calendar:
        """The rows' places among the seasons: those of the terms, or else one period a row."""
        return self.deterministic.calendar or Calendar.of_rows(len(self))

    @cached_property
    def drift(self) -> Array:
        """Each series' mean change in a row, from its first observed value to its last."""
        values, seen = self.published, ~np.isnan(self.published)
        series = np.arange(values.shape[1])
        first = seen.argmax(axis=0)
        last = len(self) - 1 - seen[::-1].argmax(axis=0)
        return (values[last, series] - values[first, series]) / np.maximum(last - first, 1)

    @cached_property
    def averages(self) -> Array:
        """The exponential averages of the changes (span, row, series); NaN after a gap."""
        return running_averages(np.diff(self.panel, axis=0), self.drift)

    def system(self, lags: Lags) -> System:
        """Lay a complete sample out as a regression."""
        assert self.is_complete, "only a sampler can regress on unobserved cells"
        if lags not in self._systems:  # a system keeps what it has worked out
            self._systems[lags] = System(self.panel, self.terms, lags)
        return self._systems[lags]

    def explained_rows(self, order: int) -> Array:
        """Return the rows whose changes a model with ``order`` lags explains."""
        return np.arange(order + 1, len(self))

    @property
    def inside_names(self) -> list[str]:
        """The names of the terms inside the relations."""
        return list(self.terms.inside_columns(np.arange(1)))

    @property
    def outside_names(self) -> list[str]:
        """The names of the unrestricted terms."""
        exog = [] if self.exog is None else [f"exog {name}" for name in self.exog.columns]
        return [*self.terms.outside_columns(np.arange(1)), *exog]

    def coordinates(self, order: int) -> dict[str, Any]:
        """Return the labels of a model with ``order`` lags. Time covers the explained changes."""
        series = labels.storable(self.levels.columns)
        return {
            dims.TIME: labels.storable(self.levels.index[self.explained_rows(order)]),
            dims.SERIES: series,
            dims.EQUATION: series,
            dims.LAG: np.arange(1, order + 1),
            dims.TERM: np.array(self.outside_names, str),
            dims.INSIDE_TERM: np.array(self.inside_names, str),
        }

    def with_terms(self, terms: Terms) -> "Sample":
        """Return the sample with other deterministic terms."""
        return replace(self, deterministic=terms)

    def completed_by(self, cells: Array, first: int = 0) -> Array:
        """Return panels (..., row, series) from the row ``first`` on, with their gaps filled.

        ``cells`` (..., cell) has all of the sample's unobserved cells.
        """
        panels = np.empty((*cells.shape[:-1], *self.panel[first:].shape))
        panels[:] = self.panel[first:]
        panels[..., self.unobserved[first:]] = cells[..., self.unobserved[:first].sum() :]
        return panels

    def misses_seasons(self) -> Array:
        """Flag the series that are never observed in some season in which others are."""
        seasons = self.calendar.periods % max(self.terms.seasons, 1)
        return pd.DataFrame(np.isnan(self.published)).groupby(seasons).all().any().to_numpy()

    def periods_of(self, rows: Array, seasons: int) -> Array:
        """Return the places of some ``rows`` in a cycle of ``seasons``, from the first one's.

        Rows that never fall in some season, as when a series is quarterly, count their own periods.
        """
        periods = self.calendar.periods[rows]
        if len(np.unique(periods % seasons)) == seasons:
            return periods - periods[0]
        return TimeAxis(self.levels.index[rows]).season_periods(seasons)

    def only(self, rows: Array, calendar: Calendar | None) -> "Sample":
        """Return some rows, `like_with_like`. They keep their places on the trend."""
        alike = self.like_with_like
        terms = replace(self.deterministic, trend=self.terms.places(rows), calendar=calendar)
        exog, exog_coint = (
            x if x is None else x.iloc[rows] for x in (alike.exog, alike.exog_coint)
        )
        return Sample(alike.levels.iloc[rows], terms, exog, exog_coint)

    def extended(
        self, levels: pd.DataFrame, own_labels: pd.Index, dropped: Array | None = None, **given: Any
    ) -> "Sample":
        """Return the sample of ``levels``, which start with this one's rows and may go on.

        The trend and the seasons count on from the rows that both have. ``own_labels`` name this
        sample's rows as ``levels`` does. ``given`` has the new rows of ``exog`` and ``exog_coint``;
        one that is not named is left out. ``dropped`` is as in `TimeAxis.elapsed`.
        """
        regressors = {}
        for name, values in given.items():
            if (past := getattr(self, name)) is not None:
                past = past.set_axis(own_labels)
                regressors[name] = regressors_on(levels.index, past, values, name)
            elif values is not None:
                raise InputError(f"{name} was given, but the model was fitted without it.")

        axis, averaging = TimeAxis(levels.index), self.averaging
        if averaging is not None:
            refuse_absent_rows(axis)
            averaging = averaging.among(self.levels.columns.get_indexer(levels.columns))
            averaging.check(levels, "new_data")
            averaging.warn_of_unused_values(levels)
        if holes := [gap for gap in axis.gaps(axis.holidays) if gap.before not in own_labels]:
            note(
                f"There are no rows for {in_words(holes)}. The step across is taken as one period.",
                DataWarning,
            )
        own_rows = own_labels.get_indexer(levels.index)
        terms, elapsed = self.deterministic, axis.elapsed(dropped)
        trend = _counted_on(terms.places(np.arange(len(self))), own_rows, elapsed)
        calendar = None
        if terms.seasons:
            calendar = self.calendar
            suited = axis.suits_seasons(terms.seasons)
            clock = axis.season_periods(terms.seasons) if suited else elapsed
            calendar = replace(calendar, periods=_counted_on(calendar.periods, own_rows, clock))
        terms = replace(terms, trend=trend, calendar=calendar)
        return Sample(levels, terms, averaging=averaging, **regressors)


def _counted_on(periods: Array, own_rows: Array, clock: Array) -> Array:
    """Give each row of a longer table a period.

    ``own_rows`` says which of the known ``periods`` a row has, or -1. Such a row counts on from the
    last known one before it, by the table's ``clock``.
    """
    last_known = np.maximum.accumulate(np.where(own_rows >= 0, np.arange(len(own_rows)), 0))
    return periods[np.maximum(own_rows[last_known], 0)] + clock - clock[last_known]
