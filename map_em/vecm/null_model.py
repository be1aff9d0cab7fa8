"""The model that a bootstrap test of the rank draws from, and the check of its roots.

Under the null rank r it must have p - r unit roots, and all others inside the unit circle
(Cavaliere, Rahbek and Taylor, 2012 and 2014). Otherwise its panels explode, or are I(2).

Let P project on the complement of beta. Then w[t] = y[t] - y[t-1] P holds the spreads and the
changes of the common trends, and the VAR in levels, with slopes S, is a VAR in w with slopes W::

    W[1] = S[1] - P        W[j] = S[j] + P W[j-1]

Its roots are those of the levels, with zeros for the p - r unit roots. So no tolerance is needed
to tell the two kinds apart. All slopes here are shaped (lag, series, equation).
"""

from dataclasses import replace

import numpy as np

from map_em.arrays import Array, orthonormal_basis, project_out
from map_em.errors import ModelWarning
from map_em.notes import note
from map_em.vecm.bootstrap import Models
from map_em.vecm.johansen import Reduced
from map_em.vecm.system import System


def null_model(system: System, reduced: Reduced, beta: Array) -> tuple[Models, float]:
    """Return a model that passes the check, and the largest other root's modulus as estimated.

    ``beta`` is (series and inside terms, relation). If that modulus is 1 or more, those roots are
    all shrunk by one factor until it is 1 - 1 / T. That keeps the rank, the relations and the
    residuals, and so the limiting law of the test's statistics.
    """
    alpha = reduced.loadings(beta[None])
    model = Models.of(system, system.panel[None], alpha, beta[None], inflate=False)
    slopes, modulus = stabilised(model.slopes[0], beta[: system.n_series], system.n_obs)
    if modulus < 1:
        return model, modulus
    forcing = _forcing(system, slopes, beta)
    return replace(model, slopes=slopes[None], pushes=forcing[None]), modulus


def other_roots(slopes: Array, beta: Array) -> Array:
    """Return the roots of a VAR in levels with the relations ``beta``, but for the trends'."""
    order, size, _ = slopes.shape
    companion = np.eye(order * size, k=size)
    companion[:, :size] = _stationary_slopes(slopes, _projector(beta)).reshape(order * size, size)
    return np.linalg.eigvals(companion)


def stabilised(slopes: Array, beta: Array, n_obs: int) -> tuple[Array, float]:
    """Return slopes that pass the check, and the largest modulus of the `other_roots` before."""
    modulus = float(np.abs(other_roots(slopes, beta)).max())
    if modulus < 1:
        return slopes, modulus
    projector = _projector(beta)
    powers = ((1 - 1 / n_obs) / modulus) ** np.arange(1, len(slopes) + 1)
    shrunk = _stationary_slopes(slopes, projector) * powers[:, None, None]
    return _level_slopes(shrunk, projector), modulus


def _projector(beta: Array) -> Array:
    """Return P."""
    relations = np.linalg.qr(beta)[0]
    return np.eye(len(beta)) - relations @ relations.T


def _stationary_slopes(slopes: Array, projector: Array) -> Array:
    """Return W, given S."""
    stationary = [slopes[0] - projector]
    for slope in slopes[1:]:
        stationary.append(slope + projector @ stationary[-1])
    return np.array(stationary)


def _level_slopes(stationary: Array, projector: Array) -> Array:
    """Return S, given W."""
    slopes = stationary.copy()
    slopes[0] += projector
    slopes[1:] -= projector @ stationary[:-1]
    return slopes


def _forcing(system: System, slopes: Array, beta: Array) -> Array:
    """Return what the terms add to each row, shaped (T, p), when refitted to other ``slopes``.

    Those inside the relations keep their weights in ``beta``, and act through the new loadings.
    """
    size, rows = system.n_series, system.rows
    alpha = (np.linalg.pinv(beta[:size]) @ (slopes.sum(axis=0) - np.eye(size))).T
    inside = system.terms.inside(rows) @ beta[size:] @ alpha.T
    past = sum(system.panel[rows - lag] @ slope for lag, slope in enumerate(slopes, 1))
    rest = system.panel[rows] - past - inside
    outside = rest - project_out(orthonormal_basis(system.terms.outside(rows)), rest)
    return inside + outside


def note_failed_checks(moduli: dict[int, float]) -> None:
    """Warn of the null ranks whose modulus, as `null_model` returns it, failed the check."""
    failed = {rank: modulus for rank, modulus in sorted(moduli.items()) if modulus >= 1}
    if not failed:
        return
    ranks = f"rank{'s' if len(failed) > 1 else ''} {', '.join(map(str, failed))}"
    note(
        f"The model estimated under the null {ranks} is explosive, with a root of modulus "
        f"{max(failed.values()):.5g}. The bootstrap drew from it with its roots shrunk into the "
        "unit circle, so its p-values there are rough, and may be too small. Some series may be "
        "I(2), need logs, or follow almost exactly from the others.",
        ModelWarning,
    )
