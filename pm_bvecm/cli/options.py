"""Options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]

OUTPUT = click.Path(dir_okay=False)
OUTPUT_OR_STDOUT = click.Path(dir_okay=False, allow_dash=True)
SOURCES_HELP = (
    "FILES are CSV, TSV, Excel, Parquet or Stata files (several are joined on their dates), - for "
    "standard input, a saved fit, or example:pairs, example:market, example:macro or "
    "example:denmark."
)


def _together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


files = click.argument("files", nargs=-1, required=True)

#: No defaults here: the library's apply, and a saved fit can tell which were given.
logs = _together(
    click.option(
        "--log", is_flag=True, default=None, help="Model logarithms, as is usual for prices."
    ),
    click.option(
        "--log-series",
        multiple=True,
        metavar="auto|NAMES",
        help="Model logarithms of only these series, separated by commas.",
    ),
)

searching = _together(
    files,
    logs,
    click.option(
        "--groups", metavar="FILE", help="Search only within groups: a table of series and group."
    ),
    click.option(
        "--seasons",
        metavar="N|auto",
        help="Rows in a cycle to take out, such as 12 or 24; 0 for none.  [default: auto]",
    ),
    click.option("--seed", type=click.IntRange(0), help="The random seed.  [default: 0]"),
)

fitting = _together(
    searching,
    click.option(
        "--method",
        type=click.Choice(["calibrated", "johansen", "algorithm1", "algorithm2"]),
        help="How to find the rank.  [default: calibrated]",
    ),
    click.option("--rank", type=int, help="Fix the number of relations."),
    click.option("--level", type=float, help="The chance of a relation too many.  [default: 0.01]"),
    click.option(
        "--fdr", type=float, help="In place of --level: the share of false relations to allow."
    ),
    click.option("--k-ar-diff", metavar="N|auto", help="Lagged differences.  [default: auto]"),
    click.option(
        "--deterministic",
        metavar="CODE",
        help="n, co, ci, lo, li, or two such as coli.  [default: co]",
    ),
    click.option("--exog", metavar="FILE", help="Exogenous regressors, matched by date."),
    click.option("--exog-coint", metavar="FILE", help="Regressors inside the relations, likewise."),
    click.option(
        "--breaks",
        multiple=True,
        metavar="auto|DATES",
        help="Find shifts in the relations' means, or give their dates, separated by commas.",
    ),
    click.option(
        "--gaps",
        type=click.Choice(["drop", "model"]),
        help="model keeps series with gaps, and the posterior draws those.  [default: drop]",
    ),
    click.option(
        "--averaged",
        multiple=True,
        metavar="NAMES",
        help="With --gaps model: slower series whose values are averages of their periods.",
    ),
    click.option(
        "--sparse/--no-sparse", default=None, help="--no-sparse gives Johansen's estimates."
    ),
    click.option(
        "--set",
        "set_",
        multiple=True,
        metavar="NAME=VALUE",
        help="A hyperparameter, such as n_runs=200; or given relations, as beta=\"[['a', 'b']]\".",
    ),
)

reading = _together(
    click.option("--start", metavar="DATE", help="The first date to use, year first."),
    click.option("--end", metavar="DATE", help="The last date to use."),
    click.option(
        "--series",
        multiple=True,
        metavar="NAMES",
        help="Use only these series, separated by commas.",
    ),
    click.option(
        "--field", help="The field to take, or all.  [default: adjusted close, then close]"
    ),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2024."),
    click.option("--date-format", metavar="PATTERN", help="The dates' strptime pattern, or none."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--sep", help="The separator."),
    click.option("--encoding", help="The text encoding."),
    click.option("--sheet", help="The Excel sheet's name."),
    click.option("--table", type=int, help="Which of the file's tables to read.  [default: 1]"),
    click.option("--header-line", type=int, help="The line that names the columns, from 1."),
    click.option("--date-column", metavar="NAME|N", help="The column that dates the rows."),
    click.option(
        "--missing", multiple=True, metavar="TEXT", help="Another spelling of a gap, such as -999."
    ),
    click.option(
        "--duplicates", type=click.Choice(["error", "first", "last"]), help="For repeated dates."
    ),
)

cleaning = _together(
    click.option(
        "--screen",
        is_flag=True,
        default=None,
        help="Drop series that are not I(1) by the ADF test.",
    ),
    click.option(
        "--resample",
        type=click.Choice(["weekly", "monthly", "quarterly", "yearly"]),
        help="Keep each period's last row.",
    ),
    click.option(
        "--max-missing",
        type=float,
        help="Drop series with more gaps than this share.  [default: 0.1]",
    ),
    click.option(
        "--max-stale",
        type=float,
        help="Drop series unchanged more often than this; 1 keeps all.  [default: 0.5]",
    ),
    click.option(
        "--max-hole", type=int, help="Step over at most this many absent periods.  [default: 10]"
    ),
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
report = click.option("--report", type=OUTPUT, help="Write one self-contained HTML page.")
quiet = click.option("--quiet", "-q", is_flag=True, help="Show no progress.")

parallel = _together(
    click.option("--jobs", default=-1, help="Processes to use; -1 for all cores."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)

errors = click.option(
    "--errors",
    metavar="LAW",
    default="auto",
    help="The law of the shocks: auto, normal, student_t, volatile or separate.",
)

growth = click.option(
    "--growth",
    type=click.IntRange(1),
    metavar="ROWS",
    help="Take the change over this many rows: in percent for series in logs.",
)

chains = _together(
    click.option("--draws", default=1000, help="Draws to keep in each chain."),
    click.option("--chains", default=4, help="Chains."),
)
