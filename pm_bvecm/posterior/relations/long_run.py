"""Draws of held relations given all else, for several chains at once.

The spreads are written as ``[estimated spreads, levels] @ [I; shift]``. An identity's spread is
then never the small difference of two large numbers.
"""

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.normals import Rng, draw_normal
from pm_bvecm.posterior.relations.specification import Specification

#: The most loadings that are drawn together, unless one relation has more.
JOINT_LOADINGS = 150
#: Relations with several free weights mix slowest. Up to this rank, a sweep draws them twice.
CHEAP_RANK = 6


def _within(matrices: Array, basis: Array) -> Array:
    return basis.mT[:, None] @ matrices @ basis[:, None]


def _kronecker(left: Array, right: Array) -> Array:
    """Return their products, summed over the weightings, with two axes for rows and columns."""
    chains, count, size = left.shape[:3]
    total = left.reshape(chains, count, -1).mT @ right.reshape(chains, count, -1)
    return total.reshape(chains, size, size, *right.shape[2:]).swapaxes(2, 3).copy()


class LongRun:
    """Each chain's ``alpha`` (core, relation), and ``shift``: beta less its estimate."""

    def __init__(self, spec: Specification, chains: int, rng: Rng) -> None:
        self.spec, self.rng, self.rank = spec, rng, spec.beta.shape[1]
        self.regressors = np.c_[spec.levels @ spec.beta, spec.levels]
        to_weights = spec.units.to_weights[: len(spec.short.scale)]
        self.from_levels = np.c_[to_weights @ spec.beta, to_weights]
        self.rows = [np.arange(self.regressors.shape[1])]
        self.passes = 2 if (spec.free.sum(axis=0) > 1).any() and self.rank <= CHEAP_RANK else 1
        self.weights = np.zeros((chains, self.rank + len(spec.beta), self.rank))
        self.weights[:, : self.rank] = np.eye(self.rank)
        self.alpha = np.zeros((chains, len(spec.adjusts), self.rank))
        self.free = np.nonzero(spec.free)
        place = spec.pivots, np.arange(self.rank)
        self.closing, self.closing_precision = (
            spec.loadings.mean[place],
            spec.loadings.sd[place] ** -2 * spec.adjusts[spec.pivots],
        )
        self.loading_precision = spec.loadings.sd**-2
        self.loading_precision[place] *= ~spec.adjusts[spec.pivots]
        alike: dict[bytes, list[int]] = {}
        for relation in np.flatnonzero(spec.free.any(axis=0)).tolist():
            alike.setdefault(spec.free[:, relation].tobytes(), []).append(relation)
        self.families = [(np.array(j), np.flatnonzero(spec.free[:, j[0]])) for j in alike.values()]

    @property
    def shift(self) -> Array:
        """A view of the part of ``weights`` that moves."""
        return self.weights[:, self.rank :]

    def state(self) -> dict[str, Array]:
        """See `Relations`."""
        return {"shift": self.shift.copy(), "core_alpha": self.alpha.copy()}

    def draw(self, block: int, gram: Array, slopes: Array, precision: Array) -> Array:
        """Draw alpha given beta, beta given alpha, and then both along their common ridge."""
        order = self.spec.short.blocks[block]
        back = np.argsort(order)
        self._draw_all(gram, slopes[..., back], precision[..., back[:, None], back])
        return self.weights @ self.alpha[:, order].mT

    def _draw_all(self, gram: Array, cross: Array, precision: Array) -> None:
        size = max(1, JOINT_LOADINGS // max(len(self.spec.adjusts), 1))
        for _ in range(self.passes):
            order = self.rng.permutation(self.rank)
            for first in range(0, self.rank, size):
                self._draw_loadings(gram, cross, precision, order[first : first + size])
            if self.families:
                self._draw_weights(gram, cross, precision)
            for relations, rows in self.families:
                self._renormalise(gram, cross, precision, relations, rows)

    def _slopes(self, gram: Array, cross: Array, precision: Array) -> Array:
        """Return the slope of the log likelihood at the present relations."""
        pulls = precision @ self.alpha[:, None]
        return cross - (gram @ self.weights[:, None] @ pulls.mT).sum(axis=1)

    def _draw_loadings(self, gram: Array, cross: Array, precision: Array, chosen: Array) -> None:
        (chains, size, _), count = self.alpha.shape, len(chosen)
        self.alpha[:, :, chosen] = 0
        weights = self.weights[:, :, chosen]
        joint = _kronecker(_within(gram, weights), precision)
        shift = weights.mT @ self._slopes(gram, cross, precision)
        exchange = (self.spec.exchange @ (self.spec.beta + self.shift)).mT
        for slot, relation in enumerate(chosen):
            pull = exchange[:, relation] * self.closing_precision[relation]
            joint[:, slot, :, slot] += pull[:, :, None] * exchange[:, None, relation]
            joint[:, slot, :, slot] += np.diag(self.loading_precision[:, relation])
            shift[:, slot] += pull * self.closing[relation]
        flat = chains, count * size
        drawn = draw_normal(self.rng, joint.reshape(*flat, -1), shift.reshape(flat))
        self.alpha[:, :, chosen] = drawn.reshape(chains, count, size).mT

    def _draw_weights(self, gram: Array, cross: Array, precision: Array) -> None:
        spec, (rows, columns) = self.spec, self.free
        self.shift[:] = 0
        places, pulls = self.rank + rows, _within(precision, self.alpha)
        joint = np.einsum(
            "cwij,cwij->cij",
            gram[..., places[:, None], places],
            pulls[..., columns[:, None], columns],
        )
        shift = (self._slopes(gram, cross, precision) @ self.alpha)[:, places, columns]
        # The prior on a speed is a prior on the weights too, since the speed is linear in them.
        slopes = spec.exchange.T @ self.alpha
        gap = (self.closing - (slopes * spec.beta).sum(axis=1))[:, columns]
        weighted = slopes[:, rows, columns] * self.closing_precision[columns]
        joint += (
            weighted[:, :, None] * slopes[:, None, rows, columns] * (columns[:, None] == columns)
        )
        joint += np.diag(spec.weights.sd**-2)
        shift += weighted * gap + (spec.weights.mean - spec.beta[self.free]) / spec.weights.sd**2
        self.shift[:, rows, columns] = draw_normal(self.rng, joint, shift)

    def _renormalise(
        self, gram: Array, cross: Array, precision: Array, relations: Array, rows: Array
    ) -> None:
        """Make the collapsed move of Koop, León-González and Strachan, as a Metropolis step.

        The data tell only the product of alpha and beta, so with one weight fixed at 1 each holds
        the other in place. Here the fixed weights of relations with the same free ``rows`` are let
        go: ``beta D + V`` is drawn from the likelihood, for a square D. Normalised again, that is
        ``beta + V D^-1``, with ``alpha D'``. What remains of the Metropolis ratio is the priors,
        the Jacobian of that change, and the invariant measure of D (Liu and Sabatti, 2000).
        """
        count, alpha = len(relations), self.alpha[:, :, relations]
        basis = np.zeros((*self.weights.shape[:2], count + len(rows)))
        basis[:, :, :count] = self.weights[:, :, relations]
        basis[:, self.rank + rows, count + np.arange(len(rows))] = 1
        left = _within(gram, basis)
        left *= 1 + 1e-12 * np.eye(left.shape[2])  # the free levels may hold an exact identity
        score = basis.mT @ self._slopes(gram, cross, precision) @ alpha
        flat = len(score), score[0].size
        joint = _kronecker(left, _within(precision, alpha)).reshape(*flat, -1)
        step = draw_normal(self.rng, joint, score.reshape(flat)).reshape(score.shape)
        mixing = np.eye(count) + step[:, :count]
        new_alpha, new_shift = self.alpha.copy(), self.shift.copy()
        new_alpha[:, :, relations] = alpha @ mixing.mT
        new_shift[:, rows[:, None], relations] += step[:, count:] @ np.linalg.inv(mixing)
        gain = self._log_prior(new_alpha, new_shift) - self._log_prior(self.alpha, self.shift)
        gain += (self.spec.adjusts.sum() - len(rows) - count) * np.linalg.slogdet(mixing)[1]
        taken = gain > -self.rng.standard_exponential(len(gain))
        self.alpha[taken], self.shift[taken] = new_alpha[taken], new_shift[taken]

    def _log_prior(self, alpha: Array, shift: Array) -> Array:
        spec, beta = self.spec, self.spec.beta + shift
        closing = (alpha * (spec.exchange @ beta)).sum(axis=1)
        squares = (alpha**2 * self.loading_precision)[:, spec.adjusts].sum(axis=(1, 2))
        squares += (closing - self.closing) ** 2 @ self.closing_precision
        squares += (beta[:, spec.free] - spec.weights.mean) ** 2 @ spec.weights.sd**-2
        return -squares / 2
