"""One self-contained HTML page for a fit, a backtest or a list of pairs."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jinja2
import pandas as pd

from pm_bvecm import plots, summary
from pm_bvecm.cli.output import MOST_CHARTS, picture
from pm_bvecm.data.suspects import doubts
from pm_bvecm.plots.rank import draw_spreads
from pm_bvecm.portfolio import rolling, split
from pm_bvecm.result import Fit
from pm_bvecm.support.files import atomic
from pm_bvecm.support.text import printable, when
from pm_bvecm.support.version import __version__

Section = dict[str, Any]
LOADINGS_NOTE = (
    "A loading is the change in a series that one unit of the spread brings next period."
)


def _figure(
    title: str, plot: Callable[..., Any], result: Any, rows: int = 1, columns: int = 1
) -> Section:
    buffer = io.BytesIO()
    picture(lambda ax: plot(result, ax=ax), rows, columns).savefig(buffer, format="png", dpi=120)
    return {"title": title, "image": base64.b64encode(buffer.getvalue()).decode()}


def _table(title: str, frame: pd.DataFrame, *notes: str) -> Section:
    def cell(value: Any) -> str:
        return (
            ("-" if pd.isna(value) else f"{value:.2f}") if isinstance(value, float) else when(value)
        )

    return {
        "title": title,
        "columns": list(map(printable, frame.columns)),
        "numeric": all(kind.kind in "fi" for kind in frame.dtypes),
        "rows": [list(map(cell, row)) for row in frame.itertuples()],
        "notes": notes,
    }


def _fit_sections(fit: Fit) -> list[Section]:
    sections = [
        _table(title, rows) for title, rows in summary.readable_relations(fit.record).items()
    ]
    if len(loadings := summary.readable_loadings(fit.record)):
        sections.append(_table("Loadings", loadings, LOADINGS_NOTE))
    if fit.rank:
        sections.append(_figure("Spreads", plots.spreads, fit, rows=min(fit.rank, MOST_CHARTS)))
    if len(fit.candidates):
        sections.append(
            _table(
                "Nearest candidates that were not accepted", summary.readable_candidates(fit.record)
            )
        )
    if fit.record.estimate.evidence is not None:
        sections.append(_figure("Evidence", plots.scores, fit))
    if fit.record.estimate.path is not None:
        sections.append(_figure("Rank path", plots.rank_path, fit))
    if fit.rank_draws is not None:
        sections.append(_figure("Ranks of the runs", plots.rank_histogram, fit))
    if dropped := fit.cleaning.get("dropped"):
        sections.append(_table("Dropped series", pd.DataFrame({"reason": dropped})))
    return sections


def _backtest_sections(result: split.Backtest) -> list[Section]:
    weights = [
        _figure(
            f"Weights of portfolio {printable(name)}",
            partial(plots.top_weights, portfolio=name),
            result.weights,
        )
        for name in result.weights.columns[:MOST_CHARTS]
    ]
    return [
        _table("Portfolios and baselines", result.table, split.LEGEND),
        _figure("Volatility", plots.volatilities, result, columns=2),
        _figure("Cumulative returns", plots.cumulative_returns, result, columns=2),
        *weights,
        *_fit_sections(result.fit),
    ]


def write_report(
    result: Fit | split.Backtest | rolling.WalkForward, path: str, cautions: Sequence[str] = ()
) -> None:
    """Write the page. It has no scripts and loads nothing."""
    if isinstance(result, Fit):
        title, lines = (
            "Long-run relations",
            summary.headline(result.record) + summary.notes(result.record),
        )
        lines += doubts(result.record.levels, result.record.logged)
        sections = _fit_sections(result)
    elif isinstance(result, split.Backtest):
        title, lines = "Stable portfolios", result.headline() + result.verdict()
        sections = _backtest_sections(result)
    else:
        title, lines = "Stable portfolios, walking forward", result.headline()
        sections = [
            _table("Strategies", result.table, result.legend),
            _figure("Cumulative returns", plots.cumulative_returns, result),
            _figure("Rank over time", plots.rank_over_time, result),
            _table("Refits", result.windows),
        ]
    _write(title, [*lines, *cautions], sections, path)


def write_pairs_report(
    lines: list[str], table: pd.DataFrame, legend: list[str], spreads: pd.DataFrame, path: str
) -> None:
    """Write the page for ranked pairs. ``spreads`` has a column for each one to be drawn."""
    sections = [
        _table("Pairs", table, *legend),
        _figure("Spreads", draw_spreads, spreads, rows=spreads.shape[1]),
    ]
    _write("Likely pairs", lines, sections, path)


def _write(title: str, lines: list[str], sections: list[Section], path: str) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pm_bvecm.cli", ""), autoescape=True
    )
    page = environment.get_template("report.html").render(
        title=title, lines=lines, sections=sections, version=__version__
    )
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
