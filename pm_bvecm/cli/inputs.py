"""From a command's arguments to a panel or a fit."""

import ast
import logging
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from map_em.checks import listed
from map_em.errors import DataWarning, InputError
from map_em.notes import note
from pm_bvecm.data.cleaning import clean, cleaning_record, ragged, screen_for
from pm_bvecm.data.logs import chosen_logs
from pm_bvecm.data.panel import positions, rows_between
from pm_bvecm.data.reading.read import read_panel, read_with_notes
from pm_bvecm.data.reading.request import Request
from pm_bvecm.data.reading.source import read_grid
from pm_bvecm.estimation import fit
from pm_bvecm.result import Fit, load
from pm_bvecm.study.examples import example
from pm_bvecm.support.files import check_target

if TYPE_CHECKING:
    from pm_bvecm.portfolio.rule import TradingRule

_FORMAT = ("dayfirst", "date_format", "decimal", "sep", "encoding", "missing", "duplicates")
_CHOICE = ("field", "sheet", "table", "header_line", "date_column")
_OTHER_FILES = (
    "exog",
    "exog_coint",
    "groups",
    "benchmark",
    "future_exog",
    "future_exog_coint",
    "given",
)
_CLEANING = ("resample", "max_missing", "max_stale", "max_hole")
_MODEL = ("method", "rank", "level", "fdr", "deterministic", "sparse", "log", "gaps")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_GROUP_HEADINGS = ("group", "sector", "gics sector", "industry")


