"""``pm-bvecm study``: simulations with a known answer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

from pm_bvecm.cli import options


@click.group()
def study() -> None:
    """Measure accuracy on simulated panels."""


def _study_command(
    function: Callable[..., None], samples: int = 100, sized: bool = True
) -> click.Command:
    for decorator in (
        options.quiet,
        options.parallel,
        click.option("--csv", type=options.OUTPUT, help="Also write the table as CSV."),
        click.option(
            "--seed", type=click.IntRange(0), default=10_000, help="The first random seed."
        ),
        *[click.option("--max-series", default=405, help="Skip panels with more series.")] * sized,
        click.option("--samples", default=samples, help="Samples for each row."),
    ):
        function = decorator(function)
    return study.command()(function)


def _run(
    function: Callable[..., Any],
    csv: str | None,
    jobs: int,
    scheduler: str | None,
    quiet: bool,
    **sizes: int,
) -> Any:
    from pm_bvecm.cli.output import write_csv
    from pm_bvecm.support.files import check_target
    from pm_bvecm.support.jobs import cluster
    from pm_bvecm.support.text import table

    if csv:
        check_target(csv)
    with cluster(scheduler):
        result = function(n_jobs=jobs, progressbar=not quiet, **sizes)
    click.echo(table(result, 1))
    if csv:
        write_csv(result, csv)
    return result


@_study_command
def paper(**arguments: Any) -> None:
    """Repeat the paper's study: the percentage of ranks within p/100, theirs and ours."""
    from pm_bvecm.study.paper import paper_study

    _run(paper_study, **arguments)


@_study_command
def scenarios(**arguments: Any) -> None:
    """Print each method's percentage of exact ranks on realistic panels.

    "too many" and "angle" (in degrees, to the true relations) are the calibrated method's.
    "johansen" is statsmodels' trace test, which has no critical values above 12 series.
    """
    from pm_bvecm.study.accuracy import scenario_study

    _run(scenario_study, **arguments)


@_study_command
@click.option("--plot", type=options.OUTPUT, help="Write the curves as PNG, SVG or PDF.")
def power(plot: str | None, **arguments: Any) -> None:
    """Print each method's percentage of exact ranks as adjustment slows."""
    from pm_bvecm.cli import output
    from pm_bvecm.study.accuracy import power_study

    output.check_picture(plot)
    result = _run(power_study, **arguments)
    if plot:
        from pm_bvecm.plots import power_curve

        count = len(result.groupby("p"))
        output.write_picture(output.picture(lambda ax: power_curve(result, ax=ax), 1, count), plot)


@_study_command
def small(**arguments: Any) -> None:
    """Print the percentage of exact ranks on small systems at 5%, beside Johansen's trace test."""
    from pm_bvecm.study.rivals import small_study

    _run(small_study, **arguments)


@partial(_study_command, samples=20)
@click.argument("files", nargs=-1, required=True)
def real_shocks(files: tuple[str, ...], **arguments: Any) -> None:
    """Plant pairs in the returns of the prices in FILES, and print the percentage found.

    Panels have up to 300 series and 1,000 rows. The rival is Engle and Granger's test of all pairs.
    """
    from pm_bvecm.cli.inputs import Inputs
    from pm_bvecm.study.rivals import real_shocks_study

    inputs = Inputs({"files": files})
    inputs.check_outputs(arguments["csv"])
    _run(partial(real_shocks_study, inputs.panel()), **arguments)


@partial(_study_command, sized=False)
@click.argument("files", nargs=-1, required=True)
@click.option("--rank", type=click.IntRange(1), required=True, help="The rank of the reruns.")
@click.option("--k-ar-diff", metavar="N|auto", default="auto", help="Their lagged differences.")
def real_dynamics(files: tuple[str, ...], rank: int, k_ar_diff: str, **arguments: Any) -> None:
    """Rerun the system in FILES at a known rank, and print how often each method is right.

    Johansen's model is fitted at --rank and at rank 0, and rerun on its own residuals with random
    signs. The table gives the percentage of exact ranks, and of reruns at rank 0 in which a
    relation is found. Its last column repeats those under richer lags, to show whether a method's
    level rests on its choice of lags. The values are modelled as they are, so take any logs first.
    """
    from pm_bvecm.cli.inputs import Inputs
    from pm_bvecm.study.real_dynamics import real_dynamics_study

    inputs = Inputs({"files": files})
    lags = int(k_ar_diff) if k_ar_diff.isdecimal() else k_ar_diff
    inputs.check_outputs(arguments["csv"])
    result = _run(partial(real_dynamics_study, inputs.panel(), rank, lags), **arguments)
    click.echo(f"\nThe reruns have rank {rank} or 0, and k_ar_diff={result.attrs['k_ar_diff']}.")
    if (richer := result.attrs["richer_lags"]) is None:
        click.echo("No model with richer lags is stable in these rows.")
    else:
        click.echo(f"Those with richer lags have rank 0 and k_ar_diff={richer}.")
