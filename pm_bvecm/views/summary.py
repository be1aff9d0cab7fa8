"""A fit in words, and in tables laid out for reading."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from map_em.calibrated.evidence import LOOK_AHEAD
from map_em.vecm.residuals import loading_errors
from pm_bvecm.record import Record
from pm_bvecm.support.text import printable, when
from pm_bvecm.views import factors, tables
from pm_bvecm.views.conclusion import Conclusion, error_rate
from pm_bvecm.views.layout import Summary, aligned, as_html, rows_to_halve, small_share, wrapped
from pm_bvecm.views.notes import notes
from pm_bvecm.views.tables import ALONE, AMONG_FACTORS, FOLLOWS, IDENTITY, NEAR_COPY

#: The rows of each table in a summary that is not full.
BRIEF = 8
#: The loadings that are written out for a relation: its own series' first.
LOADINGS = 4
TIES = "Relations among series"
FOLLOWERS = "Followers and their loadings, slowest first"
LIKELY = "Likely, but not confirmed"
TRACE_TEST = "Trace test of each rank, by the wild bootstrap"
#: The heading that each kind of relation stands under, if not `TIES`.
HEADINGS = {
    IDENTITY: "Identities, which hold almost exactly",
    NEAR_COPY: "Near copies",
    ALONE: "Each stationary on its own",
    AMONG_FACTORS: "Stationary combinations of the factors, which are no trends",
}


def _relation_cells(record: Record) -> pd.DataFrame:
    """Return the relations with every cell as text."""

    def adjusts(names: list[Any]) -> str:
        more = f" +{len(names) - 3}" if len(names) > 3 else ""
        return ", ".join(map(str, names[:3])) + more if names else "unclear"

    found = tables.relations(record)
    error = "p" if record.settings.fdr is None else "q"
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
    return cells


def readable_relations(record: Record) -> dict[str, pd.DataFrame]:
    """Return the relations under their headings, with every cell as text. Gaps are left out."""
    cells = _relation_cells(record)
    kinds = tables.relations(record)["kind"]
    headings = kinds.map(lambda kind: HEADINGS.get(kind, TIES)).where(kinds != FOLLOWS)
    return {
        heading: rows if heading == TIES else rows.drop(columns="adjusts")
        for heading in (TIES, *HEADINGS.values())
        if len(rows := cells[headings == heading])
    }


def readable_loadings(record: Record) -> pd.DataFrame:
    """Return each relation's clearest loadings as text, leaving out identities and near copies."""
    vecm, cells = record.vecm, {}
    if vecm.factors is not None:  # every series moves with those
        return pd.DataFrame()
    errors = loading_errors(record.system, vecm)
    for j in np.flatnonzero(~tables.hold_almost_exactly(record)):
        rows = np.flatnonzero(vecm.alpha[:, j])
        rows = rows[
            np.lexsort([-np.abs(vecm.alpha[rows, j]) / errors[rows, j], vecm.beta[rows, j] == 0])
        ]
        parts = [f"{record.series[i]} {vecm.alpha[i, j]:.3g} ({errors[i, j]:.2g})" for i in rows]
        more = f" +{len(parts) - LOADINGS} more" if len(parts) > LOADINGS else ""
        cells[record.relation_names[j]] = ", ".join(parts[:LOADINGS]) + more
    return pd.DataFrame({"loadings (standard errors)": pd.Series(cells, dtype=object)})


def readable_candidates(record: Record) -> pd.DataFrame:
    """Return the `candidates` that stand out from noise at all, with every cell as text."""
    near = tables.candidates(record)
    near = near[near["p_value"] <= LOOK_AHEAD]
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


def in_logs(log: bool | list[Any]) -> str:
    """Say which series are in logarithms."""
    return f"{len(log)} series in logs" if isinstance(log, list) else "in logs"


def headline(record: Record) -> list[str]:
    """State the rank, the sample and the specification."""
    settings, lags, index = record.settings, record.estimate.lags, record.levels.index
    found = f"Rank {record.rank}" + (" (fixed)" if settings.rank is not None else "")
    parts = [f"Method {settings.method}"]
    if settings.beta or settings.restrictions:
        found = f"Rank {record.rank}"
        parts = ["Given relations" if settings.beta else "Restricted"]
    if record.estimate.evidence is not None or record.estimate.trace is not None:
        parts[0] += f" at {error_rate(record)}"
    parts.append(f"k_ar_diff={lags.order}" + (" (own lags)" if lags.own.any() else ""))
    parts.append(f"deterministic={settings.deterministic}")
    extras = {
        f"seasons={settings.seasons}": settings.seasons,
        "with exog": record.fitted.exog is not None,
        "with breaks": record.breaks,
        "with exog_coint": record.fitted.exog_coint is not None,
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
    of_factors = [] if record.vecm.factors is None else factors.legend(record.vecm.factors)
    return [*of_factors, f"Half-lives are in rows of the data. {errors}"]


def _sections(record: Record, full: bool) -> list[tuple[str, pd.DataFrame, str]]:
    """Return the tables of relations and of loadings, each between a heading and a last line."""
    relations, sections = readable_relations(record), []
    most = record.n_series if full or record.rank <= 2 * BRIEF else BRIEF
    if (found := record.vecm.factors) is not None:
        followers = factors.readable_followers(record, found)
        if not full:  # the loadings on the first few factors keep it narrow
            followers, most = followers.iloc[:, : 1 + LOADINGS], BRIEF
        relations = {FOLLOWERS: followers} | relations
    for heading, rows in relations.items():
        more = f"... and {len(rows) - most} more: summary(full=True), or --full, lists all."
        heading = "" if list(relations) == [TIES] else f"{heading} ({len(rows)}):"
        sections.append((heading, rows.iloc[:most], more if len(rows) > most else ""))
    if most >= record.rank and len(loadings := readable_loadings(record)):
        sections.append(("", loadings, ""))
    return sections


def readable_likely(record: Record, likely: Record | None) -> list[pd.DataFrame]:
    """Return the relations that the ``likely`` fit adds to ``record``'s, and their loadings."""
    if likely is None:
        return []
    added = likely.relation_names[record.rank :]
    loadings = readable_loadings(likely)
    return [_relation_cells(likely).loc[added], loadings[loadings.index.isin(added)]]


def describe(
    record: Record, full: bool, conclusion: Conclusion, worded: Callable[[str], str] = printable
) -> Summary:
    """Put the ``conclusion``, the headline, the relations and the ``worded`` notes together."""
    blocks: list[list[str | pd.DataFrame]] = [[*map(worded, conclusion.sentences)]]
    blocks.append([*headline(record)])
    if len(ranks := readable_trace_test(record)):
        blocks.append([f"{TRACE_TEST}:", ranks])
    blocks += [[*section] for section in _sections(record, full)]
    if (likely := conclusion.likely) is not None:
        relations, loadings = readable_likely(record, likely)
        blocks += [[worded(f"{LIKELY}, as fitted with rank={likely.rank}:"), relations], [loadings]]
    elif (full or not record.rank) and len(near := readable_candidates(record)):
        blocks.append(["Nearest candidates:", near])
    blocks.append([*legend(likely or record), *map(worded, notes(record))])
    blocks = [[part for part in block if len(part)] for block in blocks]
    text = "\n\n".join("\n".join(map(_as_text, block)) for block in blocks if block)
    page = "".join(as_html(part) for block in blocks for part in block)
    return Summary(text, f"<div>{page}</div>")


def _as_text(part: str | pd.DataFrame) -> str:
    return part if isinstance(part, str) else aligned(wrapped(part))
