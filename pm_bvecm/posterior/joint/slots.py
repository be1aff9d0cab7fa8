"""The slots' state in all chains."""

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.joint.moves import SPEED
from pm_bvecm.posterior.joint.specification import Joint
from pm_bvecm.posterior.joint.sweep import move_block

#: A sweep makes about this many moves among the slots of a small system, and at least two for each
#: of those. They are cheap beside the rest of a sweep. A shortlist's slots get one each.
MOVES = 24


class Slots:
    """Each block's slots, their weights and their loadings, as `move_block` returns them."""

    def __init__(self, spec: Joint, chains: int, rng: np.random.Generator) -> None:
        self.spec, self.rng, self.regressors, self.chains = spec, rng, spec.regressors, chains
        self.size = len(spec.short.core)
        self.from_levels = np.zeros((spec.short.system.n_series, spec.regressors.shape[1]))
        self.from_levels[spec.short.core] = spec.to_weights[: self.size]
        terms = np.arange(self.size, spec.regressors.shape[1])
        self.rows = [np.r_[block, terms] for block in spec.short.blocks]
        self.blocks = [
            [np.zeros((chains, layout.firsts[-1], x)) for x in (n + m + 2, n, m)]
            for layout in spec.layouts
            for n, m in [(layout.bases.shape[1], layout.lifts.shape[1])]
        ]
        self.filled = np.zeros((chains, spec.n_slots), bool)
        sizes = np.bincount(spec.members[1], minlength=spec.n_slots)
        self.has_size = (sizes[:, None] == np.arange(sizes.max(initial=0) + 1)).astype(int)

    def state(self) -> dict[str, Array]:
        """Return the members' weights and loadings, and the terms' weights, in the data's units."""
        spec, (places, slots) = self.spec, self.spec.members
        weights, alpha = np.zeros((2, self.chains, self.regressors.shape[1], spec.n_slots))
        for rows, own, (_, spreads, pulls) in zip(self.rows, spec.slots, self.blocks, strict=True):
            weights[:, rows[:, None], own] = spreads.mT
            alpha[:, rows[: pulls.shape[2], None], own] = pulls.mT
        weights, scale = (
            spec.to_weights @ weights * self.filled[:, None],
            spec.short.scale[spec.short.core],
        )
        return {
            "included": self.filled.copy(),
            "weight": weights[:, places, slots],
            "loading": alpha[:, places, slots] * scale[places] * self.filled[:, slots],
            "terms": weights[:, self.size :],
        }

    def draw(self, block: int, grams: Array, slopes: Array, precisions: Array) -> Array:
        """See `Relations`."""
        spec, likelihood = self.spec, (grams, slopes.mT, precisions)
        passes = max(2, MOVES // spec.n_slots) if spec.small else 1
        self.filled[:, spec.slots[block]] = False
        state = self.blocks[block][0], self.filled @ self.has_size
        self.blocks[block] = move_block(self.rng, *likelihood, *state, *spec.layouts[block], passes)
        rows, weights, loadings = self.blocks[block]
        self.filled[:, spec.slots[block]] = filled = rows[..., SPEED - 2] > 0
        return weights.mT * filled[:, None] @ loadings
