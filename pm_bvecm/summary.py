"""A fit in words, and in tables laid out for reading."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from map_em.arrays import column_norms, orthonormal_basis, project_out
from map_em.checks import listed
from pm_bvecm.tables import ALONE, IDENTITY, NEAR_COPY
from pm_bvecm.text import printable, when

if TYPE_CHECKING:
    from pm_bvecm.result import Fit

SMALLEST_P = 1e-4
#: The rows of each table in a summary that is not full.
BRIEF = 8
#: A p-value within this factor of the level can cross it with another seed.
CLOSE_CALL = 1.5
#: A straight line explains a series "as well" when it leaves at most this multiple of the spread.
AS_WELL = 1.25
TIES = "Relations among series"
#: The heading that each kind of relation stands under, if not `TIES`.
HEADINGS = {
    IDENTITY: "Identities, which hold almost exactly",
    NEAR_COPY: "Near copies",
    ALONE: "Each stationary on its own",
}


@dataclass(frozen=True, repr=False)
class Summary:
    """Text that shows as it is, whether printed or the last line of a notebook cell."""

    text: str

    def __repr__(self) -> str:
        return self.text

    def __contains__(self, part: str) -> bool:
        return part in self.text

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.text)}</pre>"


def small_share(value: float) -> str:
    """Write a p-value or a q-value."""
    return "-" if np.isnan(value) else f"<{SMALLEST_P:g}" if value < SMALLEST_P else f"{value:.2g}"


def rows_to_halve(value: float, n_obs: int) -> str:
    """Write a half-life."""
    return f">{n_obs}" if np.isinf(value) else "<1" if value < 1 else f"{value:.1f}"


def readable_relations(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return the relations under their headings, with every cell as text."""

    def adjusts(names: list[Any]) -> str:
        more = f" +{len(names) - 3}" if len(names) > 3 else ""
        return ", ".join(map(str, names[:3])) + more if names else "unclear"

    found, error = fit.relations, "p" if fit.settings.fdr is None else "q"
    cells = pd.DataFrame(
        {
            f"{error}-value": found[f"{error}_value"].map(small_share),
            "half-life": found["half_life"].apply(rows_to_halve, args=(fit.n_obs,)),
            "adjusts": found["adjusts"].map(adjusts),
            "stationary combination": found["equation"],
        }
    )
    headings = found["kind"].map(lambda kind: HEADINGS.get(kind, TIES))
    return {
        heading: rows if heading == TIES else rows.drop(columns="adjusts")
        for heading in (TIES, *HEADINGS.values())
        if len(rows := cells[headings == heading])
    }


def readable_candidates(fit: Fit) -> pd.DataFrame:
    """Return `candidates` with every cell as text."""
    near = fit.candidates
    cells = {"p-value": near["p_value"].map(small_share), "candidate": near["equation"]}
    return pd.DataFrame(cells).set_axis([""] * len(near))


