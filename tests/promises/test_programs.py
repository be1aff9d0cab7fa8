"""A program written against an earlier release keeps working.

The JSON files hold what ``surface.py`` and each program printed on the release of that number:
1 is commit 1e89644, 2 is commit 5e66996, and 3 is commit b084876.
"""

import json
import re
from pathlib import Path

import pytest

from tests.promises import program_1, program_2, program_3
from tests.promises.surface import surface

HERE = Path(__file__).parent
PROGRAMS = {1: program_1, 2: program_2, 3: program_3}
#: This was in each fit's own scaled units, and in a shape that az.loo_pit refuses.
CORRECTED = {
    "log_likelihood/changes chain draw time": "log_likelihood/changes chain draw series time"
}
#: In the released order of these variables, ArviZ 1.3's summary mislabels their entries.
REORDERED = {"sample_relations"}
#: The one default that has changed. A cycle that is left in invents relations or hides them, so
#: the default method now takes a clear one out. seasons=0 gives the earlier behaviour.
NEW_DEFAULTS = {("pm_bvecm.fit", "seasons keyword_only 0"): "seasons keyword_only 'auto'"}

pytestmark = pytest.mark.parametrize("release", PROGRAMS)


def recorded(kind, release):
    return json.loads((HERE / f"{kind}_{release}.json").read_text())


def test_arguments_keep_their_names_places_and_defaults(release):
    now = surface()["python"]
    for name, before in recorded("release", release)["python"].items():
        before = [NEW_DEFAULTS.get((name, one), one) for one in before]
        assert set(before) <= set(now[name]), name
        placed = [one for one in before if "positional" in one]
        assert now[name][: len(placed)] == placed, name
        assert all(len(one.split()) > 2 for one in set(now[name]) - set(before)), name


def test_commands_keep_their_flags(release):
    now = surface()["commands"]
    for name, flags in recorded("release", release)["commands"].items():
        assert set(flags) <= set(now[name]), name


def test_the_programs_so_far_use_everything(release):
    text = "".join(Path(PROGRAMS[n].__file__).read_text() for n in PROGRAMS if n <= release)
    python, commands = (recorded("release", release)[part] for part in ("python", "commands"))
    wanted = {rf"\.{name.rpartition('.')[2]}\b" for name in python}
    wanted |= {rf"{flag}(?![\w-])" for flags in commands.values() for flag in flags}
    arguments = {one for ones in python.values() for one in ones if "var_" not in one}
    wanted |= {rf'\b{one.split()[0]}(=|": )' for one in arguments if not one.startswith("self")}
    assert [pattern for pattern in wanted if not re.search(pattern, text)] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_program_runs_and_finds_the_names_that_it_did(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    now = PROGRAMS[release].main()
    for title, names in recorded("results", release).items():
        names = [CORRECTED.get(name, name) for name in names]
        found = [name for name in now[title] if name in names]
        assert (sorted(found) == sorted(names)) if title in REORDERED else (found == names), title
