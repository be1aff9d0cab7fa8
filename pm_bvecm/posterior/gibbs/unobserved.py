"""Draws of the cells that were not observed, given all parameters.

The model's data has a first guess in those cells, and a draw is a *shift* of the levels from it.
Everything that the model explains or regresses on is linear in that shift. So given the weights and
the factors it is normal, and its precision is banded when the cells are sorted by time.
"""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel
from map_em.loops import dot, multiply
from map_em.vecm.system import SPANS, running_averages
from pm_bvecm.posterior.gibbs.short_run import ShortRun
from pm_bvecm.posterior.normals import draw_banded

#: What a cell does through the averages is followed for this many rows. The rest is negligible.
REACH = 3 * SPANS[-1]


class Quadratic(NamedTuple):
    """Minus a normal log density, by its second and first derivatives at the present values."""

    precision: Array
    slopes: Array


def shifted(shift: Array, order: int, *, long: bool) -> tuple[Array, Array]:
    """Return what a ``shift`` (draw, row, series) adds to the changes, and to the past ones.

    The second is shaped (draw, lag, time, series), has the averages after the lags if ``long``, and
    ends with one more row: that which acts on the future.
    """
    changes = np.diff(shift, axis=1)
    count = shift.shape[1] - order
    past = [changes[:, order - lag :][:, :count] for lag in range(1, order + 1)]
    if long:
        averages = running_averages(changes.swapaxes(0, 1), np.zeros(()))
        past += list(averages[:, order:].swapaxes(1, 2))
    shape = len(past), len(shift), count, shift.shape[2]
    return changes[:, order:], np.reshape(past, shape).swapaxes(0, 1)


@kernel
def _normal_equations(
    response: Array, shocks: Array, weights: Array, starts: Array, series: Array, width: int
) -> tuple[Array, Array]:
    """Return the cells' precision as a lower band, and the slope of half the weighted squares.

    The shocks and their weights are flattened by time, and so is each series' ``response``. A
    cell's begins at its place in ``starts``.
    """
    band = np.zeros((width, len(starts)))
    slopes = np.empty(len(starts))
    for cell in range(len(starts)):
        first = starts[cell]
        weighted = np.empty(min(response.shape[1], len(shocks) - first))
        multiply(response[series[cell]], weights[first:], weighted)
        slopes[cell] = dot(weighted, shocks[first:])
        for other in range(cell, min(cell + width, len(starts))):
            band[other - cell, cell] = dot(
                weighted[starts[other] - first :], response[series[other]]
            )
    return band, slopes


def _with_paired(response: Array) -> Array:
    """Append to each series' ``response`` (series, row, shock) that to a paired move."""
    now, a_row_later = (np.pad(response, [(0, 0), rows, (0, 0)]) for rows in [(0, 1), (1, 0)])
    return np.concatenate([now, now - a_row_later])


def _step(
    rng: np.random.Generator,
    free: Array,
    paired: Array,
    effects: Array,
    first_levels: Quadratic,
    shocks: Array,
    weights: Array,
    first_changes: Array,
) -> Array:
    """Return a step (row, series) for one chain and a group of series. The flags are as in `Gaps`.

    ``effects`` (series, row, shock) are those of a unit shift on its own row and later ones. The
    model has no ``shocks`` for the first rows, whose ``first_changes`` are standard normal. The
    cells of the very first row have the prior ``first_levels``.
    """
    rows, series = np.nonzero(free)
    size = free.shape[1]
    walk = np.stack([np.eye(size), -np.eye(size)], axis=1)
    if paired.any():
        effects, walk = _with_paired(effects), _with_paired(walk)
    kinds = series + size * paired[free]
    width = int((np.searchsorted(rows, rows + effects.shape[1]) - np.arange(len(rows))).max())

    def equations(
        response: Array, values: Array, weights: Array, first: int
    ) -> tuple[Array, Array]:
        padding = (first, len(free) - first - len(values)), (0, 0)
        flat = (np.pad(x, padding).ravel() for x in (values, weights))
        by_kind = response.reshape(len(response), -1)
        return _normal_equations(by_kind, *flat, rows * size, kinds, width)

    band, slopes = equations(effects, shocks, weights, len(first_changes) + 1)
    band_of_changes, slopes_of_changes = equations(
        walk, first_changes, np.ones_like(first_changes), 1
    )
    band += band_of_changes
    slopes += slopes_of_changes
    later, earlier = np.tril_indices(len(first_levels.slopes))  # those cells come first
    band[later - earlier, earlier] += first_levels.precision[later, earlier]
    slopes[: len(first_levels.slopes)] += first_levels.slopes

    step = np.zeros(free.shape)
    step[free] = draw_banded(rng, band, -slopes)
    step[1:] -= (step * paired)[:-1]
    return step


