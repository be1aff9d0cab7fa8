"""Constants, trends, seasons and exogenous regressors, coded as statsmodels codes them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from map_em.arrays import Array
from map_em.errors import InputError, check_count
from map_em.vecm.seasons import Calendar, counted_on

#: Seasonal dummies need at least this many rows for each season.
ROWS_A_SEASON = 3


@dataclass(frozen=True)
class Terms:
    """The regressors that the model does not explain.

    Attributes
    ----------
    deterministic
        "n", or one of "co", "ci" (a constant, unrestricted or restricted to the relations) joined
        with one of "lo", "li" (the same for a linear trend).
    seasons
        The number of periods in a year, for centred seasonal dummies; 0 for none.
    exog
        Further regressors, with a row for each row of the panel.
    calendar
        Where the rows fall among the seasons, if they skip periods.
    exog_coint, coint_names
        Regressors that enter the relations, lagged like the levels, and their names.
    trend
        Each row's place on the trend, if that is not its number.
    breaks, jumps
        Steps from 0 to 1 that enter like ``exog_coint``, and dummies for one row that enter like
        ``exog``. Each is a name and a place on the trend.

    Examples
    --------
    >>> import map_em
    >>> map_em.Terms("coli", seasons=4).has_constant
    True
    """

    deterministic: str = "co"
    seasons: int = 0
    exog: Array | None = None
    calendar: Calendar | None = None
    exog_coint: Array | None = None
    coint_names: tuple[str, ...] = ()
    trend: Array | None = None
    breaks: tuple[tuple[str, int], ...] = ()
    jumps: tuple[tuple[str, int], ...] = ()

    def __post_init__(self) -> None:
        code = self.deterministic
        if not isinstance(code, str) or not re.fullmatch("n|c[io](l[io])?|l[io](c[io])?", code):
            raise InputError(
                "deterministic must be 'n', 'co', 'ci', 'lo', 'li', or a constant and a trend "
                f"joined such as 'coli', not {code!r}."
            )
        check_count("seasons", self.seasons, 0)
        if self.seasons == 1:
            raise InputError("seasons must be 0 (none) or at least 2, not 1.")

    @property
    def has_constant(self) -> bool:
        """Whether there is a constant, inside the relations or outside."""
        return "c" in self.deterministic

    def places(self, rows: Array) -> Array:
        """Return the rows' places on the trend. Outside the panel they follow on."""
        return rows if self.trend is None else counted_on(self.trend, rows)

    def with_breaks(self, breaks: Sequence[tuple[str, int, int]]) -> "Terms":
        """Set both of those, from each break's name, its row, and the lags of its jump."""
        steps, jumps = [], []
        for name, row, lags in breaks:
            places = self.places(row + np.arange(lags + 1)).tolist()
            steps.append((name, places[0]))
            jumps += [(f"{name} +{lag}", place) for lag, place in enumerate(places)]
        return replace(self, breaks=tuple(steps), jumps=tuple(jumps))

    def from_row(self, first: int, n_rows: int) -> "Terms":
        """Return the terms of a panel of ``n_rows`` without the rows before ``first``."""
        rows = np.arange(first, n_rows)
        calendar = self.calendar or Calendar.of_rows(n_rows)
        exog, exog_coint = (None if x is None else x[first:] for x in (self.exog, self.exog_coint))
        calendar = replace(calendar, periods=calendar.at(rows))
        trend = self.places(rows)
        return replace(self, exog=exog, exog_coint=exog_coint, calendar=calendar, trend=trend)

    def outside_columns(self, rows: Array) -> dict[str, Array]:
        """Name and compute the deterministic terms that enter the equations freely."""
        columns = {}
        if "co" in self.deterministic:
            columns["constant"] = np.ones(len(rows))
        periods = rows if self.calendar is None else self.calendar.at(rows)
        for season in range(self.seasons - 1):
            columns[f"season {season + 1}"] = (periods % self.seasons == season) - 1 / self.seasons
        if self.seasons and self.calendar is not None:
            for number, dummy in enumerate(self.calendar.dummies(rows, self.seasons), 1):
                columns[f"after gap {number}"] = dummy
        if "lo" in self.deterministic:
            columns["trend"] = self.places(rows) + 1.0
        for name, place in self.jumps:
            columns[name] = np.where(self.places(rows) == place, 1.0, 0.0)
        return columns

    def inside_columns(self, rows: Array) -> dict[str, Array]:
        """Name and compute the terms that enter through the relations."""
        columns = {}
        if "ci" in self.deterministic:
            columns["constant"] = np.ones(len(rows))
        if "li" in self.deterministic:
            columns["trend"] = self.places(rows - 1) + 1.0
        for number, values in enumerate(() if self.exog_coint is None else self.exog_coint.T):
            name = self.coint_names[number] if self.coint_names else f"z{number + 1}"
            columns[name] = values[np.maximum(rows - 1, 0)]
        for name, first in self.breaks:
            columns[name] = np.where(self.places(np.maximum(rows - 1, 0)) < first, 0.0, 1.0)
        return columns

    def outside(self, rows: Array) -> Array:
        """Return the free terms, then ``exog``, at the given rows of the panel."""
        exog = [] if self.exog is None else [self.exog[rows]]
        return np.column_stack(
            [np.empty((len(rows), 0)), *self.outside_columns(rows).values(), *exog]
        )

    def inside(self, rows: Array) -> Array:
        """Return the terms inside the relations at the given rows of the panel."""
        return np.column_stack([np.empty((len(rows), 0)), *self.inside_columns(rows).values()])
