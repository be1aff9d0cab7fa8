"""Means that move: each relation's, and the drift of the common trends.

An old equilibrium pulls a forecast the wrong way. So a forecast takes the errors of a draw to have
a slowly moving mean d, and filters it from the latest rows (Clements and Hendry, 1996):

    d[t+1] = persistence (d[t] + rate (e[t] - d[t])).

d has two *parts*. One lies in the span of alpha, and is what shifts of the relations' means would
cause. The other is the rest, and shifts the drift. Each part's rate is learnt on a grid, by how
well it has predicted the recent rows. The draws themselves are of the model whose means stand
still, so a moving mean can never make a spread look stationary.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal, special

from map_em.arrays import Array
from map_em.vecm.stacked import Stacked
from pm_bvecm.dynamics.filtering import with_error_means
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.posterior.normals import Rng

#: By part, the rates on the grid as shares of `Priors.mean_drift`, and the persistence.
MEAN_RATES, DRIFT_RATES = (0, 1 / 4, 1 / 2, 1), (0, 1 / 8, 1 / 3)
PERSISTENCE = np.array([1.0, 0.98])
#: The filter runs over this many last rows, and a row's evidence on the rates fades within so many.
WINDOW, MEMORY = 300, 60
#: The prior odds of a rate against standing still, unless long lags show that growth rates wander.
ODDS_OF_MOVING = 0.01
#: The rates are learnt from about this many draws.
SOME_DRAWS = 12
#: A row moves d no further than one of this many times the median row's squared length would.
LARGEST_ROW = 4.0
#: The surprises are scored as Student-t, at a variance that takes this share from the last row.
NU, NEWS = 5.0, 0.1
#: Each turn leaves under half of the disagreement between a nowcast and the means.
TURNS = 3


class Rates(NamedTuple):
    """The ``grid`` of rates (point, part), and each point's ``probability``.

    At a point, the present d is the sum of the last rows' errors times ``weights`` (row, point,
    part), each in its own part.
    """

    grid: Array
    probability: Array
    weights: Array


STILL = Rates(np.zeros((1, len(PERSISTENCE))), np.ones(1), np.empty((0, 1, len(PERSISTENCE))))


def _filter(shocks: Array, grid: Array, *, is_robust: bool) -> tuple[Array, Array]:
    """Run the filter on decorrelated ``shocks`` (row, part, draw, shock), at each point.

    Returns the rates that the rows got (row, point, part), which are lower for an outlier, and the
    log likelihood of the recent rows (point, draw). Unless it ``is_robust``, every row counts in
    full: the rare jumps of a sticky price are what offsets all the rows in which it stands still.
    """
    whole = shocks.sum(axis=1)
    largest = LARGEST_ROW * np.median((whole**2).mean(axis=(1, 2)))
    means = np.zeros((len(grid), *shocks.shape[1:]))
    variance = np.ones(whole.shape[1:])
    rates = np.empty((len(shocks), *grid.shape))
    log_likelihood = np.zeros((len(grid), whole.shape[1]))
    for row, (by_part, errors) in enumerate(zip(shocks, whole, strict=True)):
        squares = (errors - means.sum(axis=1)) ** 2
        log_likelihood *= 1 - 1 / MEMORY
        rates[row] = grid
        if is_robust:
            log_likelihood -= (NU + 1) / 2 * np.log1p(squares / variance / (NU - 2)).sum(axis=2)
            size = np.maximum(squares.mean(axis=(1, 2)), largest)
            rates[row] *= np.sqrt(largest / size)[:, None]
        else:
            log_likelihood -= squares.sum(axis=2) / 2

        means += rates[row, ..., None, None] * (by_part - means)
        means *= PERSISTENCE[:, None, None]
        latest = np.minimum(errors**2, LARGEST_ROW**2 * variance) + 0.02  # never quite zero
        variance += NEWS * (latest - variance)
    return rates, log_likelihood


def learn_rates(draws: Draws) -> Rates:
    """Weigh the rates by the last rows of the draws' sample."""
    some = draws.thinned(SOME_DRAWS)
    errors = some.residuals(min(WINDOW, draws.n_obs))
    of_relations = some.along_loadings(errors)
    parts = [some.errors.decorrelated(x) for x in (of_relations, errors - of_relations)]
    grid = draws.mean_drift * np.array(list(itertools.product(MEAN_RATES, DRIFT_RATES)))
    is_robust = some.errors.is_robust or some.errors.by_series
    rates, log_likelihood = _filter(np.transpose(parts, (2, 0, 1, 3)), grid, is_robust=is_robust)

    odds = 1.0 if draws.dynamics.lags.is_long else ODDS_OF_MOVING
    log_prior = np.log(odds) * (grid > 0).sum(axis=1, keepdims=True)
    probability = special.softmax(log_prior + log_likelihood, axis=0).mean(axis=1)

    kept_to_the_end = np.cumprod((PERSISTENCE * (1 - rates))[::-1], axis=0)[::-1]
    return Rates(grid, probability, kept_to_the_end * rates / (1 - rates))


