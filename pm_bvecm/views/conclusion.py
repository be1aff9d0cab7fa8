"""One verdict on the rank, from the test and the posterior's probabilities together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from map_em.calibrated.evidence import LOOK_AHEAD
from map_em.errors import InputError
from map_em.methods import estimate
from map_em.notes import collecting
from pm_bvecm.data.grouping import group_columns
from pm_bvecm.record import Record
from pm_bvecm.views import factors


class Conclusion(NamedTuple):
    """The sentences that lead a summary, and the fit at the likely rank if that is higher."""

    sentences: list[str]
    likely: Record | None = None


def error_rate(record: Record) -> str:
    """Name the rule by which relations were accepted."""
    settings = record.settings
    return (
        f"level {settings.level:g}"
        if settings.fdr is None
        else f"false discovery rate {settings.fdr:g}"
    )


def conclude(record: Record, probabilities: pd.Series | None, remarks: Sequence[str]) -> Conclusion:
    """Give the verdict, and after it the ``probabilities`` of the ranks and ``remarks`` on them.

    A relation is *likely* if its probability is over a half and the test sees some sign of it.
    """
    test = record.estimate.trace or record.estimate.evidence
    if test is None or record.relations_given:
        return Conclusion([*factors.in_words(record), *_in_figures(probabilities), *remarks])
    median = record.rank if probabilities is None else int((probabilities.cumsum() <= 0.5).sum())
    likely = max(min(median, test.rank_at(LOOK_AHEAD)), record.rank)
    sentences = [*factors.in_words(record), _verdict(record, likely - record.rank)]
    sentences += _in_figures(probabilities)
    if median > likely:
        sentences.append(
            f"The probabilities favour a rank above {likely}, but the test gives that little "
            "support. In short samples of persistent series they often count too many relations."
        )
    elif median < record.rank:
        sentences.append(
            "The probabilities favour fewer relations than the test, since they expect relations "
            "to close fast and to involve any of the series."
        )
    return Conclusion([*sentences, *remarks], _at_rank(record, likely))


def _relations_are(count: int, more: str = "") -> str:
    if count > 1:
        return f"{count} {more}relations are"
    return f"{'One' if count else 'No'} {more}relation is"


def _verdict(record: Record, n_likely: int) -> str:
    confirmed = f"{_relations_are(record.rank)} confirmed at {error_rate(record)}."
    if not n_likely:
        return confirmed
    if record.rank:
        return f"{confirmed} {_relations_are(n_likely, 'more ')} likely, but not confirmed."
    return f"{_relations_are(n_likely)} likely, but not confirmed at {error_rate(record)}."


def _in_figures(probabilities: pd.Series | None) -> list[str]:
    if probabilities is None:
        return []
    shown = probabilities[probabilities >= 0.005]
    listed = ", ".join(f"{min(x, 0.99):.2f} for rank {rank}" for rank, x in shown.items())
    return [f"Posterior probability: {listed}."]


def _at_rank(record: Record, rank: int) -> Record | None:
    """Return what `fit` gives with this higher ``rank``, if that only adds to the relations."""
    settings = record.settings
    if rank == record.rank or not settings.sparse or record.estimate.trace is not None:
        return None
    try:
        with collecting(hold=True):  # the fit has said what there is to say of the data
            found = estimate(
                record.system.panel,
                rank=rank,
                k_ar_diff=settings.k_ar_diff,
                terms=record.system.terms,
                level=settings.level,
                fdr=settings.fdr,
                groups=group_columns(settings.groups, record.levels, ""),
                random_seed=settings.random_seed,
                options=settings.options,
            )
    except InputError:  # the rows allow no more relations
        return None
    # A fit of an earlier release may have begun with other relations than today's search does.
    same_start = np.array_equal(found.vecm.beta[:, : record.rank] != 0, record.vecm.beta != 0)
    return replace(record, estimate=found) if same_start else None
