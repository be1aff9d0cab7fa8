"""Compiled densities and Metropolis moves of the particles behind the marginal likelihoods.

A particle has a row for each relation, fastest first: its weights on the levels, the constant and
the trend of `Moments`, and then its speed. It also has the scale of the drift.

The moves leave ``prior * L(all rows)^heat * L(all but the last)^(1 - heat)`` unchanged.
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop
from pm_bvecm.posterior.rank.moments import (
    DRIFT,
    DRIFT_SPREAD,
    FASTEST,
    FIRST_FREEDOM,
    HAS_DRIFT,
    HAS_MEAN,
    HAS_SLOPE,
    NOISE,
    ROWS,
    SLOWEST,
)

#: The kinds of move, and the last entries of a relation's row.
DIRECTION, SPEED, LINE, TURN, SCALE = KINDS = range(5)
_MEAN, _SLOPE, _SPEED = -3, -2, -1


@loop
def _log_likelihood(
    gram: Array, settings: Array, rows: Array, rank: int, drift: float, work: Array
) -> float:
    """Return the likelihood of the first ``rank`` rows, with all else integrated out.

    That is a conjugate regression of the changes on the spreads and a constant. Its two
    determinants are those of the blocks of one matrix: cross products, plus the prior's.
    """
    size = rows.shape[1] - 3
    known, total = size + 2, 0.0
    count = rank + 1 + size
    for one in range(rank):
        product = work[count]
        for column in range(len(gram)):
            entry = 0.0
            for inner in range(known):
                entry += gram[column, inner] * rows[one, inner]
            product[column] = entry
        for other in range(one, rank):
            entry = 0.0
            for inner in range(known):
                entry += product[inner] * rows[other, inner]
            work[other, one] = entry
        variance = (settings[NOISE] * rows[one, _SPEED]) ** 2
        work[one, one] += 1.0 / variance
        total -= 0.5 * size * math.log(variance)
        work[rank, one] = product[size] * drift * settings[HAS_DRIFT]
        for series in range(size):
            prior = rows[one, _SPEED] * rows[one, series] / variance
            work[rank + 1 + series, one] = product[known + series] - prior
    work[rank, rank] = gram[size, size] * drift**2 * settings[HAS_DRIFT] + 1.0
    for series in range(size):
        work[rank + 1 + series, rank] = gram[size, known + series] * drift * settings[HAS_DRIFT]
        for other in range(series + 1):
            entry = 0.0
            for one in range(rank):
                entry += rows[one, series] * rows[one, other]
            entry = gram[known + series, known + other] + entry / settings[NOISE] ** 2
            work[rank + 1 + series, rank + 1 + other] = entry
    regressors, errors = 1.0, 1.0
    for one in range(count):  # Cholesky's method
        scale = 1.0
        for other in range(one, count):
            entry = work[other, one]
            for inner in range(one):
                entry -= work[other, inner] * work[one, inner]
            if other == one:
                if not entry > 0.0:
                    return -1e100
                scale = 1.0 / math.sqrt(entry)
            work[other, one] = entry * scale
        if one <= rank:
            regressors *= work[one, one]
        else:
            errors *= work[one, one]
    return total - size * math.log(regressors) - settings[ROWS] * math.log(errors)


@loop
def _weighed(values: Array, rows: Array, one: int) -> float:
    """Apply one relation's leading weights to ``values``."""
    total = 0.0
    for index in range(len(values)):
        total += values[index] * rows[one, index]
    return total


@loop
def _log_prior(first: Array, drifts: Array, settings: Array, rows: Array, drift: float) -> float:
    """Return the density of the roots of the speeds, the means, the slopes and the log drift."""
    total = -0.5 * (math.log(drift / settings[DRIFT]) / DRIFT_SPREAD) ** 2
    for one in range(len(rows)):
        speed = rows[one, _SPEED]
        total -= 0.5 * math.log(speed)
        if settings[HAS_MEAN]:
            precision = speed * (2.0 - speed)
            square = precision * _weighed(first, rows, one) ** 2 / FIRST_FREEDOM
            total += 0.5 * (math.log(precision) - (FIRST_FREEDOM + 1.0) * math.log1p(square))
        if settings[HAS_SLOPE]:
            slope = _weighed(drifts, rows, one) - rows[one, _SLOPE]
            total -= math.log(drift) + 0.5 * (slope / drift) ** 2
    return total


@loop
def _redirect(
    rng: np.random.Generator, gram: Array, rows: Array, one: int, pull: float, width: float
) -> float:
    """Move one relation's weights, at right angles to the others. Return the log prior ratio.

    Given a radius they are standard normal in that subspace, where a random walk is symmetric.
    """
    size = rows.shape[1] - 3
    radius, step = math.sqrt(2.0 * rng.standard_gamma(0.5 * (size - len(rows) + 1))), np.empty(size)
    for axis in range(size):
        step[axis] = (
            width * rng.standard_normal() / math.sqrt(1.0 / size + pull * gram[axis, axis] / size)
        )
        step[axis] += radius * rows[one, axis]
    for other in range(len(rows)):
        if other != one:
            along = _weighed(step, rows, other)
            for axis in range(size):
                step[axis] -= along * rows[other, axis]
    square = 0.0
    for axis in range(size):
        square += step[axis] ** 2
    for axis in range(size):
        rows[one, axis] = step[axis] / math.sqrt(square)
    return 0.5 * (radius**2 - square)


