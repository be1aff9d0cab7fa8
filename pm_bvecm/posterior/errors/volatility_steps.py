"""Compiled Metropolis steps for heavy tails and a stochastic volatility.

Row t is Student-t with the scale matrix ``exp(g[t] - mean(g)) S``, where g is a stationary AR(1),
or zero. Centring g keeps S at the sample's typical level. Only its prior then knows of the level of
g, which is integrated out.

Given g, its persistence and step are all but fixed, and a Gibbs sampler would crawl. So g is
written as ``mode + root^-1 z``, for a normal approximation to its conditional law. z is then nearly
standard normal whatever those parameters are, and Metropolis steps move them at a fixed z (Kleppe,
2019). The exact density decides on every step.
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import kernel, loop, needed_by
from map_em.loops import dot, exp, log, total

#: The fewest degrees of freedom. Nearer to 2, the variance would lie in tails that no sample shows.
LEAST_NU = 2.5
#: The priors: nu's excess over that is gamma (shape, rate), the persistence is Beta(this, 1), and
#: the step is half-normal.
NU_PRIOR, PERSISTENCE_PRIOR, STEP_PRIOR = (2.0, 0.1), 8.0, 0.3
#: A point has the logs of that excess and of a factor on S, logit(persistence) and log(step). In
#: the same row follow the tilt of the approximation, and the width of each kind of step.
NU, SCALE, PERSISTENCE, STEP, TILT, WIDTHS = range(6)
#: What is given: the shocks in a row, whether g varies, and the power of the factor on S in the
#: priors and what they have in their exponents, both times -2.
SIZE, VOLATILE, FREEDOM, SQUARES = range(4)
#: The rows of working space. The approximation's precision is ``R (I - v v') R'``, where R is
#: bidiagonal, and v takes out what an autoregression around zero would say of the level of g. The
#: rows hold R's diagonal and the ratios below it, R' times the mean, and v; then the point around
#: which the likelihood is expanded, and the distances with and without it.
DIAGONAL, BELOW, SHIFT, LEVEL, CENTRE, RELATIVE, DISTANCES = range(7)
ACCEPTANCE = 0.35
#: This share of the steps is so much shorter than tuned. Where the approximation is poor, a chain
#: would otherwise stand still for hundreds of sweeps.
SHORT_STEPS, SHORTER = 0.25, 0.2


@loop
def _autoregression(point: Array) -> tuple[float, float, float]:
    """Return the persistence, the shocks' precision, and a row sum of the path's precision."""
    persistence = 1 / (1 + math.exp(-point[PERSISTENCE]))
    precision = math.exp(-2 * point[STEP])
    return persistence, precision, (1 - persistence) ** 2 * precision


@loop
def _approximate(point: Array, tilt: float, size: float, work: Array) -> None:
    """Lay out the normal approximation to g in ``work``."""
    persistence, precision, pull = _autoregression(point)
    nu = LEAST_NU + math.exp(point[NU])
    diagonal, below, shift, level = work[DIAGONAL], work[BELOW], work[SHIFT], work[LEVEL]
    centre = work[CENTRE]
    relative = work[RELATIVE]
    typical = nu * math.exp(point[SCALE])
    for row in range(len(centre)):
        ratio = relative[row] / (relative[row] + typical)
        slope = (nu + size) / 2 * ratio
        diagonal[row] = slope * (1 - ratio) + (1 + persistence**2) * precision
        shift[row] = slope * (1 + (1 - ratio) * centre[row]) - (size + tilt) / 2
        level[row] = pull
    for row in (0, len(centre) - 1):
        diagonal[row] -= persistence**2 * precision
        level[row] += persistence * (1 - persistence) * precision
    before = 0.0
    last_shift = 0.0
    last_level = 0.0
    whole = total(level)
    for row in range(len(centre)):
        diagonal[row] += before * persistence * precision
        shift[row] = last_shift = shift[row] - before * last_shift
        level[row] = last_level = level[row] - before * last_level
        below[row] = before = -persistence * precision / diagonal[row]
    for row in range(len(centre)):
        diagonal[row] = math.sqrt(diagonal[row])
        shift[row] /= diagonal[row]
        level[row] /= diagonal[row] * math.sqrt(whole)
    along = dot(level, shift) / _narrowing(work) ** 2
    for row in range(len(centre)):
        shift[row] += along * level[row]


@loop
def _narrowing(work: Array) -> float:
    """Return the factor by which a prior on the level of g would narrow that level."""
    return math.sqrt(max(1 - dot(work[LEVEL], work[LEVEL]), 1e-14))


@loop
def _fill_path(work: Array, z: Array, path: Array) -> None:
    diagonal, below, shift, level = work[DIAGONAL], work[BELOW], work[SHIFT], work[LEVEL]
    narrowing, after = _narrowing(work), 0.0
    along = dot(level, z) / (narrowing * (1 + narrowing))
    for row in range(len(path)):
        path[row] = (shift[row] + z[row] + along * level[row]) / diagonal[row]
    for row in range(len(path) - 1, -1, -1):
        path[row] = after = path[row] - below[row] * after


@loop
def _fill_z(work: Array, path: Array, z: Array) -> None:
    """Undo `_fill_path`."""
    for row in range(len(path)):
        after = work[BELOW, row] * path[row + 1] if row + 1 < len(path) else 0.0
        z[row] = (path[row] + after) * work[DIAGONAL, row] - work[SHIFT, row]
    along = dot(work[LEVEL], z) / (1 + _narrowing(work))
    for row in range(len(path)):
        z[row] -= along * work[LEVEL, row]


@loop
def _log_path_prior(point: Array, path: Array) -> float:
    """Return that of the path with its level integrated out, and of its parameters."""
    persistence, precision, pull = _autoregression(point)
    count = len(path)
    squares = (1 - persistence**2) * path[0] ** 2
    later = path[1:]
    for row in range(count - 1):
        squares += (later[row] - persistence * path[row]) ** 2
    ends = persistence * (1 - persistence) * precision
    pulled = pull * total(path) + ends * (path[0] + path[-1])
    whole = count * pull + 2 * ends
    found = (pulled**2 / whole - math.log(whole) - precision * squares) / 2
    found += PERSISTENCE_PRIOR * math.log(persistence) + math.log1p(-persistence)
    found += math.log1p(-(persistence**2)) / 2 - 0.5 / (precision * STEP_PRIOR**2)
    return found - (count - 1) * point[STEP]


@loop
def _log_density(point: Array, given: Array, work: Array, z: Array, path: Array) -> float:
    """Return the log posterior over the standard normal density of z, and fill the ``path``."""
    nu = LEAST_NU + math.exp(point[NU])
    size = given[SIZE]
    count = len(path)
    found = NU_PRIOR[0] * point[NU] - NU_PRIOR[1] * (nu - LEAST_NU)
    misfit = 0.0
    volume = 0.0
    diagonal = work[DIAGONAL]
    distances = work[DISTANCES]
    scale = point[SCALE] + math.log(nu)
    if given[VOLATILE]:
        _approximate(point, point[TILT], size, work)
        _fill_path(work, z, path)
        for row in range(count):
            volume += log(diagonal[row])
        found += dot(z, z) / 2 - volume - math.log(_narrowing(work)) + _log_path_prior(point, path)
    for row in range(count):
        misfit += log(1 + distances[row] * exp(max(min(-path[row] - scale, 300.0), -300.0)))
    change = total(path) / count + point[SCALE]
    found += count * (math.lgamma((nu + size) / 2) - math.lgamma(nu / 2))
    found -= size * count * (math.log(nu) + change) / 2 + (nu + size) * misfit / 2
    return found - (given[FREEDOM] * change + given[SQUARES] * math.exp(-change)) / 2


@loop
def _typical_size(point: Array) -> float:
    """Return about what heavy tails add to the mean log of a row's squared length."""
    nu = LEAST_NU + math.exp(point[NU])
    return 1 / nu + 1 / (3 * nu**2)


@loop
def _expand(typical: Array, given: Array, work: Array, centre: Array, moves: int) -> None:
    """Move the ``centre`` towards the mode of g at a ``typical`` point, and lay out ``work``.

    The centre is relative to the distances' level. Neither may depend on the chain's state.
    """
    count = len(centre)
    level = 0.0
    mode = np.zeros(len(centre))
    for row in range(count):
        level += log(work[DISTANCES, row]) / count
    for move in range(moves + 1):
        for row in range(count):
            work[CENTRE, row] = centre[row] + level
            work[RELATIVE, row] = work[DISTANCES, row] * exp(-centre[row] - level)
        if move < moves:
            _approximate(typical, typical[TILT], given[SIZE], work)
            _fill_path(work, np.zeros(count), mode)
            for row in range(count):
                centre[row] += 0.8 * min(max(mode[row] - work[CENTRE, row], -1.0), 1.0)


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
            _expand(typicals[chain], given, work, centres[chain], 20 if first else 2)
            _approximate(point, point[TILT], given[SIZE], work)
            for row in range(count * first):
                path[row] = work[CENTRE, row]
            _fill_z(work, path, z)
        height = _log_density(point, given, work, z, path)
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
                new_height = _log_density(tried, given, work, tried_z, tried_path)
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
