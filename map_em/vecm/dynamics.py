"""The law of motion of a VECM, for many draws of its coefficients at once.

    dy[t] = alpha beta' y[t-1] + sum of Gamma[l] dy[t-l] + sum of M[s] m[s, t-1] + forcing[t]

Here m[s] is the exponential average of the changes over one of the `SPANS`, and the forcing is all
else: deterministic terms, exog and errors. Levels, changes and forcing are shaped (draw, series,
column). The columns are separate paths, such as one for each shock.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.vecm.stacked import Stacked
from map_em.vecm.system import SPANS

#: A transition matrix is squared up to this many times, to see whether its powers die out.
SQUARINGS = 30
#: A deviation that has grown this large will never halve.
DIVERGED = 1e6


class State(NamedTuple):
    """The ``levels``, and the ``recent`` changes from the latest back, followed by any averages."""

    levels: Array
    recent: list[Array]


@dataclass(frozen=True, eq=False)
class LagOperator(Stacked):
    """The short-run dynamics: own, full and long lags alike.

    ``slopes`` is (draw, lag, equation, series), or (draw, lag, equation, 1) if each series has only
    its own lags. The first ``order`` are Gamma, and any others are M.
    """

    slopes: Array
    order: int

    @classmethod
    def of(cls, gamma: Array, momentum: Array | None = None) -> "LagOperator":
        """Join Gamma and any M, each of which is shaped like the ``slopes``."""
        slopes = gamma if momentum is None else np.concatenate([gamma, momentum], axis=1)
        return cls(slopes, gamma.shape[1])

    def __len__(self) -> int:
        """The number of arrays in `State.recent`."""
        return self.slopes.shape[1]

    @property
    def is_full(self) -> bool:
        """Whether each series' lags enter every equation."""
        return self.slopes.shape[-1] > 1

    @property
    def is_long(self) -> bool:
        """Whether the averages follow the lags."""
        return len(self) > self.order

    def effect(self, recent: list[Array]) -> Array | float:
        """Return what the ``recent`` changes and averages add to the next change."""
        times = np.matmul if self.is_full else np.multiply
        return sum(map(times, self.slopes.swapaxes(0, 1), recent), 0.0)

    def advance(self, recent: list[Array], change: Array) -> list[Array]:
        """Return the ``recent`` changes and averages one row later, after a ``change``."""
        changes = [change, *recent][: self.order]
        averages = zip(recent[self.order :], SPANS, strict=False)
        return changes + [average + (change - average) / span for average, span in averages]

    def total(self) -> Array:
        """Return the sum of all Gamma and M, (draw, equation, series): a steady change's effect."""
        total = self.slopes.sum(axis=1)
        return total if self.is_full else total * np.eye(total.shape[1])

    def transposed(self) -> "LagOperator":
        """Return the operator with every matrix transposed."""
        return replace(self, slopes=self.slopes.mT) if self.is_full else self

    def among(self, series: Array) -> "LagOperator":
        """Return the lags of some ``series``, which must not depend on the others."""
        slopes = self.slopes[:, :, series]
        return replace(self, slopes=slopes[..., series] if self.is_full else slopes)


class LawOfMotion(Stacked, ABC):
    """Draws of a VECM's dynamics, in any form. Its ``lags`` say what a `State` holds."""

    lags: LagOperator

    @abstractmethod
    def __len__(self) -> int:
        """The number of draws."""

    @property
    @abstractmethod
    def n_series(self) -> int:
        """The number of series."""

    @abstractmethod
    def expected_change(self, state: State) -> Array:
        """Return the next change, but for the forcing."""

    @abstractmethod
    def pull(self, spreads: Array) -> Array:
        """Return what ``spreads`` (draw, relation, column) add to the next change."""

    @abstractmethod
    def transposed(self) -> "LawOfMotion":
        """Return the system whose matrices of responses are the transposes of this one's."""

    def run(self, state: State, forcing: Iterable[Array | float]) -> Iterator[Array]:
        """Yield the levels after each step from ``state``, for as long as there is ``forcing``."""
        for force in forcing:
            change = self.expected_change(state) + force
            state = State(state.levels + change, self.lags.advance(state.recent, change))
            yield state.levels

    def responses(self, impact: Array, count: int) -> Iterator[Array]:
        """Yield the levels' response in ``count`` periods, the first being that of ``impact``."""
        at_rest = [np.zeros_like(impact)] * len(self.lags)
        yield impact
        after_impact = State(impact, self.lags.advance(at_rest, impact))
        yield from self.run(after_impact, itertools.repeat(0.0, count - 1))


