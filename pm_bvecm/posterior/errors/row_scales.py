"""Draws of what makes some rows of errors larger than others: heavy tails and volatility."""

import numpy as np
from scipy import special

from map_em.arrays import Array
from map_em.compiled import compile_ahead
from pm_bvecm.posterior.errors.volatility_density import (
    LEAST_NU,
    NU,
    PERSISTENCE,
    SCALE,
    STEP,
    TILT,
)
from pm_bvecm.posterior.errors.volatility_steps import step_volatility
from pm_bvecm.posterior.normals import Rng, draw_banded

#: The Metropolis steps of one sweep. A longer step goes with less persistence and lighter tails.
STEADY = np.eye(4)[[NU, SCALE, NU, SCALE]]
VARYING = np.array([[0, 0, 0, 1], [0, 0, 1, 0], [0, 0, -2, 1], [1, 0, -0.3, 0.3]])
#: With up to this many values in all chains the steps for a volatility are cheap, and made twice.
FEW = 5000


class RowScales:
    """Each chain's ``points`` and its centred ``path`` g, as `step_volatility` has them.

    A row has ``size`` shocks. ``freedom`` is the power of a factor on their scale matrix S in the
    priors, times -2.
    """

    def __init__(self, size: int, freedom: Array, rng: Rng, *, volatile: bool) -> None:
        compile_ahead("volatility")
        self.rng, self.volatile, self.size, self.freedom = rng, volatile, size, freedom
        start = rng.normal([2.0, 0, 2.5, -1.8, 0], [0.5, 0, 0.5, 0.3, 0], (len(freedom), 5))
        self.points = np.c_[start, np.full((len(freedom), len(VARYING) + 1), 0.5)]
        self.sweeps = 0
        self.typical = self.points.copy()
        self.path: Array

    @property
    def nu(self) -> Array:
        """The degrees of freedom, shaped (chain, 1)."""
        return LEAST_NU + np.exp(self.points[:, [NU]])

    def draw(self, distances: Array, prior_squares: Array, tuning: bool) -> tuple[Array, Array]:
        """Return the rows' weights, and the factor by which the moves have changed S.

        ``distances`` are the rows' squared lengths under S. ``prior_squares`` is what the priors
        of S and C have in their exponents, times -2.
        """
        is_first = self.sweeps == 0
        is_adapting = tuning or is_first
        if is_first:
            self.path = np.zeros(distances.shape)
            self.centre = np.full(distances.shape, -np.log(self.size))
        self.points[:, SCALE] = 0
        if is_adapting:
            self.points[:, TILT] = (self.freedom - prior_squares) / distances.shape[1]
            self.typical += (self.points - self.typical) * (1.0 if is_first else 0.2)

        given = np.broadcast_arrays(self.size, self.volatile, self.freedom, prior_squares)
        rounds = 2 if self.volatile and distances.size <= FEW else 1
        learning = (1 + self.sweeps / 10) ** -0.7 if tuning else 0.0
        self.points, centre, self.path = step_volatility(
            self.rng,
            self.points,
            self.typical,
            self.centre,
            self.path,
            distances,
            np.column_stack(given),
            VARYING if self.volatile else STEADY,
            rounds,
            is_first,
            learning,
        )
        if is_adapting:
            self.centre = centre
        self.sweeps += 1

        # The level of g moves into S, and a Student-t row is a normal one with a random weight.
        level = self.path.mean(axis=1, keepdims=True)
        self.path -= level
        factor = np.exp(self.points[:, [SCALE]] + level)
        nu = self.nu
        mixing = self.rng.chisquare(nu + self.size, distances.shape)
        #: The parameters, under the names of the PyMC model.
        self.state = {"nu": nu[:, 0]} | (self._process() if self.volatile else {})
        return mixing / (nu * np.exp(self.path) + distances / factor), factor[:, 0]

    def _process(self) -> dict[str, Array]:
        """Draw the long-run level of g, and return it with the rest of the volatility's law.

        Its law is `level_law`, here for all paths at once, each of which sums to zero.
        """
        persistence = special.expit(self.points[:, PERSISTENCE])
        step = np.exp(self.points[:, STEP])
        ends = persistence * (1 - persistence) / step**2
        whole = self.path.shape[1] * ((1 - persistence) / step) ** 2 + 2 * ends
        pulled = ends * (self.path[:, 0] + self.path[:, -1])
        long_run = pulled / whole + self.rng.standard_normal(len(whole)) / np.sqrt(whole)
        return {
            "volatility_persistence": persistence,
            "volatility_step": step,
            "volatility_log_level": long_run / 2,
            "volatility": np.exp(self.path / 2),
        }

    def state_by_series(self, chains: int) -> dict[str, Array]:
        """Return the `state` as own variables, where each of the ``chains`` has several series."""
        state = {
            f"own_{name}": values.reshape(chains, -1, *values.shape[1:])
            for name, values in self.state.items()
        }
        path = state["own_volatility"]
        return state | {
            "own_volatility": path.mT,
            "own_volatility_last": path[..., -1],
            "own_volatility_peak": path.max(axis=2),
        }

    def autoregression(self) -> tuple[Array, Array]:
        """Return the prior precision of g as a lower band (2, chain, time), and its pull on g."""
        names = "persistence", "step", "log_level"
        persistence, step, level = (self.state[f"volatility_{name}"][:, None] for name in names)
        band = np.stack([1 + persistence**2, -persistence]) * np.ones(self.path.shape)
        band[0][:, [0, -1]], band[1, :, -1] = 1, 0
        band, gaps = band / step**2, 2 * level - self.path
        pull = band[0] * gaps + band[1] * np.roll(gaps, -1, 1) + np.roll(band[1] * gaps, 1, 1)
        return band, pull

    def shift(self, change: Array) -> None:
        """Add to g, but keep its long-run level. It stays centred."""
        mean = change.mean(axis=1)
        self.path = self.path + change - mean[:, None]
        level = self.state["volatility_log_level"] - mean / 2
        self.state = self.state | {
            "volatility": np.exp(self.path / 2),
            "volatility_log_level": level,
        }


def exchange(common: RowScales, own: RowScales, rng: np.random.Generator) -> Array:
    """Move volatility from all series' ``own`` to the ``common`` one, and return its factor by row.

    The data tell only their product, so each would hold the others in place. Their priors decide.
    """
    chains, count = common.path.shape
    band, pull = common.autoregression()
    bands, pulls = own.autoregression()
    band = (band + bands.reshape(2, chains, -1, count).sum(axis=2)).reshape(2, -1)
    pull = pull - pulls.reshape(chains, -1, count).sum(axis=1)
    change = draw_banded(rng, band, pull.ravel()).reshape(chains, count)
    common.shift(change)
    own.shift(-np.repeat(change, len(own.path) // chains, axis=0))
    return np.exp(change - change.mean(axis=1, keepdims=True))
