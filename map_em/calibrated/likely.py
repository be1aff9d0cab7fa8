"""Where relations are likely, judging only by how the series move from one row to the next.

The bootstrap's signs leave the correlation of changes as it is. So this prior is computed once,
and spending the level by it does not bias the test.
"""

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.scans import scan_mimics

#: A pair's prior falls with this power of the two series' places among each other's neighbours.
RANK_POWER = 0.75
#: However alike two series are, they count as differing by this share of their variance.
LEAST_APART = 0.01
#: The prior rises with this power of one over the share by which they differ.
APART_POWER = 1.5
#: The prior mass that each series spreads evenly over all others, beside about 10 on neighbours.
ANYWHERE = 1.0
#: A set is close when its other series reproduce this share of one's changes.
MIMICKED = 0.9
#: Each series in a close set must cut the variance that is left by this factor.
WORTH = 1.25
#: Forward selection starts with stand-ins that later turn out needless, so it runs this much on.
SPARE = 4


def pair_prior(correlation: Array) -> Array:
    """Return each pair's log prior weight. Weights of different panels are on one scale."""
    likeness = np.minimum(correlation**2, 1).astype(np.float32)
    np.fill_diagonal(likeness, -1)
    size = len(likeness)
    places = np.empty_like(likeness)
    by_place = np.arange(1, size + 1, dtype=np.float32) ** -RANK_POWER
    np.put_along_axis(places, np.argsort(-likeness, axis=1), by_place, axis=1)
    return np.log(places * places.T / (1 + LEAST_APART - likeness) ** APART_POWER + ANYWHERE / size)


def close_sets(correlation: Array, largest: int) -> list[tuple[int, ...]]:
    """Find sets of 3 to ``largest`` series in which one's changes nearly follow from the others'.

    These are the totals and their parts, and the neighbouring points of a curve.
    """
    width = min(largest - 1 + SPARE, len(correlation) - 1)
    if largest < 3 or width < 2:
        return []
    shares, members = scan_mimics(correlation, width, 1e-14)
    found = set()
    for series in np.flatnonzero(shares.max(axis=1) > MIMICKED):
        chosen = np.r_[series, members[series, shares[series] > 0]]
        while len(chosen) > 2:
            block = correlation[np.ix_(chosen, chosen)]
            inverse = np.linalg.inv(block + 1e-14 * np.eye(len(chosen)))
            # Dropping a series multiplies the variance left by 1 / (1 - its partial correlation²).
            partial = inverse[0, 1:] ** 2 / (inverse[0, 0] * np.diag(inverse)[1:])
            if len(chosen) <= largest and partial.min() > 1 - 1 / WORTH:
                if abs(inverse[0, 0]) * (1 - MIMICKED) > 1:
                    found.add(tuple(sorted(chosen.tolist())))
                break
            chosen = np.delete(chosen, 1 + partial.argmin())
    return sorted(found)
