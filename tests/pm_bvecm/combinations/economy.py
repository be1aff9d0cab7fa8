"""One simulated pair, with any of a model's features and any shape of gaps.

The truth is ``da = -0.4 (a - 2 b) + e``, where b is a random walk. Each feature then adds to a.
"""

from functools import cached_property

import numpy as np
import pandas as pd

import pm_bvecm as bv

FITTED, LATER, STEPS = 360, 24, 12
ROWS = np.arange(FITTED + LATER)
DATES = pd.date_range("1990-01-01", periods=len(ROWS) + STEPS, freq="MS")
#: With logs, the data are the exponentials of the levels over this.
LOG_UNIT = 100
FEATURES = {
    "plain": (),
    "trend": ("trend",),
    "seasons": ("seasons",),
    "logs": ("logs",),
    "exog": ("exog",),
    "break": ("break", "trend"),
    "all": ("trend", "seasons", "logs", "exog"),
}
#: Rows to compare. With seasons, the rows just after a gap get dummies, so none comes before these.
SHARED_ROWS = np.array([98, 122, 254, 290])
_FREE = [row for row in range(1, FITTED - 5) if not np.isin(SHARED_ROWS - row, range(10)).any()]
#: The series that lacks values, and in which rows. With None, the rows themselves are absent.
GAPS = {
    "late start": ("b", ROWS < 70),
    "hole": ("a", (ROWS >= 150) & (ROWS < 180)),
    "ragged end": ("a", (ROWS >= FITTED - 2) & (ROWS < FITTED)),
    "scattered": ("b", np.isin(ROWS, np.random.default_rng(0).choice(_FREE, 25))),
    "quarterly": ("a", ROWS % 3 != 2),
    "averaged": ("a", ROWS % 3 != 2),
    "gaps in new rows": ("a", np.isin(ROWS - FITTED, [4, 6, 7, 21, 22])),
    "dropped rows": (None, (ROWS % 12 == 7) & (ROWS // 12 % 3 == 0) & (ROWS < FITTED - 5)),
}
RUN = {"draws": 150, "chains": 2, "tune": 60}


class Economy:
    """The data, its fit, and short posteriors of that."""

    def __init__(self, features, gaps=None, seed=5):
        self.has = FEATURES[features]
        rng = np.random.default_rng(seed)
        shocks, regressor = rng.normal(size=(len(ROWS), 2)), rng.normal(size=len(DATES))
        levels = np.zeros(shocks.shape)
        for row in ROWS[1:]:
            levels[row] = levels[row - 1] + shocks[row]
            levels[row, 0] -= 0.4 * (levels[row - 1, 0] - 2 * levels[row - 1, 1])
            levels[row, 0] += 0.5 * regressor[row] * ("exog" in self.has)
        levels[:, 0] += 0.2 * ROWS * ("trend" in self.has) + 6 * (ROWS >= 200) * (
            "break" in self.has
        )
        levels[:, 0] += 4 * np.sin(ROWS * np.pi / 6) * ("seasons" in self.has)
        self.unit = 1 / LOG_UNIT if "logs" in self.has else 1
        levels = np.exp(levels / LOG_UNIT) if "logs" in self.has else levels
        self.data = pd.DataFrame(levels, DATES[: len(ROWS)], ["a", "b"])
        self.exog = pd.DataFrame({"x": regressor}, DATES) if "exog" in self.has else None
        self.arguments = {
            "deterministic": "coli" if "trend" in self.has else "co",
            "log": "logs" in self.has,
            "exog": self.exog,
            "breaks": [DATES[200]] if "break" in self.has else None,
        }
        series, absent = GAPS.get(gaps, (None, ROWS < 0))
        if gaps == "averaged":
            averages = self.as_modelled(self.data["a"]).rolling(3).mean() * self.unit
            self.data["a"] = np.exp(averages) if "logs" in self.has else averages
            self.arguments["averaged"] = ["a"]
        if series is None:
            self.data = self.data[~absent]
        else:
            self.data.loc[absent, series] = np.nan
            if absent[:FITTED].any():
                self.arguments["gaps"] = "model"

    @property
    def training(self):
        return self.data[self.data.index < DATES[FITTED]]

    @property
    def later(self):
        return self.data[self.data.index >= DATES[FITTED]]

    def future(self, first):
        """Return the arguments that a forecast from the row before ``first`` needs."""
        return {} if self.exog is None else {"exog": self.exog.iloc[first : first + STEPS]}

    def as_modelled(self, values):
        """Undo the logs, and their unit."""
        return (np.log(values) if "logs" in self.has else values) / self.unit

    @cached_property
    def applied(self):
        return self.fit.apply(self.later, exog=self.exog)

    @cached_property
    def fit(self):
        return bv.fit(self.training, **self.arguments)

    @cached_property
    def held(self):
        return self.fit.sample_relations(**RUN)

    @cached_property
    def joint(self):
        return self.fit.sample_joint(**RUN)
