"""What a search works out once from its panel, whatever the lags."""

from functools import cached_property

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.paths import Layout, Sketch
from map_em.calibrated.shortlists import Group
from map_em.calibrated.volatility import common_weights
from map_em.vecm.system import System


class Prepared:
    """A panel, laid out and divided into the groups ``members``. A candidate lies within one.

    Attributes
    ----------
    max_basket
        The most series in a basket.
    layout
        What the data and its bootstrap panels are laid out by. Its ``given`` is an orthonormal
        basis of earlier spreads to hold fixed, as Johansen's test does.
    paths, weights
        The data itself, and the weight of each row where all series must share one.
    groups, group_sizes
        The groups of two or more series, and the size of each series' largest group.
    """

    def __init__(
        self,
        system: System,
        members: tuple[Array, ...],
        max_basket: int = 2,
        given: Array | None = None,
    ) -> None:
        self.max_basket, self.layout = max_basket, Layout(system, given)
        self.paths = self.layout.paths(system.panel)
        self.weights = common_weights(self.paths.changes.T)
        width = min(max_basket, len(self.weights) // 5)
        self.groups = [Group(x, self.paths, self.weights, width) for x in members if len(x) > 1]
        self.group_sizes = np.zeros(system.n_series, int)
        for series in members:
            self.group_sizes[series] = np.maximum(self.group_sizes[series], len(series))

    @cached_property
    def moves(self) -> Array:
        """The data's `Paths.moves`."""
        return self.paths.moves(self.weights)

    @cached_property
    def sketch(self) -> Sketch:
        """The data's `Layout.sketch`."""
        rows = self.layout.system.panel[:: self.layout.stride]
        return self.layout.sketch(rows, self.weights, self.moves)
