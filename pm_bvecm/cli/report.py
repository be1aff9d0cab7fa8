"""One self-contained HTML page for a fit, a backtest or a list of pairs."""

import base64
import contextlib
import io
import math
from collections.abc import Callable, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from map_em.errors import InputError
from map_em.vecm.loadings import FEW_SERIES
from pm_bvecm import plots
from pm_bvecm.cli.classical import first_single_equation
from pm_bvecm.cli.output import MOST_CHARTS
from pm_bvecm.cli.wording import in_command_terms
from pm_bvecm.data.adf import screen
from pm_bvecm.data.logs import written
from pm_bvecm.plots.relations import draw_spreads
from pm_bvecm.portfolio import rolling, split
from pm_bvecm.posterior.ranks import conclusion
from pm_bvecm.record import Record
from pm_bvecm.result import Fit
from pm_bvecm.support.files import atomic
from pm_bvecm.support.text import printable, when
from pm_bvecm.support.version import __version__
from pm_bvecm.views import summary, tables
from pm_bvecm.views.estimates import r_squared
from pm_bvecm.views.factors import readable_followers

Section = dict[str, Any]
#: Responses are drawn for up to this many series.
MOST_RESPONSES = 6
RANK_TABLE, EACH_SERIES = "Johansen's trace test by rank", "Unit roots and fit"
SINGLE_WEIGHTS, SINGLE_TESTS = "Single-equation weights", "Single-equation tests"
RESPONSES, MULTIPLIERS = "Impulse responses", "Multipliers"
#: What a reader needs to know under each table or figure, by its title.
CAPTIONS = {
    summary.TIES: "Each combination keeps returning to its mean, if its p-value or q-value is "
    "small. The half-life is the rows that a typical gap takes to halve. A series adjusts if it "
    "clearly moves to close the gap.",
    "Common factors": "The factors are weighted sums of the series that follow them. Only the "
    "space that they span has a meaning, and not any one of them.",
    summary.FOLLOWERS: "A series' gap is its level less each factor times its loading. The "
    "half-life is the rows that a typical gap takes to halve.",
    "Which series are tied": "A line joins the series that have a dot on it, which form one "
    "relation. Series that share no line can still be tied through a third.",
    "Weights and loadings": "A loading is the change in a series that one unit of the spread "
    "brings next period. The intervals are 1.645 standard errors to each side. They take the "
    "relation as real, its series as known and volatility as constant, so they are too narrow for "
    "a weak relation, a short sample or a turbulent one. A fixed entry was given, or sets a "
    "relation's scale, or tells it from others. Identities and near copies are left out.",
    "Clearest loadings": "These include series outside the relation that respond to it.",
    "Spreads": "Each combination over time. One that is real crosses its mean often, in all parts "
    "of the sample. The weights were chosen to make it look so, and this picture is no test.",
    summary.LIKELY: "The posterior favours these, and the test sees some sign of them, but not "
    "enough to confirm them. They are not part of this fit.",
    "Nearest candidates that were not accepted": "Their p-values allow for the whole search. A "
    "slow relation in a short sample can be real and still end up here.",
    "Evidence": "The same search was run on simulated panels with no further relation. The further "
    "a mark lies to the right of its grey bar, the harder it is to put down to chance.",
    RANK_TABLE: "Read down, and take the first rank that is not rejected. The asymptotic p-values "
    "are too small in short samples and with changing volatility, so trust the bootstrap's.",
    EACH_SERIES: "The first four columns are p-values. The null of KPSS is stationarity, and that "
    "of the others a unit root. R squared is that of the equation for the series' changes.",
    SINGLE_WEIGHTS: "The dependent series is the sum of the regressors times these weights. "
    "Standard errors are in brackets.",
    SINGLE_TESTS: "The null is that there is no relation, and the critical values are at 5%. The "
    "bounds test decides only if both of its rows agree.",
    RESPONSES: "These are of the estimates, without any shrinkage. The bands take the rank, the "
    "lags and each relation's series as known.",
    MULTIPLIERS: "The posterior paths of the series after a regressor has risen for good.",
    "Rank path": "The spike's rate rises at each step, until the count holds still.",
    "Ranks of the runs": "The runs differ only by their seeds, so this is not a posterior.",
    "Volatility": "The portfolios that were found, beside random ones. Only the test period is "
    "evidence: the weights were fitted to the training period.",
    "Cumulative returns": "The gain on one unit of money. A stable portfolio stays near zero; a "
    "traded one should rise.",
    "Rank over time": "Each point uses only the rows up to its date.",
}


def _figure(title: str, plot: Callable[..., Any], result: Any) -> Section:
    buffer, figure = io.BytesIO(), Figure()
    plot(result, ax=figure)
    figure.savefig(buffer, format="png", dpi=144)
    image = base64.b64encode(buffer.getvalue()).decode()
    return {"title": title, "image": image, "width": round(100 * figure.get_figwidth())}


def _table(title: str, frame: pd.DataFrame, *notes: str, digits: int = 2) -> Section:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return when(value)
        return "-" if pd.isna(value) else f"{value:.{digits}f}"

    return {
        "title": title,
        "columns": list(map(printable, frame.columns)),
        "numeric": all(kind.kind in "fi" for kind in frame.dtypes),
        "rows": [list(map(cell, row)) for row in frame.itertuples()],
        "notes": notes,
    }


def _interval(value: float, error: float) -> str:
    """Write a 90% interval, with the digits that tell its ends apart."""
    if not error > 0:
        return "fixed" if error == 0 else "not available"
    margin = NormalDist().inv_cdf(0.95) * error
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value - margin:.{places}f} to {value + margin:.{places}f}"


