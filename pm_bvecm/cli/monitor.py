"""``pm-bvecm monitor``: a saved fit's relations on newer data."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from pm_bvecm.cli import options

if TYPE_CHECKING:
    import xarray as xr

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
@click.option("--track", is_flag=True, help="Also give weights and z-scores that allow for drift.")
@click.option(
    "--plot",
    type=options.OUTPUT,
    help="Draw the z-scores, or the tracked ratios, as PNG, SVG or PDF.",
)
@options.as_json
def monitor(
    saved: str,
    level: float,
    horizon: int | None,
    fail_on_alarm: bool,
    track: bool,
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
    fit = load(saved)
    panel = inputs.panel()
    inside = inputs.side_table("exog_coint")
    result = fit.monitor(panel, level, horizon=horizon, exog_coint=inside, random_seed=inputs.seed)
    path = fit.track(panel, exog_coint=inside) if track else None
    tracked = {} if path is None else _last_tracked(path)
    click.echo(_json(result, tracked) if as_json else result.summary())
    if tracked and not as_json:
        click.echo(f"\n{_tracked_text(tracked)}")
    if plot:
        from matplotlib.figure import Figure

        from pm_bvecm.plots import monitoring, tracking

        figure = Figure()
        if path is None:
            monitoring(result, ax=figure)
        else:
            tracking(path, ax=figure)
        output.write_picture(figure, plot)
    return ALARM if fail_on_alarm and result.alarms.notna().any() else 0


def _last_tracked(track: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Return each relation's estimates at the last row."""
    from pm_bvecm.cli.output import json_number

    found = {}
    for name in track.indexes["relation"]:
        last = track.isel(time=-1).sel(relation=name)
        last = last.isel(series=(last["weights"] != 0).to_numpy())
        found[name] = {x: last[x].to_series().to_dict() for x in ("weights", "weights_sd")}
        found[name] |= {x: json_number(last[x].item()) for x in ("mean", "z", "drift_probability")}
    return found


def _tracked_text(tracked: dict[str, dict[str, Any]]) -> str:
    import pandas as pd

    from pm_bvecm.support.sums import weighted_sum
    from pm_bvecm.views.layout import aligned

    cells = {
        name: {
            "z": "-" if one["z"] is None else f"{one['z']:+.2f}",
            "probability of drift": f"{one['drift_probability']:.2f}",
            "relation now": weighted_sum(sorted(one["weights"].items(), key=lambda x: x[1] != 1)),
        }
        for name, one in tracked.items()
    }
    return (
        f"Tracked to the last row\n\n{aligned(pd.DataFrame(cells).T)}\n\nDrifting weights can make "
        "any spread look stationary, so these are no evidence that a relation still holds."
    )


def _json(result: Monitoring, tracked: dict[str, dict[str, Any]]) -> str:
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
        | ({"tracked": tracked[name]} if tracked else {})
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
