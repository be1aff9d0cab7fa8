"""The law of motion of many series that follow a few factors, without any p by p matrix.

The *core* is ``P' y``: the factors f, and any series that its relations link. It is a small VECM of
its own. Every series moves with it, and each follower closes its gap at its own speed k:

    dy[t] = E dcore[t] + M own[t] + forcing[t],
    own[t] = -k (y[t-1] - Lambda f[t-1]) + sum of gamma[l] (dy[t-l] - Lambda0 df[t-l]) + B df[t-1].

``M = I - C W'`` takes out what the own parts would add to the factors ``W' y``. Those would
otherwise feed back on themselves, and two stable parts could make an explosive whole.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.vecm.dynamics import Dynamics, LagOperator, LawOfMotion, State
from map_em.vecm.factors import Factors, gap_loadings, projected


class _Matrices(NamedTuple):
    """Pi and then each Gamma, as ``M (diagonal + of_own P') + of_core P'``.

    A ``diagonal`` is (..., series, 1), and the others are (..., series, core).
    """

    diagonal: Array
    of_own: Array
    of_core: Array


@dataclass(frozen=True, eq=False)
class FactorDynamics(LawOfMotion):
    """Draws of that law.

    Attributes
    ----------
    core, to_core
        The core's dynamics, with as many lags, and P (series, core).
    impact
        E, shaped (draw, series, core).
    speeds
        k, shaped (draw, series). It is 0 for a series that does not follow.
    loadings, factor_lags, pilot_loadings
        Lambda and B (draw, series, factor), and Lambda0 (series, factor).
    lags
        The own lags gamma.
    correction
        C, the `least_correction` (draw, series, factor).
    """

    common = ("to_core", "pilot_loadings")

    core: Dynamics
    to_core: Array
    impact: Array
    speeds: Array
    loadings: Array
    factor_lags: Array
    pilot_loadings: Array
    lags: LagOperator
    correction: Array
    is_transposed: bool = False

    def __len__(self) -> int:
        return len(self.speeds)

    @property
    def n_series(self) -> int:
        """The number of series."""
        return len(self.to_core)

    @cached_property
    def _matrices(self) -> _Matrices:
        core, n_factors = self.core, self.loadings.shape[2]
        gamma = core.lags.slopes.swapaxes(0, 1)
        if not core.lags.is_full:
            gamma = gamma * np.eye(core.n_series)
        of_core = self.impact @ np.stack([core.alpha @ core.beta.mT, *gamma])
        diagonal = np.stack([-self.speeds[..., None], *self.lags.slopes.swapaxes(0, 1)])
        of_own = np.zeros(of_core.shape)
        of_own[0, ..., :n_factors] = -diagonal[0] * self.loadings
        of_own[1:, ..., :n_factors] = -diagonal[1:] * self.pilot_loadings
        of_own[1:2, ..., :n_factors] += self.factor_lags
        return _Matrices(diagonal, of_own, of_core)

    @property
    def _weights(self) -> Array:
        """W, shaped (series, factor)."""
        return self.to_core[:, : self.loadings.shape[2]]

    def _projected(self, own: Array) -> Array:
        """Return M times ``own`` (draw, series, column)."""
        return projected(own, self.correction, self._weights)

    def expected_change(self, state: State) -> Array:
        """See `LawOfMotion`."""
        if self.is_transposed:
            return self._transposed_change(state)
        own: Array = np.zeros(())
        shared: Array = np.zeros(())
        regressors = [state.levels, *state.recent]
        for diagonal, of_own, of_core, x in zip(*self._matrices, regressors, strict=True):
            core = self.to_core.T @ x
            own = own + diagonal * x + of_own @ core
            shared = shared + of_core @ core
        return shared + self._projected(own)

    def _transposed_change(self, state: State) -> Array:
        change: Array = np.zeros(())
        regressors = [state.levels, *state.recent]
        for diagonal, of_own, of_core, x in zip(*self._matrices, regressors, strict=True):
            back = projected(x, self._weights, self.correction)
            change = change + diagonal * back + self.to_core @ (of_own.mT @ back + of_core.mT @ x)
        return change

    def pull(self, spreads: Array) -> Array:
        """Here each series stands for a relation of its own, with a loading of 1."""
        return spreads

    def transposed(self) -> "FactorDynamics":
        """See `LawOfMotion`."""
        return replace(self, is_transposed=not self.is_transposed)

    def _whole(self, part: slice) -> Array:
        diagonal, of_own, of_core = (x[part] for x in self._matrices)
        own = diagonal * np.eye(self.n_series) + of_own @ self.to_core.T
        return self._projected(own) + of_core @ self.to_core.T

    def full_lags(self) -> LagOperator:
        """Return the lags as whole matrices."""
        return LagOperator.of(self._whole(slice(1, None)).swapaxes(0, 1))

    def pi(self) -> Array:
        """Return Pi, (draw, equation, series)."""
        return self._whole(slice(1))[0]

    def relations(self, factors: Factors, pivots: Array) -> tuple[Array, Array]:
        """Return alpha and beta for draws that hold the relations of a fit, with its ``pivots``."""
        is_gap, weights = factors.is_gap, factors.weights
        kept = pivots[is_gap]
        implied = np.setdiff1d(np.flatnonzero(factors.follows), kept)
        alpha, beta = np.empty((2, len(self), self.n_series, len(pivots)))
        alpha[..., is_gap] = self._projected(gap_loadings(self.speeds, weights, kept, implied))
        beta[..., is_gap] = np.eye(self.n_series)[:, kept] - weights @ self.loadings[:, kept].mT
        alpha[..., ~is_gap] = self.impact @ self.core.alpha
        beta[..., ~is_gap] = self.to_core @ self.core.beta
        unit = beta[:, None, pivots, np.arange(len(pivots))]
        return alpha * unit, beta / unit
