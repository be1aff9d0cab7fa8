"""The units of a forecast: levels as the user gave them, or their growth over some periods."""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array
from map_em.errors import DataWarning, InputError, check_count
from map_em.notes import note
from map_em.vecm.terms import Terms
from pm_bvecm.data.averaging import trailing_means
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.sample import Sample


def growth_between(earlier: Array, later: Array, logged: Array) -> Array:
    """Return that of modelled levels: in percent where they are ``logged``, else a difference."""
    change = np.asarray(later - earlier)
    with np.errstate(over="ignore"):
        return np.where(logged, 100 * np.expm1(change), change)


@dataclass(frozen=True)
class Units:
    """The flags of the ``logged`` series, and the periods of any ``growth``."""

    logged: Array
    growth: int | None = None

    def check(self, sample: Sample) -> None:
        """Refuse a growth that the ``sample`` cannot give."""
        if self.growth is None:
            return
        check_count("growth", self.growth, 1)
        if self.growth >= len(sample):
            raise InputError(f"growth is {self.growth}, but there are only {len(sample)} rows.")

    def base_rows(self, terms: Terms, n_rows: int) -> Array:
        """Return the row that each row's growth is measured from, or -1 if that is absent."""
        periods = terms.places(np.arange(n_rows))
        wanted = periods - (self.growth or 0)
        rows = np.searchsorted(periods, wanted)
        return np.where(periods[rows] == wanted, rows, -1)

    def of_levels(self, levels: Array, terms: Terms, series: Array | slice = slice(None)) -> Array:
        """Convert modelled ``levels`` (..., row, series) that start with a sample's first row."""
        if self.growth is None:
            with np.errstate(over="ignore"):
                return np.exp(levels, out=levels.copy(), where=self.logged[series])
        base = self.base_rows(terms, levels.shape[-2])
        earlier = np.where(base[:, None] < 0, np.nan, levels[..., base, :])
        return growth_between(earlier, levels, self.logged[series])

    def of_futures(self, futures: Array, draws: Draws, terms: Terms) -> Array:
        """Convert published ``futures`` (draw, step, series), after each draw's own history."""
        if self.growth is None:
            return self.of_levels(futures, terms)
        n_past, steps = len(draws.sample), futures.shape[1]
        base = self.base_rows(terms, n_past + steps)[n_past:]
        levels = np.concatenate([draws.published(self.growth, futures[:, :0]), futures], axis=1)
        earlier = levels[:, np.maximum(base - n_past + self.growth, 0)]
        earlier[:, base < 0] = np.nan
        return growth_between(earlier, futures, self.logged)

    def history(self, draws: Draws, series: int) -> Array:
        """Return one series in the sample (draw, row), as published, with each draw's cells."""
        sample = draws.sample
        levels = np.tile(sample.panel[:, series], (len(draws), 1))
        cells = draws.latent[:, np.nonzero(sample.unobserved)[1] == series]
        levels[:, sample.unobserved[:, series]] = cells
        published = trailing_means(levels[..., None], sample.spans[series])
        return self.of_levels(published, sample.terms, np.array([series]))[..., 0]

    def drawn_cells(self, sample: Sample) -> Array:
        """Flag the sample's cells (row, series) whose value in these units is drawn."""
        base = self.base_rows(sample.terms, len(sample))
        unpublished = np.isnan(sample.published)
        return (unpublished | unpublished[base]) & (base >= 0)[:, None]

    def warn_of_absent_rows(self, terms: Terms, n_past: int, steps: int) -> None:
        """Say which steps have no growth, because the data lack the period that it starts from."""
        base = self.base_rows(terms, n_past + steps)[n_past:]
        if (base < 0).any():
            note(
                f"The growth of {(base < 0).sum()} step(s) is NaN, since the data has no row "
                f"{self.growth} periods before them. gaps='model' keeps rows that have gaps.",
                DataWarning,
            )
