"""What the commands print and write."""

import itertools
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np
import pandas as pd

from map_em.errors import InputError
from map_em.notes import Notes, collecting, release
from pm_bvecm.result import Fit
from pm_bvecm.support import dims
from pm_bvecm.support.files import atomic, check_target
from pm_bvecm.support.text import printable, relabelled, spreadsheet_text, table, when
from pm_bvecm.views.summary import headline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pm_bvecm.dynamics.growth import Units
    from pm_bvecm.posterior.draws.draws import Draws

_QUANTILES = ["median", "low", "high"]
MOST_CHARTS = 6


@contextmanager
def said_once(printing: bool) -> Iterator[list[str]]:
    """Hold warnings back if the block is ``printing`` notes, which it adds to the yielded list.

    The warnings that it has not printed follow at its end, and so before any error.
    """
    printed: list[str] = []
    held: Notes = {}
    try:
        with collecting(hold=printing) as held:
            yield printed
    finally:
        if printing:
            release({text: kind for text, kind in held.items() if text not in printed})


def json_number(value: float) -> float | None:
    """Return None in place of what JSON cannot hold."""
    return float(value) if np.isfinite(value) else None


def fit_json(fit: Fit) -> str:
    """Return the fit as strict JSON: an unknown p-value or an endless half-life is null."""
    from pm_bvecm.posterior.ranks import beside_the_test, conclusion, explosive

    alpha, beta, vecm = fit.alpha, fit.beta, fit.record.vecm
    inside, trace = fit.record.inside_names, fit.record.estimate.trace
    chances = beside_the_test(fit.record)
    verdict = conclusion(fit.record)
    relations = [
        {
            "name": name,
            "equation": row["equation"],
            "kind": row["kind"],
            "weights": beta[name][beta[name] != 0].to_dict(),
            "inside": dict(zip(inside, terms.tolist(), strict=True)),
            "loadings": alpha[name][alpha[name] != 0].to_dict(),
            "adjusts": list(map(str, row["adjusts"])),
            "half_life": json_number(row["half_life"]),
            "p_value": json_number(row["p_value"]),
            "q_value": json_number(row["q_value"]),
        }
        for (name, row), terms in zip(fit.relations.iterrows(), vecm.inside.T, strict=True)
    ]
    content = {
        "rank": fit.rank,
        "likely_rank": (verdict.likely or fit.record).rank,
        "verdict": verdict.sentences,
        "rank_by_level": fit.rank_by_level.to_dict(),
        "rank_probabilities": None if chances is None or explosive(chances) else chances.tolist(),
        "trace_p_values": None if trace is None else trace.p_values.tolist(),
        "n_series": fit.n_series,
        "n_obs": fit.n_obs,
        "start": when(fit.record.levels.index[0]),
        "end": when(fit.record.levels.index[-1]),
        "method": fit.settings.method,
        "k_ar_diff": fit.k_ar_diff,
        "deterministic": fit.settings.deterministic,
        "seasons": fit.settings.seasons,
        "log": fit.settings.log,
        "relations": relations,
        "factors": _factors_json(fit),
        "candidates": fit.candidates.to_dict("records"),
        "breaks": [
            row
            | {name: when(row[name]) for name in ("date", "low", "high")}
            | {name: json_number(row[name]) for name in ("std_error", "p_value")}
            for row in fit.breaks.to_dict("records")
        ],
        "rank_draws": None if fit.rank_draws is None else fit.rank_draws.tolist(),
        "cleaning": fit.cleaning,
        "notes": fit.notes,
    }
    return json.dumps(content, allow_nan=False)


def _factors_json(fit: Fit) -> dict[str, Any] | None:
    if (found := fit.record.vecm.factors) is None:
        return None
    series = {
        str(name): {
            "follows": bool(found.follows[place]),
            "half_life": json_number(found.half_life[place]),
            "loadings": found.loadings[place].tolist(),
            "weights": found.weights[place].tolist(),
        }
        for place, name in enumerate(fit.record.series)
    }
    return {"names": found.names, "n_trends": found.n_trends, "series": series}


def posterior_text(fit: Fit, idata: Any, ranks: pd.Series | None) -> str:
    """Return the diagnostics, the findings and the checks. The paper's model needs ``ranks``."""
    from pm_bvecm.posterior.checks import check_posterior
    from pm_bvecm.posterior.spike_slab.comparison import compare

    attrs, sizes = idata.posterior.attrs, idata.posterior.sizes
    diagnostics = (
        f"{sizes[dims.CHAIN]} chains of {sizes[dims.DRAW]} draws by {attrs['sampler']}: "
        f"largest R-hat {attrs['max_r_hat']:.3f}, smallest bulk ESS {attrs['min_ess_bulk']:.0f}\n"
    )
    if ranks is None:
        diagnostics = diagnostics + attrs["note"]
        findings = _joint_tables(idata.posterior)
    else:
        diagnostics += (
            f"Draws of R and Pi are kept for {sizes[dims.EQUATION]} of {fit.n_series} equations."
        )
        findings = [str(compare(fit, idata, ranks=ranks))]
    checks = table(check_posterior(fit, idata))
    return "\n\n".join(["\n".join(headline(fit.record)), diagnostics, *findings, checks])


