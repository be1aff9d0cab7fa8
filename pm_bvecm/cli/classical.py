"""``pm-bvecm test``: the classical tables of a fit."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from pm_bvecm.cli import options

if TYPE_CHECKING:
    import pandas as pd

    from pm_bvecm.inference.single_equation import SingleEquation
    from pm_bvecm.result import Fit


@click.command(epilog=options.SOURCES_HELP)
@options.fitting
@options.cleaning
@options.reading
@click.option("--max-lags", type=int, help="The longest lag to compare.  [default: by the rows]")
@click.option("--draws", default=999, help="The most bootstrap panels for each rank.")
@click.option(
    "--dependent",
    metavar="NAME",
    help="The series for the single-equation methods.  [default: that of the first relation]",
)
@options.as_json
@options.quiet
def test(
    max_lags: int | None, draws: int, dependent: str | None, as_json: bool, **arguments: Any
) -> None:
    """Print tests of unit roots, lags, rank, residuals and causality, and single equations."""
    from pm_bvecm.cli.inputs import Inputs
    from pm_bvecm.data.adf import screen
    from pm_bvecm.support.text import table
    from pm_bvecm.views.estimates import r_squared
    from pm_bvecm.views.summary import headline

    inputs = Inputs(arguments)
    fit = inputs.fit("seed")
    ranks = fit.rank_table(draws=draws, random_seed=inputs.seed, progressbar=inputs.progressbar)
    lags = fit.lag_table(max_lags)
    diagnostics = fit.diagnostics()
    unit_roots = screen(fit.record.levels).rename_axis("series")
    equations = r_squared(fit.record).to_frame("r_squared")
    single = first_single_equation(fit) if dependent is None else fit.single_equation(dependent)
    if as_json:
        tables = {
            "lags": lags,
            "ranks": ranks,
            "diagnostics": diagnostics,
            "unit_roots": unit_roots,
            "equations": equations,
        }
        content: dict[str, Any] = {name: _records(one) for name, one in tables.items()}
        content["single_equation"] = single and {
            "dependent": str(single.dependent),
            "weights": _records(single.weights),
            "tests": _records(single.tests),
            "notes": single.notes,
        }
        click.echo(json.dumps({"rank": fit.rank, "k_ar_diff": fit.k_ar_diff} | content))
        return
    best = ", ".join(f"{name} {order}" for name, order in lags.idxmin().items())
    kept = ", ".join(f"{name} {_first_kept(ranks[f'{name}_p'])}" for name in ("trace", "max_eigen"))
    p_values = unit_roots[["levels", "changes", "is_i1", "dfgls", "kpss"]]
    behind = unit_roots.drop(columns=p_values.columns)
    asymptotic = ranks.attrs.get("note") or (
        "Their asymptotic p-values and critical values at 5%. Trust the bootstrap's\n"
        + table(ranks.filter(regex="asymptotic|critical"))
    )
    blocks = [
        "\n".join(headline(fit.record)),
        "Augmented Dickey-Fuller p-values for a unit root. The last two columns are for the "
        f"levels, and the null of KPSS is stationarity\n{table(p_values)}",
        f"The statistics and lags behind them\n{table(behind.T)}",
        f"Lag criteria, least at: {best}\n{table(lags)}",
        f"Johansen's tests with k_ar_diff={fit.k_ar_diff} and the wild bootstrap. The first rank "
        f"kept at 5%: {kept}\n{table(ranks.loc[:, :'max_eigen_p'])}",
        asymptotic,
        f"Tests of the residuals at rank {fit.rank}, and of causality. Breusch-Godfrey and "
        f"causality are F, and the others chi-square\n{table(diagnostics)}",
        f"The share of each series' changes that its equation explains\n{table(equations)}",
    ]
    click.echo("\n\n".join(blocks if single is None else [*blocks, repr(single)]))


def first_single_equation(fit: Fit) -> SingleEquation | None:
    """Return that of the first relation's series, or else of the first series, if it has one."""
    from map_em.errors import InputError

    record = fit.record
    try:
        return fit.single_equation(record.series[record.vecm.pivots[0] if fit.rank else 0])
    except InputError:
        return None


def _first_kept(p_values: pd.Series) -> int:
    return int((p_values <= 0.05).cumprod().sum())


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    rows = frame.reset_index().astype(object)
    return rows.where(rows.notna(), None).to_dict("records")
