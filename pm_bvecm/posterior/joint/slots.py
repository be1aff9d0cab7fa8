"""The slots' state in all chains."""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.gibbs.blocks import LevelLikelihood
from pm_bvecm.posterior.joint.specification import Joint
from pm_bvecm.posterior.joint.sweep import MARK, ROW_SPEED, Layout, move_block


class BlockState(NamedTuple):
    """A block's slots, as `move_block` returns them. Each array is (chain, slot, ...).

    ``rows`` are in the sets' own coordinates, ``weights`` are on the block's regressors, and
    ``loadings`` are standardised.
    """

    rows: Array
    weights: Array
    loadings: Array

    @classmethod
    def empty(cls, layout: Layout, chains: int) -> "BlockState":
        """Return slots that hold nothing."""
        n_weights, n_loadings = layout.bases.shape[1], layout.lifts.shape[1]
        widths = n_weights + n_loadings + MARK, n_weights, n_loadings
        return cls(*(np.zeros((chains, layout.firsts[-1], width)) for width in widths))


class Slots:
    """The `Relations` of the joint posterior: each block's state, and the ``filled`` slots."""

    #: A series' own lags can stand in for a relation, which then could not come or go alone.
    most_loosened = 6

    def __init__(self, spec: Joint, chains: int, rng: np.random.Generator) -> None:
        self.spec, self.rng, self.regressors, self.chains = spec, rng, spec.regressors, chains
        self.size = len(spec.short.core)
        self.from_levels = np.zeros((spec.short.system.n_series, spec.regressors.shape[1]))
        self.from_levels[spec.short.core] = spec.to_weights[: self.size]
        terms = np.arange(self.size, spec.regressors.shape[1])
        self.rows = [np.r_[block, terms] for block in spec.short.blocks]
        self.blocks = [BlockState.empty(layout, chains) for layout in spec.layouts]
        self.filled = np.zeros((chains, spec.n_slots), bool)
        sizes = np.bincount(spec.members.slots, minlength=spec.n_slots)
        self.has_size = (sizes[:, None] == np.arange(sizes.max(initial=0) + 1)).astype(int)

    def state(self) -> dict[str, Array]:
        """Return the members' weights and loadings, and the terms' weights, in the data's units."""
        spec, (places, slots) = self.spec, self.spec.members
        weights, alpha = np.zeros((2, self.chains, self.regressors.shape[1], spec.n_slots))
        for rows, own, block in zip(self.rows, spec.slots, self.blocks, strict=True):
            weights[:, rows[:, None], own] = block.weights.mT
            alpha[:, rows[: block.loadings.shape[2], None], own] = block.loadings.mT
        weights = spec.to_weights @ weights * self.filled[:, None]
        scale = spec.short.scale[spec.short.core]
        return {
            "included": self.filled.copy(),
            "weight": weights[:, places, slots],
            "loading": alpha[:, places, slots] * scale[places] * self.filled[:, slots],
            "terms": weights[:, self.size :],
        }

    def draw(self, block: int, likelihood: LevelLikelihood) -> Array:
        """See `Relations`."""
        spec, own = self.spec, self.spec.slots[block]
        self.filled[:, own] = False
        others_by_size = self.filled @ self.has_size
        moved = move_block(
            self.rng,
            likelihood.grams,
            likelihood.slopes.mT,
            likelihood.precisions,
            likelihood.overlaps.mT,
            self.blocks[block].rows,
            others_by_size,
            *spec.layouts[block],
            spec.passes,
        )
        self.blocks[block] = state = BlockState(*moved)
        self.filled[:, own] = filled = state.rows[..., ROW_SPEED] > 0
        return state.weights.mT * filled[:, None] @ state.loadings
