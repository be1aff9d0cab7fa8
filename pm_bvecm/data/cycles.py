"""Find the cycles that the time axis suggests: by time of day, day of the week and time of year.

A cycle that a model ignores can pass for reversion, or hide it. Each is sought in the same way: do
a series' changes differ with their place in the cycle, both much and beyond doubt?
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array, column_norms, orthonormal_basis, project_out
from map_em.checks import MIN_ROWS, listed
from map_em.errors import InputError, check_count
from map_em.methods import laid_out
from map_em.notes import note
from map_em.vecm.lags import longest_lag
from map_em.vecm.seasons import Calendar
from map_em.vecm.terms import ROWS_A_SEASON, Terms
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.data.time.spacing import WEEK, YEAR, wall_clock

#: A cycle matters when it explains this share of the variance of a series' changes.
SHARE = 0.15
#: A bound on the chance that a panel without a cycle seems to have one. The test is cautious.
BY_CHANCE = 0.01
#: Dummies are chosen up to this many seasons, and this many values in all, since they cost time.
MOST_SEASONS, MOST_VALUES = 400, 20_000_000
DAY_TIME, WEEK_TIME, YEAR_TIME = "the time of day", "the day of the week", "the time of year"


@dataclass(frozen=True, eq=False)
class Cycle:
    """Each row's place in a cycle, and the number of ``seasons`` that follow it; 0 if none do.

    Places that lie ``alike`` apart are taken to be as volatile as one another; none are if it is 0.
    """

    name: str
    places: Array
    seasons: int
    alike: int = 0


@dataclass(frozen=True, eq=False)
class Cycles:
    """The cycles of a panel, which may have gaps, for a model with other ``terms`` and lags."""

    levels: pd.DataFrame
    terms: Terms = field(default_factory=Terms)
    k_ar_diff: Any = "auto"
    _found: dict[int, list[tuple[Cycle, Array]]] = field(default_factory=dict)

    @cached_property
    def axis(self) -> TimeAxis:
        """What the row labels say about time."""
        return TimeAxis(self.levels.index)

    def resolved(self, seasons: Any, *, removes: bool) -> Terms:
        """Return the terms with ``seasons``, where "auto" is 0 unless the method ``removes``."""
        if not (isinstance(seasons, str) and seasons == "auto"):
            check_count("seasons, unless 'auto',", seasons, 0)
            return self._terms(seasons)
        if not removes or not (chosen := self._chosen()):
            return self._terms(0)
        names = " and ".join(dict.fromkeys(cycle.name for cycle, _ in chosen))
        seasons = chosen[-1][0].seasons
        flags = np.any([flags for _, flags in chosen], axis=0)
        note(
            f"Series that follow {names}: {self._named(flags)}. That cycle is taken out, with "
            f"seasons={seasons}, so the relations hold apart from it. seasons=0 leaves it in."
        )
        return self._terms(seasons)

    def doubts(self, seasons: int) -> list[str]:
        """Name the shortest cycle that ``seasons`` and exog leave, and say what would cure it."""
        if not (left := self._clear(seasons)):
            return []
        cycle, flags = left[0]
        best = max((one.seasons for one, _ in self._chosen()), default=0)
        if best and not self._clear(best):
            cure = f"fit with seasons={best}"
        else:
            cure = (
                "fit with exog that follows the cycle, such as its sine and cosine, or dummies "
                "for a holiday and for the row after it. Seasonal dummies cannot take it out here"
            )
        return [
            f"Series that appear seasonal: {self._named(flags)}. They follow {cycle.name}, and "
            f"such a swing can pass for a relation, or hide one. Use adjusted series, or {cure}."
        ]

    def adjusted(self, seasons: int) -> Array:
        """Return complete levels without the swing that ``seasons`` take up."""
        if not 0 < seasons < len(self.levels):
            return self.levels.to_numpy()
        places = self.axis.season_periods(seasons) % seasons
        steps = 1 + np.flatnonzero(np.diff(self.axis.periods) == 1)
        changes = np.diff(self.levels.to_numpy(), axis=0)[steps - 1]
        means = _sums(changes, places[steps], seasons)
        means /= np.maximum(np.bincount(places[steps], minlength=seasons), 1)[:, None]
        swing = np.cumsum(means - means.mean(axis=0), axis=0)
        return self.levels.to_numpy() - (swing - swing.mean(axis=0))[places]

    def _named(self, flags: Array) -> str:
        return listed(list(self.levels.columns[flags]))

    def _terms(self, seasons: int) -> Terms:
        """Return the terms with ``seasons``, and with the rows' places among them."""
        calendar = None
        if self.axis.suits_seasons(seasons):
            calendar = calendar_of(self.axis.season_periods(seasons), seasons, self.k_ar_diff)
        return replace(self.terms, seasons=seasons, calendar=calendar)

    def _affordable(self, seasons: int) -> bool:
        """Say whether the model can have so many seasons."""
        if seasons > min(MOST_SEASONS, MOST_VALUES // len(self.levels)):
            return False
        try:
            if self.levels.isna().any(axis=None):
                return ROWS_A_SEASON * seasons <= len(self.levels.dropna())
            panel, names = self.levels.to_numpy(), list(self.levels)
            laid_out(panel, self._terms(seasons), self.k_ar_diff, sparse=True, names=names)
        except InputError:
            return False
        return True

    def _chosen(self) -> list[tuple[Cycle, Array]]:
        """Return the cycles to take out. The seasons of each include those of the ones before."""
        chosen: list[tuple[Cycle, Array]] = []
        seasons = 0
        while True:
            longer = (
                (cycle, flags)
                for cycle, flags in self._clear(seasons)
                if cycle.seasons > seasons and not cycle.seasons % max(seasons, 1)
                if self._affordable(cycle.seasons)
            )
            if (found := next(longer, None)) is None:
                return chosen
            chosen.append(found)
            seasons = found[0].seasons

    def _clear(self, seasons: int) -> list[tuple[Cycle, Array]]:
        """Return the cycles that ``seasons`` and exog leave, with flags for their series."""
        if seasons not in self._found:
            cycles = suggested(self.axis)
            observed = np.isfinite(self.levels.to_numpy())
            flags = np.zeros((len(cycles), observed.shape[1]), bool)
            alike: dict[bytes, list[int]] = {}  # the series that have the same rows
            for series, rows in enumerate(observed.T):
                alike.setdefault(rows.tobytes(), []).append(series)
            for group in alike.values() if cycles else ():
                changes, steps = self._unexplained(group, seasons)
                for cycle, follows in zip(cycles, flags, strict=True):
                    if len(steps) >= MIN_ROWS:
                        places = cycle.places[steps]
                        follows[group] = _follows(changes, places, cycle.alike, len(follows))
            self._found[seasons] = [x for x in zip(cycles, flags, strict=True) if x[1].any()]
        return self._found[seasons]

    def _unexplained(self, series: list[int], seasons: int) -> tuple[Array, Array]:
        """Return what ``seasons`` and exog leave of the changes, and the rows at which those end.

        The ``series`` are observed in the same rows. A change across a gap has no one season, so
        only those count that span the usual number of periods.
        """
        values = self.levels.to_numpy()[:, series]
        seen = np.flatnonzero(np.isfinite(values[:, 0]))
        if len(seen) <= MIN_ROWS:
            return values[:0], seen[:0]
        usual = np.diff(self.axis.periods[seen]) == np.bincount(np.diff(seen)).argmax()
        steps = seen[1:][usual]
        changes = np.diff(values[seen], axis=0)[usual]
        places = self.axis.season_periods(seasons)[steps] % max(seasons, 1)
        left = _demeaned(changes, places)
        if self.terms.exog is not None:
            left = project_out(orthonormal_basis(_demeaned(self.terms.exog[steps], places)), left)
        is_rounding = column_norms(left) <= 1e-12 * column_norms(values[seen])
        return np.where(is_rounding, 0, left), steps


def calendar_of(periods: Array, seasons: int, k_ar_diff: Any) -> Calendar | None:
    """Return the calendar of rows in these ``periods``, or None if counting rows will do."""
    lags = longest_lag(len(periods)) if isinstance(k_ar_diff, str) else k_ar_diff
    check_count("k_ar_diff, unless 'auto',", lags, 0, len(periods) // 3)
    return Calendar.of(periods, seasons, lags)


def suggested(axis: TimeAxis) -> list[Cycle]:
    """Return the cycles that rows so spaced can show, shortest first.

    A long cycle moves little from one row to the next, so it is also sought in coarser places: the
    day by its hours, the week by its days, and the year by its months.
    """
    if axis.spacing is None or axis.dates is None:
        return []
    local = wall_clock(axis.dates)
    per_day = axis.spacing.per_day
    per_year = axis.spacing.per_year
    per_week = per_year * (WEEK / YEAR)
    months = local.month.to_numpy()

    def views(name: str, rows: float, coarse: Array | None) -> list[Cycle]:
        seasons = round(rows) if np.isclose(rows, round(rows)) else 0
        seasons = seasons if axis.suits_seasons(seasons) else 0
        places = [axis.season_periods(seasons) % seasons] if seasons else []
        if coarse is not None and (not seasons or len(np.unique(coarse)) < seasons):
            places.append(coarse)
        return [Cycle(name, one, seasons) for one in places]

    day = views(DAY_TIME, per_day, local.hour.to_numpy()) if per_day > 1 else []
    week = views(WEEK_TIME, per_week, local.day_of_week.to_numpy()) if per_week > 1.5 else []
    if day and week and week[0].seasons:  # a few weeks say little of each hour's own volatility
        week[0] = replace(week[0], alike=day[0].seasons)
    if np.isclose(per_week, 1):  # 52 weeks fall short of a year, so their places go by the date
        weeks = np.minimum((local.day_of_year.to_numpy() - 1) // 7, 51)
        year = [Cycle(YEAR_TIME, places, 52) for places in (weeks, months)]
    elif per_year > 12:
        year = [Cycle(YEAR_TIME, months, 0)]
    else:
        year = views(YEAR_TIME, per_year, None) if per_year > 1 else []
    # This also shows a cycle that keeps another clock than the dates, with or without summer time.
    summer = (months > 3) & (months < 11)
    name = f"{DAY_TIME}, otherwise in summer than in winter"
    return [*day, *week, *(Cycle(name, 2 * one.places + summer, 0) for one in day[:1]), *year]


def _sums(values: Array, places: Array, count: int = 0) -> Array:
    """Sum the rows at each place."""
    order = np.argsort(places, kind="stable")
    sizes = np.bincount(places, minlength=count)
    sums = np.zeros((len(sizes), values.shape[1]))
    sums[sizes > 0] = np.add.reduceat(values[order], (sizes.cumsum() - sizes)[sizes > 0])
    return sums


def _demeaned(values: Array, places: Array) -> Array:
    return values - (_sums(values, places) / np.maximum(np.bincount(places), 1)[:, None])[places]


def _follows(changes: Array, places: Array, alike: int, n_tested: int) -> Array:
    """Flag the series whose mean change differs with the place, both much and beyond doubt.

    The changes during one stay at a place count as one. A place is judged by its own variance if
    that is above the common one, so that volatile hours, or the night's move, do not look cyclic.
    """
    if len(starts := np.flatnonzero(np.diff(places, prepend=-1))) < len(places):
        changes = np.add.reduceat(changes, starts)
        places = places[starts]
    seen = (visits := np.bincount(places)) > 1
    if seen.sum() < 2:
        return np.zeros(changes.shape[1], bool)
    visits = visits[seen, None]
    between = _sums(changes, places)[seen] ** 2 / visits
    total = _sums(changes**2, places)[seen]
    within = np.maximum(total - between, 1e-12 * total) + 1e-300
    common = within.sum(axis=0) / (visits - 1).sum()
    peers = np.flatnonzero(seen) % (alike or len(seen))
    within, spare = (_sums(values, peers)[peers] for values in (within, visits - 1))
    # Each place's t-statistic, turned into a chi-square with one degree of freedom
    evidence = (spare - 0.5) * np.log1p(between / np.maximum(within, spare * common))
    freedom = len(visits) - 1
    normal = NormalDist().inv_cdf(1 - BY_CHANCE / n_tested)
    ninth = 2 / (9 * freedom)
    critical = freedom * (1 - ninth + normal * np.sqrt(ninth)) ** 3  # Wilson and Hilferty
    return (evidence.sum(axis=0) > critical) & (between.sum(axis=0) > SHARE * total.sum(axis=0))
