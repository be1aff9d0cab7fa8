"""The user's zeros and signs, and whether they identify the shocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import InputError
from map_em.vecm.structural import TINY, allowed, independent_zeros, jacobian
from pm_bvecm.data.panel import positions
from pm_bvecm.support import dims

_SIGNS = {"+": 1, "-": -1}


@dataclass(frozen=True)
class Restrictions:
    """``zeros`` are as `map_em.vecm.structural` takes them, and ``signs`` are 1, -1 or 0 for none.

    The signs hold up to the step ``horizon``. A shock without any raises its series in ``rises``,
    or where that is -1, the series that it moves most.
    """

    series: pd.Index
    shocks: pd.Index
    zeros: Array
    signs: Array
    horizon: int
    rises: Array

    @property
    def lasting_zeros(self) -> Array:
        """The zeros in the long run."""
        return self.zeros[len(self.series) :]

    @property
    def are_absent(self) -> bool:
        """Whether there are none, so that shocks are only split into permanent and transitory."""
        return not (self.zeros.any() or self.signs.any())

    @property
    def need_a_rank(self) -> bool:
        """Whether they speak of the long run, which has a meaning only at a fixed rank."""
        return self.are_absent or bool(self.lasting_zeros.any())


def _table(values: Any, series: pd.Index, what: str) -> pd.DataFrame:
    """Return numbers by shock, with the places of their series as the index."""
    try:
        frame = pd.DataFrame(values).map(lambda cell: _SIGNS.get(cell, cell)).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a table of numbers, series by shock.") from None
    if not isinstance(values, pd.DataFrame | pd.Series | dict):
        if len(frame) != len(series):
            raise InputError(f"As an array, {what} needs a row for each of {len(series)} series.")
        frame = frame.set_axis(series).rename(columns=lambda number: f"shock {number + 1}")
    if frame.index.has_duplicates or frame.columns.has_duplicates:
        raise InputError(f"{what} names a series or a shock twice.")
    if what == "signs" and (frame == 0).any(axis=None):
        raise InputError("signs must be 1, -1, or NaN where they are free. Put zeros in impact.")
    if what != "signs" and (frame.fillna(0) != 0).any(axis=None):
        raise InputError(f"{what} can hold only zeros, and NaN where an effect is free.")
    return frame.set_axis(positions(list(frame.index), series, f"The rows of {what}"))


def read(series: pd.Index, rank: int, horizon: int, **given: Any) -> Restrictions:
    """Join the tables ``impact``, ``long_run`` and ``signs``. Shocks that none names are added."""
    size = len(series)
    tables = {what: _table(x, series, what) for what, x in given.items() if x is not None}
    widest_first = sorted(tables.values(), key=lambda table: -table.shape[1])
    names = list(dict.fromkeys(name for table in widest_first for name in table.columns))
    if len(names) > size:
        raise InputError(f"{size} series have as many shocks, but {len(names)} are named.")
    if tables and all(table.isna().all(axis=None) for table in tables.values()):
        raise InputError("There are too few restrictions: every entry is free.")
    if not tables:
        kinds = {"permanent": size - rank, "transitory": rank}
        names = [
            f"{kind} {number}" if count > 1 else kind
            for kind, count in kinds.items()
            for number in range(1, count + 1)
        ]
    names += [f"other {number + 1}" for number in range(size - len(names))]
    impact, long_run, signs = (
        tables.get(what, pd.DataFrame()).reindex(range(size), columns=names).to_numpy(float)
        for what in ("impact", "long_run", "signs")
    )
    if (both := np.argwhere((impact == 0) & ~np.isnan(signs))).size:
        raise InputError(
            f"The restrictions contradict each other: the impact of {names[both[0, 1]]!r} on "
            f"{series[both[0, 0]]!r} has a sign and is zero."
        )
    frames = (x for what, x in tables.items() if not isinstance(given[what], dict))
    diagonal = next((x.index for x in frames if x.shape == (size, size)), -1)
    own = series.get_indexer(pd.Index(names))
    return Restrictions(
        series=series,
        shocks=pd.Index(names, name=dims.SHOCK),
        zeros=np.vstack([impact, long_run]) == 0,
        signs=np.sign(np.nan_to_num(signs)),
        horizon=horizon,
        rises=np.where(own >= 0, own, diagonal),
    )


def spare_zeros(wanted: Restrictions, effects: Array, rank: int) -> int | None:
    """Return the zeros beyond those that identify the shocks, or None if signs must do that."""
    size = len(wanted.series)
    shocks = wanted.shocks
    rng = np.random.default_rng(0)
    counts = independent_zeros(effects, wanted.zeros)
    spaces = allowed(effects, wanted.zeros)
    passing = independent_zeros(effects[:, size:], wanted.lasting_zeros) >= size - rank
    if passing.sum() > rank:
        raise InputError(
            f"At rank {rank}, at most {rank} of the shocks can be transitory. But with "
            f"{size - rank} long-run zeros or more, {listed(list(shocks[passing]))} would be."
        )
    any_impact = np.concatenate([x @ rng.standard_normal((x.shape[2], 1)) for x in spaces], axis=2)
    if np.linalg.svdvals(any_impact[0])[-1] < TINY:
        stuck = wanted.zeros.all(axis=1) & (np.abs(effects[0]).max(axis=1) > TINY)
        causes = [f"{name!r} could move no series" for name in shocks[counts == size]]
        causes += [f"no shock could move {wanted.series[n % size]!r}" for n in stuck.nonzero()[0]]
        cause = causes[0] if causes else "some shocks would be combinations of others"
        raise InputError(f"The zeros contradict each other: {cause}.")
    needed = size * (size - 1) // 2
    slopes = jacobian(any_impact, spaces)[0]
    _, values, turn = np.linalg.svd(slopes / np.linalg.norm(slopes, axis=0))
    if not len(loose := turn[(values > TINY).sum() :]):
        return int(counts.sum()) - needed
    if wanted.signs.any():
        if (np.sort(counts)[::-1] > np.arange(size)[::-1]).any():
            raise InputError(
                f"Beside signs, one shock can have up to {size - 1} zeros, a second {size - 2}, "
                "and so on. Give fewer zeros, or enough to identify all shocks."
            )
        return None
    owners = np.repeat(np.arange(size), size - counts)
    mixed = listed(list(shocks[np.unique(owners[np.abs(loose).max(axis=0) > 1e-6])]))
    if (given := wanted.zeros.sum()) < needed:
        cause = f"There are too few restrictions: {size} shocks need {needed} zeros, not {given}"
    else:
        cause = (
            f"The restrictions are dependent: only {counts.sum()} of the {given} "
            f"zeros are independent, and {needed} are needed"
            if counts.sum() < needed
            else "The restrictions are dependent: there are enough zeros, but in the wrong places"
        )
    raise InputError(f"{cause}. Add zeros or signs that tell {mixed} apart.")
