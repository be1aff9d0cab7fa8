"""Draws of held relations given all else, for several chains at once.

The relations add ``x[t] W alpha'`` to the standardised changes. Their regressors x are the
estimated spreads and then the levels, and ``W = [I; shift]``, where *shift* is beta less its
estimate. An identity's spread is then never the small difference of two large numbers.

The log likelihood is quadratic in W and in alpha, so each is normal given the other. So is the
prior of a relation's *closing*, ``beta' alpha``, which is minus its speed.
"""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.gibbs.blocks import LevelLikelihood
from pm_bvecm.posterior.normals import Rng, draw_normal
from pm_bvecm.posterior.relations.specification import Specification

#: The most loadings that are drawn together, unless one relation has more.
JOINT_LOADINGS = 150
#: Relations with several free weights mix slowest. Up to this rank, a sweep draws them twice.
CHEAP_RANK = 6


class _Likelihood(NamedTuple):
    """A `LevelLikelihood` without overlaps, with the series in the order of the core.

    ``grams`` is (chain, weighting, regressor, regressor), ``slopes`` is (chain, regressor, series),
    and ``precisions`` is (chain, weighting, series, series).
    """

    grams: Array
    slopes: Array
    precisions: Array


class _Family(NamedTuple):
    """Some ``relations`` whose free weights are in the same ``rows`` of beta."""

    relations: Array
    rows: Array


def _families(free: Array) -> list[_Family]:
    by_pattern: dict[bytes, list[int]] = {}
    for relation in np.flatnonzero(free.any(axis=0)).tolist():
        by_pattern.setdefault(free[:, relation].tobytes(), []).append(relation)
    return [_Family(np.array(x), np.flatnonzero(free[:, x[0]])) for x in by_pattern.values()]


def _within(matrices: Array, basis: Array) -> Array:
    """Return ``basis' matrix basis`` for each chain and weighting."""
    return basis.mT[:, None] @ matrices @ basis[:, None]


def _kronecker(left: Array, right: Array) -> Array:
    """Return their products, summed over the weightings, with two axes for rows and columns."""
    chains, count, size = left.shape[:3]
    total = left.reshape(chains, count, -1).mT @ right.reshape(chains, count, -1)
    return total.reshape(chains, size, size, *right.shape[2:]).swapaxes(2, 3).copy()


def _draw_matrix(rng: Rng, precision: Array, slopes: Array) -> Array:
    """Draw (chain, row, column) values, whose ``precision`` has the axes of `_kronecker`."""
    flat = len(slopes), slopes[0].size
    return draw_normal(rng, precision.reshape(*flat, -1), slopes.reshape(flat)).reshape(
        slopes.shape
    )


