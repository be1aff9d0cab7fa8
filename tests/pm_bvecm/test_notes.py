"""One list of notes stands behind the warnings, the summary, the JSON, the report and the file."""

import html
import json
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5netcdf
import pytest

import pm_bvecm as bv
from map_em.notes import collecting, note
from pm_bvecm.cli.main import run
from tests.promises.reading import FIXTURES

pytestmark = pytest.mark.filterwarnings("default::UserWarning")


@pytest.fixture
def untidy(pairs, tmp_path):
    """A file with a column of text, a constant series and a bad value."""
    data = pairs.data.assign(flat=1.0, remark=[f"row {n}" for n in range(251)])
    data.iloc[100, 0] += 100 * data.iloc[:, 0].diff().std()
    data.to_csv(tmp_path / "untidy.csv")
    return tmp_path / "untidy.csv"


def test_warnings_are_raised_once_at_the_callers_line_and_kept(untidy, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = bv.fit(bv.read_panel(untidy), method="algorithm1", max_steps=2)
    said = [str(warning.message) for warning in caught]
    assert [w.category for w in caught] == [bv.DataWarning] * 3 + [bv.ConvergenceWarning]
    assert {warning.filename for warning in caught} == {__file__}
    assert fit.notes[-4:] == said and all(text in fit.summary() for text in fit.notes)
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="error"):
        assert bv.load(tmp_path / "fit.nc").notes == fit.notes


def test_notes_do_not_depend_on_the_warning_filters_or_on_who_cleaned(untidy):
    with warnings.catch_warnings(action="ignore"):
        panel = bv.read_panel(untidy)
        found = bv.fit(panel).notes, bv.fit(bv.clean(panel)).notes
        pairs = bv.find_pairs(panel).attrs["notes"]
    assert found[0] == found[1] and found[0][-3:] == pairs[:3]
    assert any("'flat'" in text for text in pairs)


def test_threads_keep_their_notes_apart():
    meeting = threading.Barrier(2, timeout=10)

    def say(text):
        with collecting() as said:
            meeting.wait()
            note(text)
            meeting.wait()
        return list(said)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(say, "ab")) == [["a"], ["b"]]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["rank", "pairs"])
def test_the_command_says_each_note_once_in_every_form(command, untidy, tmp_path, capsys):
    page = tmp_path / "page.html"
    assert not run([command, str(untidy), "--json"])
    notes = json.loads(capsys.readouterr().out)["notes"]
    assert not run([command, str(untidy), "--report", str(page)])
    out, err = capsys.readouterr()
    assert len(notes) >= 3
    for text in notes:
        assert (out.count(text), err.count(text)) == (1, 0)
        assert html.unescape(page.read_text()).count(text) == 1


def test_held_warnings_come_out_before_an_error(untidy, capsys):
    assert run(["rank", str(untidy), "--rank", "99"]) == 1
    lines = capsys.readouterr().err.splitlines()
    assert [line.split(":")[0] for line in lines] == ["Warning"] * 3 + ["Error"]


def test_edited_notes_fail_the_checksum(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "a") as file:
        file.attrs["notes"] = '["All is well."]'
    with pytest.raises(bv.InputError, match="checksum"):
        bv.load(tmp_path / "fit.nc")


def test_an_older_file_gets_the_notes_that_its_data_show(untidy, tmp_path, monkeypatch):
    with warnings.catch_warnings(action="ignore"):
        fit = bv.fit(bv.read_panel(untidy))
    monkeypatch.setattr("pm_bvecm.storage.groups.FORMAT_VERSION", 2)
    fit.save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "a") as file:
        del file.attrs["notes"]
    with warnings.catch_warnings(action="error"):
        old = bv.load(tmp_path / "fit.nc")
    assert old.notes == [text for text in fit.notes if "remark" not in text]


def test_the_released_files_say_what_cleaning_dropped():
    fits = [bv.load(path) for path in sorted(FIXTURES.glob("v?_*.nc"))]
    cleaned = [fit for fit in fits if fit.cleaning.get("dropped")]
    assert cleaned
    for fit in cleaned:
        assert all(name in " ".join(fit.notes) for name in fit.cleaning["dropped"])


def test_apply_adds_its_own_notes(pairs):
    later = pairs.data[200:].drop(columns="y1")
    fit = bv.fit(pairs.data[:200])
    with pytest.warns(bv.DataWarning, match="new_data lacks 'y1'"):
        added = fit.apply(later).notes[len(fit.notes) :]
    assert len(added) == 1
