"""The one test that every candidate takes: a Bayes factor for "this spread reverts".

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
  both series bring the same volatility.
* Lags are normal. Each model takes its best of: none, small ones, and those that the panel needs.

Speed and angle are summed over grids, and the other coefficients are integrated exactly.
"""

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.volatility import standardise
from map_em.compiled import loop

#: The slowest speed times the number of rows, and the ratio of neighbouring speeds.
SLOWEST, SPEED_RATIO = 5.5, 1.5
#: Prior standard deviations, in units of a shock: of a lag that the data asked for, of the first
#: lag otherwise (lag n has 1/n of it), and of the drift of a random walk that has one.
CHOSEN_LAG_SD, SPARE_LAG_SD, DRIFT_SD = 1.0, 0.2, 0.5
#: The standard deviation of the angle between a likely pair's spread and its calmest difference.
ANGLE_SD = 0.25
ANGLES = 21
#: The pull on other series may add at most this multiple of the evidence that the spread reverts.
MOST_SUPPORT = 2.5
#: The rows of a plane's regression, which the lags follow.
DU, DV, U, V, ONE, TREND, FIRST_LAG = range(7)


@loop
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for row in range(len(left)):
        total += left[row] * right[row]
    return total


@loop
def _sweep(gram: Array, index: int, ridge: float) -> None:
    """Regress the earlier variables on variable ``index``, under a normal prior."""
    pivot = gram[index, index] + ridge
    for row in range(index):
        ratio = gram[row, index] / pivot
        for column in range(index):
            gram[row, column] -= ratio * gram[index, column]


