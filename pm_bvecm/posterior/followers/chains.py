"""The Gibbs sampler of the followers' equations, for all chains and series at once.

Given the rows' weights, each speed is drawn with its coefficients and variance integrated out. So a
series moves freely between three *kinds*: a walk, a walk with a drift, and a follower. Were every
walk charged for a drift, some would pass for followers. The series inform each other through the
share of each kind, and through the law of the followers' speeds.
"""

import itertools
from collections.abc import Iterator
from operator import methodcaller

import numpy as np

from map_em.arrays import Array
from map_em.factors.equations import VARIANCE_PRIOR
from map_em.parallel import available_threads, thread_map
from map_em.vecm.dynamics import Dynamics, LagOperator
from pm_bvecm.posterior.errors.row_scales import RowScales
from pm_bvecm.posterior.followers.specification import (
    SPEED_MEAN_PRIOR,
    SPEED_VARIANCE_PRIOR,
    FollowerModel,
    SpeedLaw,
    speeds_at,
)
from pm_bvecm.posterior.gibbs.chains import WORTH_A_THREAD
from pm_bvecm.posterior.gibbs.keeping import is_turn_of_weights, sweeps_for_weights
from pm_bvecm.posterior.gibbs.unobserved import step_of_one_series
from pm_bvecm.posterior.normals import Rng

#: A draw of a speed weighs this many candidates, the present one included.
CANDIDATES = 3
#: Every other sweep takes them near the present one, with this deviation in their log odds.
STEP = 0.25
#: The kinds, and the Dirichlet prior of their shares. The followers' share is uniform.
WALK, DRIFTING_WALK, FOLLOWER = range(3)
SHARES_PRIOR = np.array([0.5, 0.5, 1.0])


