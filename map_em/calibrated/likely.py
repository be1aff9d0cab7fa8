"""Where relations are likely, judging only by how the series move from one row to the next.

The bootstrap's signs leave the correlation of changes as it is. So this prior is computed once,
and spending the level by it does not bias the test.
"""

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.scans import scan_mimics
from map_em.compiled import kernel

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
    likeness = np.minimum(correlation**2, 1, dtype=np.float32)
    np.fill_diagonal(likeness, -1)
    size = len(likeness)
    places = np.empty_like(likeness)
    by_place = np.arange(1, size + 1, dtype=np.float32) ** -RANK_POWER
    for own, row in zip(places, likeness, strict=True):
        own[np.argsort(-row)] = by_place
    return np.log(places * places.T / (1 + LEAST_APART - likeness) ** APART_POWER + ANYWHERE / size)


@kernel
def _pruned(correlation: Array, members: Array, shares: Array, largest: int) -> Array:
    """Drop the needless from each series' mimics. Returns the sets, padded with -1."""
    sets = np.full((len(members), members.shape[1] + 1), -1)
    for series in range(len(members)):
        chosen, size = np.full(sets.shape[1], series), 1
        while size < len(chosen) and shares[series, size - 1] > 0:
            chosen[size], size = members[series, size - 1], size + 1
        if size < 3 or not shares[series, size - 2] > MIMICKED:
            continue
        while size > 2:
            block = np.empty((size, size))
            for row in range(size):
                for column in range(size):
                    block[row, column] = correlation[chosen[row], chosen[column]]
                block[row, row] += 1e-14
            inverse, weakest, least = np.linalg.inv(block), 0, np.inf
            for place in range(1, size):
                # Dropping it multiplies the variance left by 1 / (1 - its partial correlation²).
                partial = inverse[0, place] ** 2 / (inverse[0, 0] * inverse[place, place])
                if not partial >= least:
                    weakest, least = place, partial
            if size <= largest and least > 1 - 1 / WORTH:
                for place in range(size if abs(inverse[0, 0]) * (1 - MIMICKED) > 1 else 0):
                    sets[series, place] = chosen[place]
                break
            size -= 1
            for place in range(max(weakest, 1), size):
                chosen[place] = chosen[place + 1]
    return sets


def close_sets(correlation: Array, largest: int) -> list[tuple[int, ...]]:
    """Find sets of 3 to ``largest`` series in which one's changes nearly follow from the others'.

    These are the totals and their parts, and the neighbouring points of a curve.
    """
    width = min(largest - 1 + SPARE, len(correlation) - 1)
    if largest < 3 or width < 2:
        return []
    shares, members = scan_mimics(correlation, width, 1e-14)
    found = _pruned(correlation, members, shares, largest)
    return sorted({tuple(sorted(row[row >= 0].tolist())) for row in found[found[:, 0] >= 0]})
