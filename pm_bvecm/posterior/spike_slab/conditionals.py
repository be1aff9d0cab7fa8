"""Compiled updates that leave the spike-and-slab posterior unchanged.

With its indicator summed out, a coefficient's full conditional is a mixture of four truncated
normals: spike or slab, positive or negative. ``gradient`` is as in `map_em.spike_slab.lasso`.
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop
from map_em.spike_slab.lasso import move, solve_block
from map_em.spike_slab.prior import intersection, spike_log_odds

# Columns of the table that holds one row for each equation.
TOTAL, SPIKE_RATE, SLAB_RATE, PRIOR_A, PRIOR_B, SHAPE, SCALE = range(7)
#: Leading columns that slide at every sweep, and the most coefficients that move with one.
SLIDES, MAX_BLOCK = 8, 30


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
def _slab_log_odds(theta: float, row: Array) -> float:
    return -spike_log_odds(theta, row[SPIKE_RATE], row[SLAB_RATE])


@loop
def _sweep(
    rng: np.random.Generator,
    gram: Array,
    values: Array,
    gradient: Array,
    theta: float,
    variance: float,
    row: Array,
) -> int:
    """Draw every coefficient in turn, and return how many fell in the slab."""
    log_odds = _slab_log_odds(theta, row)
    included = 0
    for index in range(len(values)):
        error = math.sqrt(variance / gram[index, index])
        score = (gradient[index] / gram[index, index] + values[index]) / error
        value, in_slab = _draw_coefficient(
            rng, score, row[SPIKE_RATE] * error, row[SLAB_RATE] * error, log_odds
        )
        move(gram, values, gradient, index, value * error)
        included += in_slab
    return included


@loop
def _log_prior(value: float, theta: float, row: Array) -> float:
    return np.logaddexp(
        math.log(theta * row[SLAB_RATE]) - row[SLAB_RATE] * abs(value),
        math.log((1.0 - theta) * row[SPIKE_RATE]) - row[SPIKE_RATE] * abs(value),
    )


@loop
def _swap(
    rng: np.random.Generator,
    gram: Array,
    values: Array,
    gradient: Array,
    variance: float,
    large: Array,
) -> None:
    """Propose that a large coefficient trade places with another. The prior does not mind."""
    slot, other = int(rng.random() * len(large)), int(rng.random() * len(values))
    one = large[slot]
    sign = 1.0 if gram[one, other] >= 0.0 else -1.0
    step = sign * values[other] - values[one]  # the other moves by -sign * step
    slope = gradient[one] - sign * gradient[other]
    curvature = gram[one, one] + gram[other, other] - 2.0 * abs(gram[one, other])
    gain = (step * slope - 0.5 * step * step * curvature) / variance
    if one != other and gain > -rng.standard_exponential():
        before = values[one]
        move(gram, values, gradient, one, sign * values[other])
        move(gram, values, gradient, other, sign * before)
        if not (large == other).any():
            large[slot] = other


@loop
def _slide(
    rng: np.random.Generator,
    gram: Array,
    values: Array,
    gradient: Array,
    theta: float,
    variance: float,
    row: Array,
    index: int,
    line: float,
) -> None:
    """Redraw one coefficient while the other large ones move to make up for it.

    Along that ridge the proposal is the exact conditional but for the others' prior, which is
    nearly flat. They must stay large, so that the reverse move is along the same ridge.
    """
    flags = np.abs(values) > line
    flags[index] = False
    others = np.nonzero(flags)[0]
    ratios = gram[index][others]
    if not 0 < len(others) <= MAX_BLOCK or not solve_block(gram, others, ratios):
        return
    curvature, slope = gram[index, index], gradient[index]
    for slot, other in enumerate(others):
        curvature -= ratios[slot] * gram[index, other]
        slope -= ratios[slot] * gradient[other]
    if curvature <= 1e-10 * gram[index, index]:
        return
    error = math.sqrt(variance / curvature)
    score = (slope / curvature + values[index]) / error
    spike, slab = row[SPIKE_RATE] * error, row[SLAB_RATE] * error
    value = error * _draw_coefficient(rng, score, spike, slab, _slab_log_odds(theta, row))[0]
    step, gain = value - values[index], 0.0
    for slot, other in enumerate(others):
        moved = values[other] - ratios[slot] * step
        if abs(moved) <= line:
            return
        gain += _log_prior(moved, theta, row) - _log_prior(values[other], theta, row)
    if gain > -rng.standard_exponential():
        move(gram, values, gradient, index, value)
        for slot, other in enumerate(others):
            move(gram, values, gradient, other, values[other] - ratios[slot] * step)


@loop
def _joint_moves(
    rng: np.random.Generator,
    gram: Array,
    values: Array,
    gradient: Array,
    theta: float,
    variance: float,
    row: Array,
) -> None:
    """Make the Metropolis moves that single-site draws need between collinear columns."""
    line = intersection(theta, row[SPIKE_RATE], row[SLAB_RATE])
    large = np.nonzero(np.abs(values) > line)[0]
    if len(large):  # both moves keep at least one, and a swap keeps their number
        for _ in range(len(values)):
            _swap(rng, gram, values, gradient, variance, large)
        for turn in range(min(len(values), 2 * SLIDES)):
            # The basis starts with its strongest columns; the rest take turns at random.
            in_order = turn < SLIDES or len(values) <= 2 * SLIDES
            index = turn if in_order else int(rng.random() * len(values))
            _slide(rng, gram, values, gradient, theta, variance, row, index, line)


@kernel(("float64", 3), ("float64", 2), ("float64", 2), ("float64", 2))
def run_sweeps(
    rng: np.random.Generator,
    gram: Array,
    cross: Array,
    start: Array,
    gradients: Array,
    thetas: Array,
    variances: Array,
    table: Array,
    sweeps: int,
    hierarchical: bool,
) -> tuple[Array, Array, Array, Array]:
    """Return coefficients, theta, variance and residual squares, by sweep and equation.

    Unless ``hierarchical``, theta and the variance are held. This advances ``rng``.
    """
    count, size = cross.shape
    draws, theta_draws = np.empty((sweeps, count, size)), np.empty((sweeps, count))
    variance_draws, square_draws = np.empty((sweeps, count)), np.empty((sweeps, count))
    for equation in range(count):
        values, gradient, row = start[equation].copy(), gradients[equation].copy(), table[equation]
        theta, variance = thetas[equation], variances[equation]
        for sweep in range(sweeps):
            _joint_moves(rng, gram, values, gradient, theta, variance, row)
            included = _sweep(rng, gram, values, gradient, theta, variance, row)
            squares = row[TOTAL]
            for index in range(size):
                squares -= values[index] * (cross[equation, index] + gradient[index])
                draws[sweep, equation, index] = values[index]
            if hierarchical:
                slab = rng.standard_gamma(row[PRIOR_A] + included)
                theta = slab / (slab + rng.standard_gamma(row[PRIOR_B] + size - included))
                variance = (row[SCALE] + 0.5 * squares) / rng.standard_gamma(row[SHAPE])
            theta_draws[sweep, equation], variance_draws[sweep, equation] = theta, variance
            square_draws[sweep, equation] = squares
    return draws, theta_draws, variance_draws, square_draws