class Inputs:
    """The shared options that the user gave."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.given = {name: value for name, value in arguments.items() if value not in (None, ())}
        self.files = self.given.pop("files")
        self.progressbar = not self.given.pop("quiet", False)
        logging.getLogger("pm_bvecm").setLevel("WARNING" if self.progressbar else "ERROR")
        self.seed = self.given.get("seed", 0)

    def _among(self, *names: str) -> dict[str, Any]:
        return {name: self.given[name] for name in names if name in self.given}

    def check_outputs(self, *paths: str | None) -> None:
        """Refuse, before any work, outputs that cannot be written or would replace an input."""
        taken = [*self.files, *self._among(*_OTHER_FILES).values()]
        taken = [Path(name).expanduser().resolve() for name in taken]
        for path in filter(None, paths):
            if (target := check_target(path)) in taken:
                raise InputError(
                    f"{path!r} is also an input or another output; choose another name."
                )
            taken.append(target)

    def saved_fit(self) -> Fit | None:
        """Return the fit in the file, if the file is one."""
        path = Path(self.files[0])
        if len(self.files) > 1 or not path.is_file():
            return None
        with path.open("rb") as file:
            if file.read(4) != b"\x89HDF" and path.suffix != ".nc":
                return None
        return load(path)

    def side_table(self, name: str) -> pd.DataFrame | None:
        """Read the file of an option such as ``exog``, with the same format options."""
        return read_panel(self.given[name], **self._among(*_FORMAT)) if name in self.given else None

    def scenario(self) -> pd.DataFrame | None:
        """Read ``--given``. Its rows need labels, since the reader skips a line without values."""
        table = self.side_table("given")
        if table is None or not isinstance(table.index, pd.RangeIndex):
            return table
        if "step" not in table:
            raise InputError("--given needs a column of dates, or one headed 'step'.")
        return table.set_index("step")

    def _example(self) -> pd.DataFrame | None:
        named = len(self.files) == 1 and self.files[0].startswith("example:")
        return example(self.files[0].removeprefix("example:")) if named else None

    def with_notes(self) -> tuple[pd.DataFrame, list[str]]:
        """Return all of the files, or a saved fit's data, and what was skipped or assumed."""
        if (saved := self.saved_fit()) is not None:
            return self.unlogged(saved), ["It is a saved fit, which holds its data as cleaned."]
        if (whole := self._example()) is not None:
            return whole, []
        whole, notes = read_with_notes(self.files, **self._among(*_FORMAT, *_CHOICE))
        own = f"{self.files[0]!r}: " if len(self.files) == 1 else ""
        return whole, [note.text.removeprefix(own) for note in notes]

    def panel(self, whole: pd.DataFrame | None = None) -> pd.DataFrame:
        """Return the chosen rows and series of ``whole``, by default the files, uncleaned."""
        if whole is None and (whole := self._example()) is None:
            whole = read_panel(self.files, **self._among(*_FORMAT, *_CHOICE))
        chosen = split_names(self.given.get("series", ()), whole.columns)
        whole = whole.iloc[:, positions(chosen, whole.columns, "--series")]
        return rows_between(whole, self.given.get("start"), self.given.get("end"))

    def settings(self, series: pd.Index) -> dict[str, Any]:
        """Return the keywords for `fit`, on data with these ``series``."""
        settings = dict(map(_setting, self.given.get("set_", ()))) | self._among(*_MODEL)
        if "seed" in self.given:
            settings["random_seed"] = self.seed
        for name, count in self._among("k_ar_diff", "seasons").items():
            settings[name] = int(count) if count.isdecimal() else count
        if dates := split_names(self.given.get("breaks", ()), pd.Index([])):
            settings["breaks"] = "auto" if dates == ["auto"] else dates
        if averaged := split_names(self.given.get("averaged", ()), series):
            settings["averaged"] = averaged
        if "groups" in self.given:
            settings["groups"] = _read_groups(self.given["groups"])
        return settings | {
            name: self.side_table(name) for name in self._among("exog", "exog_coint")
        }

    def unchanged_fit(self, *also_used: str) -> Fit | None:
        """Return `saved_fit`, provided that no option but those ``also_used`` would change it."""
        saved = self.saved_fit()
        if saved is not None and (extra := [x for x in self.given if x not in also_used]):
            flag = "--" + extra[0].strip("_").replace("_", "-")
            raise InputError(f"{flag} cannot change a saved fit. Give the data instead.")
        return saved

    def cleaned(self, whole: pd.DataFrame | None = None) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the clean panel, and the keywords for `fit` with ``log`` resolved."""
        panel = self.panel(whole)
        settings = self.settings(panel.columns)
        log = self._log(panel, settings)
        if settings.get("gaps") == "model":
            if unused := self._among("screen", "resample", "max_missing", "max_hole"):
                flag = next(iter(unused)).replace("_", "-")
                raise InputError(
                    f"--gaps model keeps all rows and series, so --{flag} cannot apply."
                )
            return panel, settings | {"log": log, "clean": self._among("max_stale")}
        screen = screen_for(log) if self.given.get("screen") else None
        panel = clean(panel, screen=screen, **self._among(*_CLEANING))
        log = chosen_logs(panel, log, cleaning_record(panel)["dropped"])
        return panel, settings | {"log": log}

    def ragged(self, overlap: int) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return what `cleaned` does, but with the gaps that pairs with an ``overlap`` allow."""
        panel = self.panel()
        settings = self.settings(panel.columns)
        log = self._log(panel, settings)
        panel = ragged(panel, overlap, self._among("screen", *_CLEANING))
        return panel, settings | {"log": chosen_logs(panel, log, cleaning_record(panel)["dropped"])}

    def _log(self, panel: pd.DataFrame, settings: dict[str, Any]) -> Any:
        names = split_names(self.given.get("log_series", ()), panel.columns)
        if names and self.given.get("log"):
            raise InputError("--log takes all series and --log-series some; give only one of them.")
        return "auto" if names == ["auto"] else names or settings.get("log", False)

    def fit(self, *also_used: str) -> Fit:
        """Load the saved fit, or read, clean and fit the data."""
        if (saved := self.unchanged_fit(*also_used)) is not None:
            return saved
        panel, settings = self.cleaned()
        return fit(panel, progressbar=self.progressbar, **settings)

    @staticmethod
    def unlogged(saved: Fit) -> pd.DataFrame:
        """Return a fit's data as it was before any logs were taken."""
        data = saved.data
        data.loc[:, saved.record.logged] = np.exp(data.loc[:, saved.record.logged])
        return data

    def prices_and_settings(self, fits: bool) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
        """Return what a backtest works on: the files, or a saved fit's data with its settings.

        Unless it ``fits``, it needs few of those. Last comes any caution for the result.
        """
        if (saved := self.saved_fit()) is None:
            panel = self.panel()
            settings = self.settings(panel.columns)
            return panel, settings | {"log": self._log(panel, settings)}, []
        stored = asdict(saved.settings)
        stored |= stored.pop("options")
        stored |= {name: getattr(saved.record.current, name) for name in ("exog", "exog_coint")}
        if stored.pop("restrictions"):
            raise InputError(
                "A backtest refits, and cannot repeat a test's restrictions. Use beta=."
            )
        if self._among("level", "fdr"):  # either replaces the stored rule
            del stored["level"], stored["fdr"]
        stored = (
            stored if fits else {name: stored[name] for name in ("log", "groups", "random_seed")}
        )
        prices = self.unlogged(saved)
        settings = stored | self.settings(saved.record.series)
        caution = _look_ahead(saved)
        note(caution, DataWarning)
        shown = [caution] if saved.cleaning.get("dropped") else []
        return self.panel(prices), settings | {"log": self._log(prices, settings)}, shown


