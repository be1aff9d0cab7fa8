"""The spread test: a Bayes factor for "this spread reverts".

A candidate is a plane of two combinations of series, u and v, with uncorrelated changes. Its spread
is s = cos(t) u + sin(t) v, and q is the combination at right angles to it. The two models are

    random walk:  ds = drift + lags + e           dq = others + e'
    relation:     ds = -k (s - mean) + lags + e   dq = others + a s + e'

with changes made uniform by `standardise`. "others" are ds, the lags of both combinations, and a
drift, a trend and v's level, which take up growth. The priors are:

* The speed k is log-uniform, from 1 down to a half-life of an eighth of the sample. It is never
  negative, so an explosive spread is evidence against a relation.
* The first value of the spread is a draw from its stationary law. A series that merely slows down
  on its way to a level that it never reached is therefore no relation.
* The pull a is normal, with a standard deviation in proportion to k. It can add to the evidence
  that the spread reverts, but never stand in for it.
* The angle t is 0, or for a pair a mixture of a uniform and a normal around the angle at which
  both series bring the same volatility. All angles together give no more evidence than u does.
* Lags are normal. Each model takes its best of: none, small ones, and those that the panel needs.

Speed and angle are summed over grids, and the other coefficients are integrated exactly.
"""

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.moments import DU, DV, ONE, U, V, lag_models, moments
from map_em.compiled import inlined, loop
from map_em.loops import exp, log

