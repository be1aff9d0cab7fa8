"""``pm-bvecm monitor``: a saved fit's relations on newer data."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from pm_bvecm.cli import options

if TYPE_CHECKING:
    from pm_bvecm.dynamics.monitoring import Monitoring

#: The exit status for an alarm. Errors have 1, and mistakes in the command line 2.
ALARM = 3


@click.command()
@click.argument("saved")
@options.files
@options.reading
@click.option("--level", default=0.05, help="Each relation's chance of a false alarm.")
@click.option(
    "--horizon",
    type=int,
    help="The rows that --level covers. Fix it if the file grows.  [default: the new rows]",
)
@click.option("--exog-coint", metavar="FILE", help="New rows of the regressors in the relations.")
@click.option("--seed", type=click.IntRange(0), default=0, help="The random seed.")
@click.option("--fail-on-alarm", is_flag=True, help=f"Exit with status {ALARM} after any alarm.")
@click.option("--plot", type=options.OUTPUT, help="Draw the z-scores, as PNG, SVG or PDF.")
@options.as_json
def monitor(
    saved: str,
    level: float,
    horizon: int | None,
    fail_on_alarm: bool,
    plot: str | None,
    as_json: bool,
    **arguments: Any,
) -> int:
    """Give the z-scores of a SAVED fit's relations in FILES, and say whether any has broken."""
    from pm_bvecm.cli import output
    from pm_bvecm.cli.inputs import Inputs
    from pm_bvecm.result import load

    inputs = Inputs(arguments)
    inputs.check_outputs(plot)
    output.check_picture(plot)
    result = load(saved).monitor(
        inputs.panel(),
        level,
        horizon=horizon,
        exog_coint=inputs.side_table("exog_coint"),
        random_seed=inputs.seed,
    )
    click.echo(_json(result) if as_json else result.summary())
    if plot:
        from pm_bvecm.plots import monitoring

        rows = max(min(len(result.alarms), output.MOST_CHARTS), 1)
        output.write_picture(output.picture(lambda ax: monitoring(result, ax=ax), rows), plot)
    return ALARM if fail_on_alarm and result.alarms.notna().any() else 0


def _json(result: Monitoring) -> str:
    import pandas as pd

    from pm_bvecm.cli.output import json_number
    from pm_bvecm.support.text import when

    some = len(result.z) > 0
    relations = [
        {
            "name": name,
            "equation": result.equations[name],
            "z": json_number(result.z[name].iloc[-1]) if some else None,
            "evidence": json_number(result.evidence[name].iloc[-1]) if some else None,
            "alarm": None if pd.isna(alarm) else when(alarm),
        }
        for name, alarm in result.alarms.items()
    ]
    content = {
        "n_rows": len(result.z),
        "start": when(result.z.index[0]) if some else None,
        "end": when(result.z.index[-1]) if some else None,
        "level": result.level,
        "horizon": result.horizon,
        "n_alarms": int(result.alarms.notna().sum()),
        "relations": relations,
    }
    return json.dumps(content, allow_nan=False)
