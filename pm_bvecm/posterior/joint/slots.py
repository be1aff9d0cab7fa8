"""The slots' state in all chains, and the way to the coordinates in which `moves` works."""

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.joint.moves import SPEED, move_slots
from pm_bvecm.posterior.joint.specification import Joint, Support

#: A sweep makes about this many moves among the slots of a small system, and at least two for each
#: slot. They are cheap beside the rest of a sweep.
MOVES = 24


class Slots:
    """Each chain's ``weights`` (regressor, slot) and ``alpha`` (core, slot), zero where empty."""

    def __init__(self, spec: Joint, chains: int, rng: np.random.Generator) -> None:
        self.spec, self.rng, self.regressors = spec, rng, spec.regressors
        self.size, self.members = len(spec.short.core), spec.members
        self.weights = np.zeros((chains, spec.regressors.shape[1], spec.n_slots))
        self.alpha = np.zeros((chains, self.size, spec.n_slots))
        self.marks = np.zeros((chains, spec.n_slots, 2))

    @property
    def filled(self) -> Array:
        """Flags by chain and slot."""
        return self.marks[..., SPEED] > 0

    def effect(self) -> Array:
        """See `Relations`."""
        return self.weights @ self.alpha.mT

    def state(self) -> dict[str, Array]:
        """Return the members' weights and loadings, and the terms' weights, in the data's units."""
        weights, (places, slots) = self.spec.to_weights @ self.weights, self.members
        scale = self.spec.short.scale[self.spec.short.core]
        return {
            "included": self.filled,
            "weight": weights[:, places, slots],
            "loading": self.alpha[:, places, slots] * scale[places],
            "terms": weights[:, self.size :],
        }

    def draw(self, gram: Array, cross: Array, precision: Array) -> None:
        """See `Relations`."""
        for support in self.spec.supports:
            self._move(support, gram, cross, precision)

    def _room(self, support: Support) -> Array:
        """Return a column with how many relations the set can hold without repeating others."""
        counted = np.c_[
            self.filled[:, support.rivals], np.ones((len(self.marks), len(support.slots)))
        ]
        patterns = self.spec.patterns[support.rows[: support.metrics.shape[1]]]
        together = patterns[:, np.r_[support.rivals, support.slots]] * counted[:, None]
        held = counted[:, : len(support.rivals)].sum(axis=1)
        return (np.linalg.matrix_rank(together, 1e-9) - held)[:, None]

    def _move(self, support: Support, gram: Array, cross: Array, precision: Array) -> None:
        """Change to the support's coordinates, move its slots, and change back."""
        places, slots, rivals, basis = support.places, support.slots, support.rivals, support.basis
        gram, cross = gram[:, support.rows][..., support.rows], cross[:, support.rows]
        pull, weights = precision[..., places] @ support.to_loadings, self.weights[:, support.rows]
        directions = basis[: support.metrics.shape[1], : len(places)]
        whole = directions.T @ support.metrics @ directions
        apart = np.broadcast_to(whole, (len(gram), *whole.shape))
        peers = self.filled[:, support.peers].sum(axis=1, keepdims=True)
        log_odds = support.log_odds[peers + np.arange(len(slots))]
        if len(rivals):
            log_odds[np.arange(len(slots)) >= self._room(support)] = -np.inf
            cross = cross - gram @ weights[..., rivals] @ self.alpha[..., rivals].mT
            others = weights[:, None, : support.metrics.shape[1]][..., rivals]
            measured, identity = others.mT @ support.metrics, np.eye(len(rivals))
            squares = measured @ others * (1 + 1e-12 * identity)
            squares += ~self.filled[:, None, rivals, None] * identity
            shared = measured @ directions
            apart = whole - shared.mT @ np.linalg.solve(squares, shared)
        loadings = np.linalg.solve(support.to_loadings, self.alpha[:, places[:, None], slots])
        moved = move_slots(
            self.rng,
            basis.T @ gram @ basis,
            pull.mT @ cross.mT @ basis,
            support.to_loadings.T @ pull[:, places],
            whole,
            apart,
            log_odds,
            np.concatenate([weights[..., slots].mT @ basis, loadings.mT, self.marks[:, slots]], 2),
            support.prior,
            max(2, MOVES // self.spec.n_slots) if self.spec.small else 2,
        )
        new_weights, loadings, self.marks[:, slots] = np.split(moved, [basis.shape[1], -2], 2)
        filled = self.filled[:, None, slots]
        self.weights[:, support.rows[:, None], slots] = basis @ new_weights.mT * filled
        self.alpha[:, places[:, None], slots] = support.to_loadings @ loadings.mT * filled
