"""The result of a test."""

from dataclasses import dataclass
from typing import Any

from pm_bvecm.support.text import printable
from pm_bvecm.views.layout import small_share


@dataclass(frozen=True, repr=False)
class Verdict:
    """The result of `Fit.test_restrictions` or `Fit.test_causality`.

    Attributes
    ----------
    hypothesis
        What is tested, in words.
    statistic, df
        The statistic, and its degrees of freedom: one number for chi-square, and two for F.
    p_value, bootstrap_p_value
        From that law, and from the wild bootstrap.
    note
        What the p-values take as known.
    fit
        For restrictions, the `Fit` that obeys them.
    """

    hypothesis: str
    statistic: float
    df: int | tuple[int, int]
    p_value: float
    bootstrap_p_value: float
    note: str
    fit: Any = None

    def __repr__(self) -> str:
        law = f"F{self.df}" if isinstance(self.df, tuple) else f"chi-square({self.df})"
        result = (
            f"{law} = {self.statistic:.4f}, p-value {small_share(self.p_value)}, "
            f"by wild bootstrap {small_share(self.bootstrap_p_value)}"
        )
        lines = [f"Null hypothesis: {self.hypothesis}", result if self.df else "", self.note]
        return "\n".join(map(printable, filter(None, lines)))