def aligned(frame: pd.DataFrame) -> str:
    """Lay out a table of text, flush left."""
    rows = [["", *frame.columns], *([printable(x) for x in row] for row in frame.itertuples())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def error_rate(fit: Fit) -> str:
    """Name the rule by which the search accepted relations."""
    settings = fit.settings
    return (
        f"level {settings.level:g}"
        if settings.fdr is None
        else f"false discovery rate {settings.fdr:g}"
    )


def in_logs(log: bool | list[Any]) -> str:
    """Say which series are in logarithms."""
    return f"{len(log)} series in logs" if isinstance(log, list) else "in logs"


def headline(fit: Fit) -> list[str]:
    """State the rank, the sample and the specification."""
    settings, lags, index = fit.settings, fit._estimate.lags, fit._data.index
    found = f"Rank {fit.rank}" + (" (fixed)" if settings.rank is not None else "")
    parts = [f"Method {settings.method}"]
    if fit._estimate.evidence is not None:
        parts[0] += f" at {error_rate(fit)}"
    parts.append(f"k_ar_diff={lags.order}" + (" (own lags)" if lags.own.any() else ""))
    parts.append(f"deterministic={settings.deterministic}")
    extras = {
        f"seasons={settings.seasons}": settings.seasons,
        "with exog": fit._exog is not None,
        f"within {len(settings.groups or ())} groups": settings.groups,
        in_logs(settings.log): settings.log,
        "Johansen's estimates": not settings.sparse,
    }
    return [
        f"{found} among {fit.n_series} series, {fit.n_obs} observations "
        f"({when(index[0])} to {when(index[-1])})",
        ", ".join(parts + [text for text, applies in extras.items() if applies]),
    ]


def _borderline(fit: Fit) -> list[str]:
    """Say whether another level, or another seed, could give another rank."""
    evidence, settings, ranks = fit._estimate.evidence, fit.settings, fit.rank_by_level
    said: list[str] = []
    if evidence is None or settings.rank is not None:
        return said
    if (ranks != fit.rank).any():
        others = ", ".join(f"{rank} at level {level:g}" for level, rank in ranks.items())
        said.append(f"The rank is {'borderline: ' if settings.fdr is None else ''}{others}.")
    ratios = evidence.step_p_value / settings.level
    ratios = ratios if settings.fdr is None else evidence.step_q_value / settings.fdr
    if np.any((ratios[: fit.rank + 1] > 1 / CLOSE_CALL) & (ratios[: fit.rank + 1] < CLOSE_CALL)):
        said.append("It was a close call, so another random_seed may give another rank.")
    return said


def _trend_stationary(fit: Fit) -> list[Any]:
    """Return the pivots that a straight line explains as well as their relation's other series."""
    system, vecm = fit._system, fit._estimate.vecm
    if "l" in system.terms.deterministic or not fit.settings.sparse:
        return []
    line = orthonormal_basis(np.c_[system.controls, np.ones(system.n_obs), system.rows])
    alone = column_norms(project_out(line, system.levels[:, vecm.pivots]))
    as_well = alone < AS_WELL * column_norms(system.net_levels @ vecm.beta)
    return list(fit._series[vecm.pivots[as_well & (np.count_nonzero(vecm.beta, axis=0) > 1)]])


def notes(fit: Fit) -> list[str]:
    """Say what a reader must know beside the numbers."""
    said, method, ranks = [], fit.settings.method, fit.rank_draws
    if fit.rank == 0 and fit.settings.rank is None:
        said.append(
            "No long-run relation was found. Slow adjustment can hide one in a short sample."
        )
    if fit.rank == fit.n_series and fit.settings.rank is None:
        said.append("At full rank every series is stationary, so there is no trend to share.")
    if fit.rank and fit._estimate.evidence is not None and fit.settings.sparse:
        errors = "The p-values allow for the whole search."
        if fit.settings.fdr is not None:
            errors = "A q-value is the expected share of false relations up to that one."
        said.append(f"Half-lives are in rows of the data. {errors}")
        if lines := _trend_stationary(fit):
            said.append(
                f"A straight line explains {listed(lines)} about as well as the relation does, so "
                "the other series may add nothing. If the line slopes, try deterministic='coli'."
            )
    said += _borderline(fit)
    if isinstance(fit.settings.log, list):
        plain = list(fit._series[~fit._logged])
        said.append(f"In logs: {listed(fit.settings.log)}. As they are: {listed(plain)}.")
    if ranks is not None:
        counts = ", ".join(f"rank {r}: {n}" for r, n in enumerate(np.bincount(ranks)) if n)
        said.append(f"Mean rank {ranks.mean():.2f} over {len(ranks)} runs ({counts}).")
    if method != "calibrated" and fit.rank and fit._design.basis.shape[1] < fit.n_series:
        said.append(
            "With more series than observations, these relations may be pure in-sample fit."
        )
    if dropped := list(fit.cleaning.get("dropped", {})):
        said.append(f"Cleaning dropped {len(dropped)} series: {listed(dropped)}.")
    return said


def describe(fit: Fit, full: bool) -> Summary:
    """Put the headline, the relations or near misses, and the notes together."""
    blocks, tables = ["\n".join(headline(fit))], readable_relations(fit)
    most = fit.rank if full or fit.rank <= 2 * BRIEF else BRIEF
    for heading, rows in tables.items():
        lines = [aligned(rows.iloc[:most])]
        if list(tables) != [TIES]:
            lines.insert(0, f"{heading} ({len(rows)}):")
        if len(rows) > most:
            lines.append(
                f"... and {len(rows) - most} more: summary(full=True), or --full, lists all."
            )
        blocks.append("\n".join(lines))
    blocks.append("\n".join(notes(fit)))
    if (full or not fit.rank) and len(fit.candidates):
        blocks.append("Nearest candidates:\n" + aligned(readable_candidates(fit)))
    return Summary("\n\n".join(filter(None, blocks)))