def _look_ahead(saved: Fit) -> str:
    dropped, rows = saved.cleaning.get("dropped", {}), saved.cleaning.get("rows_dropped", {})
    lost = [f"the series {listed(list(dropped), 12)}"] if dropped else []
    if any(rows.values()):
        lost.append(f"{sum(rows.values())} rows")
    return (
        "This backtest cannot avoid looking ahead: a saved fit holds only the data that was kept "
        f"with the test period in view{', which lost ' + ' and '.join(lost) if lost else ''}. A "
        "series that was delisted is absent, and so is its loss. Give the original files instead."
    )


def trading_rule(changes: tuple[str, ...]) -> "TradingRule":
    """Return the default rule with some NAME=VALUE changed."""
    from pm_bvecm.portfolio.rule import TradingRule

    given = dict(map(_setting, changes))
    known = list(asdict(TradingRule()))
    if unknown := sorted(set(given) - set(known)):
        raise InputError(f"--rule has no {listed(unknown)}. It has: {', '.join(known)}.")
    if given.get("alarm") in ("none", False):
        given["alarm"] = None
    return TradingRule(**given)


def split_names(texts: tuple[str, ...], known: pd.Index) -> list[str] | None:
    """Split lists of names at commas, except where the whole text is a name."""
    names = [[text] if text in known.astype(str) else text.split(",") for text in texts]
    return [name.strip() for part in names for name in part] or None


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"A setting must be NAME=VALUE, not {text!r}.")
    try:
        return name, _FLAGS[value.lower()] if value.lower() in _FLAGS else ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return name, value


def _read_groups(path: str) -> dict[str, list[str]]:
    try:
        cells = read_grid(path, Request()).cells
    except InputError as error:
        raise InputError(f"Cannot read {path!r}: {error}") from None
    headed = [
        c
        for c, cell in enumerate(cells[0] if len(cells) else ())
        if str(cell).lower() in _GROUP_HEADINGS
    ]
    if cells.shape[1] < 2 or (cells.shape[1] > 2 and not headed):
        raise InputError(
            f"{path!r} must have two columns, series and group, or a column headed 'group'."
        )
    column = headed[0] if headed else 1
    groups: dict[str, list[str]] = {}
    for row in cells[bool(headed) :]:
        if row[column] != "":
            groups.setdefault(str(row[column]), []).append(str(row[int(column == 0)]))
    return groups