class EquationChains:
    """The state of some chains. Each array is (chain, equation, ...).

    Attributes
    ----------
    kinds, log_odds
        Each series' kind, and if it follows, the `log_odds_of` its speed.
    coefficients, scale
        The standardised coefficients, and s.
    law, shares
        By chain: the law of the speeds (chain, 1), and the kinds' shares (chain, kind).
    """

    def __init__(self, model: FollowerModel, count: int, rng: Rng, *, only_stable: bool) -> None:
        self.model, self.rng, self.only_stable = model, rng, only_stable
        self.shape = count, len(model.series)
        self.equations = model.equations
        self.is_gappy = bool(model.unobserved.any())
        if self.is_gappy:
            self.equations = self.equations.with_gaps(np.tile(model.first_guess(), (count, 1, 1)))

        self.kinds = np.tile(np.where(model.confirmed, FOLLOWER, DRIFTING_WALK), (count, 1))
        self.log_odds = rng.normal(*SPEED_MEAN_PRIOR, self.shape)
        n_coefficients = self._prior_sd(self.speeds).shape[-1]
        self.coefficients = np.zeros((*self.shape, n_coefficients))
        self.scale = np.ones(self.shape)
        self._draw_law(np.full((count, 1), SPEED_MEAN_PRIOR[0]))

        self.rows = None
        if model.is_robust:
            # The priors have a factor on s^2 to the power of -freedom / 2.
            freedom = np.full(self.scale.size, 2 * VARIANCE_PRIOR[0] + n_coefficients)
            self.rows = RowScales(1, freedom, rng, volatile=True)
        self.weights: Array = np.ones((*self.shape, self.equations.n_obs))
        self.moments = self.equations.moments(self.weights)

    @property
    def follows(self) -> Array:
        """Flags for the series that follow."""
        return np.asarray(self.kinds == FOLLOWER)

    @property
    def speeds(self) -> Array:
        """k, which is 0 for a series with a trend of its own."""
        return np.where(self.follows, speeds_at(self.log_odds), 0.0)

    def _prior_sd(self, speeds: Array) -> Array:
        free = np.tile(self.equations.free_sd, (self.shape[0], 1, 1))
        tied = self.equations.tied_sd(speeds[..., None], self.kinds[..., None] == DRIFTING_WALK)
        return np.concatenate([free, tied[..., 0, :]], axis=-1)

    def sweep(self, number: int, tune: int, rows_every: int) -> dict[str, Array]:
        """Make the sweep with that ``number``, and return the state unless it is still tuning."""
        self._draw_equations(nearby=number % 2 == 1)
        self._draw_law(self.law.mean)
        has_row_values = self.rows is not None or self.is_gappy
        if has_row_values and is_turn_of_weights(number, tune, rows_every):
            if self.rows is not None:
                self._draw_weights(self.rows, tuning=number < tune)
            if self.is_gappy:
                self._draw_unobserved()
            self.moments = self.equations.moments(self.weights)
        return self._state() if number >= tune else {}

    def _candidates(self, *, nearby: bool) -> tuple[Array, Array]:
        """Return log odds (chain, equation, candidate), and the log of prior over proposal.

        The second has the two walks first. A follower's present speed is among the candidates,
        which leaves the posterior as it is (Andrieu, Doucet and Holenstein, 2010).
        """
        mean, sd = (x[..., None] for x in self.law)
        noise = self.rng.standard_normal((*self.shape, CANDIDATES))
        follows, model = self.follows[..., None], self.model
        if nearby:  # they scatter around a point that scatters around the present one
            centre = self.log_odds + STEP * self.rng.standard_normal(self.shape)
            log_odds = centre[..., None] + STEP * noise
        else:
            log_odds = mean + sd * noise
        log_odds[..., 0] = np.where(self.follows, self.log_odds, log_odds[..., 0])

        if nearby:
            of_walks = np.where(self.kinds[..., None] == [WALK, DRIFTING_WALK], 0.0, -np.inf)
            of_speeds = np.where(follows, -(((log_odds - mean) / sd) ** 2) / 2, -np.inf)
        else:
            log_shares = np.log(self.shares)[:, None]
            of_walks = np.where(model.confirmed[:, None], -np.inf, log_shares[..., :FOLLOWER])
            of_speeds = log_shares[..., FOLLOWER:] - np.log(CANDIDATES)
        of_walks[:, ~model.in_doubt, WALK] = -np.inf  # where nothing is in doubt, all may drift
        is_fast_enough = speeds_at(log_odds) >= model.slowest
        allowed = model.confirmed[:, None] | (model.in_doubt[:, None] & is_fast_enough)
        return log_odds, np.concatenate([of_walks, np.where(allowed, of_speeds, -np.inf)], axis=-1)

    def _draw_equations(self, *, nearby: bool) -> None:
        """Draw each speed, and then its variance and coefficients."""
        equations, rng = self.equations, self.rng
        log_odds, log_prior = self._candidates(nearby=nearby)
        speeds = np.concatenate([np.zeros((*self.shape, 2)), speeds_at(log_odds)], axis=-1)
        law = equations.posterior(
            self.moments, speeds, np.arange(speeds.shape[-1]) == DRIFTING_WALK
        )
        choice = (log_prior + law.log_evidence + rng.gumbel(size=speeds.shape)).argmax(axis=-1)
        chain, equation = np.indices(self.shape, sparse=True)
        speed, root = speeds[chain, equation, choice], law.root[chain, equation, choice]

        freedom = equations.n_obs + 2 * VARIANCE_PRIOR[0]
        scale = root[..., -1, -1] / np.sqrt(rng.chisquare(freedom, self.shape))
        noise = scale[..., None] * rng.standard_normal(self.coefficients.shape)
        coefficients = equations.coefficients(self.moments, speed, root, noise)

        kept = self._are_stable(speed, coefficients)  # an unstable draw is a rejected proposal
        self.kinds[kept] = np.minimum(choice, FOLLOWER)[kept]
        self.log_odds[kept] = log_odds[chain, equation, np.maximum(choice - FOLLOWER, 0)][kept]
        self.scale[kept], self.coefficients[kept] = scale[kept], coefficients[kept]

    def _are_stable(self, speeds: Array, coefficients: Array) -> Array:
        """Flag the equations whose gap, or else its change, is stationary, if that is required."""
        if not self.only_stable:
            return np.ones(self.shape, bool)
        own_lags = self.equations.named(coefficients).own_lags
        lags = LagOperator.of(own_lags.reshape(speeds.size, self.equations.order, 1, 1))
        alpha = -speeds.reshape(-1, 1, 1)
        return Dynamics(alpha, (alpha < 0).astype(float), lags).is_stable().reshape(self.shape)

    def _draw_law(self, mean: Array) -> None:
        """Draw the kinds' shares, the log odds' variance at this ``mean``, and their mean."""
        count = self.follows.sum(axis=1, keepdims=True)
        of_each_kind = (self.kinds[..., None] == np.arange(len(SHARES_PRIOR))).sum(axis=1)
        sizes = self.rng.gamma(SHARES_PRIOR + of_each_kind)
        self.shares = sizes / sizes.sum(axis=1, keepdims=True)
        if self.model.given_law is not None:
            self.law = SpeedLaw(*(np.full(count.shape, x) for x in self.model.given_law))
            return
        (shape, scale), (prior_mean, prior_sd) = SPEED_VARIANCE_PRIOR, SPEED_MEAN_PRIOR
        squares = (self.follows * (self.log_odds - mean) ** 2).sum(axis=1, keepdims=True)
        variance = (scale + squares / 2) / self.rng.gamma(shape + count / 2)
        precision = count / variance + prior_sd**-2
        total = (self.follows * self.log_odds).sum(axis=1, keepdims=True)
        mean = (total / variance + prior_mean / prior_sd**2) / precision
        self.law = SpeedLaw(self.rng.normal(mean, precision**-0.5), np.sqrt(variance))

    def _draw_weights(self, rows: RowScales, *, tuning: bool) -> None:
        """Draw each equation's volatility and tails, and with them its s."""
        speeds = self.speeds
        shocks = self.equations.errors(speeds, self.coefficients) / self.scale[..., None]
        squares = ((self.coefficients / self._prior_sd(speeds)) ** 2).sum(axis=-1)
        prior_squares = (squares + 2 * VARIANCE_PRIOR[1]) / self.scale**2
        distances = (shocks**2).reshape(self.scale.size, -1)
        weights, variance_factors = rows.draw(distances, prior_squares.ravel(), tuning)
        self.weights = weights.reshape(shocks.shape)
        self.scale = self.scale * np.sqrt(variance_factors).reshape(self.shape)

    def _draw_unobserved(self) -> None:
        """Draw the gaps of the cells that have no value, one series at a time."""
        equations, speeds = self.equations, self.speeds
        errors = equations.errors(speeds, self.coefficients)
        own_lags = equations.named(self.coefficients).own_lags
        unobserved = self.model.unobserved
        gaps = equations.gaps.copy()
        first_mean, first_sd = self.model.first_gap_prior()
        for equation in np.flatnonzero(unobserved.any(axis=1)):
            for chain in range(len(gaps)):
                one, path = (chain, equation), gaps[chain, equation]
                path[unobserved[equation]] += step_of_one_series(
                    self.rng,
                    unobserved[equation],
                    path,
                    speed=speeds[one],
                    own_lags=own_lags[one],
                    errors=errors[one],
                    precisions=self.weights[one] / self.scale[one] ** 2,
                    first_level=(first_mean[equation], first_sd[equation]),
                )
        self.equations = equations.with_gaps(gaps)

    def _state(self) -> dict[str, Array]:
        """Return what is kept of a draw, under the names of the PyMC model."""
        state = {
            "speed": self.speeds,
            "speed_log_odds": self.log_odds.copy(),
            "speed_mean": self.law.mean[:, 0],
            "speed_variance": self.law.sd[:, 0] ** 2,
            "coefficients": self.coefficients / self.scale[..., None] / self._prior_sd(self.speeds),
            "gap_variance": self.scale**2,
            "standardised": self.coefficients.copy(),
        }
        if self.rows is not None:
            state |= self.rows.state_by_series(self.shape[0])
        if self.is_gappy:
            state["gap_cells"] = self.equations.gaps[:, self.model.unobserved]
        return state


def states(
    model: FollowerModel, chains: int, rng: Rng, *, tune: int, only_stable: bool
) -> Iterator[dict[str, Array]]:
    """Yield the state of all chains after each sweep beyond ``tune``, as `gibbs.chains` does."""
    n_cells = model.equations.gaps.size
    counts, rngs = [chains], [rng]
    if chains > 1 and n_cells >= WORTH_A_THREAD:
        counts = [chains - chains // 2, chains // 2]
        rngs = rng.spawn(2)
    teams = [
        EquationChains(model, count, own_rng, only_stable=only_stable)
        for count, own_rng in zip(counts, rngs, strict=True)
    ]
    threads = model.record.settings.options.threads or available_threads()
    for number in itertools.count():
        sweep = methodcaller("sweep", number, tune, sweeps_for_weights(n_cells))
        parts = list(thread_map(sweep, teams, threads))
        if number >= tune:
            yield {name: np.concatenate([one[name] for one in parts]) for name in parts[0]}
