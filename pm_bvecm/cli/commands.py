"""The commands that work on data."""

from typing import Any

import click

from pm_bvecm.cli import options
from pm_bvecm.cli.options import OUTPUT, SOURCES_HELP


@click.command(epilog=SOURCES_HELP)
@options.fitting
@options.cleaning
@options.reading
@click.option("--full", is_flag=True, help="List every relation, and the near misses.")
@options.as_json
@click.option(
    "--save", type=OUTPUT, help="Save the fit as netCDF, for load and the other commands."
)
@options.report
@options.quiet
def rank(full: bool, as_json: bool, save: str | None, report: str | None, **arguments: Any) -> None:
    """Find the long-run relations among the series in FILES."""
    from pm_bvecm.cli import output
    from pm_bvecm.cli.inputs import Inputs
    from pm_bvecm.cli.wording import for_terminal
    from pm_bvecm.posterior.ranks import conclusion
    from pm_bvecm.views.summary import describe

    inputs = Inputs(arguments)
    inputs.check_outputs(save, report)
    with output.said_once(not as_json) as printed:
        fit = inputs.fit()
        if as_json:
            click.echo(output.fit_json(fit))
        else:
            click.echo(describe(fit.record, full, conclusion(fit.record), for_terminal))
        printed += fit.notes
    if save:
        fit.save(save)
    if report:
        from pm_bvecm.cli.report import write_report

        write_report(fit, report)


@click.command(epilog=SOURCES_HELP)
@options.fitting
@options.cleaning
@options.reading
@options.chains
@click.option(
    "--joint",
    is_flag=True,
    help="Draw the rank, relations and lags together, not the paper's model.",
)
@click.option("--tune", default=1000, help="Draws to discard first.")
@click.option(
    "--sampler", type=click.Choice(["gibbs", "nuts"]), default="gibbs", help="The sampler."
)
@click.option(
    "--keep", multiple=True, metavar="auto|all|NAMES", help="The equations whose draws are stored."
)
@click.option(
    "--output", "-o", "path", type=OUTPUT, help="The netCDF file.  [default: a new posterior.nc]"
)
@options.quiet
def sample(
    draws: int,
    chains: int,
    joint: bool,
    tune: int,
    sampler: str,
    keep: tuple[str, ...],
    path: str | None,
    **arguments: Any,
) -> None:
    """Sample the posterior, write the draws, and print diagnostics and each rank's probability."""
    from pm_bvecm.cli import output
    from pm_bvecm.cli.inputs import Inputs, split_names
    from pm_bvecm.storage.netcdf import write_groups
    from pm_bvecm.support.compat import groups_of

    inputs = Inputs(arguments)
    path = path or output.unused_name("posterior", ".nc")
    if joint and (keep or sampler != "gibbs"):
        raise click.UsageError("--keep and --sampler belong to the paper's model, not to --joint.")
    inputs.check_outputs(path)
    fit = inputs.fit("seed")
    shared = {"random_seed": inputs.seed, "progressbar": inputs.progressbar}
    names = split_names(keep, fit.record.series) or ["auto"]
    kept = names[0] if names in (["auto"], ["all"]) else names
    if joint:
        idata = fit.sample_joint(draws=draws, chains=chains, tune=tune, **shared)
    else:
        idata = fit.sample(draws, tune, chains, sampler=sampler, keep=kept, **shared)
    write_groups(groups_of(idata), {}, path)
    click.echo(output.posterior_text(fit, idata, None if joint else fit.rank_posterior(**shared)))
    click.echo(f"Wrote {path}", err=True)


