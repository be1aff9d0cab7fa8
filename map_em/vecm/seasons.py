"""Seasons for rows that skip periods.

Seasonal dummies stand for the seasons of a row and of the rows before it, which follow from one
another. Just after a gap they do not. What is then left of the seasonal pattern lands in both the
change and the lagged level, and looks like fast reversion. So each unusual run of seasons gets a
dummy of its own.
"""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array

#: The dummies for gaps may number one for this many rows, beyond those for the changes across them.
ROWS_A_DUMMY = 10


def counted_on(places: Array, rows: Array) -> Array:
    """Return the rows' places in time. Outside the panel they follow on without gaps."""
    nearest = np.clip(rows, 0, len(places) - 1)
    return places[nearest] + rows - nearest


@dataclass(frozen=True)
class Calendar:
    """Where a panel's rows fall in time.

    Attributes
    ----------
    periods
        Each row's period, from 0. Later rows follow on without gaps.
    unusual
        The runs of seasons that have a dummy, one in each row, latest season first.
    """

    periods: Array
    unusual: Array

    @classmethod
    def of(cls, periods: Array, seasons: int, lags: int) -> "Calendar | None":
        """Allow for up to ``lags`` lagged changes. Returns None if counting rows will do."""
        rows = np.arange(len(periods))
        if not ((periods - rows) % seasons).any():
            return None
        for depth in range(lags + 2, 1, -1):
            runs = np.unique(periods[rows[lags + 1 :, None] - np.arange(depth)] % seasons, axis=0)
            unusual = runs[((runs[:, :-1] - runs[:, 1:]) % seasons != 1).any(axis=1)]
            if len(unusual) * ROWS_A_DUMMY <= len(rows):
                break
        return cls(periods, unusual)

    @classmethod
    def of_rows(cls, count: int) -> "Calendar":
        """Return that of rows without gaps."""
        return cls(np.arange(count), np.empty((0, 2), int))

    def at(self, rows: Array) -> Array:
        """Return the periods of rows, which may lie outside the panel."""
        return counted_on(self.periods, rows)

    def dummies(self, rows: Array, seasons: int) -> list[Array]:
        """Flag the rows that end each unusual run."""
        runs = self.at(rows[:, None] - np.arange(self.unusual.shape[1])) % seasons
        return [(runs == run).all(axis=1).astype(float) for run in self.unusual]
