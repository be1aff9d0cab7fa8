"""Carry a posterior's draws on to other rows: their unobserved cells, and their volatility.

The parameters stay as they were drawn. Given them, the errors are linear in the unobserved cells,

    e[t] = e0[t] + sum over cells c and regressors k of shift[c] profile[k, c, t] effect[k, c],

where e0 are the errors at any guess. The regressors are the change itself, the lagged level and
the lags. So at a given volatility the cells are jointly normal, and are drawn without any chain
(Chan, Poon and Zhu, 2023). Many cells are drawn in overlapping windows of rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import ModelWarning
from map_em.notes import note
from map_em.vecm.dynamics import LagOperator, State
from pm_bvecm.dynamics.scenario import SLOW_PRODUCTS
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.posterior.gibbs.unobserved import shifted
from pm_bvecm.posterior.normals import Rng
from pm_bvecm.sample import Sample

#: Rows that lie this far apart say next to nothing of one another's cells, given those between.
REACH = 12
#: The most rows with gaps times series with gaps in a window, unless two rows alone make more.
MOST_CELLS = 120


def carried_to(draws: Draws, sample: Sample, rng: Rng, *, at_means: bool = False) -> Draws:
    """Return the draws on a ``sample`` that starts as theirs does.

    With ``at_means``, each draw's new cells are their conditional means.
    """
    old, new = draws.sample.published, sample.published
    n_same = _rows_in_common(old, new)
    if n_same == len(old) == len(new):
        return replace(draws, sample=sample)
    first = max(_first_revised(sample, n_same), draws.dynamics.lags.order + 1)
    guessed = replace(draws, sample=sample, latent=_guessed_cells(draws, sample))
    drawn = _with_cells_drawn(guessed, first, rng, at_means=at_means)
    filtered = drawn.filter_volatility(n_same, rng)
    if filtered.errors is drawn.errors:
        return filtered
    latest = max(first, len(sample) - REACH)  # these are drawn again, at the volatility of now
    return _with_cells_drawn(filtered, latest, rng, at_means=at_means)


def _rows_in_common(old: Array, new: Array) -> int:
    shared = min(len(old), len(new))
    agree = np.isclose(old[:shared], new[:shared], rtol=0, atol=0, equal_nan=True)
    return int(agree.all(axis=1).cumprod().sum())


def _first_revised(sample: Sample, n_same: int) -> int:
    """Return the first row whose cells the rows after ``n_same`` tell about.

    A new value of a series tells about all of its cells since the value before.
    """
    seen = ~np.isnan(sample.published)
    before = seen[:n_same, seen[n_same:].any(axis=0)]
    since_last_value = before[::-1].argmax(axis=0).max(initial=0) if n_same else 0
    return n_same - int(since_last_value) - REACH


def _guessed_cells(draws: Draws, sample: Sample) -> Array:
    """Return the cells (draw, cell) that the draws have, and elsewhere the nearest value."""
    if sample.is_complete:
        return np.empty((len(draws), 0))
    nearest = pd.DataFrame(sample.published).ffill().bfill().to_numpy()
    cells = np.tile(nearest[sample.unobserved], (len(draws), 1))
    new, old = (np.flatnonzero(x.unobserved) for x in (sample, draws.sample))
    _, in_new, in_old = np.intersect1d(new, old, return_indices=True)
    cells[:, in_new] = draws.latent[:, in_old]
    return cells


def _windows(unobserved: Array, first: int) -> Iterator[range]:
    """Yield windows of rows that cover the unobserved cells from the row ``first`` on.

    A window that must end among further gaps leaves its second half to be drawn again.
    """
    rows = first + np.flatnonzero(unobserved[first:].any(axis=1))
    while len(rows):
        some = rows[:MOST_CELLS]
        n_series = np.logical_or.accumulate(unobserved[some]).sum(axis=1)
        fit_in = max(int((n_series * np.arange(1, len(some) + 1) <= MOST_CELLS).sum()), 2)
        ends_a_run = np.diff(rows, append=np.inf) > REACH
        if (count := int(ends_a_run.argmax()) + 1) <= fit_in:
            yield range(rows[0], min(rows[count - 1] + REACH + 1, len(unobserved)))
            rows = rows[count:]
        else:
            yield range(rows[0], rows[fit_in])
            rows = rows[fit_in // 2 :]


class _Window(NamedTuple):
    """What all draws share of a window of ``rows``.

    Attributes
    ----------
    cells
        The places of its cells in `Draws.latent`.
    series, profiles
        The series with gaps, and the regressors' paths after a unit shift in each row with gaps,
        shaped (regressor, shifted row, row).
    of_series, of_row
        Each cell's place among those series and those rows.
    averages, values
        Weights (period, cell) on all of `Draws.latent`, and the period means that they must give.
    """

    rows: range
    cells: slice
    series: Array
    profiles: Array
    of_series: Array
    of_row: Array
    averages: Array
    values: Array

    @classmethod
    def of(cls, sample: Sample, rows: range, lags: LagOperator) -> "_Window":
        cell_rows, cell_series = np.nonzero(sample.unobserved)
        cells = slice(*np.searchsorted(cell_rows, [rows.start, rows.stop]))
        series, of_series = np.unique(cell_series[cells], return_inverse=True)
        shifted_rows, of_row = np.unique(cell_rows[cells], return_inverse=True)

        with_lags = np.arange(rows.start - lags.order - 1, rows.stop)
        impulses = (shifted_rows[:, None] == with_lags).astype(float)[..., None]
        changes, past = shifted(impulses, lags.order, long=lags.is_long)
        levels = impulses[:, lags.order : -1]
        profiles = np.stack([changes, levels, *past[:, :, :-1].swapaxes(0, 1)])[..., 0]

        means = [one for one in sample.period_means if int(one.rows[-1]) in rows]
        averages = np.zeros((len(means), len(cell_rows)))
        for weights, one in zip(averages, means, strict=True):
            weights[(cell_series == one.series) & np.isin(cell_rows, one.rows)] = 1 / len(one.rows)
        values = np.array([one.value for one in means])
        return cls(rows, cells, series, profiles, of_series, of_row, averages, values)

    @property
    def n_effects(self) -> int:
        """The regressors of all series with gaps."""
        return len(self.series) * len(self.profiles)

    @property
    def n_pairs(self) -> int:
        """The entries in the precision of all those series in all those rows."""
        return (len(self.series) * self.profiles.shape[1]) ** 2

    def columns(self, n_series: int) -> int:
        """Return the vectors of series that one draw's work amounts to."""
        return self.n_effects + len(self.rows) + self.n_pairs // n_series


