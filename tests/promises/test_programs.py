"""A program written against an earlier release keeps working.

The JSON files hold what ``surface.py`` and ``program_1.py`` printed on the first release.
"""

import json
import re
from pathlib import Path

import pytest

from tests.promises import program_1
from tests.promises.surface import surface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "release_1.json").read_text())
#: This was in each fit's own scaled units, and in a shape that az.loo_pit refuses.
CORRECTED = {
    "log_likelihood/changes chain draw time": "log_likelihood/changes chain draw series time"
}
#: In the released order of these variables, ArviZ 1.3's summary mislabels their entries.
REORDERED = {"sample_relations"}


def test_arguments_keep_their_names_places_and_defaults():
    now = surface()["python"]
    for name, before in RELEASED["python"].items():
        assert set(before) <= set(now[name]), name
        placed = [one for one in before if "positional" in one]
        assert now[name][: len(placed)] == placed, name
        assert all(len(one.split()) > 2 for one in set(now[name]) - set(before)), name


def test_commands_keep_their_flags():
    now = surface()["commands"]
    assert all(set(flags) <= set(now[name]) for name, flags in RELEASED["commands"].items())


def test_the_program_uses_everything():
    text = Path(program_1.__file__).read_text()
    wanted = {rf"\.{name.rpartition('.')[2]}\b" for name in RELEASED["python"]}
    wanted |= {rf"{flag}\b" for flags in RELEASED["commands"].values() for flag in flags}
    arguments = {one for ones in RELEASED["python"].values() for one in ones if "var_" not in one}
    wanted |= {rf'\b{one.split()[0]}(=|": )' for one in arguments if not one.startswith("self")}
    assert [pattern for pattern in wanted if not re.search(pattern, text)] == []


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_program_runs_and_finds_the_names_that_it_did(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    now = program_1.main()
    for title, names in json.loads((HERE / "results_1.json").read_text()).items():
        names = [CORRECTED.get(name, name) for name in names]
        found = [name for name in now[title] if name in names]
        assert (sorted(found) == sorted(names)) if title in REORDERED else (found == names), title
