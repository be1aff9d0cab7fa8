"""Test whether two models' scores differ, when their forecasts overlap."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from map_em.arrays import Array

#: The variance comes from this many cosines for each forecast that does not overlap the next, and
#: from at most this many times the origins to the power 2/3 (Lazarus and others, 2018).
COSINES = 0.4
#: With fewer than this there is no test.
FEWEST_COSINES = 2


class Difference(NamedTuple):
    """For each score: the ``mean`` difference, its ``standard_error``, and a two-sided p-value."""

    mean: Array
    standard_error: Array
    p_value: Array


def diebold_mariano(differences: Array, overlap: float) -> Difference:
    """Test the means of ``differences`` (origin, score), whose forecasts span ``overlap`` origins.

    Overlap and lasting volatility correlate them. The slowest B waves of their cosine transform
    vary as the mean does, and are nearly independent. So the mean over its standard error is
    Student-t with B degrees of freedom, which holds even for a small B (Coroneo and Iacone, 2020).
    """
    count, mean = len(differences), differences.mean(axis=0)
    n_cosines = int(COSINES * min(count ** (2 / 3), count / overlap) + 1e-9)
    if count >= FEWEST_COSINES / COSINES * max(overlap, 1):
        n_cosines = max(n_cosines, FEWEST_COSINES)
    else:
        return Difference(mean, np.full(len(mean), np.nan), np.full(len(mean), np.nan))
    waves = fft.dct(differences, axis=0, norm="ortho")[1 : n_cosines + 1]
    error = np.sqrt((waves**2).mean(axis=0) / count)
    with np.errstate(invalid="ignore"):  # a model does not differ from itself
        return Difference(mean, error, 2 * special.stdtr(n_cosines, -abs(mean) / error))
