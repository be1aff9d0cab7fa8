"""Impact matrices B, with ``B B'`` the errors' covariance, that have given zeros.

Arrays start with an axis of draws. The *effects* (draw, 2 series, series) turn an error into its
impact on the series and then its long-run effect, and ``zeros`` (2 series, shock) flag the entries
of ``effects @ B`` that must be zero. The series should be in units of their errors.
"""

import numpy as np

from map_em.arrays import Array

#: A singular value below this is zero.
TINY = 1e-8
#: The most steps of scoring, and the change in B at which they end.
STEPS, SETTLED = 200, 1e-10


def long_run_effects(alpha: Array, beta: Array, lag_sum: Array) -> Array:
    """Return Granger's matrix: the lasting effect of an error, once all spreads have closed."""
    count, size, rank = beta.shape
    alpha, beta = (np.linalg.qr(x)[0] for x in (alpha, beta))
    bordered = np.block([[np.eye(size) - lag_sum, alpha], [beta.mT, np.zeros((count, rank, rank))]])
    return np.linalg.inv(bordered)[:, :size, :size]


def independent_zeros(effects: Array, zeros: Array) -> Array:
    """Count each shock's zeros that do not follow from its others, in the first draw."""
    return np.array([(np.linalg.svdvals(effects[0, own]) > TINY).sum() for own in zeros.T])


def allowed(effects: Array, zeros: Array) -> list[Array]:
    """Return, for each shock, an orthonormal basis of the impacts that have its zeros."""
    counts = independent_zeros(effects, zeros)
    turns = (np.linalg.svd(effects * own[:, None], full_matrices=False)[2] for own in zeros.T)
    return [turn[:, count:].mT for turn, count in zip(turns, counts, strict=True)]


def rotated(root: Array, spaces: list[Array], rng: np.random.Generator) -> Array:
    """Draw each shock within its space, uncorrelated with those that have more zeros.

    That is exact where each has room for it (Rubio-Ramírez, Waggoner and Zha, 2010), and is unique
    but for signs where none has more. Otherwise it is a start for `most_likely`.
    """
    turn = np.zeros(root.shape)
    for done, shock in enumerate(np.argsort([x.shape[2] for x in spaces], kind="stable")):
        basis = np.linalg.qr(np.linalg.solve(root, spaces[shock]))[0]
        overlap = turn.mT @ basis
        free = np.linalg.eigh(overlap.mT @ overlap)[1][..., : max(basis.shape[2] - done, 1)]
        column = (basis @ free @ rng.standard_normal((len(root), free.shape[2], 1)))[..., 0]
        turn[..., shock] = column / np.linalg.norm(column, axis=1, keepdims=True)
    return root @ turn


def jacobian(impact: Array, spaces: list[Array]) -> Array:
    """Return how the shocks' flattened covariance moves with each free coordinate of B."""
    size, moves = impact.shape[1], np.linalg.solve(impact, np.concatenate(spaces, axis=2))
    owners = np.repeat(np.eye(size), [x.shape[2] for x in spaces], axis=1)
    half = moves[:, :, None] * owners
    return (half + half.swapaxes(1, 2)).reshape(len(impact), size**2, -1)


def misfit(impact: Array, root: Array) -> Array:
    """Return twice the log-likelihood that a row loses by B, where ``root`` fits exactly."""
    white = np.linalg.solve(impact, root)
    return (white**2).sum(axis=(1, 2)) - 2 * np.linalg.slogdet(white)[1] - root.shape[1]


def most_likely(impact: Array, root: Array, spaces: list[Array]) -> Array:
    """Climb from ``impact`` by scoring, with steps that are halved where they would lose."""
    impact, size, going = impact.copy(), root.shape[1], np.flatnonzero(misfit(impact, root) > 1e-13)
    owners, lengths = np.repeat(np.eye(size), [x.shape[2] for x in spaces], 0), np.ones(len(root))
    for _ in range(STEPS):
        if not len(going):
            break
        now, target, own = impact[going], root[going], [x[going] for x in spaces]
        white, slopes = np.linalg.solve(now, target), jacobian(now, own)
        errors = (white @ white.mT - np.eye(size)).reshape(len(now), -1, 1)
        step = np.linalg.solve(slopes.mT @ slopes + TINY * np.eye(len(owners)), slopes.mT @ errors)
        step = np.concatenate(own, axis=2) @ (step * owners) * lengths[going, None, None]
        better = misfit(now + step, target) <= misfit(now, target)
        impact[going[better]] += step[better]
        lengths[going] = np.minimum(lengths[going] * np.where(better, 2, 0.5), 1)
        going = going[np.abs(step).max(axis=(1, 2)) > SETTLED]
    return impact


def permanent_and_transitory(root: Array, long_run: Array, rank: int) -> Array:
    """Return the shocks that last and then those that do not, each kind as principal components."""
    turn = np.linalg.svd(long_run @ root)[2].mT
    lasting, passing = np.split(root @ turn, [root.shape[1] - rank], axis=2)
    return np.concatenate([lasting, passing @ np.linalg.svd(passing)[2].mT], axis=2)
