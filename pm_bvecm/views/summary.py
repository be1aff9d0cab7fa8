"""A fit in words, and in tables laid out for reading."""

import html
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from map_em.checks import listed
from map_em.vecm.lines import line_does_as_well
from map_em.vecm.loadings import are_identities
from map_em.vecm.residuals import loading_errors
from map_em.vecm.roots import linked_series, roots
from pm_bvecm.record import Record
from pm_bvecm.support.text import printable, when
from pm_bvecm.views import tables
from pm_bvecm.views.disagreement import disagreement
from pm_bvecm.views.tables import ALONE, IDENTITY, NEAR_COPY

SMALLEST_P = 1e-4
#: The rows of each table in a summary that is not full.
BRIEF = 8
#: The loadings that are written out for a relation: its own series' first.
LOADINGS = 4
#: A p-value within this factor of the level can cross it with another seed.
CLOSE_CALL = 2.0
#: The notes look for an explosive root if the companion matrix has up to this many rows.
QUICK_ROOTS = 400
TIES = "Relations among series"
TRACE_TEST = "Trace test of each rank, by the wild bootstrap"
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
    markup: str | None = None

    def __repr__(self) -> str:
        return self.text

    def __contains__(self, part: str) -> bool:
        return part in self.text

    def _repr_html_(self) -> str:
        return self.markup or f"<pre>{html.escape(self.text)}</pre>"


def small_share(value: float) -> str:
    """Write a p-value or a q-value."""
    return "-" if np.isnan(value) else f"<{SMALLEST_P:g}" if value < SMALLEST_P else f"{value:.2g}"


def rows_to_halve(value: float, n_obs: int) -> str:
    """Write a half-life."""
    return f">{n_obs}" if np.isinf(value) else "<1" if value < 1 else f"{value:.1f}"


def readable_relations(record: Record) -> dict[str, pd.DataFrame]:
    """Return the relations under their headings, with every cell as text."""

    def adjusts(names: list[Any]) -> str:
        more = f" +{len(names) - 3}" if len(names) > 3 else ""
        return ", ".join(map(str, names[:3])) + more if names else "unclear"

    found, error = tables.relations(record), "p" if record.settings.fdr is None else "q"
    cells = pd.DataFrame(
        {
            f"{error}-value": found[f"{error}_value"].map(small_share),
            "half-life": found["half_life"].apply(rows_to_halve, args=(record.n_obs,)),
            "adjusts": found["adjusts"].map(adjusts),
            "stationary combination": found["equation"],
        }
    )
    if record.settings.method == "johansen":  # its p-values belong to ranks
        cells = cells.drop(columns="p-value")
    headings = found["kind"].map(lambda kind: HEADINGS.get(kind, TIES))
    return {
        heading: rows if heading == TIES else rows.drop(columns="adjusts")
        for heading in (TIES, *HEADINGS.values())
        if len(rows := cells[headings == heading])
    }


def readable_loadings(record: Record) -> pd.DataFrame:
    """Return each relation's clearest loadings as text, leaving out identities and near copies."""
    vecm, cells = record.vecm, {}
    errors = loading_errors(record.system, vecm)
    for j in np.flatnonzero(~are_identities(record.system, vecm.beta)):
        rows = np.flatnonzero(vecm.alpha[:, j])
        rows = rows[
            np.lexsort([-np.abs(vecm.alpha[rows, j]) / errors[rows, j], vecm.beta[rows, j] == 0])
        ]
        parts = [f"{record.series[i]} {vecm.alpha[i, j]:.3g} ({errors[i, j]:.2g})" for i in rows]
        more = f" +{len(parts) - LOADINGS} more" if len(parts) > LOADINGS else ""
        cells[record.relation_names[j]] = ", ".join(parts[:LOADINGS]) + more
    return pd.DataFrame({"loadings (standard errors)": pd.Series(cells, dtype=object)})


def readable_candidates(record: Record) -> pd.DataFrame:
    """Return `candidates` with every cell as text."""
    near = tables.candidates(record)
    cells = {"p-value": near["p_value"].map(small_share), "candidate": near["equation"]}
    return pd.DataFrame(cells).set_axis([""] * len(near))


