"""What the residuals say of the law of the errors, and the choice of one for ``errors="auto"``."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy  # signal and stats load on first use, which spares most summaries a second
from scipy import special

from map_em.arrays import Array, orthonormal_basis, project_out, svd, unit_columns
from map_em.checks import listed
from map_em.errors import ModelWarning
from map_em.notes import note
from pm_bvecm.posterior.errors.laws import LAWS
from pm_bvecm.posterior.errors.model import ErrorModel
from pm_bvecm.posterior.errors.student_t import student_t_log_density

#: Each of the tests behind "auto" is one-sided at about 0.5%, with this normal quantile.
CLEAR = 2.58
MAX_FACTORS = 10
#: Each series gets its own volatility only up to these sizes, since that costs time.
LARGEST_BLOCK, MOST_CELLS = 40, 120_000
#: A series stands still where its change is within so many standard deviations of the median one.
#: It does so often from this share of its rows on.
STILL, OFTEN = 0.1, 0.45
#: The levels of m series clearly predict a change if the score statistic is above a + b m. That is
#: passed by a few percent of random walks.
CLEARLY_PREDICTED = (5, 3)
#: Sticky series decide the size of a row unless they are at most this share of all.
FEW_STICKY = 0.2
#: A shock has vanished where its volatility is below this share of its upper quartile.
VANISHED = 0.005


def count_factors(residuals: Array) -> int:
    """Count the residual correlation's eigenvalues clearly above the Marchenko-Pastur edge."""
    n_obs, n_series = residuals.shape
    values = np.linalg.svd(unit_columns(residuals), compute_uv=False) ** 2
    edge = (1 + np.sqrt(n_series / n_obs)) ** 2
    return min(int((values > 1.1 * edge).sum()), MAX_FACTORS)


def whitened(residuals: Array) -> Array:
    """Return columns with mean square 1, and uncorrelated as far as the rows can tell."""
    n_obs, n_series = residuals.shape
    if n_obs >= 4 * n_series:
        return np.sqrt(n_obs) * orthonormal_basis(residuals)
    factors = svd(unit_columns(residuals))[0][:, : count_factors(residuals)]
    return np.sqrt(n_obs) * np.c_[factors, unit_columns(project_out(factors, residuals))]


def tamed_rows(residuals: Array) -> Array:
    """Return factors that shrink the largest rows to twice the median's squared length."""
    distances = (whitened(residuals) ** 2).sum(axis=1)
    return np.maximum(1, distances / (2 * np.median(distances))) ** -0.5


def _recent(values: Array) -> Array:
    """Return a sum of the earlier rows, which fade within some 10."""
    return scipy.signal.lfilter([0, 1], [1, -0.9], values, axis=0)


def _normal_scores(values: Array) -> Array:
    return special.ndtri(scipy.stats.rankdata(values, axis=0) / (len(values) + 1))


def recent_size(residuals: Array) -> Array:
    """Return a rough volatility for each cell, from the earlier rows of its series."""
    squares = unit_columns(residuals) ** 2 * len(residuals)
    return np.sqrt(1 + _recent(squares - 1) / 11)


def shock_order(residuals: Array) -> Array:
    """Put first the series whose volatility varies most, whatever the order of the columns."""
    return np.argsort(-np.log(recent_size(residuals)).std(axis=0), kind="stable")


def volatility_differs(shocks: Array) -> bool:
    """Say whether each shock's share of its row persists, which no common volatility can cause."""
    squares = unit_columns(shocks) ** 2
    scores = _normal_scores(squares / (squares.sum(axis=1, keepdims=True) + 1e-300))
    products = np.vecdot(scores, _recent(scores))
    return bool(products.sum() > CLEAR * np.sqrt(products @ products))


def _volatility_clusters(distances: Array) -> bool:
    """Say whether large rows follow large ones, from the rows' squared lengths."""
    scores = _normal_scores(distances)
    recent = _recent(scores)
    return bool(scores @ recent > CLEAR * np.sqrt(recent @ recent))