def _with_cells_drawn(draws: Draws, first: int, rng: Rng, *, at_means: bool) -> Draws:
    """Draw the cells from the row ``first`` on anew, at the draws' present volatility."""
    sample, n_series = draws.sample, draws.dynamics.n_series
    windows = [
        _Window.of(sample, rows, draws.dynamics.lags) for rows in _windows(sample.unobserved, first)
    ]
    if not windows:
        return draws
    products = sum(n_series * x.n_effects**2 + x.n_pairs * len(x.profiles) ** 2 for x in windows)
    if len(draws) * products > SLOW_PRODUCTS:
        note(
            f"The new rows have {sample.unobserved[first:].sum():,} unobserved cells, and drawing "
            "them takes minutes or more. Fit again without the series that have ended.",
            ModelWarning,
        )
    volatility = draws.errors.future_volatility(rng, 1)[..., 0]
    draws = replace(draws, latent=draws.latent.copy())
    for window in windows:
        noise = rng.standard_normal(draws.latent[:, window.cells].shape) * (not at_means)
        for places, batch in draws.batches(window.columns(n_series)):
            residuals = batch.residuals(len(window.rows), end=window.rows.stop)
            shift = _shift(batch, window, residuals, volatility[places], noise[places])
            draws.latent[places, window.cells] += shift
    return draws


def with_error_means(draws: Draws, means: Array, rng: Rng) -> Draws:
    """Shift the last rows' cells to where errors with these ``means`` (draw, series) put them.

    The cells were drawn for errors around zero. Their conditional mean is linear in that centre.
    """
    sample, lags = draws.sample, draws.dynamics.lags
    volatility = draws.errors.future_volatility(rng, 1)[..., 0]
    draws = replace(draws, latent=draws.latent.copy())
    rows = range(max(len(sample) - REACH, lags.order + 1), len(sample))
    window = _Window.of(sample, rows, lags)
    for places, batch in draws.batches(window.columns(draws.dynamics.n_series)):
        residuals = np.repeat(-means[places, None], len(rows), axis=1)
        no_noise = np.zeros(batch.latent[:, window.cells].shape)
        shift = _shift(batch, window, residuals, volatility[places], no_noise)
        draws.latent[places, window.cells] += shift
    return draws


def _effects(draws: Draws, series: Array) -> Array:
    """Return what each regressor of some ``series`` adds to the errors, (draw, effect, error)."""
    size = draws.dynamics.n_series
    n_regressors = 2 + len(draws.dynamics.lags)
    units = np.zeros((n_regressors, 1, size, len(series), n_regressors))
    for regressor, unit in enumerate(units):
        unit[0, series, np.arange(len(series)), regressor] = 1
    change, levels, *recent = units.reshape(n_regressors, 1, size, -1)
    return (change - draws.dynamics.expected_change(State(levels, recent))).mT


def _normal_equations(
    draws: Draws, window: _Window, residuals: Array, volatility: Array
) -> tuple[Array, Array]:
    """Return the cells' precision (draw, cell, cell), and the slope of minus their log density."""
    both = np.concatenate([_effects(draws, window.series), residuals], axis=1)
    effects, shocks = np.split(draws.errors.standardised(both, volatility), [window.n_effects], 1)

    by_series = len(draws), len(window.series), len(window.profiles)
    scores = (effects @ shocks.mT).reshape(*by_series, -1)
    slopes = np.tensordot(scores, window.profiles, ((2, 3), (0, 2)))
    gram = (effects @ effects.mT).reshape(*by_series, *by_series[1:])
    overlaps = np.tensordot(window.profiles, window.profiles, (2, 2))
    precision = np.tensordot(gram, overlaps, ((2, 4), (0, 2)))  # by two series, and two rows

    series, row = window.of_series, window.of_row
    return precision[:, series[:, None], series, row[:, None], row], slopes[:, series, row]


def _shift(
    draws: Draws, window: _Window, residuals: Array, volatility: Array, noise: Array
) -> Array:
    """Return the shift (draw, cell) that standard normal ``noise`` gives the window's cells.

    ``residuals`` (draw, row, series) are those of its rows at the cells as they stand. The shift
    is drawn freely, and then moved by a regression until each period's mean is as published.
    """
    precision, slopes = _normal_equations(draws, window, residuals, volatility)
    weights = window.averages[:, window.cells]
    right_sides = np.empty((*slopes.shape, 1 + len(weights)))
    right_sides[..., 0] = np.vecdot(np.linalg.cholesky(precision), noise[:, None]) - slopes
    right_sides[..., 1:] = weights.T
    shift, with_means = np.split(np.linalg.solve(precision, right_sides), [1], axis=2)
    missing = (window.values - draws.latent @ window.averages.T)[..., None] - weights @ shift
    return (shift + with_means @ np.linalg.solve(weights @ with_means, missing))[..., 0]