@click.command(epilog=SOURCES_HELP)
@options.fitting
@options.cleaning
@options.reading
@click.option("--steps", type=click.IntRange(1), required=True, help="Periods to forecast.")
@click.option(
    "--prob",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.9,
    help="The intervals' probability.",
)
@click.option("--show", multiple=True, metavar="NAMES", help="Report only these series.")
@click.option("--future-exog", metavar="FILE", help="The exogenous regressors' next rows.")
@click.option("--future-exog-coint", metavar="FILE", help="Those of the ones in the relations.")
@click.option(
    "--given", metavar="FILE", help="A scenario: future values of some series, by date or step."
)
@options.growth
@options.chains
@options.errors
@click.option(
    "--csv",
    type=options.OUTPUT_OR_STDOUT,
    help="Write CSV instead; - for standard output.",
)
@click.option(
    "--plot", type=OUTPUT, help="Write fan charts of the first 6 series, as PNG, SVG or PDF."
)
@options.quiet
def forecast(
    steps: int,
    prob: float,
    show: tuple[str, ...],
    growth: int | None,
    draws: int,
    chains: int,
    errors: str,
    csv: str | None,
    plot: str | None,
    **arguments: Any,
) -> None:
    """Forecast the series, with intervals that allow for parameter uncertainty."""
    from pm_bvecm.cli import output
    from pm_bvecm.cli.inputs import Inputs, split_names
    from pm_bvecm.data.panel import positions
    from pm_bvecm.dynamics.forecast import forecast as simulate
    from pm_bvecm.posterior.defaults import default_posterior

    inputs = Inputs(arguments)
    inputs.check_outputs(None if csv == "-" else csv, plot)
    output.check_picture(plot)
    fit = inputs.fit("seed", "future_exog", "future_exog_coint", "given")
    future = {name: inputs.side_table(f"future_{name}") for name in ("exog", "exog_coint")}
    future["given"] = inputs.scenario()
    shown = positions(split_names(show, fit.record.series), fit.record.series, "--show")
    posterior = default_posterior(
        fit.record,
        draws=draws,
        chains=chains,
        random_seed=inputs.seed,
        progressbar=inputs.progressbar,
        errors=errors,
    )
    if errors == "auto" and inputs.progressbar:
        click.echo(
            f"Using --errors {posterior.posterior.attrs['errors']}, as the residuals suggest.",
            err=True,
        )
    result = simulate(
        fit.record, steps, posterior=posterior, random_seed=inputs.seed, growth=growth, **future
    )
    result.warn_unless_converged("forecast")
    output.write_forecast(fit, result.draws, result.paths.isel(series=shown), prob, csv, plot)


@click.command(epilog=SOURCES_HELP)
@options.fitting
@options.reading
@click.option("--test-start", metavar="DATE", help="The first date of the test period.")
@click.option(
    "--benchmark", metavar="FILE", help="An index's prices; of several columns, the first."
)
@click.option(
    "--screen/--no-screen", default=True, help="Drop series that are not I(1) in training."
)
@click.option("--window", type=int, help="Walk forward instead, fitting this many rows at a time.")
@click.option("--step", default=63, help="With --window: rows between refits.")
@click.option(
    "--cost-bps", default=5.0, help="With --window: the cost of trading, in basis points."
)
@click.option(
    "--periods-per-year", type=float, help="For annualising.  [default: measured from the dates]"
)
@click.option("--trade", is_flag=True, help="With --window: trade the spreads on their z-scores.")
@click.option(
    "--rule",
    multiple=True,
    metavar="NAME=VALUE",
    help="Trade, with another entry, exit, half_lives, alarm, delay, borrow_bps, pairs or track.",
)
@click.option("--trades", type=OUTPUT, help="When trading: write the trades as CSV.")
@click.option("--weights", type=OUTPUT, help="Write the weights as CSV.")
@options.report
@options.parallel
@options.quiet
def portfolio(
    test_start: str | None,
    window: int | None,
    trade: bool,
    rule: tuple[str, ...],
    trades: str | None,
    weights: str | None,
    report: str | None,
    **arguments: Any,
) -> None:
    """Backtest stable portfolios of the prices in FILES against baselines."""
    if (test_start is None) == (window is None):
        raise click.UsageError(
            "Give --test-start DATE for one split, or --window N to walk forward."
        )
    source = click.get_current_context().get_parameter_source
    if window is None and any(
        source(name) != click.core.ParameterSource.DEFAULT
        for name in ("step", "cost_bps", "scheduler", "trade", "rule")
    ):
        raise click.UsageError(
            "--step, --cost-bps, --trade, --rule and --scheduler go with --window."
        )
    if trades and not (trade or rule):
        raise click.UsageError("--trades goes with --trade.")
    from pm_bvecm.cli import output
    from pm_bvecm.cli.inputs import Inputs, trading_rule
    from pm_bvecm.portfolio.rolling import walk_forward
    from pm_bvecm.portfolio.split import backtest
    from pm_bvecm.support.jobs import cluster
    from pm_bvecm.support.text import printable

    inputs = Inputs(arguments)
    inputs.check_outputs(weights, trades, report)
    chosen = trading_rule(rule) if trade or rule else None
    prices, settings, cautions = inputs.prices_and_settings(chosen is None or chosen.pairs is None)
    settings |= {
        "benchmark": inputs.side_table("benchmark"),
        "screen": arguments["screen"],
        "periods_per_year": arguments["periods_per_year"],
        "progressbar": inputs.progressbar,
    }
    result: Any
    if window is None:
        result = backtest(prices, test_start, **settings)
    else:
        with cluster(arguments["scheduler"]):
            result = walk_forward(
                prices,
                window=window,
                step=arguments["step"],
                cost_bps=arguments["cost_bps"],
                n_jobs=arguments["jobs"],
                rule=chosen,
                **settings,
            )
    click.echo("\n\n".join([str(result.summary()), *map(printable, cautions)]))
    if trades:
        output.write_csv(result.trades, trades, index=False)
    if weights:
        output.write_csv(result.weights, weights)
    if report:
        from pm_bvecm.cli.report import write_report

        write_report(result, report, cautions)