def _estimates(fit: Fit) -> pd.DataFrame:
    """Return the weight and the loading of each series that an equation shows, with intervals."""
    record, rows, names = fit.record, [], []
    parts = [(fit.beta, fit.stderr_beta), (fit.alpha, fit.stderr_alpha)]
    for j, (name, kind) in enumerate(fit.relations["kind"].items()):
        if kind in (tables.IDENTITY, tables.NEAR_COPY):
            continue
        series = tables.members(record, record.vecm.beta[:, j], record.vecm.pivots[j])
        for i in series[: tables.MAX_TERMS]:
            cells = [written(record.series[i], fit.settings.log)]
            for values, errors in parts:
                cells += [f"{values.iat[i, j]:.4g}", _interval(values.iat[i, j], errors.iat[i, j])]
            rows.append(cells)
            names.append(name if i == series[0] else "")
    return pd.DataFrame(
        rows, names, ["series", "weight", "90% interval", "loading", "90% interval"]
    )


def _fit_sections(fit: Fit, likely: Record | None = None) -> list[Section]:
    sections = [
        _table(title, rows) for title, rows in summary.readable_relations(fit.record).items()
    ]
    if len(ranks := summary.readable_trace_test(fit.record)):
        sections.insert(0, _table(summary.TRACE_TEST, ranks))
    if (found := fit.record.vecm.factors) is not None:
        followers = _table(summary.FOLLOWERS, readable_followers(fit.record, found))
        sections[:0] = _figure("Common factors", plots.factors, fit), followers
    elif fit.rank > 1:
        sections.append(_figure("Which series are tied", plots.ties, fit))
    if len(loadings := summary.readable_loadings(fit.record)):
        sections.append(_table("Weights and loadings", _estimates(fit)))
        sections.append(_table("Clearest loadings", loadings))
    if fit.rank:
        sections.append(_figure("Spreads", plots.spreads, fit))
    if likely is not None:
        relations, loadings = summary.readable_likely(fit.record, likely)
        sections.append(_table(summary.LIKELY, relations.join(loadings)))
    elif len(near := summary.readable_candidates(fit.record)):
        sections.append(_table("Nearest candidates that were not accepted", near))
    if fit.record.estimate.evidence is not None:
        sections.append(_figure("Evidence", plots.scores, fit))
    if fit.record.estimate.path is not None:
        sections.append(_figure("Rank path", plots.rank_path, fit))
    if fit.rank_draws is not None:
        sections.append(_figure("Ranks of the runs", plots.rank_histogram, fit))
    if dropped := fit.cleaning.get("dropped"):
        sections.append(_table("Dropped series", pd.DataFrame({"reason": dropped})))
    return sections


def _cross_checks(fit: Fit) -> list[Section]:
    """Return the classical tables and the responses, as far as the fit is small enough for each."""
    record, sections = fit.record, []
    if fit.n_series <= FEW_SERIES:
        with contextlib.suppress(InputError):  # too few rows
            ranks = fit.rank_table(random_seed=fit.settings.random_seed)
            names = {"p": "bootstrap p", "asymptotic_p": "asymptotic p", "critical": "5% value"}
            columns = {"trace": "trace"} | {f"trace_{x}": name for x, name in names.items()}
            shown = ranks[list(columns)].rename(columns=columns)
            notes = filter(None, [ranks.attrs.get("note")])
            sections.append(_table(RANK_TABLE, shown, *notes, digits=3))
        roots = screen(record.levels)[["levels", "changes", "dfgls", "kpss"]]
        roots = roots.set_axis(["ADF", "ADF of changes", "DF-GLS", "KPSS"], axis=1)
        roots["R squared"] = r_squared(record)
        sections.append(_table(EACH_SERIES, roots, digits=3))
    if fit.rank and (single := first_single_equation(fit)) is not None:
        left = f"The dependent series is {printable(single.dependent)}."
        sections.append(_table(SINGLE_WEIGHTS, single.side_by_side(), left))
        sections.append(_table(SINGLE_TESTS, single.tests, *single.notes, digits=3))
    if fit.n_series <= MOST_RESPONSES:
        with contextlib.suppress(InputError):  # gaps, or too few rows
            responses = fit.irf(method="ml", random_seed=fit.settings.random_seed)
            sections.append(_figure(RESPONSES, plots.impulse_grid, responses))
        with contextlib.suppress(InputError):  # no regressors, or too many to draw
            sections.append(_figure(MULTIPLIERS, plots.impulse_grid, fit.multipliers()))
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
        _figure("Volatility", plots.volatilities, result),
        _figure("Cumulative returns", plots.cumulative_returns, result),
        *weights,
        *_fit_sections(result.fit),
    ]


def write_report(
    result: Fit | split.Backtest | rolling.WalkForward, path: str, cautions: Sequence[str] = ()
) -> None:
    """Write the page. It has no scripts and loads nothing."""
    if isinstance(result, Fit):
        title, record = "Long-run relations", result.record
        verdict, likely = conclusion(record)
        lines = in_command_terms(verdict) + summary.headline(record)
        lines += summary.legend(likely or record) + in_command_terms(result.notes)
        sections = _fit_sections(result, likely) + _cross_checks(result)
    elif isinstance(result, split.Backtest):
        title = "Stable portfolios"
        lines = result.headline() + result.verdict()
        lines += in_command_terms(result.fit.notes)
        sections = _backtest_sections(result)
    else:
        title = "Stable portfolios, walking forward"
        lines = result.headline()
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
        _figure("Spreads", draw_spreads, spreads),
    ]
    _write("Likely pairs", lines, sections, path)


def _write(title: str, lines: list[str], sections: list[Section], path: str) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pm_bvecm.cli", ""), autoescape=True
    )
    page = environment.get_template("report.html").render(
        title=title, lines=lines, sections=sections, captions=CAPTIONS, version=__version__
    )
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
