"""Compiled Metropolis steps for the posterior of `volatility_density`.

Given g, its persistence and step are all but fixed, and a Gibbs sampler would crawl. So g is
written as ``mode + root^-1 z``, for a normal approximation to its conditional law. z is then nearly
standard normal whatever those parameters are, and Metropolis steps move them at a fixed z (Kleppe,
2019). The exact density decides on every step.

A smooth g moves as a whole, by a step of z. For a rough one the approximation's errors add up over
the rows, so g also moves in short stretches (Shephard and Pitt, 1997).
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop, needed_by
from map_em.loops import dot, total
from pm_bvecm.posterior.errors.volatility_density import (
    CENTRE,
    DISTANCES,
    LEAST_NU,
    NU,
    SCALE,
    SIZE,
    TILT,
    VOLATILE,
    WIDTHS,
    approximate,
    autoregression,
    expand,
    expansion,
    fill_z,
    level_law,
    log_density,
    log_prior_of_scale,
    misfit,
)

ACCEPTANCE = 0.35
#: This share of the steps is so much shorter than tuned. Where the approximation is poor, a chain
#: would otherwise stand still for hundreds of sweeps.
SHORT_STEPS, SHORTER = 0.25, 0.2
#: The rows in a stretch.
STRETCH = 24


@loop
def _typical_size(point: Array) -> float:
    """Return about what heavy tails add to the mean log of a row's squared length."""
    nu = LEAST_NU + math.exp(point[NU])
    return 1 / nu + 1 / (3 * nu**2)


@loop
def _move_stretches(
    rng: np.random.Generator, point: Array, given: Array, work: Array, path: Array
) -> None:
    """Propose each stretch of g from the normal approximation, given its neighbours and level."""
    persistence, precision, _ = autoregression(point)
    mean, sd = level_law(point, path)
    level = mean + sd * rng.standard_normal()
    count = len(path)
    size = given[SIZE]
    nu = LEAST_NU + math.exp(point[NU])
    scale = nu * math.exp(point[SCALE])
    coupling = persistence * precision  # minus the prior's precision between neighbours

    curvatures = np.empty(count)
    slopes = np.empty(count)
    for row in range(count):
        curvatures[row], slopes[row] = expansion(work, row, nu, scale, size, point[TILT])

    # Given the next row, a row of g less its level is normal with these.
    variances = np.empty(count)
    pulls = np.empty(count)
    tried = np.empty(count)
    log_factor = total(path) / count + point[SCALE]
    for start in range(-int(rng.random() * STRETCH), count, STRETCH):
        first = max(start, 0)
        end = min(start + STRETCH, count)
        from_before = path[first - 1] - level if first else 0.0
        taken_up = 0.0
        for row in range(first, end):
            is_inner = 0 < row < count - 1
            variance = 1 / (
                curvatures[row] + (1 + is_inner * persistence**2) * precision - taken_up
            )
            variances[row] = variance
            pulls[row] = slopes[row] - curvatures[row] * level + coupling * from_before
            from_before = variance * pulls[row]
            taken_up = coupling**2 * variance
        after = path[end] - level if end < count else 0.0
        for row in range(end - 1, first - 1, -1):
            noise = math.sqrt(variances[row]) * rng.standard_normal()
            after = variances[row] * (pulls[row] + coupling * after) + noise
            tried[row] = level + after

        log_ratio = 0.0
        tried_factor = log_factor
        for row in range(first, end):
            old = path[row]
            new = tried[row]
            distance = work[DISTANCES, row] / scale
            exact = (nu + size) / 2 * (misfit(distance, old) - misfit(distance, new))
            exact -= size * (new - old) / 2
            log_ratio += exact - (new - old) * (slopes[row] - curvatures[row] * (new + old) / 2)
            tried_factor += (new - old) / count
        log_ratio += log_prior_of_scale(given, tried_factor) - log_prior_of_scale(given, log_factor)
        if rng.random() < math.exp(log_ratio):
            log_factor = tried_factor
            for row in range(first, end):
                path[row] = tried[row]


@needed_by("volatility", "rng d2 d2 d2 d2 d2 d2 d2 l0 ?0 d0")
@kernel
def step_volatility(
    rng: np.random.Generator,
    points: Array,
    typicals: Array,
    centres: Array,
    paths: Array,
    distances: Array,
    givens: Array,
    directions: Array,
    rounds: int,
    first: bool,
    learning: float,
) -> tuple[Array, Array, Array]:
    """Return each chain's new point, centre and path, after steps along the ``directions``.

    A varying g also takes a step of its own. ``distances`` are the rows' squared lengths under S.
    While tuning, the widths change at the rate of ``learning``. The ``first`` steps start at the
    mode of g.
    """
    points, centres, paths, count = points.copy(), centres.copy(), paths.copy(), paths.shape[1]
    work = np.empty((DISTANCES + 1, count))
    z = np.zeros(count)
    tried_z = np.zeros(count)
    tried_path = np.zeros(count)
    for chain in range(len(points)):
        point, given, path = points[chain], givens[chain], paths[chain]
        for row in range(count):
            work[DISTANCES, row] = max(distances[chain, row], 1e-12)
        if given[VOLATILE]:
            expand(typicals[chain], given, work, centres[chain], 20 if first else 2)
            approximate(point, point[TILT], given[SIZE], work)
            for row in range(count * first):
                path[row] = work[CENTRE, row]
            _move_stretches(rng, point, given, work, path)
            fill_z(work, path, z)
        height = log_density(point, given, work, z, path)
        kinds = len(directions) + int(given[VOLATILE])
        for turn in range(rounds * kinds):
            kind, tried = turn % kinds, point.copy()
            width = point[WIDTHS + kind]
            angle = 0.0
            is_short = rng.random() < SHORT_STEPS
            share = SHORTER if is_short else 1.0
            if kind < len(directions):  # steps near the width mix best (Yang and Rodríguez, 2013)
                length = (
                    share * width * ((-1) ** int(2 * rng.random()) + 0.3 * rng.standard_normal())
                )
                for place in range(TILT):
                    tried[place] += length * directions[kind, place]
                tried[SCALE] += _typical_size(point) - _typical_size(tried)
            else:  # a rotation towards fresh noise, which leaves the standard normal law as it is
                angle = share * min(width, math.pi / 2)
            keep = math.cos(angle)
            fresh = math.sin(angle)
            taken = False
            for row in range(count):
                tried_z[row] = keep * z[row] + (fresh * rng.standard_normal() if angle else 0.0)
            if dot(tried[:TILT], tried) < 30**2:
                new_height = log_density(tried, given, work, tried_z, tried_path)
                taken = rng.random() < math.exp(new_height - height)
            if taken:
                height, z, tried_z = new_height, tried_z, z
                for place in range(TILT):
                    point[place] = tried[place]
                for row in range(count):
                    path[row] = tried_path[row]
            if not is_short:
                point[WIDTHS + kind] = min(width * math.exp(learning * (taken - ACCEPTANCE)), 3.0)
    return points, centres, paths
