"""`find_pairs`: the likeliest cointegrated pairs, ranked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.calibrated.overlaps import Overlaps, with_stand_ins
from map_em.calibrated.pairs import rank_pairs
from map_em.checks import check_panel, listed
from map_em.errors import DataWarning, InputError, TooLittleData, check_seed
from map_em.methods import laid_out
from map_em.notes import collecting, note
from map_em.vecm.terms import ROWS_A_SEASON
from pm_bvecm.data.cleaning import advice_for_the_caller, cleaning_record, prepare, ragged
from pm_bvecm.data.cycles import Cycles
from pm_bvecm.data.grouping import group_columns, group_members
from pm_bvecm.data.logs import chosen_logs, is_logged, with_logs
from pm_bvecm.data.panel import positions
from pm_bvecm.data.suspects import warn_of_doubts
from pm_bvecm.support import memory
from pm_bvecm.support.arguments import plain_arguments
from pm_bvecm.support.progress import reporting

_STATIONARY = (
    "Series that are stationary on their own: {}. A pair with one of them may revert for that "
    "reason alone."
)
_STRAIGHT = (
    "Pairs whose first series a straight line explains about as well: {}. Their second series may "
    "add nothing."
)


@plain_arguments
def find_pairs(
    data: Any,
    log: Any = False,
    groups: Any = None,
    random_seed: int | None = 0,
    *,
    clean: bool | Mapping[str, Any] | None = None,
    progressbar: bool = False,
    seasons: int | str = "auto",
    partners_of: Any = None,
    overlap: int | None = None,
) -> pd.DataFrame:
    """Rank pairs of series by the evidence that their spread reverts to a mean.

    The spread is ``first - hedge_ratio * second``. Each pair's Bayes factor compares an
    autoregressive spread with a random walk, allowing for lags, changing volatility and heavy
    tails. Pairs that move closely together from row to row are taken to be likelier beforehand.

    Parameters
    ----------
    data
        Levels (not returns), as for `fit`: one row a period, oldest first, and one column a series.
    log
        Model logarithms: True for all series, as is usual for prices, "auto", or a list of series.
    groups
        Pair series only within groups: a mapping from series to group, or from group to its series.
    random_seed
        Seeds the bootstrap behind ``q_value``. Nothing else is random.
    clean
        Pass the data through `clean` first. By default that is done for a panel from `read_panel`.
        A mapping gives its arguments.
    progressbar
        Show progress on standard error.
    seasons
        As in `fit`: by default a clear cycle of the day, the week or the year is taken out.
    partners_of
        A series, or several. Only the pairs that have one of them are listed, and the q-values pay
        for those pairs alone, so choose the series before you look at the results.
    overlap
        Keep the series that start late, end early or have gaps. Each pair is tested on the rows
        that both have, if there are at least this many. Cleaning then drops only frozen series.

    Returns
    -------
    pandas.DataFrame
        The most promising pairs, best first: 300 of them, or as many as there are series if that
        is more. A series may be in several.

        ``first``, ``second``
            The series. The first is the one that does more of the adjusting.
        ``hedge_ratio``
            Units of the second for one of the first, in logs where ``log`` applies.
        ``half_life``
            Rows until a typical deviation has halved; infinite if longer than the sample. It is
            optimistic for a doubtful pair, which was picked for seeming to revert.
        ``probability``
            The posterior probability that the pair is cointegrated.
        ``q_value``
            The expected share of false pairs if you take this one and all above it.
        ``start``, ``end``, ``n_rows``
            With ``overlap``: the first and the last row that the pair had, and their number.

        Its ``attrs["notes"]`` are as `Fit.notes`, and ``attrs["seasons"]`` is the number used.

    See Also
    --------
    fit : The rank, with relations of any size.
    Fit.track : Follow a pair's hedge ratio.

    References
    ----------
    Benjamini and Hochberg (1995), "Controlling the false discovery rate", JRSS B 57, 289-300.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> pairs = bv.find_pairs(bv.example("pairs"))
    >>> sorted(pairs.query("q_value < 0.01")["first"])
    ['y12', 'y14', 'y20']
    """
    check_seed(random_seed)
    with collecting() as said:
        if overlap is None:
            panel = prepare(data, clean)
        else:
            with advice_for_the_caller():
                panel = ragged(data, overlap, clean)
        table = _ranked(
            panel,
            log=log,
            groups=groups,
            seasons=seasons,
            partners_of=partners_of,
            overlap=overlap,
            random_seed=random_seed,
            progressbar=progressbar,
        )
    table.attrs["notes"] = list(said)
    return table


def _partners(names: Any, panel: pd.DataFrame, groups: list[Array] | None) -> Array:
    """Return the columns of the series whose partners are wanted."""
    dropped = cleaning_record(panel).get("dropped", {})
    asked = map(str, names if pd.api.types.is_list_like(names) else [names])
    if gone := {name: dropped[name] for name in asked if name in dropped}:
        raise InputError(f"partners_of names series that cleaning dropped: {gone}.")
    columns = positions(names, panel.columns, "partners_of")
    if groups is not None:
        paired = np.concatenate([series for series in groups if len(series) > 1])
        if lone := list(panel.columns[np.setdiff1d(columns, paired)]):
            raise InputError(f"groups leaves {listed(lone)} with no other series to pair with.")
    return columns


def _ranked(
    panel: pd.DataFrame,
    *,
    log: Any,
    groups: Any,
    seasons: int | str,
    partners_of: Any,
    overlap: int | None,
    random_seed: int | None,
    progressbar: bool,
) -> pd.DataFrame:
    memory.require_for_fit(panel.shape, searching=True)
    log = chosen_logs(panel, log, cleaning_record(panel).get("dropped", ()))
    levels, names = with_logs(panel, log), panel.columns
    values = levels.to_numpy()
    if overlap is None:
        check_panel(values, list(names))
    cycles = Cycles(levels)
    terms = cycles.resolved(seasons, removes=True)
    warn_of_doubts(cycles, is_logged(names, log), terms.seasons)
    overlaps = None
    if overlap is not None:
        overlaps = Overlaps(~np.isnan(values), overlap)
        values = with_stand_ins(values, terms)
    if terms.seasons:  # refuses more than the rows can support
        laid_out(values, terms, "auto", sparse=True, names=list(names))
    columns = group_columns(group_members(groups, panel), panel, "in no pair")
    if columns is not None and max(map(len, columns)) < 2:
        raise InputError("groups leaves no two series together, so there are no pairs.")
    partners = None if partners_of is None else _partners(partners_of, panel, columns)
    members = tuple(columns or [np.arange(len(names))])
    if overlaps is not None:
        _check_overlaps(overlaps, members, partners, terms.seasons)
    with reporting(progressbar, "Searching") as progress:
        found = rank_pairs(values, members, random_seed, progress, terms, partners, overlaps)
    stationary = listed(list(names[found.stationary]))
    straight = [f"{names[first]} with {names[second]}" for first, second in found.straight]
    for doubt, doubted in ((_STATIONARY, stationary), (_STRAIGHT, listed(straight, len(straight)))):
        if doubted:
            note(doubt.format(doubted), DataWarning)
    table = pd.DataFrame(
        {
            "first": names[found.series[:, 0]],
            "second": names[found.series[:, 1]],
            "hedge_ratio": found.hedge_ratio,
            "half_life": found.half_life,
            "probability": found.probability,
            "q_value": found.q_value,
        }
    )
    if overlaps is not None:
        table = table.assign(**_rows_of(found.series, levels))
    table.attrs["seasons"] = terms.seasons
    return table


def _check_overlaps(
    overlaps: Overlaps, groups: tuple[Array, ...], partners: Array | None, seasons: int
) -> None:
    """Refuse an overlap that no pair has, or that is too short for the seasons."""
    if overlaps.least < ROWS_A_SEASON * seasons:
        raise InputError(
            f"With {seasons} seasons, overlap must be at least {ROWS_A_SEASON * seasons} rows."
        )
    longest = 0
    for series in groups:
        counts = overlaps.counts[np.ix_(*2 * [overlaps.of_series[series]])]
        np.fill_diagonal(counts, 0)
        asked = np.isin(series, series if partners is None else partners)
        longest = max(longest, int(counts[asked].max(initial=0)))
    if longest < overlaps.least:
        raise TooLittleData(
            f"overlap is {overlaps.least}, but no pair has more than {longest} rows in common."
        )


def _rows_of(pairs: Array, levels: pd.DataFrame) -> dict[str, Any]:
    """Return the columns that say which rows each pair has."""
    shared = levels.notna().to_numpy().T[pairs].all(axis=1)
    return {
        "start": levels.index[shared.argmax(axis=1)],
        "end": levels.index[len(levels) - 1 - shared[:, ::-1].argmax(axis=1)],
        "n_rows": shared.sum(axis=1),
    }