def readable_trace_test(record: Record) -> pd.DataFrame:
    """Return the test behind the rank of Johansen's method as text; empty for any other fit."""
    if (test := record.estimate.trace) is None:
        return pd.DataFrame()
    cells = {
        "null hypothesis": [f"rank {rank}" for rank in range(len(test.p_values))],
        "trace": [f"{statistic:.2f}" for statistic in test.statistics],
        "p-value": list(map(small_share, test.p_values)),
        "verdict": np.where(test.p_values <= record.settings.level, "rejected", "not rejected"),
    }
    return pd.DataFrame(cells, [""] * len(test.p_values))


def aligned(frame: pd.DataFrame) -> str:
    """Lay out a table of text, flush left."""
    rows = [["", *frame.columns], *([printable(x) for x in row] for row in frame.itertuples())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def error_rate(record: Record) -> str:
    """Name the rule by which relations were accepted."""
    settings = record.settings
    return (
        f"level {settings.level:g}"
        if settings.fdr is None
        else f"false discovery rate {settings.fdr:g}"
    )


def in_logs(log: bool | list[Any]) -> str:
    """Say which series are in logarithms."""
    return f"{len(log)} series in logs" if isinstance(log, list) else "in logs"


def headline(record: Record) -> list[str]:
    """State the rank, the sample and the specification."""
    settings, lags, index = record.settings, record.estimate.lags, record.levels.index
    found = f"Rank {record.rank}" + (" (fixed)" if settings.rank is not None else "")
    parts = [f"Method {settings.method}"]
    if settings.beta or settings.restrictions:
        found, parts = f"Rank {record.rank}", ["Given relations" if settings.beta else "Restricted"]
    if record.estimate.evidence is not None or record.estimate.trace is not None:
        parts[0] += f" at {error_rate(record)}"
    parts.append(f"k_ar_diff={lags.order}" + (" (own lags)" if lags.own.any() else ""))
    parts.append(f"deterministic={settings.deterministic}")
    extras = {
        f"seasons={settings.seasons}": settings.seasons,
        "with exog": record.exog is not None,
        "with breaks": record.breaks,
        "with exog_coint": record.exog_coint is not None,
        f"within {len(settings.groups or ())} groups": settings.groups,
        in_logs(settings.log): settings.log,
        "Johansen's estimates": not settings.sparse and settings.method != "johansen",
    }
    return [
        f"{found} among {record.n_series} series, {record.n_obs} observations "
        f"({when(index[0])} to {when(index[-1])})",
        ", ".join(parts + [text for text, applies in extras.items() if applies]),
        *(
            [f"Applied to rows up to {when(record.applied.levels.index[-1])}"]
            if record.applied
            else []
        ),
    ]


def _borderline(record: Record) -> list[str]:
    """Say whether another level, or another seed, could give another rank."""
    settings, ranks = record.settings, tables.rank_by_level(record)
    evidence, trace = record.estimate.evidence, record.estimate.trace
    said: list[str] = []
    if trace is not None:
        ratios = trace.p_values / settings.level
    elif evidence is None or settings.rank is not None:
        return said
    elif settings.fdr is None:
        ratios = evidence.step_p_value / settings.level
    else:
        ratios = evidence.step_q_value / settings.fdr
    if (ranks != record.rank).any():
        others = ", ".join(f"{rank} at level {level:g}" for level, rank in ranks.items())
        said.append(f"The rank is {'borderline: ' if settings.fdr is None else ''}{others}.")
    ratios = ratios[: record.rank + 1]
    if np.any((ratios > 1 / CLOSE_CALL) & (ratios < CLOSE_CALL)):
        said.append("It was a close call, so another random_seed may give another rank.")
    return said


def _trend_stationary(record: Record) -> list[Any]:
    """Return the pivots that a straight line explains as well as their relation's other series."""
    system, vecm = record.system, record.vecm
    if "l" in system.terms.deterministic or record.estimate.evidence is None or not record.rank:
        return []
    # Johansen's pivots are merely the first series, so those that adjust most stand in for them.
    pivots = vecm.pivots if record.settings.sparse else (vecm.alpha * vecm.beta).argmin(axis=0)
    return list(record.series[pivots[line_does_as_well(system, vecm.beta, pivots)]].unique())


def legend(record: Record) -> list[str]:
    """Say how to read the table of relations."""
    settings = record.settings
    if not record.rank or settings.restrictions:
        return []
    if record.vecm.imposed is not None:
        errors = (
            "A p-value is against the null that the relation does not revert. It pays for no "
            "search, so it holds only for a relation chosen beforehand."
        )
    elif record.estimate.trace is not None:
        errors = "The p-values belong to ranks, and not to any one relation."
    elif record.estimate.evidence is None or not settings.sparse:
        return []
    elif settings.fdr is None:
        errors = "The p-values allow for the whole search."
    else:
        errors = "A q-value is the expected share of false relations up to that one."
    return [f"Half-lives are in rows of the data. {errors}"]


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
    return said + [
        "The trace test pays for choosing the dates. Posteriors and all other tests take them as "
        "known."
    ] * bool(said)


def _explosive(record: Record) -> list[str]:
    system, vecm = record.system, record.vecm
    if linked_series(system, vecm).sum() * (system.lags.order + 1) > QUICK_ROOTS:
        return []
    if (largest := abs(roots(system, vecm)[0])) < 1 + 1e-5:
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
            "No long-run relation was found. Slow adjustment can hide one in a short sample."
        )
    said += _imposed(record)
    if record.rank == record.n_series and record.settings.rank is None and not record.settings.beta:
        said.append("At full rank every series is stationary, so there is no trend to share.")
    if lines := _trend_stationary(record):
        said.append(
            f"A straight line explains {listed(lines)} about as well as the relation does, so "
            "the other series may add nothing. If the line slopes, try deterministic='coli'."
        )
    said += _breaks(record) + _explosive(record) + _borderline(record) + disagreement(record)
    if isinstance(record.settings.log, list):
        plain = list(record.series[~record.logged])
        said.append(f"In logs: {listed(record.settings.log)}. As they are: {listed(plain)}.")
    if ranks is not None:
        counts = ", ".join(f"rank {r}: {n}" for r, n in enumerate(np.bincount(ranks)) if n)
        said.append(f"Mean rank {ranks.mean():.2f} over {len(ranks)} runs ({counts}).")
    return [*said, *record.notes]