@dataclass(frozen=True, eq=False)
class MovingMeans(Stacked):
    """Each draw's point on the ``learnt`` grid, and its ``filtered`` errors (draw, part, series).

    A part of d is that same part of its filtered errors.
    """

    learnt: Rates
    points: Array
    filtered: Array

    @classmethod
    def of(cls, draws: Draws, rng: Rng) -> "MovingMeans":
        """Draw the rates, and filter the sample."""
        if not draws.mean_drift:
            return cls.at(draws, STILL, np.zeros(len(draws), int))
        learnt = learn_rates(draws)
        return cls.at(draws, learnt, rng.choice(len(learnt.grid), len(draws), p=learnt.probability))

    @classmethod
    def at(cls, draws: Draws, learnt: Rates, points: Array) -> "MovingMeans":
        """Filter the sample at given points. The first point holds both parts still."""
        filtered = np.zeros((len(draws), len(PERSISTENCE), draws.dynamics.n_series))
        for point in np.unique(points[points > 0]):
            chosen = np.flatnonzero(points == point)
            for places, batch in draws[chosen].batches(len(PERSISTENCE)):
                filtered[chosen[places]] = batch.summed_residuals(learnt.weights[:, point])
        return cls(learnt, points, filtered)

    @property
    def rates(self) -> Array:
        """Each draw's rates, (draw, part)."""
        return self.learnt.grid[self.points]

    def present(self, draws: Draws) -> Array:
        """Return the expected d of the next row, (draw, series)."""
        means = np.zeros(self.filtered[:, 0].shape)
        for places, batch in draws.batches(2 * len(PERSISTENCE)):
            of_means, of_drift = np.split(self.filtered[places], 2, axis=1)
            means[places] = (of_drift + batch.along_loadings(of_means - of_drift))[:, 0]
        return means

    def run_on(self, draws: Draws, steps: int, rng: Rng) -> Array:
        """Draw d for the next ``steps``, as (draw, series, step).

        In the steady state of a Kalman filter, d takes steps of ``rate`` times an error, and is
        known to within ``sqrt(rate)`` times one.
        """
        paths = np.zeros((len(draws), steps, draws.dynamics.n_series))
        if not len(moving := np.flatnonzero(self.rates.any(axis=1))):
            return paths.mT
        draws, rates = draws[moving], self.rates[moving, :, None, None]
        covariance = draws.errors.covariance
        noise = rng.standard_normal((len(draws), covariance.n_shocks, steps))
        errors = covariance.errors_from(noise * draws.errors.future_volatility(rng, steps)).mT

        moves = rates * errors[:, None]
        moves[:, :, 0] = self.filtered[moving] + np.sqrt(rates[..., 0]) * errors[:, :1]
        of_means, of_drift = (
            signal.lfilter([1], [1, -persistence], moves[:, part], axis=1)
            for part, persistence in enumerate(PERSISTENCE)
        )
        paths[moving] = of_drift + draws.along_loadings(of_means - of_drift)
        return paths.mT


def with_nowcast_moved(draws: Draws, means: MovingMeans, rng: Rng) -> tuple[Draws, MovingMeans]:
    """Let the means act on the unobserved cells at the sample's end.

    Those were drawn with errors around zero, which in turn drew the filtered means towards zero.
    So the two are worked out in turns.
    """
    if not means.rates.any() or not draws.sample.unobserved[-1].any():
        return draws, means
    in_the_cells: Array | float = 0.0
    for _ in range(TURNS):
        present = means.present(draws)
        draws = with_error_means(draws, present - in_the_cells, rng)
        in_the_cells = present
        means = MovingMeans.at(draws, means.learnt, means.points)
    return draws, means
