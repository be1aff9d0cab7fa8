"""Johansen's reduced-rank regression, for one panel or for a stack of them."""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array, orthonormal_basis, project_out, triangular_factor
from map_em.errors import InputError
from map_em.vecm.system import System

#: A combination of levels counts as absent when it keeps less than this share of its length.
_ABSENT = 1e-10


@dataclass(frozen=True)
class Reduced:
    """Lagged levels, with the inside terms, and changes, net of the lags and other terms.

    They are shaped (panel, row, column), and rotated to as few rows as keep their cross products.
    Working with these in place of the cross products keeps the digits of a near identity.
    """

    levels: Array
    changes: Array
    n_obs: int

    @classmethod
    def of(cls, system: System, panels: Array | None = None) -> "Reduced":
        """Reduce the system's own panel, or a stack of others. All lags enter all equations."""
        lagged, levels, changes = regression_blocks(
            system, system.panel[None] if panels is None else panels
        )
        terms = orthonormal_basis(system.terms.outside(system.rows))
        first, size = len(lagged) * system.n_series, system.n_series
        columns = project_out(terms, np.concatenate([*lagged, levels, changes], axis=2))
        net = triangular_factor(columns)[:, first:, first:]
        return cls(net[..., :-size], net[..., -size:], system.n_obs)

    def __getitem__(self, panels: Array) -> "Reduced":
        return Reduced(self.levels[panels], self.changes[panels], self.n_obs)

    def given(self, series: Array) -> "Reduced":
        """Condition on the changes of the flagged series, which then have no equations."""
        basis = np.linalg.qr(self.changes[..., series])[0]
        levels, changes = (project_out(basis, x) for x in (self.levels, self.changes[..., ~series]))
        return Reduced(levels, changes, self.n_obs)

    def best(self, space: Array, others: Array | None = None) -> tuple[Array, Array]:
        """Return squared canonical correlations, largest first, and their relations as columns.

        The relations lie in the span of ``space``, and are the best beside the ``others``.
        """
        levels, changes = self.levels @ space, self.changes
        lengths = np.linalg.norm(levels, axis=1, keepdims=True)
        if others is not None and others.shape[-1]:
            basis = np.linalg.qr(self.levels @ others)[0]
            levels, changes = project_out(basis, levels), project_out(basis, changes)
        left, sizes, right = np.linalg.svd(levels / lengths, full_matrices=False)
        present = (sizes > _ABSENT)[:, None]
        _, values, turn = np.linalg.svd(
            np.linalg.qr(changes)[0].mT @ (left * present), full_matrices=False
        )
        weights = right.mT * present / np.maximum(sizes, _ABSENT)[:, None] / lengths.mT
        return np.minimum(values**2, 1 - 1e-16), space @ weights @ turn.mT

    def unrestricted(self) -> tuple[Array, Array]:
        """Return `best` among all combinations."""
        return self.best(np.eye(self.levels.shape[2]))

    def eigenvalues(self) -> Array:
        """Return the correlations of `unrestricted` alone. It needs the rows as `of` left them."""
        on_levels = np.linalg.qr(self.changes)[0][:, : self.levels.shape[2]]
        return np.minimum(np.linalg.svd(on_levels, compute_uv=False) ** 2, 1 - 1e-16)

    def gain(self, beta: Array) -> Array:
        """Return twice the log-likelihood that the relations ``beta`` add."""
        spreads, changes = (np.linalg.qr(x)[0] for x in (self.levels @ beta, self.changes))
        values = np.linalg.svd(spreads.mT @ changes, compute_uv=False)
        return -self.n_obs * np.log1p(-np.minimum(values**2, 1 - 1e-16)).sum(axis=1)

    def loadings(self, beta: Array) -> Array:
        """Return alpha by least squares."""
        basis, upper = np.linalg.qr(self.levels @ beta)
        return np.linalg.solve(upper, basis.mT @ self.changes).mT


def regression_blocks(system: System, panels: Array) -> tuple[list[Array], Array, Array]:
    """Return `System.lagged`, `System.long_run_levels` and `System.changes` for stacked panels."""
    changes, order = np.diff(panels, axis=1), system.lags.order
    inside = system.terms.inside(system.rows)
    levels = [panels[:, order:-1], np.broadcast_to(inside, (len(panels), *inside.shape))]
    lagged = [changes[:, order - lag : -lag] for lag in range(1, order + 1)]
    return lagged, np.concatenate(levels, axis=2), changes[:, order:]


def rows_needed(system: System) -> int:
    """Count the observations that the model with all lags and relations would fit exactly."""
    terms = system.terms.outside(system.rows[:1]), system.terms.inside(system.rows[:1])
    return (system.lags.order + 2) * system.n_series + sum(part.shape[1] for part in terms)


def check_rows(system: System, what: str, way_out: str) -> None:
    """Refuse a system that has too few rows for Johansen's method."""
    if system.n_obs <= (needed := rows_needed(system)):
        raise InputError(
            f"{what} needs more than {needed} observations for {system.n_series} series and "
            f"k_ar_diff={system.lags.order}; there are {system.n_obs}. {way_out}"
        )


def maximum_likelihood(system: System, rank: int) -> Array:
    """Return Johansen's estimate of beta, with the weights of the inside terms as last rows."""
    check_rows(system, "sparse=False", "Use sparse=True.")
    return Reduced.of(system).unrestricted()[1][0, :, :rank]