#: The slowest speed times the number of rows, and the ratio of neighbouring speeds.
SLOWEST, SPEED_RATIO = 5.5, 1.5
#: The prior standard deviation of the drift of a random walk that has one, in units of a shock.
DRIFT_SD = 0.5
#: The standard deviation of the angle between a likely pair's spread and its calmest difference.
ANGLE_SD = 0.25
ANGLES = 21
#: The pull on other series may add at most this multiple of the evidence that the spread reverts.
MOST_SUPPORT = 2.5
#: The rows of a grid of angles. Its last column is the angle 0.
COS, SIN, LOG_MASS = range(3)
#: A pair's grid is filled up with the angle 0 to a whole number of vectors.
_COLUMNS = 8 * (ANGLES // 8 + 1)


@inlined
def _block(gram: Array, first: int, second: int) -> tuple[float, float, float, float]:
    """Return the cross products of a variable and the next with another and its next."""
    return (
        gram[first, second],
        gram[first, second + 1],
        gram[first + 1, second],
        gram[first + 1, second + 1],
    )


@inlined
def _rotated(block: tuple, a: float, b: float, c: float, d: float) -> float:
    """Return the cross product of the mixtures (a, b) and (c, d) of a `_block`'s variables."""
    return a * (c * block[0] + d * block[1]) + b * (c * block[2] + d * block[3])


@loop
def _reversion(
    grams: Array, volumes: Array, grid: Array, n_obs: int, start: float, speeds: Array
) -> Array:
    """Return the log Bayes factor of the equation for ds, by speed and angle.

    ``start`` is the variance of the first change, or 0 in a model without constants.
    """
    size = grid.shape[1]
    best, walk = np.full((len(speeds), size), -1e300), np.full(size, -1e300)
    # By angle: the products of ds, s and the constant over ds's own; and the walks' likelihoods.
    work = np.empty((7, size))
    for model in range(len(grams)):
        gram, volume = grams[model], volumes[model]
        moves, both, places = _block(gram, DU, DU), _block(gram, DU, U), _block(gram, U, U)
        du, dv, u, v, cc = gram[DU, ONE], gram[DV, ONE], gram[U, ONE], gram[V, ONE], gram[ONE, ONE]
        drift_cost = log(1.0 + cc * DRIFT_SD**2)
        for point in range(size):
            cos, sin = grid[COS, point], grid[SIN, point]
            inverse = 1.0 / max(_rotated(moves, cos, sin, cos, sin), 1e-9)
            work[0, point], work[1, point] = inverse, cos * du + sin * dv
            work[2, point] = cos * u + sin * v
            work[3, point] = _rotated(both, cos, sin, cos, sin) * inverse
            work[4, point] = _rotated(places, cos, sin, cos, sin) * inverse
        for point in range(size):
            left = max(1.0 - work[1, point] ** 2 * work[0, point] / (cc + DRIFT_SD**-2), 1e-12)
            work[5, point] = 0.5 * (n_obs * log(work[0, point]) - volume)
            work[6, point] = -0.5 * (n_obs * log(left) + drift_cost) if start > 0 else 0.0
        for point in range(size):
            drifting = work[6, point]
            either = max(drifting, 0.0) + log(0.5 + 0.5 * exp(-min(abs(drifting), 100.0)))
            walk[point] = max(walk[point], work[5, point] + either)
        for index in range(len(speeds)):
            speed, found = speeds[index], best[index]
            spread = start * speed / (2.0 - speed) * n_obs
            for point in range(size):
                offset = spread * work[0, point]  # the prior variance of k times the mean
                volume_ratio, mean = 1.0 + cc * offset, work[1, point] + speed * work[2, point]
                left = 1.0 + speed * (2.0 * work[3, point] + speed * work[4, point])
                left -= mean * mean * offset * work[0, point] / volume_ratio
                misfit = n_obs * log(max(left, 1e-12)) + log(volume_ratio)
                found[point] = max(found[point], work[5, point] - 0.5 * misfit)
    for index in range(len(speeds)):
        for point in range(size):
            best[index, point] -= walk[point]
    return best


@loop
def _support(
    grams: Array, volumes: Array, grid: Array, n_obs: int, pull: float, others: int, speeds: Array
) -> Array:
    """Return the log Bayes factor of the equation for dq given ds, by speed and angle.

    ``pull`` is the prior ratio of a to k, shared among the ``others`` directions that v beat.
    """
    size = grid.shape[1]
    best, walk = np.full((len(speeds), size), -1e300), np.full(size, -1e300)
    # By angle: what s explains of dq, and s's own product, over ds's; and the walk's likelihood.
    work = np.empty((3, size))
    for model in range(len(grams)):
        gram, volume = grams[model], volumes[model]
        moves, both, places = _block(gram, DU, DU), _block(gram, DU, U), _block(gram, U, U)
        for point in range(size):
            cos, sin = grid[COS, point], grid[SIN, point]
            inverse = 1.0 / max(_rotated(moves, cos, sin, cos, sin), 1e-9)
            shared = _rotated(moves, -sin, cos, cos, sin) * inverse
            a, b = -sin - shared * cos, cos - shared * sin
            qq = max(_rotated(moves, a, b, a, b), 1e-9)
            work[0, point] = _rotated(both, a, b, cos, sin) ** 2 * inverse / qq
            work[1, point] = max(_rotated(places, cos, sin, cos, sin), 0.0) * inverse
            work[2, point] = -0.5 * (n_obs * log(qq) + volume)
        for point in range(size):
            walk[point] = max(walk[point], work[2, point])
        for index in range(len(speeds)):
            variance, found = (pull * speeds[index]) ** 2 / others * n_obs, best[index]
            for point in range(size):
                volume_ratio = 1.0 + work[1, point] * variance
                left = max(1.0 - work[0, point] * variance / volume_ratio, 1e-12)
                misfit = n_obs * log(left) + others * log(volume_ratio)
                found[point] = max(found[point], work[2, point] - 0.5 * misfit)
    for index in range(len(speeds)):
        for point in range(size):
            best[index, point] -= walk[point]
    return best


@loop
def _only_u(columns: int) -> Array:
    """Return a grid that has the angle 0 in every column."""
    grid = np.zeros((3, columns))
    for point in range(columns):
        grid[COS, point] = 1.0
    return grid


@loop
def _angles(
    gram: Array, n_obs: int, centred: bool, likely: float, expected: float, refund: float
) -> Array:
    """Return a pair's grid: angles, and their log prior masses raised by ``refund``.

    It spans the half circle, and is finest around the direction in which the levels vary least.
    """
    uu, uv, vv = gram[U, U], gram[U, V], gram[V, V]
    if centred:
        on_u, on_v = gram[U, ONE] / gram[ONE, ONE], gram[V, ONE] / gram[ONE, ONE]
        uu, uv, vv = uu - on_u * gram[U, ONE], uv - on_u * gram[V, ONE], vv - on_v * gram[V, ONE]
    centre, gap = 0.5 * np.arctan2(-2.0 * uv, vv - uu), np.hypot(vv - uu, 2.0 * uv) + 1e-150
    least = max(0.5 * (uu + vv - gap), 1e-12 * gap)
    width = min(4.0 * least / (n_obs * np.sqrt(gap)), 0.2)  # about two standard errors
    step, grid = 2.0 * np.arcsinh(0.5 * np.pi / width) / ANGLES, _only_u(_COLUMNS)
    growth, rising = np.exp(step), np.exp(-(ANGLES // 2) * step)
    for point in range(ANGLES):
        sinh, cosh = 0.5 * (rising - 1.0 / rising), 0.5 * (rising + 1.0 / rising)
        angle, rising = centre + width * sinh, rising * growth
        distance = (angle - expected - np.pi * np.rint((angle - expected) / np.pi)) / ANGLE_SD
        density = likely * np.exp(-0.5 * distance**2) / (np.sqrt(2.0 * np.pi) * ANGLE_SD)
        grid[COS, point], grid[SIN, point] = np.cos(angle), np.sin(angle)
        grid[LOG_MASS, point] = (density + (1.0 - likely) / np.pi) * width * cosh * step
    for point in range(_COLUMNS):
        grid[LOG_MASS, point] = log(grid[LOG_MASS, point]) + refund if point < ANGLES else -1e300
    return grid


@loop
def _log_mean(values: Array, log_masses: Array) -> float:
    """Return the log of a mean over speeds and a sum over the last angles, with these masses."""
    width, highest, result = len(log_masses), -1e300, 0.0
    terms = np.empty(len(values) * width)  # flat, since a row is too short for vector instructions
    for index in range(len(values)):
        row, target = values[index, values.shape[1] - width :], terms[index * width :]
        for point in range(width):
            target[point] = row[point] + log_masses[point]
            highest = max(highest, target[point])
    for place in range(len(terms)):
        result += exp(max(terms[place] - highest, -100.0))
    return highest + np.log(result / len(values))


@loop
def speed_grid(n_obs: int) -> Array:
    """Return the speeds that are summed over."""
    speeds = np.empty(1 + max(0, int(np.log(n_obs / SLOWEST) / np.log(SPEED_RATIO))))
    for index in range(len(speeds)):
        speeds[index] = SPEED_RATIO ** -float(index)
    return speeds


@loop
def log_bayes_factor(
    changes: Array,
    levels: Array,
    order: int,
    centred: bool,
    size: int,
    likeness: float,
    expected: float,
    refund: float,
    speeds: Array,
    reach: Array,
) -> tuple[float, float]:
    """Return the evidence for a relation among ``size`` series, in a plane of (1 or 2, time).

    The second result is the evidence from u's own equation alone.
    For a pair, ``likeness`` is the absolute correlation of its changes, and ``expected`` is the
    angle at which both series bring the same volatility to the spread. ``refund`` is taken off what
    the search for the angle costs. The last two are from `speed_grid` and `volatility_reach`.
    """
    axes, n_obs = changes.shape
    n_lags = max(order, min(3, n_obs // 150 + 1))
    whole, start = moments(changes, levels, n_lags, centred, reach)
    if not whole[DU, DU] > 1e-6:
        return -np.inf, -np.inf
    grams, volumes = lag_models(whole, axes, n_lags, order, centred)
    if size == 2:
        likely = 0.9 * min(1.0, 2.0 * likeness)
        grid = _angles(grams[0, -1], n_obs, centred, likely, expected, refund)
        # If one of the two series does all the adjusting, this is the pull on their sum.
        pull = max(np.sqrt(max(1.0 - likeness, 0.0) / (1.0 + likeness)), 0.3)
    else:
        grid, pull = _only_u(1), 1.0
    evidence = _reversion(grams[0], volumes[0], grid, n_obs, start * centred, speeds)
    alone = _log_mean(evidence, np.zeros(1))
    if size == 1:
        return alone, alone
    # u and v are each made uniform by their own volatility, so only u is exactly a spread.
    excess = max(_log_mean(evidence, grid[LOG_MASS]) - alone, 0.0) if size == 2 else 0.0
    support = _support(grams[1], volumes[1], grid, n_obs, pull, size - 1, speeds)
    for index in range(len(speeds)):
        for point in range(grid.shape[1]):
            own = evidence[index, point] - excess
            evidence[index, point] = own + min(support[index, point], MOST_SUPPORT * max(own, 0.0))
    return _log_mean(evidence, grid[LOG_MASS]), alone