def _sections(record: Record, full: bool) -> list[tuple[str, pd.DataFrame, str]]:
    """Return the tables of relations and of loadings, each between a heading and a last line."""
    relations, sections = readable_relations(record), []
    most = record.rank if full or record.rank <= 2 * BRIEF else BRIEF
    for heading, rows in relations.items():
        more = f"... and {len(rows) - most} more: summary(full=True), or --full, lists all."
        heading = "" if list(relations) == [TIES] else f"{heading} ({len(rows)}):"
        sections.append((heading, rows.iloc[:most], more if len(rows) > most else ""))
    if most == record.rank and len(loadings := readable_loadings(record)):
        sections.append(("", loadings, ""))
    return sections


def describe(
    record: Record, full: bool, chances: list[str], worded: Callable[[str], str] = printable
) -> Summary:
    """Put the headline, the ranks' ``chances``, the relations and the ``worded`` notes together."""
    blocks: list[list[str | pd.DataFrame]] = [[*headline(record)], [*map(worded, chances)]]
    if len(ranks := readable_trace_test(record)):
        blocks.append([f"{TRACE_TEST}:", ranks])
    blocks += [[*section] for section in _sections(record, full)]
    blocks.append([*legend(record), *map(worded, notes(record))])
    if (full or not record.rank) and len(near := readable_candidates(record)):
        blocks.append(["Nearest candidates:", near])
    text = ["\n".join(x if isinstance(x, str) else aligned(x) for x in b if len(x)) for b in blocks]
    page = "".join(_as_html(part) for block in blocks for part in block if len(part))
    return Summary("\n\n".join(filter(None, text)), f"<div>{page}</div>")


def _as_html(part: str | pd.DataFrame) -> str:
    """Escape text for a notebook, which would also take dollar signs for mathematics."""
    if isinstance(part, str):
        markup = f"<p>{html.escape(part)}</p>"
    else:
        markup = part.map(printable).to_html(border=0, justify="left", index_names=False)
        markup = markup.replace("<td>", '<td style="text-align: left">')
        markup = markup.replace("<th>", '<th style="text-align: left">')
    return markup.replace("$", "<span>$</span>")
