"""Run the EM from two starting points, and keep each equation's higher mode."""

from dataclasses import fields, replace

import numpy as np

from map_em.arrays import Array
from map_em.options import Options
from map_em.spike_slab.design import Design
from map_em.spike_slab.em import DIVISOR, EXTRA_SQUARES, Mode, kernel_inputs, run_em
from map_em.spike_slab.subsets import LARGEST, likely_subsets, slab_ridge

#: The equations that get a second start, and the sets of each size that are tried for it.
EQUATIONS, WIDTH = 32, 16
#: A second mode must be higher by this much, in log density, to count as another one.
HIGHER = 1e-3


def highest_mode(
    design: Design,
    spike_rate: Array,
    options: Options,
    variance_prior: tuple[float, float] = (0.0, 0.0),
) -> Mode:
    """Return `run_em`'s mode, or the one near an equation's best set of columns if that is higher.

    From a cold start, a column that shares its evidence with collinear ones stays in the spike.
    """
    cold = run_em(design, spike_rate, options, variance_prior=variance_prior)
    if options.simple:  # its shared variance ties the equations together
        return cold
    restart = replace(options, initial_coefficients=_best_fits(design, spike_rate, options))
    warm = run_em(design, spike_rate, restart, variance_prior=variance_prior, warn=False)
    heights = [_log_density(design, mode, options, variance_prior) for mode in (cold, warm)]
    higher = warm.converged & (heights[1] > heights[0] + HIGHER)
    names = [field.name for field in fields(Mode)]
    return Mode(*(np.where(higher, getattr(warm, name), getattr(cold, name)) for name in names))


def _best_fits(design: Design, spike_rate: Array, options: Options) -> Array:
    """Return least squares on the likeliest set, in the equations that show most sign of one."""
    size, ridge = design.cross.shape[1], slab_ridge(options.slab_rate)
    gram, start = design.gram + ridge * np.eye(size), np.zeros(design.cross.T.shape)
    signs = np.abs(design.cross).max(axis=1) / np.sqrt(design.totals) / spike_rate
    log_prior = np.arange(LARGEST + 1) * (np.log(ridge) / 2 - np.log(size))
    for equation in np.argsort(-signs, kind="stable")[:EQUATIONS]:
        cross, total = design.cross[equation], design.totals[equation]
        best = likely_subsets(gram, cross, total, design.n_obs / 2, log_prior, (WIDTH, WIDTH))[0][0]
        best = best[best >= 0]
        start[best, equation] = np.linalg.solve(gram[np.ix_(best, best)], cross[best])
    return start


def _log_density(
    design: Design, mode: Mode, options: Options, variance_prior: tuple[float, float]
) -> Array:
    """Return what the EM climbs, by equation."""
    shared = kernel_inputs(design, mode.spike_rate, options, variance_prior)[2]
    values, theta, count = mode.coefficients, mode.theta, design.n_series
    used = values.any(axis=1)
    errors = design.response - design.regressors[:, used] @ values[used]
    squares = np.einsum("ti,ti->i", errors, errors) + shared[EXTRA_SQUARES]
    mixture = np.logaddexp(
        np.log(theta * options.slab_rate) - options.slab_rate * np.abs(values[used]),
        np.log((1 - theta) * mode.spike_rate) - mode.spike_rate * np.abs(values[used]),
    )
    at_zero = np.log(theta * options.slab_rate + (1 - theta) * mode.spike_rate)
    return (
        -(shared[DIVISOR] * np.log(mode.variance) + squares / mode.variance) / 2
        + mixture.sum(axis=0)
        + (~used).sum() * at_zero
        + (options.filled("prior_a", count) - 1) * np.log(theta)
        + (options.filled("prior_b", count, count) - 1) * np.log1p(-theta)
    )
