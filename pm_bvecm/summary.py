"""A fit in words and tables."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from pm_bvecm.text import printable, when

if TYPE_CHECKING:
    from pm_bvecm.result import Fit

MAX_TERMS = 8
SMALLEST_P = 1e-4


@dataclass(frozen=True, repr=False)
class Summary:
    """Text that shows as it is, whether printed or the last line of a notebook cell."""

    text: str

    def __repr__(self) -> str:
        return self.text

    def __contains__(self, part: str) -> bool:
        return part in self.text

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.text)}</pre>"


def _equation(fit: Fit, weights: Array, pivot: int, inside: dict[str, float]) -> str:
    """Write weights as a sum, the pivot first and then the series that matter most."""
    shares = np.abs(weights) * fit._system.level_norms
    others = [i for i in np.argsort(-shares, kind="stable") if weights[i] and i != pivot]
    terms = [(str(fit._series[i]), weights[i]) for i in others[: MAX_TERMS - 1]]
    terms += [({"constant": "", "trend": "t"}[name], value) for name, value in inside.items()]
    text = str(fit._series[pivot])
    for name, weight in terms:
        text += f" {'-' if weight < 0 else '+'} {abs(weight):.4g} {name}".rstrip()
    hidden = len(others) - MAX_TERMS + 1
    return f"{text} + ... ({hidden} more series)" if hidden > 0 else text


def _kind(size: int) -> str:
    return {1: "stationary on its own", 2: "pair"}.get(size, f"{size} series")


def spreads(fit: Fit) -> pd.DataFrame:
    """Return each relation's value over time."""
    vecm, system = fit._estimate.vecm, fit._system
    inside = system.terms.inside(np.arange(len(system.panel))) @ vecm.inside
    return pd.DataFrame(system.panel @ vecm.beta + inside, fit._data.index, fit._relations)


def relations(fit: Fit) -> pd.DataFrame:
    """Return a row for each relation."""
    vecm, evidence = fit._estimate.vecm, fit._estimate.evidence
    names = list(fit._system.terms.inside_columns(np.arange(1)))
    pull = np.abs(vecm.alpha) / fit._estimate.basis.scale[:, None]
    # Johansen's relations are a rotation of the search's, so no p-value belongs to any one of them.
    tested = evidence is not None and fit.settings.sparse
    rows = [
        {
            "equation": _equation(
                fit, weights, vecm.pivots[j], dict(zip(names, vecm.inside[:, j], strict=True))
            ),
            "kind": _kind(int(np.count_nonzero(weights))),
            "adjusts": [fit._series[i] for i in np.argsort(-pull[:, j]) if vecm.adjusts[i, j]],
            "half_life": vecm.half_life[j],
            "p_value": evidence.p_values[j] if evidence and tested else np.nan,
        }
        for j, weights in enumerate(vecm.beta.T)
    ]
    return pd.DataFrame(
        rows, fit._relations, ["equation", "kind", "adjusts", "half_life", "p_value"]
    )


def candidates(fit: Fit) -> pd.DataFrame:
    """Return a row for each of the search's near misses."""
    evidence, rows = fit._estimate.evidence, []
    if evidence is not None:
        for weights, p_value in zip(evidence.near_weights.T, evidence.near_p_values, strict=True):
            pivot = int((np.abs(weights) * fit._system.level_norms).argmax())
            equation = _equation(fit, weights / weights[pivot], pivot, {})
            rows.append((equation, np.count_nonzero(weights), p_value))
    return pd.DataFrame(rows, columns=["equation", "n_series", "p_value"])


def _p_value(value: float) -> str:
    return "-" if np.isnan(value) else f"<{SMALLEST_P:g}" if value < SMALLEST_P else f"{value:.2g}"


def readable_relations(fit: Fit) -> pd.DataFrame:
    """Return `relations` with every cell as text."""

    def adjusts(names: list[Any]) -> str:
        more = f" +{len(names) - 3}" if len(names) > 3 else ""
        return ", ".join(map(str, names[:3])) + more if names else "unclear"

    def half_life(value: float) -> str:
        return f">{fit.n_obs}" if np.isinf(value) else "<1" if value < 1 else f"{value:.1f}"

    found = fit.relations
    alone = np.where(found["kind"] == _kind(1), f" ({_kind(1)})", "")
    return pd.DataFrame(
        {
            "p-value": found["p_value"].map(_p_value),
            "half-life": found["half_life"].map(half_life),
            "adjusts": found["adjusts"].map(adjusts),
            "stationary combination": [
                a + b for a, b in zip(found["equation"], alone, strict=True)
            ],
        }
    )


def readable_candidates(fit: Fit) -> pd.DataFrame:
    """Return `candidates` with every cell as text."""
    near = fit.candidates
    cells = {"p-value": near["p_value"].map(_p_value), "candidate": near["equation"]}
    return pd.DataFrame(cells).set_axis([""] * len(near))


def _aligned(frame: pd.DataFrame) -> str:
    rows = [["", *frame.columns], *([printable(x) for x in row] for row in frame.itertuples())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def headline(fit: Fit) -> list[str]:
    """State the rank, the sample and the specification."""
    settings, lags, index = fit.settings, fit._estimate.lags, fit._data.index
    found = f"Rank {fit.rank}" + (" (fixed)" if settings.rank is not None else "")
    parts = [f"Method {settings.method}"]
    if fit._estimate.evidence is not None:
        parts[0] += f" at level {settings.level:g}"
    parts.append(f"k_ar_diff={lags.order}" + (" (own lags)" if lags.own.any() else ""))
    parts.append(f"deterministic={settings.deterministic}")
    extras = {
        f"seasons={settings.seasons}": settings.seasons,
        "with exog": fit._exog is not None,
        f"within {len(settings.groups or ())} groups": settings.groups,
        "in logs": settings.log,
        "Johansen's estimates": not settings.sparse,
    }
    return [
        f"{found} among {fit.n_series} series, {fit.n_obs} observations "
        f"({when(index[0])} to {when(index[-1])})",
        ", ".join(parts + [text for text, applies in extras.items() if applies]),
    ]


def notes(fit: Fit) -> list[str]:
    """Say what a reader must know beside the numbers."""
    said, method, ranks = [], fit.settings.method, fit.rank_draws
    if fit.rank == 0 and fit.settings.rank is None:
        said.append(
            "No long-run relation was found. Slow adjustment can hide one in a short sample."
        )
    if fit.rank and fit._estimate.evidence is not None and fit.settings.sparse:
        said.append("Half-lives are in rows of the data. The p-values allow for the whole search.")
    if ranks is not None:
        counts = ", ".join(f"rank {r}: {n}" for r, n in enumerate(np.bincount(ranks)) if n)
        said.append(f"Mean rank {ranks.mean():.2f} over {len(ranks)} runs ({counts}).")
    if method != "calibrated" and fit.rank and fit._design.basis.shape[1] < fit.n_series:
        said.append(
            "With more series than observations, these relations may be pure in-sample fit."
        )
    if dropped := list(fit.cleaning.get("dropped", {})):
        said.append(f"Cleaning dropped {len(dropped)} series: {listed(dropped)}.")
    return said


def describe(fit: Fit) -> Summary:
    """Put the headline, the relations or near misses, and the notes together."""
    blocks = ["\n".join(headline(fit))]
    if fit.rank:
        blocks.append(_aligned(readable_relations(fit)))
    blocks.append("\n".join(notes(fit)))
    if not fit.rank and len(fit.candidates):
        blocks.append("Nearest candidates:\n" + _aligned(readable_candidates(fit)))
    return Summary("\n\n".join(filter(None, blocks)))
