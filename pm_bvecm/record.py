"""What a fit consists of: its data, its settings and its estimates. Code below `Fit` takes this."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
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
from map_em.vecm.system import System
from pm_bvecm.data.cycles import calendar_of
from pm_bvecm.data.logs import is_logged
from pm_bvecm.sample import Sample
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
    averaged: list[Any] | None = None


def rows_to_fit(sample: Sample, settings: Settings) -> Sample:
    """Return the rows that the search and the point estimates can use."""
    if sample.is_complete:
        return sample
    rows, calendar = sample.complete_rows, None
    if seasons := settings.seasons:
        calendar = calendar_of(sample.periods_of(rows, seasons), seasons, settings.k_ar_diff)
    return sample.only(rows, calendar)


class Break(NamedTuple):
    """A shift in the relations' means, as `Terms.with_breaks` takes it, with any interval."""

    name: str
    row: int
    lags: int
    low: int
    high: int
    p_value: float | None


class Sampled(dict[str, Any]):
    """Results that took sampling, by name. They stay in memory, and a pickle leaves them out."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampled, ()


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """All that is stored of a fit. The estimates are in the units of the modelled levels.

    Attributes
    ----------
    all_rows
        All of the data, which the posteriors of the VECM explain. Only with ``gaps="model"`` does
        it have unobserved cells.
    fitted
        Its complete rows, which the search, the tests and the point estimates are of.
    applied
        The rows that `Fit.apply` was last given, after the earlier ones.
    notes
        Those said while the data was read, cleaned and fitted.
    is_ordered
        Whether the series stand in order of importance, as factors do. A user's never count so.
    kept
        What has been sampled for it. A record that is changed starts with nothing.
    """

    all_rows: Sample
    fitted: Sample
    settings: Settings
    cleaning: dict[str, Any]
    seconds: float
    estimate: Estimate
    applied: Sample | None = None
    notes: tuple[str, ...] = ()
    breaks: tuple[Break, ...] = ()
    is_ordered: bool = False
    kept: Sampled = field(default_factory=Sampled, init=False)

    @classmethod
    def of(cls, fit: Any) -> "Record":
        """Return the record behind a user's `Fit`."""
        if not isinstance(record := getattr(fit, "record", None), cls):
            raise InputError(f"fit must be the result of fit or load, not a {type(fit).__name__}.")
        return record

    def with_notes(self, notes: Iterable[str]) -> "Record":
        """Return the record with those of ``notes`` added that it lacks."""
        return replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))

    def moved_on(self, rows: Sample, notes: Iterable[str]) -> "Record":
        """Return the record applied to other ``rows``. The two share their posteriors."""
        later = replace(self, applied=rows).with_notes(notes)
        object.__setattr__(later, "kept", self.kept)
        return later

    @property
    def relations_given(self) -> bool:
        """Whether the user fixed the rank, or the relations themselves."""
        return self.settings.rank is not None or self.vecm.imposed is not None

    @property
    def latest(self) -> Sample:
        """All rows up to the last that the fit has seen, from which forecasts start."""
        return self.applied or self.all_rows

    @cached_property
    def current_rows(self) -> Array:
        """Those of them on which the point estimates give spreads and residuals.

        They are the complete rows. Applied rows count with their gaps, unless the estimates step
        over several rows at once.
        """
        rows = self.latest.complete_rows
        if self.applied is None or self.all_rows.usual_step > 1:
            return rows
        return np.union1d(rows, np.arange(self.all_rows.complete_rows[-1] + 1, len(self.applied)))

    @cached_property
    def current(self) -> Sample:
        """The sample of those rows."""
        if self.applied is None or len(self.current_rows) == len(self.applied):
            return self.applied or self.fitted
        calendar = None
        if self.settings.seasons:
            periods = self.applied.periods_of(self.current_rows, self.settings.seasons)
            calendar = replace(self.fitted.calendar, periods=periods)
        return self.applied.only(self.current_rows, calendar)

    @property
    def levels(self) -> pd.DataFrame:
        """The levels that were fitted."""
        return self.fitted.levels

    @property
    def vecm(self) -> Vecm:
        """The point estimates."""
        return self.estimate.vecm

    @property
    def system(self) -> System:
        """The data laid out as the regression that was fitted."""
        return self.fitted.system(self.estimate.lags)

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
        return self.fitted.inside_names

    @property
    def outside_names(self) -> list[str]:
        """The names of the unrestricted terms."""
        return self.fitted.outside_names

    @property
    def logged(self) -> Array:
        """Flags for the series that are in logarithms."""
        return is_logged(self.levels.columns, self.settings.log)

    @property
    def relation_names(self) -> pd.Index:
        """r1, r2 and so on."""
        return pd.Index([f"r{n + 1}" for n in range(self.rank)], name=dims.RELATION, dtype=object)
