"""A picture of which series are tied to which."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.cluster.hierarchy import DisjointSet

from map_em.errors import InputError
from pm_bvecm.plots.common import axes, check_most, legend_below, part_of
from pm_bvecm.result import Fit
from pm_bvecm.support.text import count_of, plot_label
from pm_bvecm.views import tables

#: In inches: the height of a row, the width of a relation's lane, and that of a letter.
ROW, LANE, LETTER = 0.19, 0.26, 0.075
_UNPROVEN = "imposed, and not shown to revert"
_COLOURS = {
    _UNPROVEN: "C1",
    "relation": "C0",
    tables.IDENTITY: "0.5",
    tables.NEAR_COPY: "C4",
    tables.ALONE: "C2",
}


@dataclass(frozen=True)
class _Group:
    """Relations that are linked by shared series, those series, and the group's first row."""

    relations: list[int]
    series: list[int]
    top: int


def _columns(members: list[list[int]]) -> Iterator[list[_Group]]:
    """Stack the groups in columns, the largest first, with a free row above each for its labels."""
    linked = DisjointSet(series for one in members for series in one)
    for one in members:
        for series in one:
            linked.merge(one[0], series)
    sets = sorted(linked.subsets(), key=len, reverse=True)
    height = max(len(sets[0]) + 1, 12, 2.6 * np.sqrt(len(linked) + len(sets)))
    column: list[_Group] = []
    top = 1
    for group in sets:
        if top + len(group) > height:
            yield column
            column, top = [], 1
        relations = [j for j, one in enumerate(members) if one[0] in group]
        order = dict.fromkeys(series for j in relations for series in members[j])
        column.append(_Group(relations, list(order), top))
        top += len(group) + 1
    yield column


def _kinds(fit: Fit, relations: pd.DataFrame) -> list[str]:
    """Name each relation's kind for the legend. One that the user asked for may not be real."""
    weak = tables.unproven(fit.record)[: len(relations)]
    kinds = relations["kind"].where(relations["kind"].isin(list(_COLOURS)), "relation")
    return kinds.mask(weak, _UNPROVEN).tolist()


def ties(fit: Fit, *, most: int = 60, ax: Axes | None = None) -> Axes:
    """Plot which series are tied to which: a row for each series, and a line for each relation.

    Series that are linked, directly or through others, stand together. Those in no relation are
    left out. As in its equation, a relation shows at most the 8 series that matter most. Any
    combination of relations is one too, so within a group other lines could say the same.

    Parameters
    ----------
    fit
        A `Fit` of rank 1 or more.
    most
        The number of relations to show, from the first.
    ax
        The axes to draw on. By default, new ones of a size that suits.

    Returns
    -------
    Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> bv.plots.ties(bv.fit(bv.example("pairs"))).get_title()
    '6 of 20 series are in 3 relations'
    """
    check_most(most)
    if not fit.rank:
        raise InputError("No series are tied at rank 0; see plots.scores.")
    record, relations = fit.record, fit.relations.iloc[:most]
    beta, pivots = record.vecm.beta, record.vecm.pivots
    whole = [tables.members(record, beta[:, j], pivots[j]) for j in range(len(relations))]
    members = [one[: tables.MAX_TERMS] for one in whole]
    kinds = _kinds(fit, relations)
    names, columns = list(map(plot_label, record.series)), list(_columns(members))
    texts = [0.2 + LETTER * max(len(names[i]) for g in one for i in g.series) for one in columns]
    lanes = [0.2 + LANE * max(len(group.relations) for group in one) for one in columns]
    edges = np.cumsum(np.add(texts, lanes))
    rows = max(one[-1].top + len(one[-1].series) for one in columns)
    width = max(edges[-1], 5.5)
    ax = axes(ax, (width + 0.2, 1.3 + ROW * rows))
    for column, left in zip(columns, edges - lanes, strict=True):
        for group in column:
            row = {series: group.top + n for n, series in enumerate(group.series)}
            ax.hlines(list(row.values()), left, left + LANE * len(group.relations), "0.9", lw=0.8)
            for series, y in row.items():
                ax.text(left - 0.04, y, names[series], ha="right", va="center", size=8)
            for lane, j in enumerate(group.relations):
                x, ys = left + LANE * (lane + 0.5), [row[series] for series in members[j]]
                colour, adjusts = _COLOURS[kinds[j]], relations["adjusts"].iloc[j]
                faces = [colour if record.series[i] in adjusts else "white" for i in members[j]]
                ax.vlines(x, min(ys), max(ys), colour)
                ax.scatter([x] * len(ys), ys, 28, faces, edgecolors=colour, zorder=3)
                label = relations.index[j] + ("+" if len(whole[j]) > len(ys) else "")
                ax.text(x, min(ys) - 0.4, label, ha="center", size=6.5, color=colour)
    keys = [Line2D([], [], color=_COLOURS[kind], label=kind) for kind in dict.fromkeys(kinds)]
    for face, label in (("black", "clearly adjusts"), ("white", "does not clearly adjust")):
        keys.append(Line2D([], [], color="black", ls="", marker="o", mfc=face, label=label))
    if whole != members:
        keys.append(Line2D([], [], color="black", ls="", marker="+", label="has more series"))
    tied = np.count_nonzero(beta.any(axis=1))
    title = f"{tied} of {fit.n_series} series are in {count_of(fit.rank, 'relation')}"
    if fit.settings.rank is not None:
        title += ", at a fixed rank"
    spare = (width - edges[-1]) / 2
    ax.set(title=title + part_of(len(members), fit.rank, "shown"), ylim=(rows - 0.4, -0.3))
    ax.set_xlim(-spare, width - spare)
    ax.set_axis_off()
    legend_below(ax, 2, handles=keys)
    return ax
