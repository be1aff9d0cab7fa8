"""The examples in the README, the docs and the notebooks all run."""

import doctest
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from map_em.errors import ConvergenceWarning
from pm_bvecm.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|pycon|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
CHANCE = re.compile(r"0\.\d\d(?= for rank)")
#: A page that says this must have a convergence warning in each of its examples.
WARNS_HERE = "as they do here"


class Checker(doctest.OutputChecker):
    """Ask for the very text, but allow the ranks' probabilities the 0.05 that is promised."""

    def check_output(self, want, got, flags):
        chances = zip(CHANCE.findall(want), CHANCE.findall(got), strict=False)
        close = all(abs(float(one) - float(other)) < 0.055 for one, other in chances)
        return close and super().check_output(CHANCE.sub("", want), CHANCE.sub("", got), flags)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::map_em.errors.DataWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    session = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python" and WARNS_HERE in page.read_text("utf-8"):
            with pytest.warns(ConvergenceWarning):
                exec(code, {})
        elif language == "python":
            exec(code, {})
        elif language == "pycon":
            code = code.replace("\n\n", "\n<BLANKLINE>\n")
            example = doctest.DocTestParser().get_doctest(code, session, page.name, None, 0)
            assert doctest.DocTestRunner(Checker()).run(example, clear_globs=False).failed == 0
            session = example.globs
        else:
            for line in code.splitlines():
                assert run(shlex.split(line.removeprefix("$ pm-bvecm"))) == 0


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [h.lower().replace("'", "").replace(" ", "-") for h in headings]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