def _effects_on_errors(pi: Array, slopes: Array, order: int) -> Array:
    """Return those of a unit shift, by series, row and error.

    ``pi`` goes from series to equation, and so do the ``slopes`` of each lag and of any averages.
    """
    size, long = len(pi), len(slopes) > order
    impulse = np.zeros((1, 2 * order + 3 + REACH * long, 1))
    impulse[0, order + 1] = 1
    changes, past = (x[0, ..., 0] for x in shifted(impulse, order, long=long))
    effects = changes[:, None, None] * np.eye(size) - np.einsum("lt,lij->tij", past[:, :-1], slopes)
    effects[1] -= pi
    return effects.swapaxes(0, 1)


def redraw(
    rng: np.random.Generator,
    spec: ShortRun,
    shift: Array,
    blocks: list[Array],
    dynamics: tuple[Array, Array, Array],
    shocks: Array,
    weights: Array,
) -> None:
    """Draw each chain's standardised ``shift`` anew, in place. With own lags, blocks go apart."""
    gaps, lags = spec.gaps, spec.system.lags
    assert gaps is not None
    first_rows = spec.system.panel[: lags.order + 1] / spec.scale + shift[:, : lags.order + 1]
    first_changes = np.diff(first_rows, axis=1) - gaps.drift / spec.scale
    for group in [np.arange(spec.system.n_series)] if lags.full else blocks:
        free = gaps.free[:, group]
        if not free.any():
            continue
        paired = gaps.paired[:, group]
        within = np.ix_(group, group)
        for chain in range(len(shift)):
            pi, slopes, whiten = (x[chain] for x in dynamics)
            slopes = slopes if lags.full else slopes[:, group] * np.eye(len(group))
            effects = _effects_on_errors(pi[within], slopes, lags.order) @ whiten[within]
            given = (x[chain][:, group] for x in (shocks, weights, first_changes))
            prior = _first_levels(spec, shift[chain, 0], group[free[0]])
            shift[chain][:, group] += _step(rng, free, paired, effects, prior, *given)


def step_of_one_series(
    rng: np.random.Generator,
    unobserved: Array,
    levels: Array,
    *,
    speed: float,
    own_lags: Array,
    errors: Array,
    precisions: Array,
    first_level: tuple[float, float],
) -> Array:
    """Return a step for the ``unobserved`` rows of ``levels`` that follow an autoregression.

    Its ``errors`` have these ``precisions``. If the first level is unobserved, its prior is normal
    with the given mean and deviation.
    """
    order = len(own_lags)
    mean, sd = first_level
    effects = _effects_on_errors(np.full((1, 1), -speed), own_lags[:, None, None], order)
    first = levels[:1][unobserved[:1]]
    prior = Quadratic(np.eye(len(first)) / sd**2, (first - mean) / sd**2)
    columns = (x[:, None] for x in (errors, precisions, np.diff(levels[: order + 1])))
    free = unobserved[:, None]
    return _step(rng, free, np.zeros_like(free), effects, prior, *columns)[free]


def _first_levels(spec: ShortRun, first_shift: Array, series: Array) -> Quadratic:
    """Return the prior of some late ``series`` in the first row, given the other late ones."""
    gaps = spec.gaps
    assert gaps is not None
    scale = spec.scale[gaps.late]
    places = np.searchsorted(gaps.late, series)
    precision = gaps.first_precision * np.outer(scale, scale)
    away = (spec.system.panel[0, gaps.late] - gaps.first_mean) / scale + first_shift[gaps.late]
    return Quadratic(precision[np.ix_(places, places)], precision[places] @ away)