def _tails_are_heavy(distances: Array, size: int) -> bool:
    """Test the normal law against the likeliest Student-t on a grid."""
    nu = 2 + np.geomspace(0.5, 100, 12)[:, None]
    variance = np.geomspace(0.7, 2, 22)[:, None, None]
    student_t = student_t_log_density(distances / variance, size, nu) - size * np.log(variance) / 2
    normal = -(size * np.log(2 * np.pi) + distances) / 2
    return bool(2 * (student_t.sum(axis=2).max() - normal.sum()) > CLEAR**2)


def common_law(residuals: Array) -> str:
    """Name the law of whole rows: volatile if large ones cluster, else by their tails."""
    shocks = whitened(residuals - residuals.mean(axis=0))
    distances = (shocks**2).sum(axis=1)
    if _volatility_clusters(distances):
        return "volatile"
    return "student_t" if _tails_are_heavy(distances, shocks.shape[1]) else "normal"


def is_often_unchanged(changes: Array) -> Array:
    """Flag the series whose ``changes`` (row, series) are often exactly zero."""
    return np.asarray((changes == 0).mean(axis=0) > OFTEN)


def are_sticky(changes: Array, levels: Array, blocks: list[Array]) -> Array:
    """Flag the series that often stand still, and whose jumps the levels of their block predict.

    Both arrays are (row, series), and the ``levels`` are those of the row before, net of the terms.
    The score test allows for any sizes of the rows, so a few jumps never pass it. That keeps a
    crisis out. A series that is truly unchanged between its jumps has the largest ones capped, or
    they would leave the test no power.
    """
    away = abs(changes - np.median(changes, axis=0))
    often_still = (away <= STILL * changes.std(axis=0)).mean(axis=0) > OFTEN
    sticky = np.zeros(len(often_still), bool)
    for block in blocks:
        for series in block[often_still[block]]:
            jumps = changes[:, [series]]
            if is_often_unchanged(jumps).item() and jumps.any():
                typical = np.median(abs(jumps[jumps != 0]))
                jumps = jumps.clip(-typical, typical)
            scores = orthonormal_basis(levels[:, block] * (jumps - jumps.mean())).sum(axis=0)
            sticky[series] = scores @ scores > np.dot(CLEARLY_PREDICTED, [1, len(block)])
    return sticky


def suits_sticky_series(law: type[ErrorModel], sticky: Array) -> bool:
    """Say whether a law can see the flagged series adjust.

    A sticky price adjusts in rare jumps. A law that takes those for outliers learns from the still
    rows alone, and concludes that the price responds to nothing.
    """
    if law.by_series:
        return not sticky.any()
    return not law.is_robust or bool(sticky.mean() <= FEW_STICKY)


def warn_of_sticky_series(names: Iterable[Any]) -> None:
    """Say that the law which the user chose does not suit these series, if there are any."""
    if names := list(names):
        note(
            f"The values of {listed(names)} adjust in rare jumps. These errors take those for "
            "outliers, which can erase a relation. Use errors='auto'.",
            ModelWarning,
        )


def warn_of_vanishing_shocks(names: Array, volatility: Array) -> None:
    """Name the series that are exactly predictable in some rows, by their (row, series) sizes."""
    vanishes = volatility.min(axis=0) < VANISHED * np.quantile(volatility, 0.75, axis=0)
    if vanishes.any():
        note(
            f"The shocks of {listed(list(names[vanishes]))} all but vanish in some rows, as where "
            "values were interpolated or copied from another series. Those rows then decide the "
            "coefficients, so forecast intervals can be far off, and the chains mix slowly. Blank "
            "those values and fit with gaps='model', or use errors='volatile'.",
            ModelWarning,
        )


def choose_law(residuals: Array, blocks: list[Array], sticky: Array) -> str:
    """Name the law for residuals (row, series). ``blocks`` are in the order of their shocks."""
    is_affordable = max(map(len, blocks), default=0) <= LARGEST_BLOCK
    is_affordable &= residuals.size <= MOST_CELLS
    if is_affordable and suits_sticky_series(LAWS["separate"], sticky):
        shocks = residuals.copy()
        for block in blocks:
            shocks[:, block] = np.linalg.qr(residuals[:, block])[0]
        if volatility_differs(shocks):
            return "separate"
    common = common_law(residuals)
    return common if suits_sticky_series(LAWS[common], sticky) else "normal"
