"""``pm-bvecm evaluate``: score forecasts out of sample."""

from typing import Any

import click

from pm_bvecm.cli import options


@click.command(epilog=options.SOURCES_HELP)
@options.fitting
@options.reading
@click.option("--steps", default="1,12", help="The horizons in rows, separated by commas.")
@click.option("--first-origin", metavar="DATE", help="[default: the middle row]")
@click.option("--every", type=int, help="Rows between origins.  [default: for up to 100 origins]")
@click.option("--refit", type=int, help="Rows between fits.  [default: for up to 8 fits]")
@click.option("--draws", default=500, help="Draws to keep in each of two chains.")
@options.growth
@options.errors
@click.option("--csv", type=options.OUTPUT, help="Write the scores of each series as CSV.")
@click.option("--plot", type=options.OUTPUT, help="Write a plot of them, as PNG, SVG or PDF.")
@options.parallel
@options.quiet
def evaluate(
    steps: str, first_origin: str | None, csv: str | None, plot: str | None, **arguments: Any
) -> None:
    """Score forecasts from rolling origins, beside a random walk and two autoregressions."""
    from pm_bvecm.cli import output
    from pm_bvecm.cli.inputs import Inputs
    from pm_bvecm.study.evaluation import evaluate_forecasts
    from pm_bvecm.support.jobs import cluster

    if not all(step.strip().isdecimal() for step in steps.split(",")):
        raise click.UsageError(f"--steps must be whole numbers such as 1,12, not {steps!r}.")
    inputs = Inputs(arguments)
    inputs.check_outputs(csv, plot)
    output.check_picture(plot)
    if inputs.saved_fit() is not None:
        raise click.UsageError("A saved fit has seen the later rows. Give the data instead.")
    panel, settings, _ = inputs.prices_and_settings(fits=True)
    with cluster(arguments["scheduler"]):
        result = evaluate_forecasts(
            panel,
            list(map(int, steps.split(","))),
            start=first_origin,
            n_jobs=arguments["jobs"],
            progressbar=inputs.progressbar,
            **{name: arguments[name] for name in ("every", "refit", "draws", "errors", "growth")},
            **settings,
        )
    click.echo(result.summary())
    if csv:
        output.write_csv(result.table, csv)
    if plot:
        from pm_bvecm.plots import forecast_scores

        output.write_picture(output.picture(lambda ax: forecast_scores(result, ax=ax)), plot)
