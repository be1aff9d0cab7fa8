"""The eigenvalues of a VECM's companion matrix, as a VAR in levels."""

from dataclasses import replace

import numpy as np

from map_em.arrays import Array
from map_em.vecm.loadings import Vecm
from map_em.vecm.system import System

#: A fit looks for an explosive root if the companion matrix has up to this many rows.
QUICK_ROOTS = 400


def linked_series(system: System, vecm: Vecm) -> Array:
    """Flag the series that depend on others. The rest have roots of their own."""
    return np.array(vecm.alpha.any(axis=1) | vecm.beta.any(axis=1) | system.lags.full)


def _of_stack(pi: Array, gamma: Array) -> Array:
    """Take Pi (model, equation, series) and gamma (model, lag, equation, series)."""
    count, order, size, _ = gamma.shape
    ends = -np.eye(size) - pi[:, None], np.zeros_like(pi[:, None])
    slopes = np.diff(np.concatenate([ends[0], gamma, ends[1]], axis=1), axis=1)
    companion = np.tile(np.eye((order + 1) * size, k=-size), (count, 1, 1))
    companion[:, :size] = slopes.swapaxes(1, 2).reshape(count, size, (order + 1) * size)
    return np.linalg.eigvals(companion).ravel()


def roots(system: System, vecm: Vecm) -> Array:
    """Return them, largest modulus first."""
    linked = linked_series(system, vecm)
    unit, gamma = system.typical_change[linked], vecm.gamma[:, linked]
    pi, ratios = vecm.alpha[linked] @ vecm.beta[linked].T, unit / unit[:, None]
    gamma = gamma * (ratios if system.lags.full else np.eye(len(unit)))
    own = vecm.gamma[:, ~linked, :1].swapaxes(0, 1)[..., None]
    parts = _of_stack(pi[None] * ratios, gamma[None]), _of_stack(np.zeros((len(own), 1, 1)), own)
    values = np.concatenate(parts).astype(complex)
    return values[np.lexsort([-values.imag, -np.abs(values).round(10)])]


def largest_root(system: System, vecm: Vecm) -> float:
    """Return its modulus, or NaN if that would take long."""
    if linked_series(system, vecm).sum() * (system.lags.order + 1) > QUICK_ROOTS:
        return np.nan
    return float(abs(roots(system, vecm)[0]))


def is_explosive(system: System, vecm: Vecm) -> bool:
    """Say whether a root is so large that the sample would have shown its growth."""
    return largest_root(system, vecm) > 1 + 1 / system.n_obs


def own_lags_clash(system: System, vecm: Vecm) -> bool:
    """Say whether own lags are stable alone, but explosive together with the relations.

    They move the series of a tight relation apart, and its large loadings then overshoot.
    """
    if not system.lags.own.any() or not is_explosive(system, vecm):
        return False
    return not is_explosive(system, replace(vecm, alpha=np.zeros(vecm.alpha.shape)))