class LongRun:
    """The `Relations` of the held posterior.

    Its state is ``alpha`` (chain, core, relation) and the ``weights`` W (chain, regressor,
    relation).
    """

    most_loosened = 0

    def __init__(self, spec: Specification, chains: int, rng: Rng) -> None:
        self.spec, self.rng, self.rank = spec, rng, spec.beta.shape[1]
        self.regressors = np.c_[spec.levels @ spec.beta, spec.levels]
        self.rows = [np.arange(self.regressors.shape[1])]
        to_weights = spec.units.to_weights[: len(spec.short.scale)]
        self.from_levels = np.c_[to_weights @ spec.beta, to_weights]

        self.weights = np.zeros((chains, self.rank + len(spec.beta), self.rank))
        self.weights[:, : self.rank] = np.eye(self.rank)
        self.alpha = np.zeros((chains, len(spec.adjusts), self.rank))

        # A pivot's entry in the loadings' prior is that of the closing, if the pivot adjusts.
        at_pivots = (spec.pivots, np.arange(self.rank))
        pivot_adjusts = spec.adjusts[spec.pivots]
        self.closing_mean = spec.loadings.mean[at_pivots]
        self.closing_precision = spec.loadings.sd[at_pivots] ** -2 * pivot_adjusts
        self.loading_precision = spec.loadings.sd**-2
        self.loading_precision[at_pivots] *= ~pivot_adjusts

        self.families = _families(spec.free)
        mixes_slowly = (spec.free.sum(axis=0) > 1).any()
        self.passes = 2 if mixes_slowly and self.rank <= CHEAP_RANK else 1

    @property
    def shift(self) -> Array:
        """A view of the part of ``weights`` that moves."""
        return self.weights[:, self.rank :]

    def state(self) -> dict[str, Array]:
        """See `Relations`."""
        return {"shift": self.shift.copy(), "core_alpha": self.alpha.copy()}

    def draw(self, block: int, likelihood: LevelLikelihood) -> Array:
        """Draw alpha given beta, beta given alpha, and then both along their common ridge."""
        shock_order = self.spec.short.blocks[block]
        back = np.argsort(shock_order)
        grams, slopes, precisions, _ = likelihood
        data = _Likelihood(grams, slopes[..., back], precisions[..., back[:, None], back])
        together = max(1, JOINT_LOADINGS // max(len(self.spec.adjusts), 1))
        for _ in range(self.passes):
            shuffled = self.rng.permutation(self.rank)
            for first in range(0, self.rank, together):
                self._draw_loadings(data, shuffled[first : first + together])
            if self.families:
                self._draw_weights(data)
            for family in self.families:
                self._renormalise(data, family)
        return self.weights @ self.alpha[:, shock_order].mT

    def _gradient(self, data: _Likelihood) -> Array:
        """Return that of the log likelihood in ``W alpha'``, at the present relations."""
        pulls = data.precisions @ self.alpha[:, None]
        return data.slopes - (data.grams @ self.weights[:, None] @ pulls.mT).sum(axis=1)

    def _draw_loadings(self, data: _Likelihood, relations: Array) -> None:
        """Draw some columns of alpha, given the others and beta."""
        self.alpha[:, :, relations] = 0
        weights = self.weights[:, :, relations]
        precision = _kronecker(_within(data.grams, weights), data.precisions)
        slopes = weights.mT @ self._gradient(data)

        to_closing = (self.spec.exchange @ (self.spec.beta + self.shift)).mT
        for place, relation in enumerate(relations):
            own = to_closing[:, relation]
            weighted = own * self.closing_precision[relation]
            precision[:, place, :, place] += weighted[:, :, None] * own[:, None]
            precision[:, place, :, place] += np.diag(self.loading_precision[:, relation])
            slopes[:, place] += weighted * self.closing_mean[relation]
        self.alpha[:, :, relations] = _draw_matrix(self.rng, precision, slopes).mT

    def _draw_weights(self, data: _Likelihood) -> None:
        """Draw all free entries of beta, given alpha."""
        spec = self.spec
        rows, relations = np.nonzero(spec.free)
        regressors = self.rank + rows
        self.shift[:] = 0
        of_regressors = data.grams[..., regressors[:, None], regressors]
        of_loadings = _within(data.precisions, self.alpha)[..., relations[:, None], relations]
        precision = np.einsum("cwij,cwij->cij", of_regressors, of_loadings)
        slopes = (self._gradient(data) @ self.alpha)[:, regressors, relations]

        # The closing is linear in the weights, so its prior is one on them too.
        to_closing = spec.exchange.T @ self.alpha
        shortfall = self.closing_mean - (to_closing * spec.beta).sum(axis=1)
        own = to_closing[:, rows, relations]
        weighted = own * self.closing_precision[relations]
        precision += weighted[:, :, None] * own[:, None] * (relations[:, None] == relations)
        slopes += weighted * shortfall[:, relations]

        precision += np.diag(spec.weights.sd**-2)
        slopes += (spec.weights.mean - spec.beta[spec.free]) / spec.weights.sd**2
        self.shift[:, rows, relations] = draw_normal(self.rng, precision, slopes)

    def _renormalise(self, data: _Likelihood, family: _Family) -> None:
        """Make the collapsed move of Koop, León-González and Strachan, as a Metropolis step.

        The data tell only the product of alpha and beta, so with one weight fixed at 1 each holds
        the other in place. Here the fixed weights of a ``family`` are let go: ``beta D + V`` is
        drawn from the likelihood, for a square D. Normalised again, that is ``beta + V D^-1``, with
        ``alpha D'``. What remains of the Metropolis ratio is the priors, the Jacobian of that
        change, and the invariant measure of D (Liu and Sabatti, 2000).
        """
        relations, rows = family
        count, alpha = len(relations), self.alpha[:, :, relations]
        basis = np.zeros((*self.weights.shape[:2], count + len(rows)))
        basis[:, :, :count] = self.weights[:, :, relations]
        basis[:, self.rank + rows, count + np.arange(len(rows))] = 1
        grams = _within(data.grams, basis)
        grams *= 1 + 1e-12 * np.eye(grams.shape[2])  # the free levels may hold an exact identity
        precision = _kronecker(grams, _within(data.precisions, alpha))
        step = _draw_matrix(self.rng, precision, basis.mT @ self._gradient(data) @ alpha)

        mixing, of_free_rows = np.eye(count) + step[:, :count], step[:, count:]  # D and V
        new_alpha, new_shift = self.alpha.copy(), self.shift.copy()
        new_alpha[:, :, relations] = alpha @ mixing.mT
        new_shift[:, rows[:, None], relations] += of_free_rows @ np.linalg.inv(mixing)

        power = self.spec.adjusts.sum() - len(rows) - count
        log_ratio = self._log_prior(new_alpha, new_shift) - self._log_prior(self.alpha, self.shift)
        log_ratio += power * np.linalg.slogdet(mixing).logabsdet
        accepted = log_ratio > -self.rng.standard_exponential(len(log_ratio))
        self.alpha[accepted], self.shift[accepted] = new_alpha[accepted], new_shift[accepted]

    def _log_prior(self, alpha: Array, shift: Array) -> Array:
        spec, beta = self.spec, self.spec.beta + shift
        closing = (alpha * (spec.exchange @ beta)).sum(axis=1)
        squares = (alpha**2 * self.loading_precision)[:, spec.adjusts].sum(axis=(1, 2))
        squares += (closing - self.closing_mean) ** 2 @ self.closing_precision
        squares += (beta[:, spec.free] - spec.weights.mean) ** 2 @ spec.weights.sd**-2
        return -squares / 2
