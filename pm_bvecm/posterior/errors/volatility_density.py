"""The compiled posterior of heavy tails and a stochastic volatility, and a normal law near it.

Row t is Student-t with the scale matrix ``exp(g[t] - mean(g)) S``, where g is a stationary AR(1),
or zero. Centring g keeps S at the sample's typical level. Only its prior then knows of the level of
g, which is integrated out.
"""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import inlined, loop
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


@loop
def autoregression(point: Array) -> tuple[float, float, float]:
    """Return the persistence, the shocks' precision, and a row sum of the path's precision."""
    persistence = 1 / (1 + math.exp(-point[PERSISTENCE]))
    precision = math.exp(-2 * point[STEP])
    return persistence, precision, (1 - persistence) ** 2 * precision


@inlined
def misfit(distance: float, log_variance: float) -> float:
    """Return ``log(1 + distance / variance)``, by which a Student-t row is unlikely."""
    return log(1 + distance * exp(max(min(-log_variance, 300.0), -300.0)))


@inlined
def expansion(
    work: Array, row: int, nu: float, scale: float, size: float, tilt: float
) -> tuple[float, float]:
    """Return c and s of a ``row``, whose log likelihood is about ``s g - c g^2 / 2``.

    ``scale`` is nu times the factor on S.
    """
    share = work[RELATIVE, row] / (work[RELATIVE, row] + scale)
    slope = (nu + size) / 2 * share
    curvature = slope * (1 - share)
    return curvature, slope + curvature * work[CENTRE, row] - (size + tilt) / 2


@loop
def approximate(point: Array, tilt: float, size: float, work: Array) -> None:
    """Lay out the normal approximation to g in ``work``."""
    persistence, precision, pull = autoregression(point)
    nu = LEAST_NU + math.exp(point[NU])
    diagonal, below, shift, level = work[DIAGONAL], work[BELOW], work[SHIFT], work[LEVEL]
    centre = work[CENTRE]
    scale = nu * math.exp(point[SCALE])
    for row in range(len(centre)):
        curvature, shift[row] = expansion(work, row, nu, scale, size, tilt)
        diagonal[row] = curvature + (1 + persistence**2) * precision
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
def fill_z(work: Array, path: Array, z: Array) -> None:
    """Undo `_fill_path`."""
    for row in range(len(path)):
        after = work[BELOW, row] * path[row + 1] if row + 1 < len(path) else 0.0
        z[row] = (path[row] + after) * work[DIAGONAL, row] - work[SHIFT, row]
    along = dot(work[LEVEL], z) / (1 + _narrowing(work))
    for row in range(len(path)):
        z[row] -= along * work[LEVEL, row]


@loop
def level_law(point: Array, path: Array) -> tuple[float, float]:
    """Return the mean and the deviation of the long-run level of g, given its ``path``."""
    persistence, precision, pull = autoregression(point)
    of_ends = persistence * (1 - persistence) * precision
    level_precision = len(path) * pull + 2 * of_ends
    pulled = pull * total(path) + of_ends * (path[0] + path[-1])
    return pulled / level_precision, 1 / math.sqrt(level_precision)


@loop
def log_prior_of_scale(given: Array, log_factor: float) -> float:
    """Return what the priors of S and the coefficients say to a factor on S."""
    return -(given[FREEDOM] * log_factor + given[SQUARES] * math.exp(-log_factor)) / 2


@loop
def _log_path_prior(point: Array, path: Array) -> float:
    """Return that of the path with its level integrated out, and of its parameters."""
    persistence, precision, _ = autoregression(point)
    count = len(path)
    squares = (1 - persistence**2) * path[0] ** 2
    later = path[1:]
    for row in range(count - 1):
        squares += (later[row] - persistence * path[row]) ** 2
    level, level_sd = level_law(point, path)
    found = ((level / level_sd) ** 2 - precision * squares) / 2 + math.log(level_sd)
    found += PERSISTENCE_PRIOR * math.log(persistence) + math.log1p(-persistence)
    found += math.log1p(-(persistence**2)) / 2 - 0.5 / (precision * STEP_PRIOR**2)
    return found - (count - 1) * point[STEP]


@loop
def log_density(point: Array, given: Array, work: Array, z: Array, path: Array) -> float:
    """Return the log posterior over the standard normal density of z, and fill the ``path``."""
    nu = LEAST_NU + math.exp(point[NU])
    size = given[SIZE]
    count = len(path)
    found = NU_PRIOR[0] * point[NU] - NU_PRIOR[1] * (nu - LEAST_NU)
    misfits = 0.0
    volume = 0.0
    diagonal = work[DIAGONAL]
    distances = work[DISTANCES]
    scale = point[SCALE] + math.log(nu)
    if given[VOLATILE]:
        approximate(point, point[TILT], size, work)
        _fill_path(work, z, path)
        for row in range(count):
            volume += log(diagonal[row])
        found += dot(z, z) / 2 - volume - math.log(_narrowing(work)) + _log_path_prior(point, path)
    for row in range(count):
        misfits += misfit(distances[row], path[row] + scale)
    change = total(path) / count + point[SCALE]
    found += count * (math.lgamma((nu + size) / 2) - math.lgamma(nu / 2))
    found -= size * count * (math.log(nu) + change) / 2 + (nu + size) * misfits / 2
    return found + log_prior_of_scale(given, change)


@loop
def expand(typical: Array, given: Array, work: Array, centre: Array, moves: int) -> None:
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
            approximate(typical, typical[TILT], given[SIZE], work)
            _fill_path(work, np.zeros(count), mode)
            for row in range(count):
                centre[row] += 0.8 * min(max(mode[row] - work[CENTRE, row], -1.0), 1.0)
