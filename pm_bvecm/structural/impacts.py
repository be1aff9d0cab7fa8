"""The impact matrix that obeys the restrictions, at the estimates and in each posterior draw."""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.vecm import structural as algebra
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.structural.restrictions import Restrictions

#: The starts from which the likelihood is climbed at the estimates.
STARTS = 20
#: The rotations that are tried in one round, and the most rounds.
ROTATIONS, ROUNDS = 20_000, 12


class Reduced(NamedTuple):
    """Draws of the reduced form. ``root`` and ``effects`` are in a ``unit`` for each series."""

    draws: Draws
    unit: Array
    root: Array
    effects: Array

    @classmethod
    def of(cls, draws: Draws, unit: Array, *, long_run: bool) -> "Reduced":
        """Work them out. The ``long_run`` effects need a fixed rank, and are otherwise zero."""
        dynamics = draws.matrices
        identity = np.tile(np.eye(len(unit)), (len(draws), 1, 1))
        root = np.linalg.cholesky(draws.errors.covariance.matrix() / np.outer(unit, unit))
        lasting = np.zeros_like(identity)
        if long_run:
            alpha = dynamics.alpha / unit[:, None]
            beta = dynamics.beta * unit[:, None]
            lag_sum = dynamics.lags.total() * unit / unit[:, None]
            lasting = algebra.long_run_effects(alpha, beta, lag_sum)
        return cls(draws, unit, root, np.concatenate([identity, lasting], axis=1))

    @classmethod
    def at(cls, point: Draws) -> "Reduced":
        """Take a single draw, in units of its own errors."""
        unit = np.sqrt(np.diag(point.errors.covariance.matrix()[0]))
        return cls.of(point, unit, long_run=True)

    def take(self, rows: Array) -> "Reduced":
        """Keep or repeat some draws."""
        return Reduced(self.draws[rows], self.unit, self.root[rows], self.effects[rows])


def _signed(impact: Array, reduced: Reduced, wanted: Restrictions) -> tuple[Array, Array]:
    """Turn round each shock whose opposite meets its signs, and flag the draws that meet all."""
    paths = reduced.draws.dynamics.responses(reduced.unit[:, None] * impact, wanted.horizon + 1)
    score = sum((np.sign(levels) * wanted.signs).sum(axis=1) for levels in paths)
    met = np.abs(score) == np.abs(wanted.signs).sum(axis=0) * (wanted.horizon + 1)
    return impact * np.where(score < 0, -1, 1)[:, None], met.all(axis=1)


def _split(reduced: Reduced) -> Array:
    lasting = np.split(reduced.effects, 2, axis=1)[1]
    rank = reduced.draws.matrices.beta.shape[2]
    return algebra.permanent_and_transitory(reduced.root, lasting, rank)


def estimate(point: Reduced, wanted: Restrictions) -> Array:
    """Return the most likely impact matrix, where zeros identify it."""
    size, shocks = len(point.unit), np.arange(len(point.unit))
    if wanted.are_absent:
        impact = _split(point)[0]
    else:
        many = point.take(np.zeros(STARTS, int))
        rng = np.random.default_rng(0)
        spaces = algebra.allowed(many.effects, wanted.zeros)
        starts = algebra.rotated(many.root, spaces, rng)
        noise = [x @ rng.standard_normal((STARTS, x.shape[2], 1)) for x in spaces]
        starts += np.concatenate(noise, axis=2) * np.linspace(1e-3, 1, STARTS)[:, None, None]
        found = algebra.most_likely(starts, many.root, spaces)
        impact = found[algebra.misfit(found, many.root).round(9).argmin()]
    effects = point.effects[0] @ impact
    lasts = np.abs(effects[size:]).max(axis=0) > algebra.TINY
    named = (wanted.rises >= 0) & (np.abs(impact[wanted.rises, shocks]) > algebra.TINY)
    lasts &= ~named & (wanted.are_absent or wanted.lasting_zeros.any())
    effects = np.where(lasts, effects[size:], impact)
    lead = np.where(named, wanted.rises, np.abs(effects).argmax(axis=0))
    signed, met = _signed(impact[None] * np.sign(effects[lead, shocks]), point, wanted)
    if not met[0]:
        raise InputError("The zeros identify the shocks, and those do not meet the signs.")
    return signed[0]


def _candidates(
    reduced: Reduced, wanted: Restrictions, guide: Array | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return an impact matrix for each draw, and flags for those that meet the signs."""
    if wanted.are_absent:
        impact = _split(reduced)
    else:
        spaces = algebra.allowed(reduced.effects, wanted.zeros)
        impact = algebra.rotated(reduced.root, spaces, rng)
        if guide is not None and np.abs(impact @ impact.mT - _square(reduced.root)).max() > 1e-6:
            near = [x @ x.mT @ column[:, None] for x, column in zip(spaces, guide.T, strict=True)]
            impact = algebra.most_likely(np.concatenate(near, axis=2), reduced.root, spaces)
    if guide is not None:  # each shock points the way of its estimate
        impact = impact * np.sign(np.diagonal(np.linalg.solve(guide, impact), 0, 1, 2))[:, None]
    return _signed(impact, reduced, wanted)


def _square(root: Array) -> Array:
    return root @ root.mT


def draw(
    reduced: Reduced, wanted: Restrictions, guide: Array | None, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return the draws to use, an impact matrix for each, and the share of rotations accepted.

    ``guide`` is the estimate, if there is one. A draw for which no rotation meets the signs gives
    its place to another.
    """
    count, shares = len(reduced.root), list[float]()
    impacts = np.empty(reduced.root.shape)
    waiting = np.arange(count)
    while len(waiting) and len(shares) < (ROUNDS if guide is None and count > 1 else 1):
        tries = max(ROTATIONS * 16 // max(impacts[0].size, 16) // len(waiting), 1)
        rows = np.repeat(waiting, tries if guide is None else 1)
        found, met = _candidates(reduced.take(rows), wanted, guide, rng)
        impacts[rows[met]], waiting = found[met], np.setdiff1d(waiting, rows[met])
        shares.append(float(met.mean()))
    if len(waiting) == count:
        raise InputError(
            f"No rotation of the shocks meets the signs, among {len(rows):,} that were tried. They "
            "may contradict the zeros or the errors' correlations. Give fewer, or for fewer steps."
        )
    rows = np.arange(count)
    rows[waiting] = rng.choice(np.setdiff1d(rows, waiting), len(waiting))
    return rows, impacts[rows], shares[0]
