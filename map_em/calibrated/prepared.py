"""What a search works out once from its panel, whatever the lags."""

from functools import cached_property

import numpy as np

from map_em.arrays import Array, orthonormal_basis, project_out
from map_em.calibrated.paths import Paths, Sketch, lay_out, sketched
from map_em.calibrated.shortlists import Group
from map_em.calibrated.volatility import common_weights
from map_em.vecm.system import System

#: Levels move slowly, so a sketch skips rows. It keeps this many, and at least every `WIDEST`-th,
#: which is well within the memory of the volatility.
ENOUGH_ROWS, WIDEST = 120, 7


class Prepared:
    """A panel, laid out and divided into the groups ``members``. A candidate lies within one.

    Attributes
    ----------
    held
        The spreads of earlier relations, which are held fixed as in Johansen's test.
    paths, weights
        The data itself, and the weight of each row where all series must share one.
    groups
        Those of two or more series, with baskets of up to ``max_basket``.
    stride
        The step between the rows of a `sketch`.
    """

    def __init__(
        self,
        system: System,
        members: tuple[Array, ...],
        max_basket: int = 2,
        held: Array | None = None,
        partners: Array | None = None,
    ) -> None:
        self._plain, self.members = system.without_lags(), members
        self.held = system.panel[:, :0] if held is None else held
        controls = self._plain.controls
        basis = np.hstack([controls, orthonormal_basis(project_out(controls, self.held[:-1]))])
        self.stride = min(max(len(system.panel) // (ENOUGH_ROWS + 4 * basis.shape[1]), 1), WIDEST)
        sparser = orthonormal_basis(basis[:: self.stride][: len(basis) // self.stride])
        self._basis, self._sketch_basis = basis.T.copy(), sparser.T.copy()
        self.paths = self.paths_of(system.panel)
        self.weights = common_weights(self.paths.changes.T)
        width = min(max_basket, len(self.weights) // 5)
        self.groups = [
            Group(x, self.paths, self.weights, width, partners) for x in members if len(x) > 1
        ]

    def paths_of(self, panel: Array) -> Paths:
        """Lay out all rows of a panel like this one."""
        terms = self._plain.terms
        # Drift speaks against a relation, so it stays in the changes.
        with_drift = terms.has_constant and "l" not in terms.deterministic
        changes, levels = lay_out(panel, self._basis, self._plain.controls.shape[1], with_drift)
        return Paths(changes, levels, terms.has_constant)

    def sketch_of(self, rows: Array, moves: Array) -> Sketch:
        """Lay out every `stride`-th row of a panel, given its `Paths.moves`."""
        weights = self.weights[:: self.stride]
        places, lengths = sketched(rows, self._sketch_basis, weights, self.paths.centred)
        return Sketch(places, self.stride * (lengths / moves) ** 2)

    @cached_property
    def sketch(self) -> Sketch:
        """Enough of the data's rows to see how its levels vary together."""
        return self.sketch_of(self._plain.panel[:: self.stride], self.paths.moves(self.weights))
