"""What a fit consists of: its data, its settings and its estimates. Code below `Fit` takes this."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.methods import Estimate, with_mode
from map_em.options import Options
from map_em.parallel import single_threaded_blas
from map_em.spike_slab.design import Design
from map_em.spike_slab.em import Mode
from map_em.vecm.loadings import Vecm
from map_em.vecm.seasons import Calendar
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms
from pm_bvecm.data.gaps import bridged
from pm_bvecm.data.logs import is_logged
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.support import dims


@dataclass(frozen=True)
class Settings:
    """The arguments that `fit` was called with.

    ``log``, ``seasons``, ``sparse`` and ``random_seed`` are as resolved. ``beta`` has a list of
    terms for each given relation. ``restrictions`` are those of `Fit.test_restrictions`, in words.
    """

    method: str
    rank: int | None
    k_ar_diff: int | str
    deterministic: str
    seasons: int
    level: float
    groups: dict[str, list[Any]] | None
    sparse: bool
    log: bool | list[Any]
    random_seed: int
    options: Options
    fdr: float | None = None
    beta: list[list[dict[str, float]]] | None = None
    restrictions: list[str] | None = None
    gaps: str = "drop"
    breaks: str | list[str] | None = None

    def terms(
        self,
        exog: pd.DataFrame | None,
        calendar: Calendar | None,
        exog_coint: pd.DataFrame | None,
    ) -> Terms:
        """Return the deterministic terms joined with the other regressors."""
        outside, inside = (None if x is None else x.to_numpy() for x in (exog, exog_coint))
        names = () if exog_coint is None else tuple(map(str, exog_coint.columns))
        return Terms(self.deterministic, self.seasons, outside, calendar, inside, names)


class Break(NamedTuple):
    """A shift in the relations' means, as `Terms.with_breaks` takes it, with any interval."""

    name: str
    row: int
    lags: int
    low: int
    high: int
    p_value: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """Other rows than those fitted, with their regressors, seasons and trend."""

    levels: pd.DataFrame
    exog: pd.DataFrame | None
    exog_coint: pd.DataFrame | None
    calendar: Calendar | None
    trend: Array


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """All that is stored of a fit. ``levels`` are as modelled, and the estimates in their units.

    They are the rows that were fitted. What goes row by row takes the `current` record instead.
    ``notes`` are those said while the data was read, cleaned and fitted. If gaps are modelled,
    ``gappy`` has all rows, and the posterior takes the `modelled` record.
    """

    levels: pd.DataFrame
    exog: pd.DataFrame | None
    settings: Settings
    cleaning: dict[str, Any]
    seconds: float
    estimate: Estimate
    calendar: Calendar | None = None
    exog_coint: pd.DataFrame | None = None
    trend: Array | None = None
    applied: Rows | None = None
    notes: tuple[str, ...] = ()
    gappy: Rows | None = None
    breaks: tuple[Break, ...] = ()

    @classmethod
    def of(cls, fit: Any) -> "Record":
        """Return the record behind a user's `Fit`."""
        if not isinstance(record := getattr(fit, "record", None), cls):
            raise InputError(f"fit must be the result of fit or load, not a {type(fit).__name__}.")
        return record

    def with_notes(self, notes: Iterable[str]) -> "Record":
        """Return the record with those of ``notes`` added that it lacks."""
        return replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))

    def with_lags(self, lags: Lags) -> "Record":
        """Return the record with its data laid out for other lags, which its estimates lack."""
        return replace(self, estimate=replace(self.estimate, lags=lags))

    @property
    def relations_given(self) -> bool:
        """Whether the user fixed the rank, or the relations themselves."""
        return self.settings.rank is not None or self.vecm.imposed is not None

    @cached_property
    def current(self) -> "Record":
        """The same estimates on the rows that they were applied to, if any."""
        return self if self.applied is None else replace(self, applied=None, **vars(self.applied))

    @cached_property
    def modelled(self) -> "Record":
        """The record of all rows, with a first guess in any gaps and a short run to match."""
        if self.gappy is None or len(self.gappy.levels) == len(self.levels):
            return self
        whole = replace(self, **vars(self.gappy) | {"levels": bridged(self.gappy.levels)})
        vecm = self.vecm
        outside, gamma, _ = whole.system.given_relations(vecm.alpha, vecm.beta, vecm.inside)
        vecm = replace(vecm, outside=outside, gamma=gamma)
        return replace(whole, estimate=replace(self.estimate, vecm=vecm))

    @cached_property
    def unobserved(self) -> Array:
        """Flags by row and series for the cells of the `modelled` record that are guesses."""
        return (self.levels if self.gappy is None else self.gappy.levels).isna().to_numpy()

    @property
    def vecm(self) -> Vecm:
        """The point estimates."""
        return self.estimate.vecm

    @cached_property
    def system(self) -> System:
        """The data laid out as the regression that was fitted."""
        terms = self.settings.terms(self.exog, self.calendar, self.exog_coint)
        terms = replace(terms, trend=self.trend).with_breaks([one[:3] for one in self.breaks])
        return System(self.levels.to_numpy(), terms, self.estimate.lags)

    @cached_property
    def axis(self) -> TimeAxis:
        """What the row labels say about time."""
        return TimeAxis(self.levels.index)

    @cached_property
    def design(self) -> Design:
        """The spike-and-slab regression."""
        return self.estimate.basis.design(self.system)

    @cached_property
    def mode(self) -> Mode:
        """The EM's mode of that regression. After Johansen's method it is found on first use."""
        # One layout in memory gives a fresh fit and a loaded one the same last digits.
        system = replace(self.system, panel=np.ascontiguousarray(self.system.panel))
        with single_threaded_blas():
            mode = with_mode(system, self.estimate, self.settings.options).mode
        assert mode is not None
        return mode

    @property
    def rank(self) -> int:
        """The number of relations."""
        return self.vecm.beta.shape[1]

    @property
    def rank_draws(self) -> Array | None:
        """The rank in each run of Algorithm 2."""
        return None if self.estimate.ensemble is None else self.estimate.ensemble.ranks.copy()

    @property
    def n_series(self) -> int:
        """The number of series."""
        return self.system.n_series

    @property
    def n_obs(self) -> int:
        """The number of changes that the model explains."""
        return self.system.n_obs

    @property
    def series(self) -> pd.Index:
        """The names of the series."""
        return self.levels.columns.rename(dims.SERIES)

    @property
    def inside_names(self) -> list[str]:
        """The names of the terms inside the relations."""
        return list(self.system.terms.inside_columns(self.system.rows[:1]))

    @property
    def outside_names(self) -> list[str]:
        """The names of the unrestricted terms."""
        exog = [] if self.exog is None else [f"exog {name}" for name in self.exog.columns]
        return [*self.system.terms.outside_columns(self.system.rows), *exog]

    @property
    def logged(self) -> Array:
        """Flags for the series that are in logarithms."""
        return is_logged(self.levels.columns, self.settings.log)

    @property
    def relation_names(self) -> pd.Index:
        """r1, r2 and so on."""
        return pd.Index([f"r{n + 1}" for n in range(self.rank)], name=dims.RELATION, dtype=object)
