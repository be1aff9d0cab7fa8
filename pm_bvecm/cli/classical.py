"""``pm-bvecm test``: the tables of lags and ranks, and the diagnostics."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from pm_bvecm.cli import options

if TYPE_CHECKING:
    import pandas as pd


@click.command(epilog=options.SOURCES_HELP)
@options.fitting
@options.cleaning
@options.reading
@click.option("--max-lags", type=int, help="The longest lag to compare.  [default: by the rows]")
@click.option("--draws", default=999, help="The most bootstrap panels for each rank.")
@options.as_json
@options.quiet
def test(max_lags: int | None, draws: int, as_json: bool, **arguments: Any) -> None:
    """Print tests of unit roots, the lags, the rank, the residuals and causality."""
    from pm_bvecm.cli.inputs import Inputs
    from pm_bvecm.data.adf import screen
    from pm_bvecm.support.text import table
    from pm_bvecm.views.summary import headline

    inputs = Inputs(arguments)
    fit = inputs.fit("seed")
    ranks = fit.rank_table(draws=draws, random_seed=inputs.seed, progressbar=inputs.progressbar)
    lags, diagnostics = fit.lag_table(max_lags), fit.diagnostics()
    unit_roots = screen(fit.record.levels).rename_axis("series")
    if as_json:
        tables = {
            "lags": lags,
            "ranks": ranks,
            "diagnostics": diagnostics,
            "unit_roots": unit_roots,
        }
        content = {name: _records(one) for name, one in tables.items()}
        click.echo(json.dumps({"rank": fit.rank, "k_ar_diff": fit.k_ar_diff} | content))
        return
    best = ", ".join(f"{name} {order}" for name, order in lags.idxmin().items())
    kept = ", ".join(f"{name} {_first_kept(ranks[f'{name}_p'])}" for name in ("trace", "max_eigen"))
    blocks = [
        "\n".join(headline(fit.record)),
        f"Augmented Dickey-Fuller p-values for a unit root\n{table(unit_roots)}",
        f"Lag criteria, least at: {best}\n{table(lags)}",
        f"Johansen's tests with k_ar_diff={fit.k_ar_diff} and the wild bootstrap. The first rank "
        f"kept at 5%: {kept}\n{table(ranks)}",
        f"Tests of the residuals at rank {fit.rank}, and of causality. Breusch-Godfrey and "
        f"causality are F, and the others chi-square\n{table(diagnostics)}",
    ]
    click.echo("\n\n".join(blocks))


def _first_kept(p_values: pd.Series) -> int:
    return int((p_values <= 0.05).cumprod().sum())


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    rows = frame.reset_index().astype(object)
    return rows.where(rows.notna(), None).to_dict("records")
