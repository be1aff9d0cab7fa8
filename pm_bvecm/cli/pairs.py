"""``pm-bvecm pairs``: the likeliest pairs, as a table, CSV, JSON or a report."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from pm_bvecm.cli import options

if TYPE_CHECKING:
    import pandas as pd

SHOWN = 20
LEGEND = [
    "Half-lives are in rows of the data. The probability is that the pair is cointegrated.",
    "A q-value is the expected share of false pairs among that one and all above it.",
]


@click.command(epilog=options.SOURCES_HELP)
@options.searching
@options.cleaning
@options.reading
@click.option(
    "--top",
    type=click.IntRange(1),
    help=f"How many pairs to give.  [default: {SHOWN}, and all in CSV and JSON]",
)
@click.option(
    "--partners-of",
    multiple=True,
    metavar="NAMES",
    help="List only the pairs with one of these series. The q-values pay for those alone.",
)
@click.option(
    "--overlap",
    type=int,
    metavar="ROWS",
    help="Keep series with gaps, and test each pair that has this many rows in common.",
)
@click.option("--csv", type=options.OUTPUT_OR_STDOUT, help="Write CSV; - for standard output.")
@options.as_json
@options.report
@options.quiet
def pairs(
    top: int | None,
    partners_of: tuple[str, ...],
    overlap: int | None,
    csv: str | None,
    as_json: bool,
    report: str | None,
    **arguments: Any,
) -> None:
    """Rank the pairs of series in FILES by the chance that they are cointegrated."""
    if as_json and csv == "-":
        raise click.UsageError("--json and --csv - both need standard output; give only one.")
    from pm_bvecm.cli import output
    from pm_bvecm.cli.inputs import Inputs, split_names
    from pm_bvecm.cli.wording import in_command_terms
    from pm_bvecm.data.cleaning import NOTES, cleaning_record
    from pm_bvecm.data.logs import with_logs
    from pm_bvecm.data.losses import losses_of
    from pm_bvecm.pairs import find_pairs
    from pm_bvecm.views.layout import aligned

    inputs = Inputs(arguments)
    inputs.check_outputs(None if csv == "-" else csv, report)
    with output.said_once(not as_json and csv != "-") as printed:
        if (saved := inputs.unchanged_fit("seed")) is None:
            panel, settings = inputs.cleaned() if overlap is None else inputs.ragged(overlap)
            log = settings["log"]
            groups = settings.get("groups")
            cleaning = cleaning_record(panel)
            seasons = settings.get("seasons", "auto")
        else:
            panel = inputs.unlogged(saved).dropna()
            cleaning = saved.cleaning
            log, groups = saved.settings.log, saved.settings.groups
            seasons = saved.settings.seasons or "auto"
            panel.attrs[NOTES] = losses_of(cleaning, panel)
        found = find_pairs(
            panel,
            log,
            groups,
            inputs.seed,
            progressbar=inputs.progressbar,
            seasons=seasons,
            partners_of=split_names(partners_of, panel.columns),
            overlap=overlap,
            clean=False,
        )
        lines = _headline(found, panel, log)
        shown = found.iloc[: top or SHOWN]
        table = _readable(shown, len(panel) - 1, log)
        notes = in_command_terms(found.attrs["notes"])
        if as_json:
            click.echo(_json(found.iloc[:top], panel, log, cleaning))
        elif csv != "-":
            click.echo("\n\n".join(["\n".join(lines), aligned(table), "\n".join(LEGEND + notes)]))
        printed += found.attrs["notes"]
    if csv:
        output.write_csv(found.iloc[:top], csv, index=False)
    if report:
        from pm_bvecm.cli.report import write_pairs_report

        levels = with_logs(panel, log)
        drawn = shown.iloc[: output.MOST_CHARTS]
        spreads = levels[drawn["first"]] - levels[drawn["second"]].to_numpy() * list(
            drawn["hedge_ratio"]
        )
        spreads.columns = table["spread"].iloc[: len(drawn)]
        write_pairs_report(lines + notes, table, LEGEND, spreads, report)


def _headline(found: pd.DataFrame, panel: pd.DataFrame, log: bool | list[Any]) -> list[str]:
    from pm_bvecm.support.text import when
    from pm_bvecm.views.summary import in_logs

    counts = [f"{(found['q_value'] <= q).sum()} at {q:.0%}" for q in (0.01, 0.05, 0.1)]
    return [
        f"Pairs among {panel.shape[1]} series, {len(panel) - 1} observations "
        f"({when(panel.index[0])} to {when(panel.index[-1])}){f', {in_logs(log)}' if log else ''}",
        f"Found, by false discovery rate: {', '.join(counts)}",
    ]


def _readable(found: pd.DataFrame, n_obs: int, log: bool | list[Any]) -> pd.DataFrame:
    import pandas as pd

    from pm_bvecm.data.logs import written
    from pm_bvecm.support.sums import weighted_sum
    from pm_bvecm.support.text import when
    from pm_bvecm.views.layout import rows_to_halve, small_share

    rows = [
        {
            "probability": ">0.99" if pair.probability > 0.99 else f"{pair.probability:.2f}",
            "q-value": small_share(pair.q_value),
            "half-life": rows_to_halve(pair.half_life, getattr(pair, "n_rows", n_obs + 1) - 1),
            "spread": weighted_sum(
                [(written(pair.first, log), 1), (written(pair.second, log), -pair.hedge_ratio)],
                ones=True,
            ),
        }
        for pair in found.itertuples()
    ]
    table = pd.DataFrame(rows, range(1, len(rows) + 1))
    for column, heading in {"end": "to", "start": "from"}.items():
        if column in found:
            table.insert(3, heading, list(map(when, found[column])))
    return table


def _json(
    found: pd.DataFrame, panel: pd.DataFrame, log: bool | list[Any], cleaning: dict[str, Any]
) -> str:
    from pm_bvecm.cli.output import json_number
    from pm_bvecm.support.text import when

    if "start" in found:
        found = found.assign(start=found["start"].map(when), end=found["end"].map(when))
    rows = [row | {"half_life": json_number(row["half_life"])} for row in found.to_dict("records")]
    content = {
        "n_series": panel.shape[1],
        "n_obs": len(panel) - 1,
        "start": when(panel.index[0]),
        "end": when(panel.index[-1]),
        "log": log,
        "seasons": found.attrs["seasons"],
        "pairs": rows,
        "cleaning": cleaning,
        "notes": found.attrs["notes"],
    }
    return json.dumps(content, allow_nan=False)