@loop
def _moments(
    changes: Array, levels: Array, order: int, centred: bool, exact: bool
) -> tuple[Array, float]:
    """Return a plane's cross products, and the variance of its first change."""
    size, n_obs = changes.shape
    n_lags = max(order, min(3, n_obs // 150 + 1))
    work, gain = np.zeros((FIRST_LAG + size * n_lags, n_obs)), np.empty((size, n_obs))
    for axis in range(size):
        standardise(changes[axis], work[DU + axis], gain[axis], exact and axis == 0)
        unit, start = gain[axis].sum() / gain[0].sum(), levels[axis, 0] if centred else 0.0
        mean = work[DU + axis].sum() / n_obs
        for row in range(n_obs):
            work[U + axis, row] = unit * gain[0, row] * (levels[axis, row] - start)
        for lag in range(n_lags):
            source, target = work[DU + axis], work[FIRST_LAG + lag * size + axis, lag + 1 :]
            for row in range(len(target)):
                target[row] = source[row] - mean
    typical, drift, variance = gain[0].sum() / n_obs, changes[0].sum() / n_obs, 0.0
    for row in range(n_obs):
        work[ONE, row] = gain[0, row] / typical
        work[TREND, row] = work[ONE, row] * (row / n_obs - 0.5)
        variance += (gain[0, row] * (changes[0, row] - drift)) ** 2 / n_obs
    gram = np.empty((len(work), len(work)))
    for row in range(len(work)):
        for column in range(row + 1):
            gram[row, column] = gram[column, row] = dot(work[row], work[column])
    return gram, variance / work[ONE, 0] ** 2


@loop
def _without_lags(
    gram: Array, size: int, used: int, spare_sd: float, order: int
) -> tuple[Array, float]:
    """Integrate the lags out. Returns what is left of ``gram``, and the log of the prior volume.

    Of the plane's ``size`` axes, the first ``used`` have lags. The first ``order`` lags are nearly
    free, and lag n after them has the prior deviation ``spare_sd`` / n.
    """
    gram, volume = gram.copy(), 0.0
    for index in range(len(gram) - 1, FIRST_LAG - 1, -1):
        lag = (index - FIRST_LAG) // size + 1
        deviation = CHOSEN_LAG_SD if lag <= order else spare_sd / lag
        if deviation > 0 and (index - FIRST_LAG) % size < used:
            volume += np.log1p(gram[index, index] * deviation**2)
            _sweep(gram, index, deviation**-2)
    return gram, volume


@loop
def _rotated(gram: Array, first: int, a: float, b: float, second: int, c: float, d: float) -> float:
    """Return the cross product of two mixtures, each of a variable and the next."""
    return a * (c * gram[first, second] + d * gram[first, second + 1]) + b * (
        c * gram[first + 1, second] + d * gram[first + 1, second + 1]
    )


@loop
def _log_add(left: float, right: float) -> float:
    return max(left, right) + np.log1p(np.exp(-abs(left - right)))


@loop
def _lag_models(whole: Array, axes: int, order: int, centred: bool) -> tuple[Array, Array, Array]:
    """Return, by model of the lags, the cross products for ds and for dq, and the prior volume.

    The models are no lags, small ones, and the ``order`` that the data asked for.
    """
    count = 3 if order else 2
    own, other = np.zeros((count, FIRST_LAG, FIRST_LAG)), np.zeros((count, FIRST_LAG, FIRST_LAG))
    volumes = np.empty((2, count))
    for model in range(count):
        spare_sd, free = SPARE_LAG_SD * min(model, 1), order * (model // 2)
        gram, volumes[0, model] = _without_lags(whole, axes, 1, spare_sd, free)
        for row in range(FIRST_LAG):
            for column in range(FIRST_LAG):
                own[model, row, column] = gram[row, column]
        gram, volumes[1, model] = _without_lags(whole, axes, axes, spare_sd, free)
        if centred:
            _sweep(gram, TREND, 0.0)
            _sweep(gram, ONE, 0.0)
        _sweep(gram, V, 1e-9)
        for row in range(V):
            for column in range(V):
                other[model, row, column] = gram[row, column]
    return own, other, volumes


@loop
def _reversion(
    grams: Array, volumes: Array, angle: float, n_obs: int, start: float, speeds: Array
) -> Array:
    """Return the log Bayes factor of the equation for ds, by speed.

    ``start`` is the variance of the first change, or 0 in a model without constants.
    """
    cos, sin = np.cos(angle), np.sin(angle)
    best, walk = np.full(len(speeds), -1e300), -1e300
    for model in range(len(grams)):
        gram = grams[model]
        dd = max(_rotated(gram, DU, cos, sin, DU, cos, sin), 1e-9)
        ds, ss = _rotated(gram, DU, cos, sin, U, cos, sin), _rotated(gram, U, cos, sin, U, cos, sin)
        dc, sc = cos * gram[DU, ONE] + sin * gram[DV, ONE], cos * gram[U, ONE] + sin * gram[V, ONE]
        cc, still = gram[ONE, ONE], -0.5 * (n_obs * np.log(dd) + volumes[model])
        drifting = still
        if start > 0:
            left = max(1.0 - dc * dc / (cc + DRIFT_SD**-2) / dd, 1e-12)
            drifting -= 0.5 * (n_obs * np.log(left) + np.log1p(cc * DRIFT_SD**2))
        walk = max(walk, _log_add(still, drifting) - np.log(2.0))
        for index in range(len(speeds)):
            speed = speeds[index]
            offset = (
                start * speed / (2.0 - speed) * n_obs / dd
            )  # the prior variance of k times mean
            left = dd + speed * (2.0 * ds + speed * ss)
            left -= (dc + speed * sc) ** 2 * offset / (1.0 + cc * offset)
            misfit = n_obs * np.log(max(left / dd, 1e-12)) + np.log(1.0 + cc * offset)
            best[index] = max(best[index], still - 0.5 * misfit)
    for index in range(len(speeds)):
        best[index] -= walk
    return best


@loop
def _support(
    grams: Array, volumes: Array, angle: float, n_obs: int, pull: float, others: int, speeds: Array
) -> Array:
    """Return the log Bayes factor of the equation for dq given ds, by speed.

    ``pull`` is the prior ratio of a to k, shared among the ``others`` directions that v beat.
    """
    cos, sin = np.cos(angle), np.sin(angle)
    best, walk = np.full(len(speeds), -1e300), -1e300
    for model in range(len(grams)):
        gram = grams[model]
        dd = max(_rotated(gram, DU, cos, sin, DU, cos, sin), 1e-9)
        shared = _rotated(gram, DU, -sin, cos, DU, cos, sin) / dd
        a, b = -sin - shared * cos, cos - shared * sin
        qq, qs = (
            max(_rotated(gram, DU, a, b, DU, a, b), 1e-9),
            _rotated(gram, DU, a, b, U, cos, sin),
        )
        ss = max(_rotated(gram, U, cos, sin, U, cos, sin), 0.0)
        still = -0.5 * (n_obs * np.log(qq) + volumes[model])
        walk = max(walk, still)
        for index in range(len(speeds)):
            variance = (pull * speeds[index]) ** 2 / others * n_obs / dd
            left = max(1.0 - qs * qs * variance / (1.0 + ss * variance) / qq, 1e-12)
            misfit = n_obs * np.log(left) + others * np.log(1.0 + ss * variance)
            best[index] = max(best[index], still - 0.5 * misfit)
    for index in range(len(speeds)):
        best[index] -= walk
    return best


@loop
def _angles(gram: Array, n_obs: int, centred: bool, likely: float, expected: float) -> Array:
    """Return a pair's grid: angles, and their log prior masses.

    It spans the half circle, and is finest around the direction in which the levels vary least.
    """
    uu, uv, vv = gram[U, U], gram[U, V], gram[V, V]
    if centred:
        on_u, on_v = gram[U, ONE] / gram[ONE, ONE], gram[V, ONE] / gram[ONE, ONE]
        uu, uv, vv = uu - on_u * gram[U, ONE], uv - on_u * gram[V, ONE], vv - on_v * gram[V, ONE]
    centre, gap = 0.5 * np.arctan2(-2.0 * uv, vv - uu), np.hypot(vv - uu, 2.0 * uv) + 1e-150
    least = max(0.5 * (uu + vv - gap), 1e-12 * gap)
    width = min(4.0 * least / (n_obs * np.sqrt(gap)), 0.2)  # about two standard errors
    step, grid = 2.0 * np.arcsinh(0.5 * np.pi / width) / ANGLES, np.empty((ANGLES, 2))
    for point in range(ANGLES):
        position = (point - ANGLES // 2) * step
        angle = centre + width * np.sinh(position)
        distance = ((angle - expected + 0.5 * np.pi) % np.pi - 0.5 * np.pi) / ANGLE_SD
        density = likely * np.exp(-0.5 * distance**2) / (np.sqrt(2.0 * np.pi) * ANGLE_SD)
        mass = (density + (1.0 - likely) / np.pi) * width * np.cosh(position) * step
        grid[point, 0], grid[point, 1] = angle, np.log(mass)
    return grid


@loop
def log_bayes_factor(
    changes: Array,
    levels: Array,
    order: int,
    centred: bool,
    size: int,
    likeness: float,
    expected: float,
    exact: bool,
) -> tuple[float, float]:
    """Return the evidence for a relation among ``size`` series, in a plane of (1 or 2, time).

    The second result is the evidence from u's own equation alone.
    For a pair, ``likeness`` is the absolute correlation of its changes, and ``expected`` is the
    angle at which both series bring the same volatility to the spread. The changes of an ``exact``
    spread all share one scale.
    """
    axes, n_obs = changes.shape
    whole, start = _moments(changes, levels, order, centred, exact)
    if not whole[DU, DU] > 1e-6:
        return -np.inf, -np.inf
    own, other, volumes = _lag_models(whole, axes, order, centred)
    speeds = np.empty(1 + max(0, int(np.log(n_obs / SLOWEST) / np.log(SPEED_RATIO))))
    for index in range(len(speeds)):
        speeds[index] = SPEED_RATIO ** -float(index)
    grid, pull, total = np.zeros((1, 2)), 1.0, -1e300
    if size == 2:
        grid = _angles(own[-1], n_obs, centred, 0.9 * min(1.0, 2.0 * likeness), expected)
        # If one of the two series does all the adjusting, this is the pull on their sum.
        pull = max(np.sqrt(max(1.0 - likeness, 0.0) / (1.0 + likeness)), 0.3)
    for point in range(len(grid)):
        angle, log_mass = grid[point, 0], grid[point, 1]
        evidence = _reversion(own, volumes[0], angle, n_obs, start * centred, speeds)
        if size > 1:
            support = _support(other, volumes[1], angle, n_obs, pull, size - 1, speeds)
            for index in range(len(speeds)):
                evidence[index] += min(support[index], MOST_SUPPORT * max(evidence[index], 0.0))
        for index in range(len(speeds)):
            total = _log_add(total, evidence[index] + log_mass)
    alone = -1e300
    for value in _reversion(own, volumes[0], 0.0, n_obs, start * centred, speeds):
        alone = _log_add(alone, value)
    return total - np.log(len(speeds)), alone - np.log(len(speeds))