@loop
def _propose(
    rng: np.random.Generator,
    gram: Array,
    first: Array,
    settings: Array,
    rows: Array,
    one: int,
    kind: int,
    heat: float,
    width: float,
) -> float:
    """Change relation ``one`` in place, by about a standard error. Return any log ratio owed."""
    speed, seen, gain = rows[one, _SPEED], heat * settings[ROWS], 0.0
    before = _weighed(first, rows, one)
    if kind == DIRECTION:
        gain = _redirect(rng, gram, rows, one, heat * speed**2, width)
    elif kind == LINE and settings[HAS_SLOPE]:
        precision = settings[DRIFT] ** -2 + heat * speed**2 * gram[len(first) - 1, len(first) - 1]
        rows[one, _SLOPE] += width * rng.standard_normal() / math.sqrt(precision)
    elif kind == SPEED:
        root = math.sqrt(speed) + width * rng.standard_normal() / math.sqrt(20.0 + 2.0 * seen)
        if not math.sqrt(settings[SLOWEST]) < root < math.sqrt(settings[FASTEST]):
            return -np.inf
        rows[one, _SPEED] = root * root
        for later in range(2 * len(rows) - 2):  # pass down and up, to put the fastest first
            place = later if later < len(rows) - 1 else 2 * len(rows) - 3 - later
            if rows[place, _SPEED] < rows[place + 1, _SPEED]:
                for index in range(rows.shape[1]):
                    rows[place, index], rows[place + 1, index] = (
                        rows[place + 1, index],
                        rows[place, index],
                    )
        return 0.0
    elif kind == TURN:
        other = (one + 1 + int(rng.random() * (len(rows) - 1))) % len(rows)
        angle = (
            width * math.exp(3.0 * rng.random()) * rng.standard_normal() / math.sqrt(settings[ROWS])
        )
        cosine, sine = math.cos(angle), math.sin(angle)
        for index in range(len(first)):
            x, y = rows[one, index], rows[other, index]
            rows[one, index], rows[other, index] = cosine * x + sine * y, cosine * y - sine * x
        return 0.0
    if settings[HAS_MEAN]:  # it follows the first value as far as its prior outweighs the data
        precision = 2.0 * speed + seen * speed**2
        rows[one, _MEAN] -= (_weighed(first, rows, one) - before) * 2.0 * speed / precision
        if kind == LINE:
            rows[one, _MEAN] += width * rng.standard_normal() / math.sqrt(precision)
    return gain


@kernel(("float64", 3), ("float64", 1), ("float64", 2), ("float64", 1))
def move(
    rng: np.random.Generator,
    gram: Array,
    first: Array,
    drifts: Array,
    settings: Array,
    particles: Array,
    drift_scales: Array,
    heat: float,
    plan: Array,
    widths: Array,
) -> tuple[Array, Array, Array, Array]:
    """Make the moves of ``plan``, whose rows are a kind and a relation, with each particle.

    Return the particles, their drifts' scales, their log-likelihoods without and with the last
    relation, and the moves of each kind that were accepted. This advances ``rng``.
    """
    particles, drift_scales = particles.copy(), drift_scales.copy()
    count, rank, _ = particles.shape
    fits, accepted = np.empty((count, 2)), np.zeros(len(widths))
    work, tried = np.empty((len(gram) + 1, len(gram))), np.empty(particles.shape[1:])
    for number in range(count):
        rows, drift, fewer = particles[number], drift_scales[number], max(rank - 1, 0)
        without = _log_likelihood(gram, settings, rows, fewer, drift, work)
        whole = _log_likelihood(gram, settings, rows, rank, drift, work)
        prior = _log_prior(first, drifts, settings, rows, drift)
        for turn in range(len(plan)):
            kind, one, new_drift, gain = plan[turn, 0], plan[turn, 1], drift, 0.0
            for row in range(rank):
                for index in range(rows.shape[1]):
                    tried[row, index] = rows[row, index]
            width, last = widths[kind] * math.exp(rng.random() - 0.5), one == rank - 1
            if kind == SPEED:  # it may reorder the relations, so all must be as likely to move
                one, warmth = int(rng.random() * rank), heat ** rng.random()
                gain = _propose(rng, gram, first, settings, tried, one, kind, warmth, width)
            elif kind == SCALE:
                new_drift *= math.exp(width * rng.standard_normal())
            else:
                warmth = heat if last else 1.0
                gain = _propose(rng, gram, first, settings, tried, one, kind, warmth, width)
            if gain == -np.inf:
                continue
            new_without, new_prior = without, _log_prior(first, drifts, settings, tried, new_drift)
            if not (last and (kind in (DIRECTION, LINE))):
                new_without = _log_likelihood(gram, settings, tried, fewer, new_drift, work)
            new_whole = _log_likelihood(gram, settings, tried, rank, new_drift, work)
            gain += new_prior - prior + heat * (new_whole - whole)
            if gain + (1.0 - heat) * (new_without - without) > -rng.standard_exponential():
                drift, prior, without, whole = new_drift, new_prior, new_without, new_whole
                accepted[kind] += 1.0
                for row in range(rank):
                    for index in range(rows.shape[1]):
                        rows[row, index] = tried[row, index]
        drift_scales[number], fits[number, 0], fits[number, 1] = drift, without, whole
    return particles, drift_scales, fits, accepted
