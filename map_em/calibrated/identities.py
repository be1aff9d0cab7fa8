"""Find accounting identities and copies, which need no bootstrap and would upset one."""

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.paths import padded
from map_em.calibrated.search import BASKET, CLOSE, PAIR, Scored, Search
from map_em.calibrated.shrinkage import affordable
from map_em.errors import DataWarning
from map_em.notes import note
from map_em.vecm.outliers import ROUNDING, exact_weights
from map_em.vecm.system import System

#: The strength from which a spread as small as rounding is accepted without a bootstrap.
SURE = 10.0


def with_identities(system: System, levels: Array, found: Scored) -> tuple[Scored, Array]:
    """Refit the candidates that hold exactly in most rows, and flag them.

    They have too few changes for a test, and get the score of white noise. ``levels`` (series,
    time) are the system's, net of its terms.
    """
    terms = system.without_lags().controls.T
    weights = found.weights.copy()
    exact = np.zeros(len(found.sets), bool)
    for index, used in enumerate(found.sets >= 0):
        fitted = exact_weights(levels[found.sets[index, used]], weights[index, used], terms)
        if fitted is not None:
            weights[index, used], exact[index] = fitted, True
    white_noise = 0.5 * levels.shape[1] * np.log(2)
    return Scored(np.where(exact, white_noise, found.scores), found.sets, weights), exact


def identities(search: Search) -> list[tuple[Array, float]]:
    """Return the weights and strengths of the shortlisted identities, sparsest and tightest first.

    An identity holds exactly in most rows, or else is as small as rounding and plainly reverts.
    """
    paths, size = search.data.paths, search.system.n_series
    shortlists = search.run(kinds=(PAIR, CLOSE, BASKET)).values()
    sets = [row[row >= 0] for one in shortlists for row in one.sets]
    sets += [group.series for group in search.data.groups if len(group.series) <= group.width]
    rows = padded(sets)
    verdicts = search.judge(rows)
    scored = Scored(verdicts.own_scores, rows, verdicts.weights)
    scored, exact = with_identities(search.system, paths.levels, scored)
    moves, kept = paths.moves(search.data.weights), []
    for index, series in enumerate(sets):
        weights = scored.weights[index, : len(series)]
        changes = weights @ paths.changes[series] * search.data.weights
        share = np.linalg.norm(changes) / np.abs(weights * moves[series]).max(initial=1e-150)
        strength = scored.scores[index] - search.penalty * len(series)
        if exact[index] or (share < ROUNDING and strength > SURE):
            whole = scored.spread(index, size)
            whole[series[_needless(paths.levels[series], weights)]] = 0
            kept.append(((np.count_nonzero(whole), share), whole, max(strength, SURE)))
    return [one[1:] for one in sorted(kept, key=lambda one: one[0])]


def note_collinearity(search: Search) -> None:
    """Warn of what may be identities of too many series for a shortlist or the system test."""
    n_obs = len(search.data.weights)
    for group in search.data.groups:
        size = len(group.series)
        if not affordable(n_obs, size) and 2 * size < n_obs:
            values = np.linalg.eigvalsh(group.correlation)
            if count := (values < ROUNDING**4).sum():
                note(
                    f"{size} series are nearly collinear: {count} combinations of them hardly "
                    "move. The rows are too few to test relations among so many series, so the "
                    "rank may be far too low. Fit fewer of them.",
                    DataWarning,
                )


def _needless(levels: Array, weights: Array) -> Array:
    """Flag the series that add less to an identity than its typical error."""
    parts = weights[:, None] * levels
    sizes, spread = parts.std(axis=1), parts.sum(axis=0)
    return sizes < np.median(np.abs(spread - np.median(spread))) + 1e-9 * sizes.max()