def _joint_tables(posterior: Any) -> list[str]:
    """Return the probability of each rank, and of each candidate if there are any."""
    ranks = pd.Series(posterior["rank"].to_numpy().ravel(), name="rank")
    found = [ranks.value_counts(normalize=True).sort_index()]
    if "included" in posterior:
        chances = posterior["included"].mean([dims.CHAIN, dims.DRAW]).to_series()
        found.append(chances.sort_values(ascending=False))
    return [table(one.to_frame("probability")) for one in found]


def unused_name(stem: str, suffix: str) -> str:
    """Return a file name that replaces nothing."""
    names = (f"{stem}{f'-{number}' if number > 1 else ''}{suffix}" for number in itertools.count(1))
    return next(name for name in names if not Path(name).exists())


def write_csv(frame: pd.DataFrame, path: str, index: bool = True) -> None:
    """Write CSV whose names stay text in a spreadsheet; "-" is standard output."""
    frame = relabelled(frame, spreadsheet_text)
    if path == "-":  # perhaps a terminal, and perhaps set to an encoding that lacks some letters
        text = relabelled(frame, printable).to_csv(index=index, lineterminator="\n")
        click.echo(text.encode(), nl=False)
        return
    text = frame.to_csv(index=index, lineterminator="\r\n")
    with atomic(path) as temporary:  # Excel reads UTF-8 only after a byte-order mark
        temporary.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def picture(draw: Callable[[Any], Any], rows: int = 1, columns: int = 1) -> "Figure":
    """Return a figure, made without a display, after ``draw`` has filled its axes."""
    from matplotlib.figure import Figure

    figure = Figure((9, 3.4 if rows == 1 else 0.5 + 1.8 * rows), layout="constrained")
    draw(figure.subplots(rows, columns))
    return figure


def check_picture(path: str | None) -> None:
    """Refuse, before any work, a picture that cannot be written."""
    if path and check_target(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path!r} must end in .png, .svg or .pdf.")


def write_picture(figure: Any, path: str) -> None:
    """Write a figure in the format that its name says."""
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=110)


def _nowcast(
    draws: "Draws", units: "Units", column: int, levels: list[float]
) -> pd.DataFrame | None:
    """Return the quantiles of a series' last rows, as step 0 and before, if they are unobserved."""
    sample = draws.sample
    if not (count := int(np.isnan(sample.published[::-1, column]).argmin())):
        return None
    quantiles = np.quantile(units.history(draws, column)[:, -count:], levels, axis=0).T
    table = pd.DataFrame(quantiles, pd.RangeIndex(1 - count, 1, name=dims.STEP), _QUANTILES)
    return table.assign(**{dims.TIME: sample.levels.index[-count:]})


def write_forecast(
    fit: Fit, draws: "Draws", paths: Any, prob: float, csv: str | None, plot: str | None
) -> None:
    """Print or write medians and intervals, and perhaps fan charts."""
    from pm_bvecm.dynamics.growth import Units

    units = Units(fit.record.logged, paths.attrs.get("growth"))
    title = f"Medians and central {100 * prob:g}% intervals"
    if units.growth:
        title += f" of the change over {units.growth} row(s), in percent for series in logs"
    names = paths.indexes[dims.SERIES]
    levels = [0.5, (1 - prob) / 2, (1 + prob) / 2]
    blocks = {}
    for number, name in enumerate(names):
        quantiles = np.quantile(paths.to_numpy()[..., number], levels, axis=(0, 1)).T
        blocks[name] = pd.DataFrame(quantiles, paths.indexes[dims.STEP], _QUANTILES)
        if dims.TIME in paths.coords:
            blocks[name].insert(0, dims.TIME, paths[dims.TIME].to_index())
        if (now := _nowcast(draws, units, fit.record.series.get_loc(name), levels)) is not None:
            blocks[name] = pd.concat([now[blocks[name].columns], blocks[name]])
    frame = pd.concat(blocks, names=[dims.SERIES])
    if csv:
        write_csv(frame, csv)
    else:
        text = frame.assign(
            **{name: frame[name].map("{:.6g}".format) for name in frame.columns[-3:]}
        )
        click.echo(
            "\n".join(
                [
                    *headline(fit.record),
                    f"{title}\n",
                    table(text),
                ]
            )
        )
    if plot:
        from pm_bvecm.plots import fan_chart

        def draw(grid: Any) -> None:
            for ax, name in zip(np.ravel(grid), names, strict=False):
                fan_chart(fit, paths, name, ax=ax)

        write_picture(picture(draw, min(len(names), MOST_CHARTS)), plot)
