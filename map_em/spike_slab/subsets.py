"""Search one equation for the sets of coefficients that are likeliest to be in the slab.

Levels are so collinear that two of them can matter together while neither does alone. The EM and
single-site draws both change one coefficient at a time, and so pass such sets by.
"""

import numpy as np

from map_em.arrays import Array, highest

#: The largest set that is looked for.
LARGEST = 8
#: The search ends once two sizes in a row are this far below the best, in log probability.
HOPELESS = 12.0


def slab_ridge(slab_rate: float) -> float:
    """Return the precision of the normal law that has the slab's density at zero."""
    return np.pi * slab_rate**2 / 2


def likely_subsets(
    gram: Array, cross: Array, total: float, power: float, log_prior: Array, widths: tuple[int, int]
) -> tuple[Array, Array]:
    """Return sets, as rows padded with -1, and their log weights, best first.

    A set g has the weight ``prior(size) det(gram[g, g])^(-1/2) squares(g)^(-power)``, for the
    squares that a regression on g leaves of ``total``. Each size extends the best sets of the size
    before: ``widths[0]`` single columns, and ``widths[1]`` larger sets.
    """
    size, diagonal = len(cross), np.diag(gram)
    sets, half_log_det = np.empty((1, 0), int), np.zeros(1)
    found, weights = [sets], [np.array([log_prior[0] - power * np.log(total)])]
    for count in range(1, min(LARGEST, size) + 1):
        inverse_root = np.linalg.inv(np.linalg.cholesky(gram[sets[:, :, None], sets[:, None]]))
        columns, fitted = inverse_root @ gram[sets], inverse_root @ cross[sets, None]
        left = diagonal - np.einsum("ski,ski->si", columns, columns)
        np.put_along_axis(left, sets, 0, axis=1)
        left[left <= 1e-10 * diagonal] = np.inf
        gains = (cross - (fitted.swapaxes(1, 2) @ columns)[:, 0]) ** 2 / left
        squares = np.maximum(total - (fitted**2).sum(axis=1) - gains, 1e-12 * total)
        half_log_dets = (half_log_det[:, None] + np.log(left) / 2).ravel()
        scores = log_prior[count] - half_log_dets - power * np.log(squares).ravel()
        width = widths[count > 1]
        best = highest(scores, width * count)  # a set can be reached from each of its subsets
        grown = np.sort(np.c_[sets[best // size], best % size], axis=1)
        firsts = {row.tobytes(): place for place, row in reversed(list(enumerate(grown)))}
        distinct = np.array(sorted(firsts.values())[:width], int)
        sets, half_log_det = grown[distinct], half_log_dets[best[distinct]]
        found.append(sets)
        weights.append(scores[best[distinct]])
        tops = [part.max(initial=-np.inf) for part in weights]
        if not len(sets) or max(tops[-2:]) < max(tops) - HOPELESS:
            break
    rows = np.full((sum(map(len, found)), LARGEST), -1)
    for part, end in zip(found, np.cumsum([len(part) for part in found]), strict=True):
        rows[end - len(part) : end, : part.shape[1]] = part
    order = np.argsort(-np.concatenate(weights), kind="stable")
    return rows[order], np.concatenate(weights)[order]
