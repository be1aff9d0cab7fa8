"""``pm-bvecm read``: what was understood of the files, before any fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from pm_bvecm.cli import options

if TYPE_CHECKING:
    import pandas as pd

    from pm_bvecm.data.time.axis import TimeAxis

SHOWN = 30


@click.command(epilog=options.SOURCES_HELP)
@options.files
@options.logs
@options.cleaning
@options.reading
@click.option("--full", is_flag=True, help="List every series and every gap.")
@click.option(
    "--csv", type=options.OUTPUT_OR_STDOUT, help="Write the clean table; - for standard output."
)
@click.option("--raw", is_flag=True, help="With --csv: write the table as read, with its gaps.")
def read(full: bool, csv: str | None, raw: bool, **arguments: Any) -> None:
    """Show the series, dates and gaps in FILES, and all that is skipped or dropped."""
    if raw and not csv:
        raise click.UsageError("--raw goes with --csv.")
    from map_em.errors import InputError
    from map_em.notes import collecting
    from pm_bvecm.cli import output
    from pm_bvecm.cli.inputs import Inputs
    from pm_bvecm.cli.wording import for_terminal
    from pm_bvecm.data.cleaning import cleaning_record
    from pm_bvecm.data.cycles import Cycles
    from pm_bvecm.data.logs import is_logged, with_logs
    from pm_bvecm.data.suspects import warn_of_doubts

    inputs = Inputs(arguments)
    inputs.check_outputs(None if csv == "-" else csv)
    whole, notes = inputs.with_notes()
    panel = inputs.panel(whole)
    kept = None
    dropped = {}
    failure = None
    with collecting(hold=True) as caught:
        try:
            kept, settings = inputs.cleaned(whole)
            dropped = cleaning_record(kept)["dropped"]
            log = settings["log"]
            cleaning = list(caught) or ["Nothing is dropped."]
            cleaning += [f"A fit would use {_extent(kept)}."]
            with collecting(hold=True) as doubts:
                cycles = Cycles(with_logs(kept, log))
                seasons = cycles.resolved("auto", removes=True).seasons
                warn_of_doubts(cycles, is_logged(kept.columns, log), seasons)
            cleaning += doubts
        except InputError as error:
            cleaning, failure = [f"It cannot be fitted as it is. {error}"], error
    blocks = [
        "\n".join([_extent(panel), *map(for_terminal, _time(panel, full))]),
        _series(panel, dropped, full),
        *(
            "\n  ".join([title, *map(for_terminal, lines)])
            for title, lines in (("Reading", notes), ("Cleaning", cleaning))
            if lines
        ),
    ]
    click.echo("\n\n".join(blocks), err=csv == "-")
    if csv and kept is None and not raw:
        raise InputError(f"There is no clean table to write. {failure} --raw writes it as read.")
    if csv:
        output.write_csv(panel if raw or kept is None else kept, csv)


def _extent(panel: pd.DataFrame) -> str:
    from pm_bvecm.support.text import when

    span = f"{when(panel.index[0])} to {when(panel.index[-1])}"
    return f"{panel.shape[1]:,} series and {len(panel):,} rows, {span}"


def _time(panel: pd.DataFrame, full: bool) -> list[str]:
    """State the frequency, and the periods in which no series has a value."""
    import numpy as np

    from pm_bvecm.data.time.axis import TimeAxis

    filled = np.flatnonzero(panel.notna().any(axis=1))
    axis = TimeAxis(panel.index[filled], filled) if len(filled) else TimeAxis(panel.index)
    if axis.spacing is None:
        frequency = "Frequency: unknown"
    else:
        uneven = "uneven, mostly " if axis.is_uneven else ""
        frequency = (
            f"Frequency: {uneven}{axis.spacing.name}; rows a year: {round(axis.rows_a_year, 1):,g}"
        )
    return [frequency, _gaps(axis, full)]


def _gaps(axis: TimeAxis, full: bool) -> str:
    from pm_bvecm.data.time.axis import in_words

    gaps = axis.gaps()
    return f"Gaps in all series: {in_words(gaps, len(gaps) if full else 3) or 'none'}"


def _series(panel: pd.DataFrame, dropped: dict[str, str], full: bool) -> str:
    """Tabulate the series. Of many, it lists the first and all that cleaning drops."""
    import pandas as pd

    from pm_bvecm.support.text import when
    from pm_bvecm.views.layout import aligned

    def facts(name: Any) -> dict[str, str]:
        values = panel[name].dropna()
        ends = values.iloc[[0, -1]] if len(values) else values
        dates = list(map(when, ends.index))
        numbers = [f"{value:.8g}" for value in ends]
        blanks = panel.loc[ends.index[0] : ends.index[1], name].isna().sum() if len(ends) else 0
        return {
            **dict(zip(("from", "to"), dates, strict=False)),
            "values": str(len(values)),
            "gaps": str(blanks),
            **dict(zip(("first", "last"), numbers, strict=False)),
            "dropped": dropped.get(str(name), ""),
        }

    names = [c for n, c in enumerate(panel.columns) if full or n < SHOWN or str(c) in dropped]
    columns = ["from", "to", "values", "gaps", "first", "last", *(["dropped"] if dropped else [])]
    rows = pd.DataFrame(list(map(facts, names)), names, columns).fillna("")
    more = panel.shape[1] - len(names)
    return aligned(rows) + (
        f"\n... and {more:,} more, all kept: --full lists them." if more else ""
    )
