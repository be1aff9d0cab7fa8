"""The notes that follow from a fit's estimates. They are worked out anew, and never stored."""

from typing import Any

import numpy as np

from map_em.calibrated.evidence import leading
from map_em.calibrated.null import seed_factor
from map_em.checks import listed
from map_em.vecm.lines import line_does_as_well
from map_em.vecm.roots import largest_root
from map_em.vecm.trace import DRAWS
from pm_bvecm.record import Record
from pm_bvecm.support.text import printable, when
from pm_bvecm.views import tables
from pm_bvecm.views.disagreement import disagreement
from pm_bvecm.views.layout import small_share


def _borderline(record: Record) -> list[str]:
    """Say whether another level, or another seed, could give another rank."""
    settings = record.settings
    ranks = tables.rank_by_level(record)
    evidence, trace = record.estimate.evidence, record.estimate.trace
    limit = settings.fdr or settings.level
    if trace is not None:
        # Three standard errors of a share of the draws
        chances = trace.p_values
        factor = np.exp(3 / np.sqrt(DRAWS * limit))
    elif evidence is None or settings.rank is not None:
        return []
    else:
        chances = evidence.step_q_value if settings.fdr else evidence.step_pooled_p_value
        factor = seed_factor(limit, settings.options.max_null_draws)
    said = []
    if (ranks != record.rank).any():
        others = ", ".join(f"{rank} at level {level:g}" for level, rank in ranks.items())
        said.append(f"The rank is {'borderline: ' if settings.fdr is None else ''}{others}.")
    fewest = leading(chances <= limit / factor)
    most = leading(chances <= limit * factor)
    if fewest != most:
        said.append("It was a close call, so another random_seed may give another rank.")
    return said


def _carried(record: Record) -> list[str]:
    """Name the relations that count only because clearer ones follow them."""
    settings, evidence = record.settings, record.estimate.evidence
    if evidence is None or record.estimate.trace is not None:
        return []
    if settings.rank is not None or settings.fdr or not settings.sparse:
        return []
    if not (names := ", ".join(record.relation_names[evidence.p_values > settings.level])):
        return []
    return [
        f"These fall short of the level on their own, and count because clearer relations follow "
        f"them: {names}. The level holds for the rank, so trust their series and weights less."
    ]


def _trend_stationary(record: Record) -> list[Any]:
    """Return the pivots that a straight line explains as well as their relation's other series."""
    system, vecm = record.system, record.vecm
    if "l" in system.terms.deterministic or record.estimate.evidence is None or not record.rank:
        return []
    if vecm.factors is not None:  # one that keeps to a line merely has small loadings
        return []
    # Johansen's pivots are merely the first series, so those that adjust most stand in for them.
    pivots = vecm.pivots if record.settings.sparse else (vecm.alpha * vecm.beta).argmin(axis=0)
    return list(record.series[pivots[line_does_as_well(system, vecm.beta, pivots)]].unique())


def _imposed(record: Record) -> list[str]:
    """Say what was imposed, and which of the relations asked for the data do not bear out."""
    if record.settings.restrictions:
        return [printable(f"Imposed: {'; '.join(record.settings.restrictions)}.")]
    if not (weak := ", ".join(record.relation_names[tables.unproven(record)])):
        return []
    if record.vecm.imposed is not None:
        return [f"The data do not show that these revert: {weak}."]
    if record.estimate.evidence is not None and record.settings.sparse:
        return [f"The rank was fixed, and the data do not show that these revert: {weak}."]
    return []


def _breaks(record: Record) -> list[str]:
    index = record.levels.index
    said = [
        f"A relation's mean shifts at {when(index[row])} (95% interval {when(index[low])} to "
        f"{when(index[high])}, p-value {small_share(p_value)})."
        for _, row, _, low, high, p_value in record.breaks
        if p_value is not None
    ]
    if said:
        said.append(
            "The trace test pays for choosing the dates. Posteriors and all other tests take them "
            "as known."
        )
    return said


def _explosive(record: Record) -> list[str]:
    if not (largest := largest_root(record.system, record.vecm)) > 1 + 1e-5:
        return []
    return [
        f"The estimates are explosive: the largest root has the modulus {largest:.5g}. The rank "
        "may be too high, or some series may need logs or differences."
    ]


def notes(record: Record) -> list[str]:
    """See `Fit.notes`: what the estimates show, and then the notes that the record has stored."""
    said, ranks = [], record.rank_draws
    if record.rank == 0 and record.settings.rank is None:
        said.append(
            "Rank 0 is no proof, since slow adjustment can hide a relation in a short sample."
        )
    said += _imposed(record)
    if record.rank == record.n_series and record.settings.rank is None and not record.settings.beta:
        said.append("At full rank every series is stationary, so there is no trend to share.")
    if lines := _trend_stationary(record):
        said.append(
            f"A straight line explains {listed(lines)} about as well as the relation does, so "
            "the other series may add nothing. If the line slopes, try deterministic='coli'."
        )
    said += _breaks(record) + _explosive(record)
    said += _carried(record) + _borderline(record) + disagreement(record)
    if isinstance(record.settings.log, list):
        plain = list(record.series[~record.logged])
        said.append(f"In logs: {listed(record.settings.log)}. As they are: {listed(plain)}.")
    if ranks is not None:
        counts = ", ".join(f"rank {r}: {n}" for r, n in enumerate(np.bincount(ranks)) if n)
        said.append(f"Mean rank {ranks.mean():.2f} over {len(ranks)} runs ({counts}).")
    return [*said, *record.notes]
