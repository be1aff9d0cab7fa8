"""Split the data into what each shock has added, and where it would have gone without them."""

from collections.abc import Iterator

import numpy as np

from map_em.arrays import Array
from map_em.vecm.dynamics import State
from pm_bvecm.posterior.draws.draws import Draws


def contributions(draws: Draws, impact: Array) -> Array:
    """Return them (time, series, shock) as means over the draws, with that baseline last.

    Each is a path of the model. A shock's starts at zero, and is forced by that shock alone through
    its column of ``impact`` (draw, series, shock). The baseline starts at the first rows, and is
    forced by the deterministic terms and exog.
    """
    count, size = len(draws), draws.dynamics.n_series
    shocks = np.linalg.solve(impact, draws.residuals(draws.n_obs).mT)
    of_terms = draws.forcing(draws.sample.terms, draws.explained_rows)

    def in_last_column(by_row: Array) -> Array:
        columns = np.zeros((count, size, size + 1))
        columns[..., -1] = by_row[..., 0]
        return columns

    def forcing() -> Iterator[Array]:
        for row in range(draws.n_obs):
            yield np.concatenate([impact * shocks[:, None, :, row], of_terms[..., row, None]], 2)

    levels, recent = draws.states(draws.n_obs + 1)
    start = State(in_last_column(levels), list(map(in_last_column, recent)))
    return np.array([paths.mean(axis=0) for paths in draws.dynamics.run(start, forcing())])