@dataclass(frozen=True, eq=False)
class Dynamics(LawOfMotion):
    """``alpha`` and ``beta`` are (draw, series, relation). A column of zeros is no relation."""

    alpha: Array
    beta: Array
    lags: LagOperator

    def __len__(self) -> int:
        """The number of draws."""
        return len(self.alpha)

    @property
    def n_series(self) -> int:
        """The number of series."""
        return self.alpha.shape[1]

    def expected_change(self, state: State) -> Array:
        """See `LawOfMotion`."""
        spreads = self.beta.mT @ state.levels
        return self.alpha @ spreads + self.lags.effect(state.recent)

    def pull(self, spreads: Array) -> Array:
        """See `LawOfMotion`."""
        return self.alpha @ spreads

    def transposed(self) -> "Dynamics":
        """See `LawOfMotion`."""
        return Dynamics(self.beta, self.alpha, self.lags.transposed())

    def among(self, series: Array) -> "Dynamics":
        """Return the system of some ``series``, which must not depend on the others."""
        return Dynamics(self.alpha[:, series], self.beta[:, series], self.lags.among(series))

    def _step_spreads(self, spreads: Array, recent: list[Array]) -> tuple[Array, list[Array]]:
        """Step the stationary part alone: the spreads ``beta' y``, and the ``recent`` changes."""
        change = self.alpha @ spreads + self.lags.effect(recent)
        return spreads + self.beta.mT @ change, self.lags.advance(recent, change)

    def _transition(self) -> Array:
        """Return the matrix by which the spreads and the recent changes are a VAR(1) together."""
        size, rank = self.beta.shape[1:]
        identity = np.eye(rank + len(self.lags) * size)[None]
        spreads, *recent = np.split(identity, rank + size * np.arange(len(self.lags)), axis=1)
        is_relation = self.beta.any(axis=1, keepdims=True).mT
        spreads, recent = self._step_spreads(is_relation * spreads, recent)
        shape = len(self), size, identity.shape[2]
        return np.concatenate([spreads, *(np.broadcast_to(x, shape) for x in recent)], axis=1)

    def is_stable(self) -> Array:
        """Flag the draws whose roots are all inside the unit circle, but for the common trends'.

        That is so if some power of the transition matrix has a norm below 1. Squaring it is many
        times faster than finding the roots.
        """
        powers = self._transition()
        stable = np.zeros(len(self), bool)
        undecided = np.arange(len(self))
        for _ in range(SQUARINGS):
            squared_norms = np.einsum("dij,dij->d", powers, powers)
            stable[undecided[squared_norms < 1]] = True
            going = (squared_norms >= 1) & (squared_norms < 1e100)
            if not going.any():
                break
            undecided, powers = undecided[going], powers[going]
            powers = powers @ powers
        return stable

    def half_lives(self, start: tuple[Array, Array], horizon: int) -> Array:
        """Return, by draw and relation, the periods until an expected deviation has halved.

        The deviation starts from a `typical_deviation`, or from one for each draw. It is
        interpolated geometrically between periods, so an AR(1) spread gives log(1/2) / log(rho).
        Beyond ``horizon`` it is infinite.
        """
        rank = self.alpha.shape[2]
        lives = np.full((len(self), rank), np.inf)
        spreads = np.broadcast_to(start[0], (len(self), rank, rank))
        recent = [np.broadcast_to(change, self.alpha.shape) for change in start[1]]
        dynamics, draws = self, np.arange(len(self))
        for period in range(horizon):
            before = np.diagonal(spreads, axis1=1, axis2=2)
            spreads, recent = dynamics._step_spreads(spreads, recent)
            after = np.diagonal(spreads, axis1=1, axis2=2)
            row, relation = np.nonzero((after <= 0.5) & np.isinf(lives[draws]))
            high = before[row, relation]
            low = np.maximum(after[row, relation], 1e-3)
            lives[draws[row], relation] = period + np.log(0.5 / high) / np.log(low / high)
            going = np.isinf(lives[draws]).any(axis=1)
            going &= np.abs(after).max(axis=1, initial=0) < DIVERGED
            if not going.any():
                break
            if not going.all():
                dynamics, draws = dynamics[going], draws[going]
                spreads = spreads[going]
                recent = [change[going] for change in recent]
        return lives
