"""Compiled updates that leave the spike-and-slab posterior unchanged.

With its indicator summed out, a coefficient's full conditional is a mixture of four truncated
normals: spike or slab, positive or negative.
"""

import math

import numpy as np
import scipy.linalg  # noqa: F401  (Numba multiplies with its BLAS, whose threads must be limited)

from map_em.arrays import Array
from map_em.compiled import kernel, loop
from map_em.spike_slab.prior import spike_log_odds
from pm_bvecm.posterior.spike_slab.jumps import (
    HALF_ROWS,
    PRIOR_A,
    PRIOR_B,
    SCALE,
    SHAPE,
    SLAB_RATE,
    SPIKE_RATE,
    jump,
)

#: Coefficients whose gradients, in all equations, come from one matrix product.
BLOCK = 64


@loop
def _log_mass(mean: float) -> float:
    """Return log of ``exp(mean^2 / 2) * P(N(mean, 1) > 0)``."""
    if mean > -30.0:
        return 0.5 * mean * mean + math.log(0.5 * math.erfc(-mean / math.sqrt(2.0)))
    series = 1.0 - 1.0 / mean**2 + 3.0 / mean**4 - 15.0 / mean**6
    return math.log(series / (-mean * math.sqrt(2.0 * math.pi)))


@loop
def _positive_normal(rng: np.random.Generator, mean: float) -> float:
    """Draw from N(mean, 1) cut at zero; in the tail by exponential rejection (Robert, 1995)."""
    if mean > 0.0:
        while True:
            value = mean + rng.standard_normal()
            if value > 0.0:
                return value
    rate = 0.5 * (math.sqrt(mean * mean + 4.0) - mean)
    while True:
        value = rng.standard_exponential() / rate
        if 2.0 * rng.standard_exponential() > (value - mean - rate) ** 2:
            return value


@loop
def _draw_coefficient(
    rng: np.random.Generator, score: float, spike: float, slab: float, log_odds: float
) -> tuple[float, bool]:
    """Draw a coefficient and its indicator. All arguments are in units of the standard error."""
    first, second = _log_mass(score - spike), _log_mass(-score - spike)
    third, fourth = log_odds + _log_mass(score - slab), log_odds + _log_mass(-score - slab)
    top = max(max(first, second), max(third, fourth))
    first = math.exp(first - top)
    second = first + math.exp(second - top)
    third = second + math.exp(third - top)
    pick = rng.random() * (third + math.exp(fourth - top))
    in_slab = pick >= second
    sign = 1.0 if pick < first or second <= pick < third else -1.0
    return sign * _positive_normal(rng, sign * score - (slab if in_slab else spike)), in_slab


@loop
def _draw_quickly(
    rng: np.random.Generator, score: float, spike: float, slab: float, odds: float
) -> tuple[float, bool]:
    """Do as `_draw_coefficient` by rejection, which is quicker for a weak score and a narrow spike.

    The envelope leaves out the likelihood's curvature in the spike, and the prior's in the slab.
    """
    up = 1.0 / (spike - score)
    both = up + 1.0 / (spike + score)
    total = both + odds * math.sqrt(2.0 * math.pi) * math.exp(0.5 * score * score)
    while True:
        pick = rng.random() * total
        if pick < both:
            value = rng.standard_exponential() * (up if pick < up else up - both)
            if 2.0 * rng.standard_exponential() > value * value:
                return value, False
        else:
            value = score + rng.standard_normal()
            if rng.standard_exponential() > slab * abs(value):
                return value, True


@loop
def _sweep(
    rng: np.random.Generator,
    gram: Array,
    values: Array,
    gradient: Array,
    in_slab: Array,
    theta: float,
    variance: float,
    row: Array,
) -> float:
    """Draw a block of one equation's coefficients in turn, and return the change in its squares.

    ``gradient`` is the block's cross products with the errors.
    """
    log_odds = -spike_log_odds(theta, row[SPIKE_RATE], row[SLAB_RATE])
    odds, added = math.exp(log_odds), 0.0
    for index in range(len(values)):
        error = math.sqrt(variance / gram[index, index])
        score = (gradient[index] / gram[index, index] + values[index]) / error
        spike, slab = row[SPIKE_RATE] * error, row[SLAB_RATE] * error
        if abs(score) + 1.0 < min(spike, 10.0) and slab < 0.2:
            value, in_slab[index] = _draw_quickly(rng, score, spike, slab, odds)
        else:
            value, in_slab[index] = _draw_coefficient(rng, score, spike, slab, log_odds)
        change = value * error - values[index]
        added += change * (change * gram[index, index] - 2.0 * gradient[index])
        values[index] += change
        for other in range(len(gradient)):
            gradient[other] -= change * gram[index, other]
    return added


@kernel
def run_sweeps(
    rng: np.random.Generator,
    gram: Array,
    cross: Array,
    start: Array,
    start_theta: Array,
    start_variance: Array,
    start_squares: Array,
    table: Array,
    guide_gram: Array,
    guide_cross: Array,
    log_prior: Array,
    sets: Array,
    chances: Array,
    sweeps: int,
    simple: bool,
) -> tuple[Array, Array, Array]:
    """Return coefficients, theta and the variance, by sweep and equation. This advances ``rng``.

    If ``simple``, theta is held and the variance is shared.
    """
    count, size = cross.shape
    draws = np.empty((sweeps, count, size))
    thetas, variances = np.empty((sweeps, count)), np.empty((sweeps, count))
    values, theta, variance = start.copy(), start_theta.copy(), start_variance.copy()
    squares, in_slab = start_squares.copy(), np.empty((count, size), np.bool_)
    for sweep in range(sweeps):
        # Among many series the jumps matter most, and the blocks take turns. The first sweep of a
        # call covers them all, since it does not yet know which coefficients are in the slab.
        turns = 2 if sweep and size > 2 * BLOCK else 1
        for first in range(sweep % turns * BLOCK, size, turns * BLOCK):
            last = min(first + BLOCK, size)
            block, gradients = gram[first:last, first:last].copy(), values @ gram[first:last].T
            for one in range(count):
                gradient = gradients[one]
                for index in range(first, last):
                    gradient[index - first] = cross[one, index] - gradient[index - first]
                now, flags = values[one, first:last], in_slab[one, first:last]
                squares[one] += _sweep(
                    rng, block, now, gradient, flags, theta[one], variance[one], table[one]
                )
        for one in range(count):
            row = table[one]
            guide = guide_gram, guide_cross[one], log_prior[one], sets[one], chances[one]
            regression = gram, cross[one], row
            included, squares[one] = jump(
                rng,
                regression,
                guide,
                values[one],
                in_slab[one],
                squares[one],
                variance[one],
                simple,
            )
            if not simple:
                slab = rng.standard_gamma(row[PRIOR_A] + included)
                theta[one] = slab / (slab + rng.standard_gamma(row[PRIOR_B] + size - included))
                variance[one] = (row[SCALE] + 0.5 * squares[one]) / rng.standard_gamma(row[SHAPE])
        if simple:
            shape = table[0, SHAPE] + (count - 1) * table[0, HALF_ROWS]
            variance[:] = (table[0, SCALE] + 0.5 * squares.sum()) / rng.standard_gamma(shape)
        for one in range(count):
            thetas[sweep, one], variances[sweep, one] = theta[one], variance[one]
            for index in range(size):
                draws[sweep, one, index] = values[one, index]
    return draws, thetas, variances
